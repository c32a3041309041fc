//! Running a script over numbers and arrays.
//!
//! All arrays of a run have one size. Operators work on every element, and repeat a number to meet an array. A range
//! also has an extent, which is as far as summaries, fits and `CAT` look.

mod analysis;

pub(super) use analysis::Summary;

use super::{Fault, Script, Stack, ValueOp, WIDE_VARIABLES, checked, index, place, span};
use crate::calc::Variables;
use crate::calc::function::{self, Binary, Unary};
use crate::calc::token::Infix;
use analysis::Parabola;

pub(super) const MAX_STACK: usize = 20;

/// The most elements that one run may visit, counting each visit.
pub const MAX_WORK: usize = 100_000_000;

/// What synApps gives for a division by zero: large, but a number that displays can plot.
const HUGE: f64 = 1e35_f32 as f64;

/// The arrays that a script works on. None is shorter than the run's size.
pub trait ArrayVariables {
    /// The array with this index, which is 0 for `AA` and always less than [`WIDE_VARIABLES`].
    fn array(&self, index: usize) -> &[f64];
    /// Carries out an assignment.
    fn set_array(&mut self, index: usize, elements: &[f64]);
    /// `AVAL`, the previous result.
    fn aval(&self) -> &[f64];
}

/// Room for the values that wait during a run.
pub struct Workspace(Vec<f64>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Function {
    Indices,
    Random,
    ToArray,
    ToNumber,
    ZeroNegatives,
    ZeroPositives,
    RunningSum,
    Summarise(Summary),
    Smooth,
    Derivative,
    Append,
    Fit,
    /// `FITPOLY`, which unlike `FITQ` gives zero for a number.
    OldFit,
    MaskedFit,
    Range,
    RangeInPlace,
}

#[derive(Clone, Copy)]
enum Value {
    /// With the variable that it is, if it is just that.
    Number(f64, Option<usize>),
    /// With its extent. The elements are in the row of its place on the stack.
    Array(usize),
}

struct Values<'a> {
    values: [Value; MAX_STACK],
    height: usize,
    /// A row for each place on the stack, and a spare one.
    rows: &'a mut [f64],
    size: usize,
    work_left: usize,
    arrays: &'a mut dyn ArrayVariables,
}

impl Workspace {
    /// How many arrays it holds.
    pub const ROWS: usize = MAX_STACK + 1;

    /// Room for arrays of up to `capacity` elements.
    pub fn new(capacity: usize) -> Self {
        Self(vec![0.0; Self::ROWS * capacity.max(1)])
    }
}

impl Script {
    /// Runs a script of an acalcout on arrays of `size` elements: at least one, and no more than `workspace` holds.
    ///
    /// A result that is a number fills the array. `None` means that the result stays as it was.
    pub fn run_on_arrays<'a>(
        &self,
        vars: &mut impl Variables,
        arrays: &mut dyn ArrayVariables,
        size: usize,
        workspace: &'a mut Workspace,
    ) -> Result<Option<&'a [f64]>, Fault> {
        let size = size.clamp(1, workspace.0.len() / Workspace::ROWS);
        let values = [Value::Array(0); MAX_STACK];
        let mut stack = Values { values, height: 0, rows: &mut workspace.0, size, work_left: MAX_WORK, arrays };
        if !self.execute(&mut stack, vars)? {
            return Ok(None);
        }
        stack.array()?;
        Ok(Some(&workspace.0[..size]))
    }
}

impl Stack for Values<'_> {
    fn push(&mut self, number: f64) {
        self.give(Value::Number(number, None));
    }

    fn push_variable(&mut self, index: usize, number: f64) {
        self.give(Value::Number(number, Some(index)));
    }

    fn peek(&self) -> f64 {
        self.number()
    }

    fn pop(&mut self) -> f64 {
        self.take_number()
    }

    fn apply(&mut self, op: ValueOp, vars: &mut impl Variables) -> Result<(), Fault> {
        match op {
            ValueOp::Wide => {
                let source = index(self.take_number(), WIDE_VARIABLES)?;
                self.load(|arrays| arrays.array(source))?;
            }
            ValueOp::WideVal => self.load(|arrays| arrays.aval())?,
            ValueOp::StoreWide => {
                self.array()?;
                self.height -= 1;
                let target = index(self.take_number(), WIDE_VARIABLES)?;
                self.arrays.set_array(target, &self.rows[(self.height + 1) * self.size..][..self.size]);
            }
            ValueOp::Unary(function) => self.map(|x| checked(function, x))?,
            ValueOp::Infix(infix) => self.combine(infix)?,
            ValueOp::Fold(Some(test), each, count) => self.test_all(test, each, count)?,
            ValueOp::Fold(None, each, count) => (1..count).try_for_each(|_| self.zip(|x, y| each.apply(x, y)))?,
            ValueOp::Array(function, count) => self.call(function, count, vars)?,
            ValueOp::Quoted(..) | ValueOp::String(_) => return Err(Fault::Malformed),
        }
        Ok(())
    }
}

impl Values<'_> {
    fn call(&mut self, function: Function, arguments: u8, vars: &mut impl Variables) -> Result<(), Fault> {
        let is_number = matches!(self.values[self.height.saturating_sub(1)], Value::Number(..));
        match function {
            Function::Indices => self.new_array()?.iter_mut().zip(0u32..).for_each(|(x, index)| *x = index.into()),
            Function::Random => self.new_array()?.fill_with(function::random),
            Function::ToArray => _ = self.array()?,
            Function::ToNumber => self.replace(Value::Number(self.number(), None)),
            Function::ZeroNegatives => self.map(|x| Ok(if x < 0.0 { 0.0 } else { x }))?,
            Function::ZeroPositives => self.map(|x| Ok(if x > 0.0 { 0.0 } else { x }))?,
            Function::RunningSum if is_number => {}
            Function::RunningSum => analysis::accumulate(self.array()?.0),
            Function::Summarise(summary) if is_number => {
                self.replace(Value::Number(summary.of_number(self.number()), None));
            }
            Function::Summarise(summary) => {
                let (elements, extent) = self.array()?;
                let number = summary.of(&elements[..extent]);
                self.replace(Value::Number(number, None));
            }
            Function::Derivative | Function::OldFit if is_number && arguments == 1 => self.map(|_| Ok(0.0))?,
            Function::Smooth => self.smooth(arguments)?,
            Function::Derivative => self.differentiate(arguments)?,
            Function::Append => self.append()?,
            Function::Fit | Function::OldFit => self.fit(false, arguments - 1, vars)?,
            Function::MaskedFit => self.fit(true, arguments - 2, vars)?,
            Function::Range | Function::RangeInPlace => self.select(function == Function::RangeInPlace)?,
        }
        Ok(())
    }

    fn combine(&mut self, infix: Infix) -> Result<(), Fault> {
        let is_array = matches!(self.values[self.height - 2], Value::Array(_));
        // The common ones get loops of their own, which the compiler can vectorise.
        match infix {
            Infix::Add => self.zip(|x, y| x + y),
            Infix::Subtract => self.zip(|x, y| x - y),
            Infix::Multiply => self.zip(|x, y| x * y),
            Infix::Divide => self.zip(|x, y| if y == 0.0 { HUGE } else { x / y }),
            Infix::Call(Binary::Remainder) => self.zip(|x, y| if y.trunc() == 0.0 { HUGE } else { infix.apply(x, y) }),
            Infix::Call(shift @ (Binary::ShiftLeft | Binary::ShiftRight)) if is_array => {
                let distance = self.take_number();
                if distance.is_nan() {
                    return Err(Fault::NotFinite);
                }
                analysis::shift(self.array()?.0, if shift == Binary::ShiftLeft { -distance } else { distance });
                Ok(())
            }
            Infix::Call(function @ (Binary::Power | Binary::ShiftLeft | Binary::ShiftRight)) => {
                let y = self.take_number();
                self.map(|x| Ok(function.apply(x, y)))
            }
            _ => self.zip(|x, y| infix.apply(x, y)),
        }
    }

    /// Changes the latest value, element by element.
    fn map(&mut self, function: impl Fn(f64) -> Result<f64, Fault>) -> Result<(), Fault> {
        match self.values[self.height - 1] {
            Value::Number(x, _) => self.replace(Value::Number(function(x)?, None)),
            Value::Array(_) => self.array()?.0.iter_mut().try_for_each(|x| function(*x).map(|result| *x = result))?,
        }
        Ok(())
    }

    /// Joins the two latest values, element by element. The result has the extent of the first.
    fn zip(&mut self, function: impl Fn(f64, f64) -> f64) -> Result<(), Fault> {
        self.height -= 1;
        if let Value::Number(y, _) = self.values[self.height] {
            return self.map(|x| Ok(function(x, y)));
        }
        let (left, _, right) = self.array_and_next()?;
        left.iter_mut().zip(right).for_each(|(x, y)| *x = function(*x, *y));
        Ok(())
    }

    /// `ISNAN` and `FINITE`, which give one answer for all elements of all arguments.
    fn test_all(&mut self, test: Unary, each: Binary, count: u8) -> Result<(), Fault> {
        let mut answer = test.apply(self.number());
        for _ in 0..count {
            answer = match self.values[self.height - 1] {
                Value::Number(x, _) => each.apply(answer, x),
                Value::Array(_) => self.array()?.0.iter().fold(answer, |so_far, &x| each.apply(so_far, x)),
            };
            self.height -= 1;
        }
        self.give(Value::Number(answer, None));
        Ok(())
    }

    fn smooth(&mut self, arguments: u8) -> Result<(), Fault> {
        // As in synApps, NSMOO takes its extent from the count, which is what a range after the call selects from.
        let extent = if let Value::Array(extent) = self.values[self.height - 1] { extent } else { self.size };
        let passes = if arguments == 2 { self.take_number() as usize } else { 1 };
        if let Value::Array(_) = self.values[self.height - 1] {
            self.spend(passes.saturating_mul(extent.max(1)))?;
            let (smoothed, beyond) = self.array()?.0.split_at_mut(extent);
            (0..passes).for_each(|_| analysis::smooth(smoothed));
            if arguments == 2 {
                beyond.fill(0.0);
            }
        }
        Ok(())
    }

    fn differentiate(&mut self, arguments: u8) -> Result<(), Fault> {
        let wanted = if arguments == 2 { self.take_number() as usize } else { 2 };
        let (_, extent) = self.array()?;
        let reach = wanted.min(extent.saturating_sub(1) / 2);
        self.spend((extent - 2 * reach).saturating_mul(2 * reach + 1))?;
        let (elements, _, spare) = self.array_and_next()?;
        spare.copy_from_slice(elements);
        elements[extent..].fill(0.0);
        analysis::differentiate(&spare[..extent], reach, elements)
    }

    fn append(&mut self) -> Result<(), Fault> {
        self.height -= 1;
        let more = self.values[self.height];
        if let (Value::Number(..), Value::Number(..)) = (self.values[self.height - 1], more) {
            return Ok(());
        }
        let (elements, extent, next) = self.array_and_next()?;
        let more = match &more {
            Value::Number(number, _) => std::slice::from_ref(number),
            Value::Array(extent) => &next[..*extent],
        };
        let added = elements[extent..].iter_mut().zip(more).map(|(room, x)| *room = *x).count();
        self.replace(Value::Array(extent + added));
        Ok(())
    }

    /// Replaces data by its best parabola, whose coefficients go to those of the last `targets` that are variables.
    fn fit(&mut self, has_mask: bool, targets: u8, vars: &mut impl Variables) -> Result<(), Fault> {
        self.height -= usize::from(targets);
        let first_target = self.height;
        let mask_extent = if has_mask { Some(self.array()?.1) } else { None };
        self.height -= usize::from(has_mask);
        let (elements, extent, mask) = self.array_and_next()?;
        let (data, beyond) = elements.split_at_mut(mask_extent.unwrap_or(extent));
        let parabola = Parabola::fit(data, has_mask.then_some(mask))?;
        data.iter_mut().enumerate().for_each(|(place, y)| *y = parabola.at(place as f64));
        beyond.fill(0.0);
        for (target, coefficient) in self.values[first_target..][..targets.into()].iter().zip(parabola.coefficients()) {
            if let Value::Number(_, Some(variable)) = *target {
                vars.set(variable, coefficient);
            }
        }
        Ok(())
    }

    fn select(&mut self, is_in_place: bool) -> Result<(), Fault> {
        let (last, first, size) = (self.take_number(), self.take_number(), self.size);
        let range = span(place(first, size), place(last, size), size);
        let (elements, _) = self.array()?;
        let extent = if is_in_place {
            elements[..range.start].fill(0.0);
            range.end
        } else {
            elements.copy_within(range.clone(), 0);
            range.len()
        };
        elements[extent..].fill(0.0);
        self.replace(Value::Array(extent));
        Ok(())
    }

    fn give(&mut self, value: Value) {
        self.height += 1;
        self.replace(value);
    }

    fn replace(&mut self, value: Value) {
        self.values[self.height - 1] = value;
    }

    /// The latest value, or its first element.
    fn number(&self) -> f64 {
        match self.values[self.height - 1] {
            Value::Number(number, _) => number,
            Value::Array(_) => self.rows[(self.height - 1) * self.size],
        }
    }

    fn take_number(&mut self) -> f64 {
        let number = self.number();
        self.height -= 1;
        number
    }

    fn load(&mut self, source: impl FnOnce(&dyn ArrayVariables) -> &[f64]) -> Result<(), Fault> {
        self.new_array()?;
        self.rows[(self.height - 1) * self.size..][..self.size].copy_from_slice(&source(self.arrays)[..self.size]);
        Ok(())
    }

    /// Pushes an array, all of whose elements the caller must set.
    fn new_array(&mut self) -> Result<&mut [f64], Fault> {
        self.give(Value::Array(self.size));
        Ok(self.array()?.0)
    }

    /// Makes an array of the latest value, and lends it with its extent. It counts as one visit to each element.
    fn array(&mut self) -> Result<(&mut [f64], usize), Fault> {
        self.array_and_next().map(|(elements, extent, _)| (elements, extent))
    }

    /// Likewise, with the row above, which still holds the array that was last taken from there.
    fn array_and_next(&mut self) -> Result<(&mut [f64], usize, &mut [f64]), Fault> {
        self.spend(self.size)?;
        let (top, size) = (self.height - 1, self.size);
        let (elements, next) = self.rows[top * size..][..2 * size].split_at_mut(size);
        let extent = match self.values[top] {
            Value::Array(extent) => extent,
            Value::Number(number, _) => {
                elements.fill(number);
                size
            }
        };
        self.values[top] = Value::Array(extent);
        Ok((elements, extent, next))
    }

    fn spend(&mut self, work: usize) -> Result<(), Fault> {
        self.work_left = self.work_left.checked_sub(work).ok_or(Fault::TooMuchWork)?;
        Ok(())
    }
}
