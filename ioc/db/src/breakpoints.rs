//! Breakpoint tables: piecewise straight conversions between raw counts and engineering units.

mod thermocouples;

pub(crate) use thermocouples::thermocouples;

use crate::store::Field;

/// At least two points, with both coordinates strictly rising or strictly falling.
#[derive(Debug, PartialEq)]
pub struct Table {
    /// Each point's raw count and engineering value.
    points: Vec<[f64; 2]>,
}

/// A converted value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Converted {
    /// The table covers it.
    Within(f64),
    /// The table's nearest segment was extended to reach it.
    Beyond(f64),
}

const RAW: usize = 0;
const ENGINEERING: usize = 1;

impl Table {
    /// From pairs of a raw count and an engineering value.
    pub fn new(points: Vec<[f64; 2]>) -> Result<Self, String> {
        if !(2..=i16::MAX as usize).contains(&points.len()) {
            return Err(format!("a breakpoint table has from 2 to {} points", i16::MAX));
        }
        for axis in [RAW, ENGINEERING] {
            let direction = (points[1][axis] - points[0][axis]).signum();
            let advances = |pair: &[[f64; 2]]| {
                Some((pair[1][axis] - pair[0][axis]) * direction).is_some_and(|step| step > 0.0 && step.is_finite())
            };
            if let Some(index) = points.windows(2).position(|pair| !advances(pair)) {
                return Err(format!("the table turns back or stands still at point {}", index + 2));
            }
        }
        Ok(Self { points })
    }

    /// Its points.
    pub fn points(&self) -> &[[f64; 2]] {
        &self.points
    }

    /// From a raw count. The search starts at `segment`, and leaves there the one that it used.
    pub fn to_engineering(&self, raw: f64, segment: &Field<i16>) -> Converted {
        self.convert(raw, RAW, ENGINEERING, segment)
    }

    /// To a raw count, likewise.
    pub fn to_raw(&self, value: f64, segment: &Field<i16>) -> Converted {
        self.convert(value, ENGINEERING, RAW, segment)
    }

    fn convert(&self, value: f64, from: usize, to: usize, segment: &Field<i16>) -> Converted {
        let (points, last) = (&self.points, self.points.len() - 1);
        let direction = (points[1][from] - points[0][from]).signum();
        let beyond = |index: usize| (value - points[index][from]) * direction;
        let mut index = (segment.get().max(0) as usize).min(last - 1);
        while index < last && beyond(index + 1) > 0.0 {
            index += 1;
        }
        while index > 0 && beyond(index) < 0.0 {
            index -= 1;
        }
        segment.set(index as i16);
        let (start, end) = (points[index.min(last - 1)], points[index.min(last - 1) + 1]);
        let slope = (end[ENGINEERING] - start[ENGINEERING]) / (end[RAW] - start[RAW]);
        let run = value - points[index][from];
        let converted = points[index][to] + if from == RAW { run * slope } else { run / slope };
        if index == last || beyond(0) < 0.0 { Converted::Beyond(converted) } else { Converted::Within(converted) }
    }
}
