//! A live view of one IOC.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::termios::{self, LocalFlags, SetArg, Termios};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::chart::duration;
use super::{Options, Trouble, ask, ca, failed};
use crate::commands::show::one_line;
use crate::control::Request;
use crate::health::uptime;
use crate::reports::ports::PortRow;
use crate::reports::{Distribution, Overview, ThreadRow};
use crate::safety::OutputRow;
use crate::shell::console;

const KEYS: &str = "q quit   r reset the histograms   a all threads   j, k scroll";
const BOLD: &str = "\x1b[1m";
const REVERSE: &str = "\x1b[7m";
const RED: &str = "\x1b[31m";
/// A histogram is drawn from 100 ns to 100 ms, with three characters to a decade.
const SPARK_CELLS: usize = 18;

/// Watch an IOC's threads, latencies, clients and ports
#[derive(clap::Args)]
pub struct Top {
    /// The time between updates
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = ca::seconds)]
    interval: Duration,
}

/// A line of the screen, with its style.
type Line = (&'static str, String);

/// Without a terminal it prints one screen.
pub(super) fn run(options: &Options, top: &Top) -> Result<(), Trouble> {
    let client = options.client()?;
    let mut now: Overview = ask(&client, &Request::Overview)?;
    let Some(settings) = console::remember_terminal().filter(|_| !options.json) else {
        return options.print(&now, draw(&now, None, true).into_iter().map(|(_, text)| text + "\n").collect());
    };
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP]).map_err(failed)?;
    let screen = Screen::enter(settings).map_err(failed)?;
    let (mut before, mut shows_all, mut scroll) = (None, false, 0usize);
    while signals.pending().next().is_none() {
        scroll = screen.show(&draw(&now, before.as_ref(), shows_all), scroll).map_err(failed)?;
        match screen.key(top.interval) {
            Some(b'q' | 0x04) => break,
            Some(b'a') => shows_all ^= true,
            Some(b'j') => scroll += 1,
            Some(b'k') => scroll = scroll.saturating_sub(1),
            key => {
                if key == Some(b'r') {
                    client.latency(true).map_err(Trouble::Unreachable)?;
                }
                before = Some(std::mem::replace(&mut now, ask(&client, &Request::Overview)?));
            }
        }
    }
    Ok(())
}

/// Every line fits in 80 columns. Without `before`, CPU shares are those since the start.
fn draw(now: &Overview, before: Option<&Overview>, shows_all: bool) -> Vec<Line> {
    let Overview { identity, health, alarms: [minor, major, invalid], .. } = now;
    let seconds = health.uptime_seconds - before.map_or(0.0, |before| before.health.uptime_seconds);
    let cpu = 100.0 * (health.cpu_seconds - before.map_or(0.0, |before| before.health.cpu_seconds)) / seconds;
    let (memory, locked) = (health.resident_bytes >> 20, if health.memory_is_locked { "locked" } else { "not locked" });
    let mut lines = vec![
        (
            BOLD,
            format!(
                "{:.24}: {}, pid {}, up {}, {} records",
                identity.name,
                identity.state,
                identity.pid,
                uptime(health.uptime_seconds as u64),
                identity.records
            ),
        ),
        (
            "",
            format!(
                "CPU {cpu:.1}%   memory {memory} MiB ({locked})   CA {} clients, {} channels",
                health.ca_clients, health.ca_channels
            ),
        ),
        (
            "",
            format!(
                "Alarms: {invalid} invalid, {major} major, {minor} minor   real-time allocations: {}",
                health.realtime_allocations
            ),
        ),
    ];
    lines.extend(health.stalled_threads.iter().map(|name| (RED, format!("Thread {name} has stalled"))));
    lines.extend(held_outputs(&now.safe_outputs));
    lines.extend(latencies(now));
    lines.extend(ports(&now.ports));
    lines.extend([
        ("", String::new()),
        (REVERSE, format!("{:<24} {:<6} {:>8} {:>6}  CPUS", "THREAD", "POLICY", "PRIORITY", "CPU%")),
    ]);
    let share = |thread: &ThreadRow| {
        let earlier = before.and_then(|before| before.threads.iter().find(|other| other.tid == thread.tid));
        100.0 * (thread.cpu_seconds - earlier.map_or(0.0, |earlier| earlier.cpu_seconds)) / seconds
    };
    let mut threads: Vec<_> = now.threads.iter().map(|thread| (share(thread), thread)).collect();
    threads.retain(|&(share, _)| shows_all || share > 0.0);
    for (share, ThreadRow { name, policy, priority, wanted_priority, cpus, .. }) in threads {
        let cpus = cpus.iter().map(usize::to_string).collect::<Vec<_>>().join(",");
        let style = if wanted_priority.is_some() && *priority == 0 { RED } else { "" };
        lines.push((style, format!("{name:<24.24} {policy:<6} {priority:>8} {share:>6.1}  {cpus:.30}")));
    }
    lines.into_iter().map(|(style, text)| (style, one_line(text.trim_end()))).collect()
}

fn held_outputs(outputs: &[OutputRow]) -> Vec<Line> {
    const MOST: usize = 4;
    let held: Vec<_> = outputs.iter().filter(|output| output.held).collect();
    let line = |output: &&OutputRow| {
        let state = if output.delivered { "held at its safe value" } else { "held; its device may not be safe" };
        (RED, format!("{:.44} is {state}", output.record))
    };
    let rest = (held.len() > MOST).then(|| (RED, format!("and {} more: see safeOutputsShow", held.len() - MOST)));
    held.iter().take(MOST).map(line).chain(rest).collect()
}

fn latencies(now: &Overview) -> Vec<Line> {
    let row = |[name, figure, p50, p99, max, spark, lost]: [&str; 7]| {
        format!("{name:<16.16} {figure:<8} {p50:>7} {p99:>7} {max:>7}  {spark:<SPARK_CELLS$} {lost:>9}")
    };
    let mut lines =
        vec![("", String::new()), (REVERSE, row(["LATENCY", "", "P50", "P99", "MAX", "0.1µs   0.1ms 0.1s", "MISSED"]))];
    for thread in &now.latency {
        let lost = thread.overruns.or(thread.missed).unwrap_or_default().to_string();
        for (index, (figure, times)) in thread.named().filter(|(_, times)| times.count > 0).enumerate() {
            let [p50, p99, max] = [times.p50_ns, times.p99_ns, times.max_ns].map(duration);
            let [name, lost] = if index == 0 { [thread.name.as_str(), &lost] } else { ["", ""] };
            lines.push(("", row([name, figure, &p50, &p99, &max, &spark(times), lost])));
        }
    }
    lines
}

/// Those that are down come first.
fn ports(ports: &[PortRow]) -> Vec<Line> {
    const MOST: usize = 6;
    let row = |[name, state, queries, p50, max, timeouts, faults]: [&str; 7]| {
        format!("{name:<16.16} {state:<12} {queries:>11} {p50:>7} {max:>7} {timeouts:>10} {faults:>10}")
    };
    let mut sorted: Vec<_> = ports.iter().collect();
    sorted.sort_by_key(|port| port.connected);
    let line = |PortRow { name, connected, counters, round_trip, .. }: &PortRow| {
        let sum = |ending| {
            counters.iter().filter(|(name, _)| name.ends_with(ending)).map(|(_, count)| count).sum::<u64>().to_string()
        };
        let (style, state) = if *connected { ("", "connected") } else { (RED, "disconnected") };
        let [p50, max] = [round_trip.p50_ns, round_trip.max_ns].map(duration);
        (style, row([name, state, &round_trip.count.to_string(), &p50, &max, &sum("timeouts"), &sum("faults")]))
    };
    let header =
        [("", String::new()), (REVERSE, row(["PORT", "STATE", "QUERIES", "P50", "MAX", "TIMEOUTS", "FAULTS"]))];
    let rest = (ports.len() > MOST).then(|| ("", format!("and {} more: see iocctl ports", ports.len() - MOST)));
    header
        .into_iter()
        .filter(|_| !ports.is_empty())
        .chain(sorted.into_iter().take(MOST).map(line))
        .chain(rest)
        .collect()
}

/// Heights are logarithmic too, so that the one slow sample in a million shows.
fn spark(times: &Distribution) -> String {
    let mut cells = [0u64; SPARK_CELLS];
    for &(low_ns, _, count) in &times.buckets {
        cells[((3.0 * (low_ns as f64 / 100.0).log10()) as usize).min(SPARK_CELLS - 1)] += count;
    }
    let tallest = (cells.into_iter().max().unwrap_or_default() as f64).ln_1p();
    let bar = |count: u64| {
        [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'][(8.0 * ((count as f64).ln_1p() / tallest)).ceil() as usize]
    };
    cells.into_iter().map(bar).collect()
}

/// The terminal's other screen, with keys that need no Enter. Dropping it puts all back.
struct Screen(Termios);

impl Screen {
    fn enter(settings: Termios) -> io::Result<Self> {
        let mut immediate = settings.clone();
        immediate.local_flags.remove(LocalFlags::ICANON | LocalFlags::ECHO);
        termios::tcsetattr(io::stdin(), SetArg::TCSANOW, &immediate)?;
        io::stdout().write_all(b"\x1b[?1049h\x1b[?25l")?;
        Ok(Self(settings))
    }

    /// Returns how far it could be scrolled.
    fn show(&self, lines: &[Line], scroll: usize) -> io::Result<usize> {
        let size = rustix::termios::tcgetwinsize(io::stdout()).ok().filter(|size| size.ws_row > 0 && size.ws_col > 0);
        let (rows, columns) = size.map_or((24, 80), |size| (usize::from(size.ws_row), usize::from(size.ws_col)));
        let scroll = scroll.min(lines.len().saturating_sub(rows - 1));
        let (blank, keys) = (("", String::new()), (REVERSE, KEYS.to_owned()));
        let shown = lines.iter().skip(scroll).chain(std::iter::repeat(&blank)).take(rows - 1).chain([&keys]);
        let place =
            |(row, (style, text)): (usize, &Line)| format!("\x1b[{row};1H{style}{text:<columns$.columns$}\x1b[0m");
        io::stdout().write_all((1..).zip(shown).map(place).collect::<String>().as_bytes())?;
        io::stdout().flush().map(|()| scroll)
    }

    /// `None` after `patience`, or a signal. The end of input counts as Ctrl-D.
    fn key(&self, patience: Duration) -> Option<u8> {
        let (input, mut key) = (io::stdin(), [0x04]);
        let timeout = PollTimeout::try_from(patience).unwrap_or(PollTimeout::MAX);
        poll(&mut [PollFd::new(input.as_fd(), PollFlags::POLLIN)], timeout).ok().filter(|&ready| ready > 0)?;
        let _ = nix::unistd::read(input, &mut key);
        Some(key[0])
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = io::stdout().write_all(b"\x1b[?25h\x1b[?1049l").and_then(|()| io::stdout().flush());
        let _ = termios::tcsetattr(io::stdin(), SetArg::TCSANOW, &self.0);
    }
}
