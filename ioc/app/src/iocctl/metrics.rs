//! An IOC's figures in Prometheus' text format.

use std::fmt::Display;

use crate::reports::{Distribution, Overview, ThreadLatency};
use crate::safety::OutputRow;

/// The upper bounds of a histogram's buckets: 1, 2 and 5 in each decade from 1 us to 5 s.
fn bounds_ns() -> impl Iterator<Item = u64> {
    (3..10).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)))
}

pub fn text(overview: &Overview) -> String {
    let Overview { identity, health, alarms, threads, latency, ports, safe_outputs } = overview;
    let mut page = Page { text: String::new(), ioc: label("ioc", &identity.name) };
    for (name, help, value) in [
        ("running", "Whether the IOC scans.", f64::from(identity.state == "running")),
        ("uptime_seconds", "Time since the process started.", health.uptime_seconds),
        ("records", "Records in the database.", identity.records as f64),
        ("cpu_seconds_total", "CPU time of the process.", health.cpu_seconds),
        ("resident_memory_bytes", "Memory in use.", health.resident_bytes as f64),
        ("memory_locked", "Whether memory is locked.", f64::from(health.memory_is_locked)),
        ("open_files", "Open file descriptors.", health.open_files as f64),
        ("ca_clients", "Channel Access clients.", health.ca_clients as f64),
        ("ca_channels", "Channels of those clients.", health.ca_channels as f64),
        ("realtime_allocations_total", "Allocations on real-time threads.", health.realtime_allocations as f64),
        ("stalled_threads", "Threads whose work is two seconds overdue.", health.stalled_threads.len() as f64),
    ] {
        page.family(name, help, [(String::new(), value)]);
    }
    let severities = ["minor", "major", "invalid"].map(|severity| label("severity", severity));
    page.family("alarms", "Records in alarm.", severities.into_iter().zip(alarms));
    let by_output = |pick: fn(&OutputRow) -> bool| {
        safe_outputs.iter().map(move |output| (label("record", &output.record), u8::from(pick(output))))
    };
    page.family("safe_output_held", "Whether each output is held at its safe value.", by_output(|output| output.held));
    let doubts = by_output(|output| output.held && !output.delivered);
    page.family("safe_output_undelivered", "Whether it is held, but its device may not have the value.", doubts);
    let by_thread = threads.iter().map(|thread| (label("thread", &thread.name), thread.cpu_seconds));
    page.family("thread_cpu_seconds_total", "CPU time of each thread.", by_thread);
    let each = |pick: fn(&ThreadLatency) -> Option<u64>| {
        latency.iter().filter_map(move |thread| Some((label("thread", &thread.name), pick(thread)?)))
    };
    page.family("overruns_total", "Periods that a scan has skipped.", each(|thread| thread.overruns));
    page.family("missed_interrupts_total", "Interrupts that were merged with another.", each(|thread| thread.missed));
    let figures: Vec<_> = latency
        .iter()
        .flat_map(|thread| {
            let labels = |figure| format!("{},{}", label("thread", &thread.name), label("figure", figure));
            thread.named().map(move |(figure, distribution)| (labels(figure), distribution))
        })
        .collect();
    page.histograms("latency", "Each real-time thread's wake-up, output and execution times.", &figures);
    let connected = ports.iter().map(|port| (label("port", &port.name), u8::from(port.connected)));
    page.family("port_connected", "Whether each port has a connection.", connected);
    for counter in ports.first().iter().flat_map(|port| port.counters.keys()) {
        let counts = ports.iter().filter_map(|port| Some((label("port", &port.name), port.counters.get(counter)?)));
        page.family(&format!("port_{counter}_total"), "One of each port's counters.", counts);
    }
    let round_trips: Vec<_> = ports.iter().map(|port| (label("port", &port.name), &port.round_trip)).collect();
    page.histograms("port_round_trip", "From each query to its reply.", &round_trips);
    page.text
}

struct Page {
    text: String,
    ioc: String,
}

impl Page {
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, impl Display)>) {
        self.header(name, help, if name.ends_with("_total") { "counter" } else { "gauge" });
        samples.into_iter().for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    /// A time counts in the first bucket that surely holds it, so the figures err high, by about 3% at most.
    fn histograms(&mut self, stem: &str, help: &str, all: &[(String, &Distribution)]) {
        let name = format!("{stem}_seconds");
        self.header(&name, help, "histogram");
        for (labels, Distribution { buckets, .. }) in all {
            let up_to = |bound| buckets.iter().filter(|bucket| bucket.1 <= bound).map(|bucket| bucket.2).sum::<u64>();
            for (text, bound) in
                bounds_ns().map(|ns| ((ns as f64 / 1e9).to_string(), ns)).chain([("+Inf".to_owned(), u64::MAX)])
            {
                self.sample(&format!("{name}_bucket"), &format!("{labels},le=\"{text}\""), up_to(bound));
            }
            let sum_ns: f64 = buckets.iter().map(|&(low, high, count)| low.midpoint(high) as f64 * count as f64).sum();
            self.sample(&format!("{name}_sum"), labels, sum_ns / 1e9 + 0.0);
            self.sample(&format!("{name}_count"), labels, up_to(u64::MAX));
        }
        let longest = all.iter().map(|(labels, distribution)| (labels.clone(), distribution.max_ns as f64 / 1e9));
        self.family(&format!("{stem}_max_seconds"), "The longest of those times.", longest);
    }

    fn header(&mut self, name: &str, help: &str, kind: &str) {
        self.text += &format!("# HELP rtioc_{name} {help}\n# TYPE rtioc_{name} {kind}\n");
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        let comma = if labels.is_empty() { "" } else { "," };
        self.text += &format!("rtioc_{name}{{{}{comma}{labels}}} {value}\n", self.ioc);
    }
}

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}
