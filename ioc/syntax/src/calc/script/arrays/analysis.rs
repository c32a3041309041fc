//! The numerical methods of the array language. An element's place is its x.

use super::Fault;

/// An element, or the fraction of a shift, that is smaller than this counts as zero.
const NEGLIGIBLE: f64 = 1e-9;
/// A point is fitted if its mask is above this.
const MASK_THRESHOLD: f64 = 1e-8;
/// The place of what is not there.
const NOWHERE: f64 = -1.0;

/// A number that describes an array.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::calc::script) enum Summary {
    Largest,
    Smallest,
    PlaceOfLargest,
    PlaceOfSmallest,
    ZeroCrossing,
    FirstNonZero,
    Sum,
    Mean,
    Deviation,
    PeakWidth,
}

/// `a + b*u + c*u^2`, where `u` is the distance from `centre`. About its own centre a fit loses no digits.
pub(super) struct Parabola {
    centre: f64,
    a: f64,
    b: f64,
    c: f64,
}

/// The elements that a fit uses.
struct Points<'a> {
    y: &'a [f64],
    mask: Option<&'a [f64]>,
}

impl Summary {
    pub(super) fn of(self, y: &[f64]) -> f64 {
        let mean = || total(y) / y.len() as f64;
        match self {
            Self::Largest => extreme(y, f64::gt).1,
            Self::Smallest => extreme(y, f64::lt).1,
            Self::PlaceOfLargest => extreme(y, f64::gt).0 as f64,
            Self::PlaceOfSmallest => extreme(y, f64::lt).0 as f64,
            Self::ZeroCrossing => {
                let before = y.windows(2).position(|pair| (pair[0] > 0.0) != (pair[1] > 0.0));
                before.map_or(NOWHERE, |place| crossing(y, place, 0.0))
            }
            Self::FirstNonZero => y.iter().position(|y| y.abs() > NEGLIGIBLE).map_or(NOWHERE, |place| place as f64),
            Self::Sum => total(y),
            Self::Mean => mean(),
            Self::Deviation => {
                let mean = mean();
                (y.iter().fold(0.0, |sum, y| sum + (y - mean).powi(2)) / (y.len().max(2) - 1) as f64).sqrt()
            }
            Self::PeakWidth => peak_width(y),
        }
    }

    pub(super) fn of_number(self, y: f64) -> f64 {
        if self == Self::ZeroCrossing && y.abs() < NEGLIGIBLE { 0.0 } else { self.of(&[y]) }
    }
}

impl Parabola {
    /// The least-squares fit, through polynomials that are orthogonal over the points in use.
    pub fn fit(y: &[f64], mask: Option<&[f64]>) -> Result<Self, Fault> {
        let points = Points { y, mask };
        let count = points.sum(|_, _| 1.0);
        if count < 3.0 {
            return Err(Fault::TooFewPoints);
        }
        let centre = points.sum(|x, _| x) / count;
        let spread = points.sum(|x, _| (x - centre).powi(2));
        let (skew, variance) = (points.sum(|x, _| (x - centre).powi(3)) / spread, spread / count);
        let bend = |x: f64| (x - centre) * (x - centre - skew) - variance;
        let c = points.sum(|x, y| y * bend(x)) / points.sum(|x, _| bend(x).powi(2));
        let b = points.sum(|x, y| y * (x - centre)) / spread - c * skew;
        Ok(Self { centre, a: points.sum(|_, y| y) / count - c * variance, b, c })
    }

    pub fn at(&self, x: f64) -> f64 {
        self.a + (x - self.centre) * (self.b + (x - self.centre) * self.c)
    }

    /// Those of 1, x and x^2.
    pub fn coefficients(&self) -> [f64; 3] {
        [self.at(0.0), self.slope_at(0.0), self.c]
    }

    fn slope_at(&self, x: f64) -> f64 {
        self.b + 2.0 * self.c * (x - self.centre)
    }
}

impl Points<'_> {
    /// The sum of a term in x and y.
    fn sum(&self, term: impl Fn(f64, f64) -> f64) -> f64 {
        let is_used = |place: usize| self.mask.is_none_or(|mask| mask[place] > MASK_THRESHOLD);
        self.y.iter().enumerate().filter(|&(place, _)| is_used(place)).map(|(x, &y)| term(x as f64, y)).sum()
    }
}

/// At each place, the slope of the parabola through `reach` points on either side, or through those at the nearer end.
pub(super) fn differentiate(y: &[f64], reach: usize, slopes: &mut [f64]) -> Result<(), Fault> {
    let width = 2 * reach + 1;
    let last = y.len().checked_sub(width).ok_or(Fault::TooFewPoints)?;
    for (start, window) in y.windows(width).enumerate() {
        let parabola = Parabola::fit(window, None)?;
        let (from, to) = (if start == 0 { 0 } else { reach }, if start == last { width } else { reach + 1 });
        (from..to).for_each(|place| slopes[start + place] = parabola.slope_at(place as f64));
    }
    Ok(())
}

/// The five-point binomial filter. Two elements at either end stay as they are.
pub(super) fn smooth(y: &mut [f64]) {
    let [mut second_last, mut last, ..] = *y else { return };
    for place in 2..y.len() - 2 {
        let own = y[place];
        y[place] = second_last / 16.0 + last / 4.0 + 3.0 * own / 8.0 + y[place + 1] / 4.0 + y[place + 2] / 16.0;
        (second_last, last) = (last, own);
    }
}

pub(super) fn accumulate(y: &mut [f64]) {
    (1..y.len()).for_each(|place| y[place] += y[place - 1]);
}

/// Moves the elements towards the end, with zeros behind them. A fraction of a place is interpolated.
pub(super) fn shift(y: &mut [f64], distance: f64) {
    let (whole, len) = (distance.round(), y.len());
    let places = (whole.abs() as usize).min(len);
    if whole > 0.0 {
        y.copy_within(..len - places, places);
        y[..places].fill(0.0);
    } else {
        y.copy_within(places.., 0);
        y[len - places..].fill(0.0);
    }
    let fraction = (distance - whole).abs();
    if fraction > NEGLIGIBLE && len > 1 {
        // Each element leans towards the next in this order. The last has none, and carries on the line.
        let place = |step: usize| if distance < whole { step } else { len - 1 - step };
        (0..len - 1).for_each(|step| y[place(step)] += fraction * (y[place(step + 1)] - y[place(step)]));
        y[place(len - 1)] += fraction * (y[place(len - 1)] - y[place(len - 2)]);
    }
}

/// The full width at half the height between the smallest and the largest element. A peak may be cut off by an end.
fn peak_width(y: &[f64]) -> f64 {
    let ((peak, top), (_, bottom)) = (extreme(y, f64::gt), extreme(y, f64::lt));
    let half = bottom + (top - bottom) / 2.0;
    let rise = (0..peak).rfind(|&place| y[place] < half).map_or(0.0, |place| crossing(y, place, half));
    let fall = (peak + 1..y.len()).find(|&place| y[place] < half).map(|place| crossing(y, place - 1, half));
    fall.unwrap_or(y.len().saturating_sub(1) as f64) - rise
}

/// Where the line from the element at `place` to the next meets `level`.
fn crossing(y: &[f64], place: usize, level: f64) -> f64 {
    place as f64 + (level - y[place]) / (y[place + 1] - y[place])
}

/// The place and the value of the first element that no other beats. Zeros, if there are none.
fn extreme(y: &[f64], beats: impl Fn(&f64, &f64) -> bool) -> (usize, f64) {
    let best = y.iter().copied().enumerate().reduce(|best, next| if beats(&next.1, &best.1) { next } else { best });
    best.unwrap_or_default()
}

fn total(y: &[f64]) -> f64 {
    y.iter().fold(0.0, |sum, y| sum + y)
}
