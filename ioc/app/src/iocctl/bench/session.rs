//! A whole run: the IOC's and the floor's slices by turns, under one load, logged as they end.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant, SystemTime};

use hdrhistogram::Histogram;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use indicatif::{ProgressBar, ProgressStyle};

use super::load::Workers;
use super::results::{Figures, Measurement, Settings, distribution, new_histogram};
use super::scenario::Scenario;
use super::schedule::check;
use super::slice::{Rig, Slice};
use super::{Result, create_new};
use crate::iocctl::chart::duration;
use crate::reports::flight::Tally;

/// A scenario has so many rounds, if its slices are then neither too short nor too long.
const ROUNDS: u64 = 10;
const SLICE_SECONDS: [u64; 2] = [1, 10];
const LOG_LEGEND: &str = r#""StartTimestamp","Interval_Length","Interval_Max","Interval_Compressed_Histogram""#;

pub struct Session<'a> {
    rig: Rig<'a>,
    load: Workers,
    log: File,
    began: Instant,
    progress: ProgressBar,
    has_failed: bool,
}

/// The slices of one side so far.
struct Sum {
    latency: Histogram<u64>,
    sent_late: u64,
    seconds: f64,
    cpu_seconds: f64,
    causes: Vec<Tally>,
}

impl<'a> Session<'a> {
    pub fn start(settings: &'a Settings, scenarios: &[Scenario], log: &Path, stop: Arc<AtomicBool>) -> Result<Self> {
        let rig = Rig::survey(settings, stop)?;
        let mut file = create_new(log)?;
        let folder = log.parent().filter(|folder| folder != &Path::new("")).unwrap_or(Path::new("."));
        let load = settings.load.start(folder).inspect_err(|_| _ = fs::remove_file(log))?;

        let now = SystemTime::now();
        IntervalLogWriterBuilder::new()
            .add_comment("[Histogram log format version 1.3]")
            .add_comment("[Values are nanoseconds]")
            .with_start_time(now)
            .with_base_time(now)
            .begin_log_with(&mut file, &mut V2DeflateSerializer::new())?;
        writeln!(file, "{LOG_LEGEND}")?;

        // It is drawn only between slices, so that the terminal disturbs none.
        let progress = ProgressBar::new(2 * settings.samples() * scenarios.len() as u64);
        progress.set_style(ProgressStyle::with_template("{bar:30} {percent:>3}%, {eta} left  {wide_msg}")?);
        Ok(Self { rig, load, log: file, began: Instant::now(), progress, has_failed: false })
    }

    pub fn measure(&mut self, scenario: Scenario) -> Measurement {
        let [mut ioc, mut floor] = [(); 2].map(|()| Sum::new());
        let progress_after = self.progress.position() + 2 * self.rig.settings.samples();
        let problem = if scenario == Scenario::Spin && self.rig.has_one_cpu() {
            Some("a spinning thread needs a CPU of its own, and none is to spare".to_owned())
        } else {
            let outcome = self.take_turns(scenario, &mut ioc, &mut floor);
            self.has_failed |= outcome.is_err();
            outcome.err().map(|cause| cause.to_string())
        };
        self.progress.set_position(progress_after);
        let causes = Some(std::mem::take(&mut ioc.causes)).filter(|causes| !causes.is_empty());
        Measurement { scenario, problem, ioc: ioc.figures(), floor: floor.figures(), causes }
    }

    /// Returns what a reader of the figures must know, and whether any scenario broke off.
    pub fn finish(self) -> (Vec<String>, bool) {
        self.progress.finish_and_clear();
        let mut notes = vec![match (self.rig.has_one_cpu(), self.rig.other_cpus.last()) {
            (false, Some(other)) => {
                format!("real-time threads ran on CPU {}, and stimuli came from CPU {other}", self.rig.cpu)
            }
            _ => format!("all ran on CPU {}, so times seen from outside include a switch of threads", self.rig.cpu),
        }];
        notes.extend(cfg!(debug_assertions).then(|| "this is a debug build, which is much slower".to_owned()));
        notes.extend(self.rig.warnings);
        (notes, self.has_failed)
    }

    fn take_turns(&mut self, scenario: Scenario, ioc: &mut Sum, floor: &mut Sum) -> Result<()> {
        for count in slices(self.rig.settings.samples(), self.rig.settings.rate_hz) {
            self.announce(scenario, "IOC", ioc)?;
            let (slice, priority) = self.rig.measure_ioc(scenario, count)?;
            self.keep(slice, ioc, &format!("{}.ioc", scenario.name()), count)?;

            self.announce(scenario, "floor", floor)?;
            let slice = self.rig.measure_floor(scenario, count, priority)?;
            self.keep(slice, floor, &format!("{}.floor", scenario.name()), count)?;
        }
        Ok(())
    }

    fn announce(&self, scenario: Scenario, side: &str, sum: &Sum) -> Result<()> {
        let so_far = sum.figures().map(|figures| format!(", p99 {} so far", duration(figures.latency.p99_ns)));
        self.progress.set_message(format!("{}: {side}{}", scenario.name(), so_far.unwrap_or_default()));
        check(&self.rig.stop)
    }

    fn keep(&mut self, slice: Slice, sum: &mut Sum, tag: &str, count: u64) -> Result<()> {
        self.load.check()?;
        let (start, length) = (slice.began - self.began, Duration::from_secs_f64(slice.seconds));
        IntervalLogWriterBuilder::new()
            .begin_log_with(&mut self.log, &mut V2DeflateSerializer::new())?
            .write_histogram(&slice.samples.latency, start, length, Tag::new(tag))
            .map_err(|cause| format!("cannot write the log: {cause}"))?;
        self.progress.inc(count);
        sum.add(slice)
    }
}

impl Sum {
    fn new() -> Self {
        Self { latency: new_histogram(), sent_late: 0, seconds: 0.0, cpu_seconds: 0.0, causes: Vec::new() }
    }

    fn add(&mut self, slice: Slice) -> Result<()> {
        self.sent_late += slice.samples.sent_late;
        self.seconds += slice.seconds;
        self.cpu_seconds += slice.cpu_seconds;
        for tally in slice.causes {
            match self.causes.iter_mut().find(|known| known.cause == tally.cause) {
                Some(known) => {
                    (known.times, known.deadlines) = (known.times + tally.times, known.deadlines + tally.deadlines)
                }
                None => self.causes.push(tally),
            }
        }
        Ok(self.latency.add(slice.samples.latency)?)
    }

    fn figures(&self) -> Option<Figures> {
        let (cpu_share, sent_late) = (self.cpu_seconds / self.seconds, self.sent_late);
        (!self.latency.is_empty()).then(|| Figures { latency: distribution(&self.latency), cpu_share, sent_late })
    }
}

/// How many of the samples each slice takes.
fn slices(samples: u64, rate_hz: u32) -> impl Iterator<Item = u64> {
    let [fewest, most] = SLICE_SECONDS.map(|seconds| seconds * u64::from(rate_hz));
    let rounds = samples.div_ceil(samples.div_ceil(ROUNDS).clamp(fewest, most));
    (0..rounds).map(move |round| (samples + round) / rounds)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slices_share_the_samples_evenly_and_last_at_most_ten_seconds() {
        assert_eq!(Vec::from_iter(slices(1, 10)), [1]);
        assert_eq!(Vec::from_iter(slices(2500, 1000)), [833, 833, 834]);
        assert_eq!(Vec::from_iter(slices(50_000, 1000)), [5000; 10]);
        assert_eq!(Vec::from_iter(slices(3_600_000, 1000)), [10_000; 360]);
    }
}
