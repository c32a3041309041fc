//! Turns a sensor's data table into a breakpoint table of few straight lines.

use std::path::PathBuf;

use rtioc_syntax::{Diagnostic, Source, Span, number};

/// Make a breakpoint table from a data file in the format of Base's makeBpt
#[derive(clap::Args)]
pub struct Options {
    /// The sensor's data
    #[arg(value_name = "FILE.data")]
    input: PathBuf,
    /// Where to write the table [default: FILE.dbd, in this directory]
    output: Option<PathBuf>,
}

/// Keeps the search, whose work can grow with the square of this, within seconds.
const MAX_READINGS: usize = 100_000;

pub fn run(Options { input, output }: &Options) -> Result<(), Diagnostic> {
    let table = convert(&Source::read(input)?)?;
    let output = match (output, input.file_name()) {
        (Some(output), _) => output.clone(),
        (None, Some(name)) if input.extension().is_some_and(|end| end == "data") => {
            PathBuf::from(name).with_extension("dbd")
        }
        _ => return Err(Diagnostic::error("the input's name does not end in `.data`, so name the output too")),
    };
    std::fs::write(&output, table)
        .map_err(|cause| Diagnostic::error(format!("cannot write `{}`: {cause}", output.display())))
}

#[derive(Clone, Copy, Debug)]
struct Point {
    raw: f64,
    engineering: f64,
}

struct Data<'a> {
    name: &'a str,
    header: Span,
    low: Point,
    high: Point,
    tolerance: f64,
    /// The engineering value of the first reading, and the step to each next one.
    first: f64,
    step: f64,
    readings: Vec<f64>,
}

fn convert(source: &Source) -> Result<String, Diagnostic> {
    let data = parse(source)?;
    let curve = data.curve().map_err(|cause| Diagnostic::error(cause).at(source, data.header))?;
    let row = |Point { raw, engineering }| format!("\t{raw:.6} {engineering:.6}\n");
    let rows: String = breakpoints(&curve, data.tolerance).into_iter().map(row).collect();
    Ok(format!("breaktable({}) {{\n{rows}}}\n", data.name))
}

fn parse(source: &Source) -> Result<Data<'_>, Diagnostic> {
    const HEADER: &str = "the header is a name in quotes and eight numbers: the lowest engineering and raw values, \
        the highest two, the error allowed, and the data's first and last engineering values and step";
    let mut words = (1..).zip(source.text().lines()).flat_map(|(number, line)| {
        let before_comment = line.split('!').next().unwrap_or_default();
        let span = move |word: &str| Span::new(number, word.as_ptr().addr() - line.as_ptr().addr(), word.len());
        before_comment.split_whitespace().map(move |word| (word, span(word)))
    });
    let (name, header) = words.next().ok_or_else(|| Diagnostic::error(format!("`{}` is empty", source.name())))?;
    let bad_header = || Diagnostic::error(HEADER).at(source, header);
    let is_plain =
        |name: &&str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-+:.".contains(c));
    let name =
        name.strip_prefix('"').and_then(|name| name.strip_suffix('"')).filter(is_plain).ok_or_else(bad_header)?;

    let (mut settings, mut readings) = (Vec::new(), Vec::new());
    for (word, span) in words {
        let value = number::parse_f64(word.as_bytes()).ok().filter(|value| value.is_finite());
        let value = value.ok_or_else(|| Diagnostic::error(format!("`{word}` is not a number")).at(source, span))?;
        if readings.len() == MAX_READINGS {
            return Err(Diagnostic::error(format!("a table has at most {MAX_READINGS} readings")).at(source, span));
        }
        if span.line == header.line { &mut settings } else { &mut readings }.push(value);
    }
    let [low, low_raw, high, high_raw, tolerance, first, last, step] = settings[..] else { return Err(bad_header()) };
    let expected = ((last - first) / step).round() + 1.0;
    let problem = if step <= 0.0 || tolerance <= 0.0 {
        "the step and the error allowed must be above zero".to_owned()
    } else if !(first <= low && low < high && high <= last) || low_raw == high_raw {
        format!("the range {low} to {high} must rise, lie within the data's {first} to {last}, and span some counts")
    } else if (readings.len() as f64) < expected.max(2.0) {
        format!("{first} to {last} in steps of {step} takes {expected} readings, but there are {}", readings.len())
    } else {
        let (low, high) = (Point { raw: low_raw, engineering: low }, Point { raw: high_raw, engineering: high });
        return Ok(Data { name, header, low, high, tolerance, first, step, readings });
    };
    Err(Diagnostic::error(problem).at(source, header))
}

impl Data<'_> {
    /// The readings as raw values, from the low end to the first one past the high end, so that full scale is inside.
    fn curve(&self) -> Result<Vec<Point>, String> {
        let position = |point: Point| (point.engineering - self.first) / self.step;
        let (start, end) = (position(self.low), position(self.high));
        let zero = self.reading_at(start);
        let gain = (self.high.raw - self.low.raw) / (self.reading_at(end) - zero);
        let point = |index: usize| Point {
            raw: self.low.raw + gain * (self.readings[index] - zero),
            engineering: self.first + self.step * index as f64,
        };
        // Rounding must not put a second point on top of the first.
        let indices = (start + 1e-9) as usize + 1..=(end as usize + 1).min(self.readings.len() - 1);
        let curve: Vec<_> = [self.low].into_iter().chain(indices.map(point)).collect();
        let advances =
            |pair: &[Point]| gain.is_finite() && (pair[1].raw - pair[0].raw) * (self.high.raw - self.low.raw) > 0.0;
        match curve.windows(2).find(|pair| !advances(pair)) {
            Some(pair) => Err(format!("the readings stand still or turn back at {}", pair[1].engineering)),
            None => Ok(curve),
        }
    }

    fn reading_at(&self, position: f64) -> f64 {
        let index = (position as usize).min(self.readings.len() - 2);
        self.readings[index] + (self.readings[index + 1] - self.readings[index]) * (position - index as f64)
    }
}

/// Draws each line to the farthest point that keeps all the points between within `tolerance`.
fn breakpoints(curve: &[Point], tolerance: f64) -> Vec<Point> {
    let (mut chosen, mut start) = (vec![curve[0]], 0);
    while start + 1 < curve.len() {
        let from = curve[start];
        start += 1;
        // The slopes that pass near enough to every point so far.
        let (mut least, mut most) = (f64::NEG_INFINITY, f64::INFINITY);
        for (index, to) in curve.iter().enumerate().skip(start) {
            let (rise, run) = (to.engineering - from.engineering, (to.raw - from.raw).abs());
            if (least..=most).contains(&(rise / run)) {
                start = index;
            }
            (least, most) = (least.max((rise - tolerance) / run), most.min((rise + tolerance) / run));
            if least > most {
                break;
            }
        }
        chosen.push(curve[start]);
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;

    fn converted(text: &str) -> Result<String, String> {
        convert(&Source::new("t.data", text)).map_err(|error| error.to_string())
    }

    #[test]
    fn a_curve_of_two_straight_parts_gets_three_points() {
        let table = converted("!header\n\"bent\" 0 0 40 600 .1 0 40 10\n!data\n0 1 2\n4 6 ! the end\n").unwrap();
        assert_eq!(
            table,
            "breaktable(bent) {\n\t0.000000 0.000000\n\t200.000000 20.000000\n\t600.000000 40.000000\n}\n"
        );
    }

    #[test]
    fn every_reading_is_within_the_tolerance_of_its_line() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..100 {
            let mut raw = 0.0;
            let mut next = |index| {
                raw += 0.1 + random.f64();
                Point { raw, engineering: f64::from(index) }
            };
            let curve: Vec<_> = (0..200).map(&mut next).collect();
            let table = breakpoints(&curve, 1.5);
            assert!(table.len() < curve.len() / 2);
            for point in &curve {
                let line = table.windows(2).find(|line| point.raw <= line[1].raw).unwrap();
                let slope = (line[1].engineering - line[0].engineering) / (line[1].raw - line[0].raw);
                let error = line[0].engineering + slope * (point.raw - line[0].raw) - point.engineering;
                assert!(error.abs() <= 1.5 + 1e-9, "{point:?} is off by {error}");
            }
        }
    }

    #[test]
    fn faulty_data_is_refused_with_its_place() {
        for (text, expected) in [
            ("\"t\" 0 0 2 10 .5 0 2 1\n0 1,5 2", "t.data:2:3: error: `1,5` is not a number"),
            ("\"t\" 0 0 2 10 .5 0 2 1\n0 1", "takes 3 readings, but there are 2"),
            ("\"t\" 0 0 2 10 .5 0 2 1\n0 3 2", "turn back at 2"),
            ("\"t\" 0 0 3 10 .5 0 2 1\n0 1 2", "within the data's 0 to 2"),
            ("t 0 0 2 10 .5 0 2 1\n0 1 2", "t.data:1:1: error: the header"),
        ] {
            let error = converted(text).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
