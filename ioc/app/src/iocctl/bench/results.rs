//! The results of a run. These types are its JSON file, which later releases must still read.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use hdrhistogram::Histogram;
use rtioc_syntax::{Diagnostic, Source, Span};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::load::Load;
use super::loopback::Loopback;
use super::scenario::Scenario;
use crate::commands::show::one_line;
use crate::iocctl::chart::duration;
use crate::iocctl::doctor::{self, Finding};
use crate::reports::Distribution;
use crate::reports::flight::Tally;

pub const FORMAT: &str = "rtioc-bench";
/// Rises when a field goes or changes its meaning, or a scenario is added. A reader passes over fields that are new to it.
pub const VERSION: u32 = 1;

const MAX_FILE_BYTES: u64 = 4 << 20;
const MAX_SAMPLES: u64 = 1 << 40;
const LONGEST_NS: u64 = 1 << 42;

#[derive(Serialize, Deserialize)]
pub struct Run {
    pub format: String,
    pub version: u32,
    /// The release that measured.
    pub rtioc: String,
    pub started: String,
    pub host: Host,
    pub settings: Settings,
    pub notes: Vec<String>,
    pub scenarios: Vec<Measurement>,
    pub verdict: Option<Verdict>,
}

#[derive(Serialize, Deserialize)]
pub struct Host {
    pub name: String,
    pub processor: String,
    pub tuning: Vec<Finding>,
}

#[derive(PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub duration_ns: u64,
    pub rate_hz: u32,
    pub early_ns: Option<u64>,
    pub trace: bool,
    pub load: Load,
    pub card: Option<Loopback>,
}

#[derive(Serialize, Deserialize)]
pub struct Measurement {
    pub scenario: Scenario,
    /// Why it was left out, or cut short.
    pub problem: Option<String>,
    pub ioc: Option<Figures>,
    pub floor: Option<Figures>,
    /// Why the IOC missed deadlines, if its flight recorder was on.
    pub causes: Option<Vec<Tally>>,
}

#[derive(Serialize, Deserialize)]
pub struct Figures {
    pub latency: Distribution,
    /// How much of one CPU the measured threads used, where 1 is all.
    pub cpu_share: f64,
    /// How many samples include a delay of the measuring thread's own.
    pub sent_late: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Verdict {
    pub max_p99_ns: u64,
    pub passed: bool,
    pub failures: Vec<String>,
}

impl Run {
    pub fn read(path: &Path) -> Result<Self, Diagnostic> {
        #[derive(Deserialize)]
        struct Header {
            format: Option<String>,
            version: Option<u32>,
        }
        let refusal = |why: &str| Diagnostic::error(format!("`{}` {why}", path.display()));
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
        if read.map_err(|cause| refusal(&format!("cannot be read: {cause}")))? as u64 > MAX_FILE_BYTES {
            return Err(refusal(&format!("is no result of `iocctl bench`: it has over {} MiB", MAX_FILE_BYTES >> 20)));
        }
        let source = Source::new(path.display().to_string(), bytes);
        match parse(&source)? {
            Header { format, .. } if format.as_deref() != Some(FORMAT) => {
                Err(refusal("is no result of `iocctl bench`"))
            }
            Header { version: Some(VERSION), .. } => {
                let run: Self = parse(&source)?;
                run.flaw().map_or(Ok(run), |flaw| Err(refusal(&format!("is damaged: {flaw}"))))
            }
            Header { version: Some(newer @ VERSION..), .. } => {
                Err(refusal(&format!("has version {newer}, and this iocctl reads version {VERSION}: use a newer one")))
            }
            Header { .. } => Err(refusal("is damaged: it has no version")),
        }
    }

    pub fn measurement(&self, scenario: Scenario) -> Option<&Measurement> {
        self.scenarios.iter().find(|measured| measured.scenario == scenario)
    }

    fn flaw(&self) -> Option<String> {
        self.scenarios.iter().enumerate().find_map(|(position, measured)| {
            let name = measured.scenario.name();
            if self.scenarios[..position].iter().any(|earlier| earlier.scenario == measured.scenario) {
                Some(format!("it has {name} twice"))
            } else if measured.problem.is_none() && measured.sides().count() < 2 {
                Some(format!("figures of {name} are missing"))
            } else {
                let (side, _) = measured.sides().find(|(_, figures)| !figures.is_sound())?;
                Some(format!("the {side}'s figures of {name} do not fit its buckets"))
            }
        })
    }
}

impl Host {
    pub fn examine() -> Self {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let model = |line: &str| Some(line.strip_prefix("model name")?.split_once(':')?.1.trim().to_owned());
        Self {
            name: read("/proc/sys/kernel/hostname").trim().to_owned(),
            processor: read("/proc/cpuinfo")
                .lines()
                .find_map(model)
                .unwrap_or_else(|| std::env::consts::ARCH.to_owned()),
            tuning: doctor::findings(),
        }
    }
}

impl Settings {
    /// Rounded as a periodic scan's is.
    pub fn period_ns(&self) -> u64 {
        (1e9 / f64::from(self.rate_hz)).round() as u64
    }

    /// Of each side, in each scenario.
    pub fn samples(&self) -> u64 {
        self.duration_ns * u64::from(self.rate_hz) / 1_000_000_000
    }
}

impl Measurement {
    pub fn sides(&self) -> impl Iterator<Item = (&'static str, &Figures)> {
        [("IOC", &self.ioc), ("floor", &self.floor)]
            .into_iter()
            .filter_map(|(side, figures)| Some((side, figures.as_ref()?)))
    }
}

impl Figures {
    fn is_sound(&self) -> bool {
        let Distribution { count, p50_ns, p99_ns, max_ns, buckets } = &self.latency;
        let total = buckets.iter().try_fold(0u64, |total, bucket| total.checked_add(bucket.2));
        (1..=MAX_SAMPLES).contains(count)
            && total == Some(*count)
            && buckets.iter().all(|&(low, high, count)| low <= high && high <= 2 * LONGEST_NS && count > 0)
            && buckets.is_sorted_by(|earlier, later| earlier.1 < later.0)
            && [*p50_ns, *p99_ns, *max_ns] == [500, 990, 1000].map(|permille| percentile(buckets, permille))
            && self.cpu_share >= 0.0
            && self.sent_late <= *count
    }
}

impl Verdict {
    pub fn on(measurements: &[Measurement], max_p99_ns: u64) -> Self {
        let failure = |measured: &Measurement| match (measured.scenario.name(), &measured.ioc, &measured.problem) {
            (_, Some(ioc), None) if ioc.latency.p99_ns <= max_p99_ns => None,
            (name, Some(ioc), None) => Some(format!("{name} has {}", duration(ioc.latency.p99_ns))),
            (name, ..) => Some(format!("{name} was not measured in full")),
        };
        let failures: Vec<_> = measurements.iter().filter_map(failure).collect();
        Self { max_p99_ns, passed: failures.is_empty(), failures }
    }
}

/// Its size is fixed, and its buckets are under 1% wide.
pub fn new_histogram() -> Histogram<u64> {
    Histogram::new_with_max(LONGEST_NS, 2).expect("the bounds are valid")
}

pub fn distribution(histogram: &Histogram<u64>) -> Distribution {
    let bucket = |high, count| (histogram.lowest_equivalent(high), high, count);
    let buckets: Vec<_> =
        histogram.iter_recorded().map(|at| bucket(at.value_iterated_to(), at.count_at_value())).collect();
    let [p50_ns, p99_ns, max_ns] = [500, 990, 1000].map(|permille| percentile(&buckets, permille));
    Distribution { count: histogram.len(), p50_ns, p99_ns, max_ns, buckets }
}

/// The top of the bucket that so many thousandths of the samples do not exceed.
pub fn percentile(buckets: &[(u64, u64, u64)], permille: u64) -> u64 {
    let (rank, mut seen) = ((buckets.iter().map(|bucket| bucket.2).sum::<u64>() * permille).div_ceil(1000), 0);
    let reaches_rank = |bucket: &&(u64, u64, u64)| {
        seen += bucket.2;
        seen >= rank
    };
    buckets.iter().find(reaches_rank).map_or(0, |bucket| bucket.1)
}

fn parse<T: DeserializeOwned>(source: &Source) -> Result<T, Diagnostic> {
    serde_json::from_str(source.text()).map_err(|error| {
        let (text, line) = (error.to_string(), u32::try_from(error.line()).unwrap_or(u32::MAX));
        let cause = one_line(text.rsplit_once(" at line ").map_or(&text, |(cause, _)| cause));
        let span = Span::new(line, error.column().saturating_sub(1), 1);
        Diagnostic::error(format!("this is not the JSON of `iocctl bench`: {cause}")).at(source, span)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_those_of_the_sorted_samples_and_err_high_by_under_one_percent() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100 {
            let mut samples: Vec<_> =
                (0..random.usize(1..500)).map(|_| random.u64(..1 << 36) >> random.u8(..36)).collect();
            let mut histogram = new_histogram();
            samples.iter().for_each(|&ns| histogram.saturating_record(ns));
            samples.sort_unstable();
            let figures = Figures { latency: distribution(&histogram), cpu_share: 0.0, sent_late: 0 };
            let exact = samples[(samples.len() * 99).div_ceil(100) - 1];
            assert!(figures.is_sound() && (exact..=exact + exact / 100).contains(&figures.latency.p99_ns));
        }
    }
}
