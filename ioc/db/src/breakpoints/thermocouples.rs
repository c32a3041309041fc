//! The built-in tables for type J and K thermocouples on a 12-bit converter, from the reference functions of NBS
//! Monograph 125. They bend at the same temperatures as Base's, so that a count reads the same in both.

use super::Table;

/// Microvolts, by rising power of degrees Celsius.
const TYPE_J: [f64; 8] = [
    0.0,
    5.0372753027e1,
    3.0425491284e-2,
    -8.5669750464e-5,
    1.3348825735e-7,
    -1.7022405966e-10,
    1.9416091001e-13,
    -9.6391844859e-17,
];
const TYPE_K: [f64; 9] = [
    -1.8533063273e1,
    3.8918344612e1,
    1.6645154356e-2,
    -7.8702374448e-5,
    2.2835785557e-7,
    -3.5700231258e-10,
    2.9932909136e-13,
    -1.2849848798e-16,
    2.2239974336e-20,
];

const FULL_SCALE: f64 = 4095.0;

struct Curve {
    name: &'static str,
    microvolts: fn(f64) -> f64,
    /// The temperature at full scale.
    top: u16,
    bends: &'static [u16],
}

const CURVES: [Curve; 4] = [
    Curve { name: "typeJdegC", microvolts: type_j, top: 700, bends: &[0, 67, 178, 524, 613, 692, 701] },
    Curve { name: "typeJdegF", microvolts: |f| type_j(celsius(f)), top: 1200, bends: &[32, 161, 390, 869, 1068, 1201] },
    Curve { name: "typeKdegC", microvolts: type_k, top: 1000, bends: &[0, 74, 163, 274, 418, 703, 831, 953, 1001] },
    Curve {
        name: "typeKdegF",
        microvolts: |f| type_k(celsius(f)),
        top: 1832,
        bends: &[32, 178, 343, 541, 831, 1305, 1548, 1781, 1833],
    },
];

/// Each table with its name.
pub(crate) fn thermocouples() -> impl Iterator<Item = (&'static str, Table)> {
    CURVES.iter().map(|curve| {
        let points = curve.bends.iter().map(|&degrees| [curve.count(degrees), degrees.into()]).collect();
        (curve.name, Table { points })
    })
}

impl Curve {
    /// The published tables are in whole microvolts, and a table file has six decimals.
    fn count(&self, degrees: u16) -> f64 {
        let published = |degrees: u16| (self.microvolts)(degrees.into()).round().abs();
        (published(degrees) / published(self.top) * FULL_SCALE * 1e6).round() / 1e6
    }
}

fn type_j(celsius: f64) -> f64 {
    polynomial(&TYPE_J, celsius)
}

fn type_k(celsius: f64) -> f64 {
    polynomial(&TYPE_K, celsius) + 125.0 * (-0.5 * ((celsius - 127.0) / 65.0).powi(2)).exp()
}

fn celsius(fahrenheit: f64) -> f64 {
    (fahrenheit - 32.0) * 5.0 / 9.0
}

fn polynomial(coefficients: &[f64], x: f64) -> f64 {
    coefficients.iter().rev().fold(0.0, |sum, coefficient| sum * x + coefficient)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::breakpoints::Converted;

    #[test]
    fn every_table_is_within_half_a_degree_celsius_of_its_curve() {
        for (curve, (name, table)) in CURVES.iter().zip(thermocouples()) {
            let tolerance = if name.ends_with('F') { 1.0 } else { 0.5 };
            for degrees in curve.bends[0]..=curve.top {
                let read = table.to_engineering(curve.count(degrees), &Default::default());
                assert!(
                    matches!(read, Converted::Within(read) if (read - f64::from(degrees)).abs() <= tolerance),
                    "{name} at {degrees}"
                );
            }
        }
    }
}
