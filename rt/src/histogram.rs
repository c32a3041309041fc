//! Latency histograms that one thread records and any thread reads.

use std::fmt;

use crate::sync::{AtomicU64, Ordering, fence};

/// Counts durations in log-linear buckets, in under 8 KiB.
///
/// Durations below 64 ns are exact. A bucket is at most 3.2% wide up to four seconds, and 6.3% up to nine minutes;
/// the last one takes everything longer.
pub struct Histogram {
    /// Only the writer clears the counts, so that a reset never races with its plain stores.
    resets_asked: AtomicU64,
    resets_done: AtomicU64,
    max: AtomicU64,
    counts: [AtomicU64; BUCKETS],
}

impl Histogram {
    /// Counts one duration. Wait-free, and never allocates; the first call after a reset also clears the buckets.
    ///
    /// One thread at a time may record. Racing writers are safe, but lose counts.
    #[inline]
    pub fn record(&self, ns: u64) {
        let asked = self.resets_asked.load(Ordering::Relaxed);
        if asked != self.resets_done.load(Ordering::Relaxed) {
            self.clear(asked);
        }
        let count = &self.counts[bucket_of(ns)];
        count.store(count.load(Ordering::Relaxed).wrapping_add(1), Ordering::Relaxed);
        if ns > self.max.load(Ordering::Relaxed) {
            self.max.store(ns, Ordering::Relaxed);
        }
    }

    /// Forgets all that was recorded. Wait-free, from any thread.
    pub fn reset(&self) {
        self.resets_asked.fetch_add(1, Ordering::Relaxed);
    }

    /// Copies the counts, without delaying the writer. Allocates, but never blocks or retries.
    pub fn snapshot(&self) -> Snapshot {
        let done = self.resets_done.load(Ordering::Acquire);
        let counts = self.counts.iter().map(|count| count.load(Ordering::Relaxed));
        let filled: Vec<_> = counts.enumerate().filter(|&(_, count)| count > 0).collect();
        let max = self.max.load(Ordering::Relaxed);
        fence(Ordering::Acquire);
        match filled.last() {
            // A duration being recorded may be in its bucket but not yet in `max`.
            Some(&(top, _)) if self.resets_asked.load(Ordering::Relaxed) == done => {
                Snapshot { max: max.max(lowest_in(top)), filled }
            }
            _ => Snapshot::default(),
        }
    }

    #[cold]
    fn clear(&self, asked: u64) {
        // Pairs with the fence in `snapshot`: whoever copies a half-cleared histogram also sees the request.
        fence(Ordering::Release);
        for cell in self.counts.iter().chain([&self.max]) {
            cell.store(0, Ordering::Relaxed);
        }
        self.resets_done.store(asked, Ordering::Release); // Pairs with the first load in `snapshot`.
    }
}

impl Default for Histogram {
    fn default() -> Self {
        let zero = || AtomicU64::new(0);
        Self { resets_asked: zero(), resets_done: zero(), max: zero(), counts: std::array::from_fn(|_| zero()) }
    }
}

impl fmt::Debug for Histogram {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.snapshot().fmt(f)
    }
}

/// The counts of a [`Histogram`] at one time. Every figure of an empty one is zero.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    /// Bucket numbers and their counts, in rising order.
    filled: Vec<(usize, u64)>,
    max: u64,
}

impl Snapshot {
    /// How many durations were recorded.
    pub fn count(&self) -> u64 {
        self.filled.iter().map(|&(_, count)| count).sum()
    }

    /// The longest duration, exactly.
    pub fn max(&self) -> u64 {
        self.max
    }

    /// A duration that `percent` (0 to 100) of the samples do not exceed. It errs high, by less than a bucket.
    pub fn percentile(&self, percent: f64) -> u64 {
        let rank = (percent * self.count() as f64 / 100.0).ceil() as u64;
        let mut seen = 0;
        let bucket = self.buckets().find(|&(_, _, count)| {
            seen += count;
            seen >= rank
        });
        bucket.map_or(self.max, |(_, high, _)| high.min(self.max))
    }

    /// `(low_ns, high_ns, count)` of each bucket that is not empty, in rising order. Both ends are inclusive.
    pub fn buckets(&self) -> impl Iterator<Item = (u64, u64, u64)> + '_ {
        self.filled.iter().map(|&(bucket, count)| {
            let high = if bucket == BUCKETS - 1 { self.max } else { lowest_in(bucket + 1) - 1 };
            (lowest_in(bucket), high, count)
        })
    }
}

/// Loom's cost grows with each atomic.
const BUCKETS: usize = if cfg!(loom) { 3 } else { 1009 };

/// Buckets keep five bits after the leading one up to here, and four from here on.
const COARSE_NS: u64 = 1 << 32;
const FIRST_COARSE_BUCKET: usize = log_linear(COARSE_NS, 5);
const COARSE_SHIFT: usize = FIRST_COARSE_BUCKET - log_linear(COARSE_NS, 4);

#[inline]
fn bucket_of(ns: u64) -> usize {
    let bucket = if ns < COARSE_NS { log_linear(ns, 5) } else { log_linear(ns, 4) + COARSE_SHIFT };
    bucket.min(BUCKETS - 1)
}

fn lowest_in(bucket: usize) -> u64 {
    let (index, bits) = if bucket < FIRST_COARSE_BUCKET { (bucket, 5) } else { (bucket - COARSE_SHIFT, 4) };
    let dropped = (index >> bits).saturating_sub(1);
    ((index - (dropped << bits)) as u64) << dropped
}

/// Numbers the values that differ in their leading `bits + 1` bits.
#[inline]
const fn log_linear(ns: u64, bits: u32) -> usize {
    let dropped = (ns | 1 << bits).ilog2() - bits;
    ((dropped as usize) << bits) + (ns >> dropped) as usize
}

#[cfg(all(test, loom))]
mod loom_tests {
    use super::*;
    use loom::sync::Arc;

    #[test]
    fn nothing_from_before_a_reset_is_seen_after_it() {
        loom::model(|| {
            let histogram = Arc::new(Histogram::default());
            histogram.record(2);
            let writer = histogram.clone();
            let writer = loom::thread::spawn(move || writer.record(1));
            histogram.reset();
            let snapshot = histogram.snapshot();
            assert!(snapshot.count() <= 1 && snapshot.max() <= 1, "{snapshot:?}");
            writer.join().unwrap();
        });
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn buckets_tile_nine_minutes_at_the_stated_resolution_in_8_kib() {
        for bucket in 0..BUCKETS - 1 {
            let (low, high) = (lowest_in(bucket), lowest_in(bucket + 1) - 1);
            assert_eq!((bucket_of(low), bucket_of(high)), (bucket, bucket));
            assert!(high - low <= low / if low < COARSE_NS { 32 } else { 16 }, "{low}..={high}");
        }
        assert!(lowest_in(BUCKETS - 1) > 540_000_000_000);
        assert!(size_of::<Histogram>() <= 8192);
    }

    #[test]
    fn percentiles_err_high_by_less_than_a_bucket() {
        let histogram = Histogram::default();
        (1..=1000).for_each(|us| histogram.record(us * 1000));
        let snapshot = histogram.snapshot();
        for (percent, exact) in [(0.0, 1000), (50.0, 500_000), (99.0, 990_000)] {
            assert!((exact..exact + exact / 32).contains(&snapshot.percentile(percent)), "p{percent}");
        }
        assert_eq!((snapshot.count(), snapshot.max(), snapshot.percentile(100.0)), (1000, 1_000_000, 1_000_000));
    }

    #[test]
    fn a_reset_shows_at_once_and_recording_goes_on() {
        let histogram = Histogram::default();
        histogram.record(u64::MAX);
        assert_eq!(histogram.snapshot().percentile(50.0), u64::MAX);
        histogram.reset();
        assert_eq!(histogram.snapshot(), Snapshot::default());
        histogram.record(40);
        assert_eq!(histogram.snapshot().buckets().collect::<Vec<_>>(), [(40, 40, 1)]);
    }

    #[test]
    fn counts_pass_two_to_the_32() {
        let histogram = Histogram::default();
        histogram.counts[7].store(u32::MAX.into(), Ordering::Relaxed);
        histogram.record(7);
        assert_eq!(histogram.snapshot().count(), 1 << 32);
    }
}
