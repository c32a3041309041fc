//! Histograms and traces, drawn with characters.

use crate::reports::{Distribution, ThreadLatency};

/// Every histogram of `threads` that has samples.
pub fn latency(threads: &[ThreadLatency]) -> String {
    let draw = |thread: &ThreadLatency| {
        let counts = [(thread.overruns, "over-runs"), (thread.missed, "missed interrupts")];
        let counts = counts.into_iter().filter_map(|(count, what)| Some(format!(": {} {what}", count?)));
        let histograms = sampled(thread).map(|(title, distribution)| histogram(title, distribution));
        format!("{}{}\n{}", thread.name.escape_debug(), counts.collect::<String>(), histograms.collect::<String>())
    };
    let (active, idle): (Vec<_>, Vec<_>) = threads.iter().partition(|thread| sampled(thread).next().is_some());
    let idle: Vec<_> = idle.into_iter().map(|thread| thread.name.escape_debug().to_string()).collect();
    let mut parts: Vec<_> = active.into_iter().map(draw).collect();
    if threads.is_empty() {
        parts.push("There is no real-time thread before iocInit.\n".to_owned());
    } else if !idle.is_empty() {
        parts.push(format!("No samples yet: {}\n", idle.join(", ")));
    }
    parts.join("\n")
}

/// A line of figures, then a bar for each step of a 1, 2, 5 scale.
pub fn histogram(title: &str, distribution: &Distribution) -> String {
    const BAR: u64 = 40;
    let Distribution { count, p50_ns, p99_ns, max_ns, buckets } = distribution;
    let [p50, p99, max] = [p50_ns, p99_ns, max_ns].map(|&ns| duration(ns));
    let mut text = format!("  {title}: p50 {p50}, p99 {p99}, max {max} ({count} samples)\n");

    let bounds: Vec<u64> = (2..19).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power))).collect();
    let mut rows = vec![0; bounds.len()];
    for &(low_ns, _, count) in buckets {
        rows[bounds.partition_point(|&bound| bound <= low_ns).min(bounds.len() - 1)] += count;
    }
    let tallest = rows.iter().copied().max().unwrap_or_default();
    let end = rows.iter().rposition(|&count| count > 0).map_or(0, |last| last + 1);
    for (bound, count) in bounds.into_iter().zip(rows).take(end).skip_while(|&(_, count)| count == 0) {
        // Rounded up, so that the one slow sample in a million shows.
        let eighths = (count * BAR * 8).div_ceil(tallest) as usize;
        let bar = "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8];
        text += &format!("    < {:>6} │{bar} {count}\n", duration(bound));
    }
    text
}

/// Plots `(setpoint, measurement)` pairs, one to a column, on a scale from 0 to `top`.
pub fn response(samples: &[(f64, f64)], top: f64, seconds: f64) -> String {
    const ROWS: usize = 8;
    const MARKS: [char; 3] = ['▁', '━', '▔'];
    // In thirds of a row, from the bottom of the lowest.
    let height = |value: f64| (value.clamp(0.0, top) / top * (3 * ROWS) as f64).round() as usize + 1;
    let mut text = String::new();
    for row in (0..=ROWS).rev() {
        let mark = |&(setpoint, measurement): &(f64, f64)| match height(measurement) {
            third if third / 3 == row => MARKS[third % 3],
            _ if height(setpoint) / 3 == row => '·',
            _ => ' ',
        };
        let marks: String = samples.iter().map(mark).collect();
        text += &format!("  {:>4.0} ┤{}\n", top * row as f64 / ROWS as f64, marks.trim_end());
    }
    let end = format!("{seconds:.1} s");
    text + &format!("       └{}\n        0{end:>1$}\n", "─".repeat(samples.len()), samples.len().saturating_sub(1))
}

fn sampled(thread: &ThreadLatency) -> impl Iterator<Item = (&'static str, &Distribution)> {
    thread.titled().filter(|(_, distribution)| distribution.count > 0)
}

/// Three digits and a unit.
pub fn duration(ns: u64) -> String {
    let (scale, unit) = match ns {
        0..1_000 => return format!("{ns} ns"),
        1_000..1_000_000 => (1e3, "µs"),
        1_000_000..1_000_000_000 => (1e6, "ms"),
        _ => (1e9, "s"),
    };
    let value = ns as f64 / scale;
    let step = 10f64.powi(2 - value.log10().floor().min(2.0) as i32);
    format!("{} {unit}", (value * step).round() / step)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_histogram_shows_its_figures_its_gaps_and_its_rarest_sample() {
        let buckets = vec![(1_500, 1_531, 1_000_000), (7_000, 7_100, 1)];
        let distribution = Distribution { count: 1_000_001, p50_ns: 1_531, p99_ns: 1_531, max_ns: 7_020, buckets };
        let expected = [
            "  wake-up: p50 1.53 µs, p99 1.53 µs, max 7.02 µs (1000001 samples)",
            &format!("    <   2 µs │{} 1000000", "█".repeat(40)),
            "    <   5 µs │ 0",
            "    <  10 µs │▏ 1",
        ];
        assert_eq!(histogram("wake-up", &distribution).lines().collect::<Vec<_>>(), expected);
    }
}
