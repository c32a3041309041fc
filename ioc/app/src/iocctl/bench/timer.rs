//! A timer's wake-up can be seen only by the thread that wakes, so here the IOC and the floor time themselves.

use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use super::Result;
use super::child::{PATIENCE, Subject};
use super::results::new_histogram;
use super::schedule::check;
use crate::reports::{Distribution, ThreadLatency};

const NAP: Duration = Duration::from_millis(50);

/// Waits until at least `count` deadlines have been met or skipped.
pub fn measure(subject: &mut dyn Subject, count: u64, period_ns: u64, stop: &AtomicBool) -> Result<Histogram<u64>> {
    let skipped_before = subject.timing(true)?.overruns.unwrap_or_default();
    let end = Instant::now() + Duration::from_nanos(count * period_ns);
    loop {
        check(stop)?;
        let now = Instant::now();
        if now >= end {
            let timing = subject.timing(false)?;
            let latency = with_skipped(&timing, timing.overruns.unwrap_or_default() - skipped_before, period_ns);
            if latency.len() >= count {
                return Ok(latency);
            } else if now > end + PATIENCE {
                return Err("the periodic thread has stopped".into());
            }
        }
        std::thread::sleep(end.checked_duration_since(now).unwrap_or(NAP / 10).min(NAP));
    }
}

/// A thread that is late skips deadlines and times none of them. Each gets the time for which it was kept waiting.
fn with_skipped(timing: &ThreadLatency, skipped: u64, period_ns: u64) -> Histogram<u64> {
    let mut latency = new_histogram();
    tops(&timing.wake).for_each(|(ns, count)| latency.saturating_record_n(ns, count));

    let countdown = |(ns, count): (u64, u64), first: u64| {
        (0..count).flat_map(move |_| (first..first + ns / period_ns).map(move |periods| ns - periods * period_ns))
    };
    let while_asleep = tops(&timing.wake).flat_map(|stall| countdown(stall, 1));
    let while_scanning = tops(&timing.execution).flat_map(|stall| countdown(stall, 0));
    let mut waits: Vec<_> = while_asleep.chain(while_scanning).collect();
    waits.sort_unstable_by_key(|&ns| std::cmp::Reverse(ns));
    // The rest were passed by a wake-up and a scan together, and waited for the next deadline.
    waits.resize(skipped as usize, period_ns);
    waits.into_iter().for_each(|ns| latency.saturating_record(ns));
    latency
}

/// The top of each bucket, and its count.
fn tops(distribution: &Option<Distribution>) -> impl Iterator<Item = (u64, u64)> {
    distribution.iter().flat_map(|all| all.buckets.iter().map(|&(_, high, count)| (high.min(all.max_ns), count)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn exactly(values: &[u64]) -> Option<Distribution> {
        let buckets = values.iter().map(|&ns| (ns, ns, 1)).collect();
        Some(Distribution { count: values.len() as u64, p50_ns: 0, p99_ns: 0, max_ns: u64::MAX, buckets })
    }

    #[test]
    fn each_skipped_deadline_is_a_sample() {
        let timing =
            ThreadLatency { wake: exactly(&[2, 9, 34]), execution: exactly(&[1, 3, 25]), ..ThreadLatency::default() };
        let latency = with_skipped(&timing, 6, 10);
        let values: Vec<_> = latency.iter_recorded().map(|bucket| bucket.value_iterated_to()).collect();
        assert_eq!((latency.len(), values), (9, vec![2, 4, 9, 10, 14, 15, 24, 25, 34]));
    }
}
