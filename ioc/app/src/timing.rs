//! The measurements of every real-time thread that processes records, in one form.

pub mod pvs;

use rtioc_db::{Database, ThreadStats};
use rtioc_devices::{Cards, InterruptStats, Vector};
use rtioc_rt::histogram::Histogram;

use crate::reports::ThreadLatency;

/// Interrupt threads first, and then the scans from the fastest.
pub fn report(db: &Database, cards: &Cards) -> Vec<ThreadLatency> {
    cards.vectors().into_iter().map(of_interrupt).chain(db.thread_stats().iter().rev().map(of_scan)).collect()
}

/// Clears the histograms. The counts of over-runs and missed interrupts go on.
pub fn reset(db: &Database, cards: &Cards) {
    let scans = db.thread_stats().iter().flat_map(|stats| [&stats.wake, &stats.execution]);
    let stats = cards.vectors().into_iter().map(|vector| &vector.stats);
    let interrupts = stats.flat_map(|InterruptStats { wake, output, execution, .. }| [wake, output, execution]);
    scans.chain(interrupts).for_each(Histogram::reset);
}

fn of_scan(stats: &ThreadStats) -> ThreadLatency {
    ThreadLatency {
        name: stats.name.clone(),
        wake: Some(stats.wake.snapshot().into()),
        execution: Some(stats.execution.snapshot().into()),
        overruns: Some(stats.overruns()),
        ..ThreadLatency::default()
    }
}

fn of_interrupt(vector: &Vector) -> ThreadLatency {
    let (stats, is_stamped) = (&vector.stats, vector.is_stamped());
    ThreadLatency {
        name: vector.name().to_owned(),
        wake: is_stamped.then(|| stats.wake.snapshot().into()),
        output: is_stamped.then(|| stats.output.snapshot().into()),
        response: (!is_stamped).then(|| stats.output.snapshot().into()),
        execution: Some(stats.execution.snapshot().into()),
        missed: Some(stats.missed()),
        ..ThreadLatency::default()
    }
}
