//! The report's plots, as SVG. Every axis is logarithmic.

use std::collections::BTreeMap;

use super::results::Figures;
use crate::iocctl::chart::duration;

/// A curve's name, whose words are also its classes in the style sheet, and its figures.
type Series<'a> = (String, &'a Figures);

const SIZE: [f64; 2] = [540.0, 310.0];
const LEFT_TO_RIGHT: [f64; 2] = [62.0, 515.0];
const BOTTOM_TO_TOP: [f64; 2] = [268.0, 30.0];
const BINS_A_DECADE: f64 = 20.0;
const MOST_TICKS: usize = 8;

/// Positions on it are powers of ten.
struct Axis {
    ends: [f64; 2],
    ticks: Vec<(f64, String)>,
}

/// Latency against percentile, with the tail stretched: each step to the right has a tenth of the samples left.
pub fn percentiles(series: &[Series<'_>]) -> String {
    let nines = decades_of_samples(series);
    let label = |nines: usize| format!("{:.*}%", nines.saturating_sub(2), 100.0 - 100.0 / 10f64.powi(nines as i32));
    let across = Axis::new([0.0, nines as f64], (0..=nines).map(|step| (step as f64, label(step))).collect());
    let curve = |figures: &Figures| {
        let (total, mut left) = (figures.latency.count, figures.latency.count);
        let position = |left: u64| (total as f64 / (left as f64).max(0.5)).log10().min(nines as f64);
        let steps = figures.latency.buckets.iter().flat_map(|&(_, high, count)| {
            left -= count;
            [(position(left + count), log(high)), (position(left), log(high))]
        });
        steps.collect()
    };
    draw("Latency by percentile", &across, &Axis::of_latency(series), series, curve)
}

pub fn histogram(series: &[Series<'_>]) -> String {
    // Below one sample, so that a single one shows.
    const EMPTY: f64 = -0.4;
    let decades = decades_of_samples(series);
    let label = |power: usize| if power < 6 { 10u32.pow(power as u32).to_string() } else { format!("1e{power}") };
    let up = Axis::new([EMPTY, decades as f64], (0..=decades).map(|power| (power as f64, label(power))).collect());
    let curve = |figures: &Figures| {
        let mut bins = BTreeMap::<u32, u64>::new();
        for &(_, high, count) in &figures.latency.buckets {
            *bins.entry((log(high) * BINS_A_DECADE) as u32).or_default() += count;
        }
        let (first, last) = (bins.keys().next().map_or(0, |&bin| bin), bins.keys().last().map_or(0, |&bin| bin));
        let height = |bin: Option<u32>| bin.and_then(|bin| bins.get(&bin)).map_or(EMPTY, |&count| log(count));
        let edge =
            |bin: u32| [bin.checked_sub(1), Some(bin)].map(|side| (f64::from(bin) / BINS_A_DECADE, height(side)));
        (first..=last + 1).flat_map(edge).collect()
    };
    draw("Samples by latency", &Axis::of_latency(series), &up, series, curve)
}

impl Axis {
    fn new(ends: [f64; 2], ticks: Vec<(f64, String)>) -> Self {
        let step = ticks.len().div_ceil(MOST_TICKS).max(1);
        Self { ends, ticks: ticks.into_iter().step_by(step).collect() }
    }

    fn of_latency(series: &[Series<'_>]) -> Self {
        let all =
            || series.iter().flat_map(|(_, figures)| &figures.latency.buckets).map(|bucket| bucket.1.max(1).ilog10());
        let (low, high) = (all().min().unwrap_or_default(), all().max().unwrap_or_default() + 1);
        let digits: &[u64] = if high - low <= 2 { &[1, 2, 5] } else { &[1] };
        let marks = (low..high).flat_map(|power| digits.iter().map(move |digit| digit * 10u64.pow(power)));
        let ticks = marks.chain([10u64.pow(high)]).map(|ns| (log(ns), duration(ns)));
        Self::new([low.into(), high.into()], ticks.collect())
    }

    fn pixel(&self, position: f64, [from, to]: [f64; 2]) -> f64 {
        (10.0 * (from + (to - from) * (position - self.ends[0]) / (self.ends[1] - self.ends[0]))).round() / 10.0
    }
}

fn draw(
    title: &str,
    across: &Axis,
    up: &Axis,
    series: &[Series<'_>],
    curve: impl Fn(&Figures) -> Vec<(f64, f64)>,
) -> String {
    let ([width, height], [left, right], [bottom, top]) = (SIZE, LEFT_TO_RIGHT, BOTTOM_TO_TOP);
    let text = |x: f64, y: f64, anchor: &str, words: &str| {
        format!(r#"<text x="{x}" y="{y}" text-anchor="{anchor}">{words}</text>"#)
    };
    let path = |class: &str, steps: String| format!(r#"<path class="{class}" d="M{steps}"/>"#);
    let mut parts = vec![text((left + right) / 2.0, height - 5.0, "middle", title)];
    for (position, label) in &across.ticks {
        let x = across.pixel(*position, LEFT_TO_RIGHT);
        parts.push(path("grid", format!("{x} {top}V{bottom}")) + &text(x, bottom + 17.0, "middle", label));
    }
    for (position, label) in &up.ticks {
        let y = up.pixel(*position, BOTTOM_TO_TOP);
        parts.push(path("grid", format!("{left} {y}H{right}")) + &text(left - 7.0, y + 4.0, "end", label));
    }
    for (index, (name, figures)) in series.iter().enumerate() {
        let point = |(x, y)| format!("{} {}", across.pixel(x, LEFT_TO_RIGHT), up.pixel(y, BOTTOM_TO_TOP));
        let mut points: Vec<_> = curve(figures).into_iter().map(point).collect();
        points.dedup();
        let (class, key) = (format!("curve {name}"), left + 100.0 * index as f64);
        parts.push(path(&class, points.join(" ")));
        parts.push(path(&class, format!("{key} 12h25")) + &text(key + 31.0, 16.0, "start", name));
    }
    format!(
        "<svg viewBox=\"0 0 {width} {height}\" role=\"img\" aria-label=\"{title}\">\n{}\n</svg>\n",
        parts.join("\n")
    )
}

/// Enough for the slowest sample to have a step of its own.
fn decades_of_samples(series: &[Series<'_>]) -> usize {
    series.iter().map(|(_, figures)| figures.latency.count.max(1).ilog10() as usize + 1).max().unwrap_or(1)
}

fn log(value: u64) -> f64 {
    (value.max(1) as f64).log10()
}
