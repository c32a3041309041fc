//! Running a script over numbers and strings. An operator works on strings only if both its operands are strings.

mod chars;
mod checksum;
mod formats;

pub use chars::Chars;
pub(super) use checksum::Checksum;

use super::{Fault, Script, Stack, ValueOp, WIDE_VARIABLES, checked, index, place, span};
use crate::calc::Variables;
use crate::calc::function::{Binary, Unary};
use crate::calc::token::Infix;
use crate::{escape, number};

pub(super) const MAX_STACK: usize = 32;

/// The digits after the point of a number that becomes a string.
const PRECISION: u16 = 8;

/// The strings that a script works on. A transform has none, which is `()`.
pub trait StringVariables {
    /// The string with this index, which is 0 for `AA` and always less than [`WIDE_VARIABLES`].
    fn string(&self, index: usize) -> Chars;
    /// Carries out an assignment.
    fn set_string(&mut self, index: usize, value: &[u8]);
    /// `SVAL`, the previous result.
    fn sval(&self) -> Chars;
}

/// The result of a run, which is both a number and a string.
#[derive(Clone, Copy, Debug)]
pub struct Answer {
    value: Value,
    has_strings: bool,
}

#[derive(Clone, Copy, Debug)]
enum Value {
    Number(f64),
    String(Chars),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Function {
    ToNumber,
    ToString,
    Length,
    Byte,
    Escape,
    Unescape,
    Sum(Checksum),
    WithSum(Checksum),
    RemoveLast,
    Print,
    Scan,
    Write,
    Read,
    Range,
    Replace,
}

struct Values<'a> {
    values: [Value; MAX_STACK],
    height: usize,
    script: &'a Script,
    strings: &'a mut dyn StringVariables,
}

impl Script {
    /// Runs a script of a scalcout or a transform. `None` means that the result stays as it was.
    pub fn run(&self, vars: &mut impl Variables, strings: &mut dyn StringVariables) -> Result<Option<Answer>, Fault> {
        let mut stack = Values { values: [Value::Number(0.0); MAX_STACK], height: 0, script: self, strings };
        if !self.execute(&mut stack, vars)? {
            return Ok(None);
        }
        let value = stack.take();
        let whole = match value {
            Value::Number(number) => Ok(number),
            Value::String(string) => number::parse_f64(&string),
        };
        if whole.is_ok_and(|number| !number.is_finite()) {
            return Err(Fault::NotFinite);
        }
        Ok(Some(Answer { value, has_strings: self.has_strings }))
    }
}

impl Answer {
    /// The number, or that which the string begins with, or zero.
    pub fn number(&self) -> f64 {
        self.value.number()
    }

    /// The string. As in synApps, a number gets `precision` only if the script has nothing to do with strings.
    pub fn string(&self, precision: u16) -> Chars {
        match self.value {
            Value::Number(number) if !self.has_strings => Chars::spell(number, precision),
            value => value.string(),
        }
    }
}

impl StringVariables for () {
    fn string(&self, _: usize) -> Chars {
        Chars::default()
    }

    fn set_string(&mut self, _: usize, _: &[u8]) {}

    fn sval(&self) -> Chars {
        Chars::default()
    }
}

impl Stack for Values<'_> {
    fn push(&mut self, number: f64) {
        self.give(Value::Number(number));
    }

    fn peek(&self) -> f64 {
        self.values[self.height - 1].number()
    }

    fn pop(&mut self) -> f64 {
        self.take().number()
    }

    fn apply(&mut self, op: ValueOp, _: &mut impl Variables) -> Result<(), Fault> {
        let result = match op {
            ValueOp::Quoted(start, end) => Value::String(Chars::new(&self.script.quoted[start as usize..end as usize])),
            // A loop in synApps' manual reads one string too many, and relies on its being empty.
            ValueOp::Wide => Value::String(
                index(self.take().number(), WIDE_VARIABLES).map(|index| self.strings.string(index)).unwrap_or_default(),
            ),
            ValueOp::StoreWide => {
                let string = self.take().string();
                let target = index(self.take().number(), WIDE_VARIABLES)?;
                self.strings.set_string(target, &string);
                return Ok(());
            }
            ValueOp::WideVal => Value::String(self.strings.sval()),
            ValueOp::Unary(Unary::Round) => Value::Number(Unary::Round.apply(self.take().buried_number())),
            ValueOp::Unary(function) => Value::Number(checked(function, self.take().number())?),
            ValueOp::Infix(infix) => {
                let right = self.take();
                combine(infix, self.take(), right)?
            }
            ValueOp::Fold(first, each, count) => {
                self.height -= usize::from(count);
                fold(first, each, &self.values[self.height..][..count.into()])?
            }
            ValueOp::String(function) => self.call(function)?,
            ValueOp::Array(..) => return Err(Fault::Malformed),
        };
        self.give(result);
        Ok(())
    }
}

impl Values<'_> {
    fn give(&mut self, value: Value) {
        self.values[self.height] = value;
        self.height += 1;
    }

    fn take(&mut self) -> Value {
        self.height -= 1;
        self.values[self.height]
    }

    fn call(&mut self, function: Function) -> Result<Value, Fault> {
        let last = self.take();
        Ok(match (function, last) {
            (Function::ToNumber, _) => Value::Number(last.buried_number()),
            (Function::ToString, _) => Value::String(last.string()),
            (Function::Length, _) => Value::Number(last.string().len() as f64),
            (Function::Byte, Value::String(string)) => {
                Value::Number(string.first().map_or(0, |byte| byte.cast_signed()).into())
            }
            (Function::Escape, Value::String(string)) => Value::String(escape::escaped(&string).collect()),
            (Function::Unescape, Value::String(string)) => Value::String(escape::unescaped(&string).collect()),
            (Function::Sum(checksum), Value::String(string)) => Value::String(checksum.of(&string)),
            (Function::WithSum(checksum), Value::String(string)) => Value::String(checksum.frame(&string)),
            (Function::Byte | Function::Escape | Function::Unescape | Function::Sum(_) | Function::WithSum(_), _) => {
                last
            }
            (Function::RemoveLast, _) => match (self.take(), last) {
                (Value::String(host), Value::String(part)) => {
                    Value::String(host.replace_at(host.places_of(&part).next_back(), part.len(), &[]))
                }
                // As in synApps. Whoever writes `A|-1` does not mean to subtract.
                _ if !self.script.has_strings => return Err(Fault::Malformed),
                (left, _) => Value::Number(left.number() - last.number()),
            },
            (Function::Print, _) => Value::String(formats::print(&self.take().as_string()?, last)?),
            (Function::Write, _) => Value::String(formats::write(&self.take().as_string()?, last.number())?),
            (Function::Scan, _) => formats::scan(&self.take().as_string()?, &last.as_string()?)?,
            (Function::Read, _) => Value::Number(formats::read(&self.take().as_string()?, &last.as_string()?)?),
            (Function::Range, _) => {
                let first = self.take();
                Value::String(range(&self.take().string(), first, last))
            }
            (Function::Replace, _) => {
                let (old, host) = (self.take().string(), self.take().string());
                Value::String(host.replace_at(host.places_of(&old).next(), old.len(), &last.string()))
            }
        })
    }
}

impl Function {
    pub(super) fn needs_strings(self) -> bool {
        !matches!(self, Self::ToNumber | Self::Byte | Self::RemoveLast)
    }
}

impl Value {
    fn number(self) -> f64 {
        match self {
            Self::Number(number) => number,
            Self::String(string) => number::leading_f64(&string),
        }
    }

    /// The first number anywhere in a string.
    fn buried_number(self) -> f64 {
        let Self::String(string) = self else { return self.number() };
        let Some(digit) = string.iter().position(u8::is_ascii_digit) else { return 0.0 };
        let before = &string[..digit];
        let before = before.strip_suffix(b".").unwrap_or(before);
        number::leading_f64(&string[before.strip_suffix(b"-").unwrap_or(before).len()..])
    }

    fn string(self) -> Chars {
        match self {
            Self::Number(number) => Chars::spell(number, PRECISION),
            Self::String(string) => string,
        }
    }

    fn as_string(self) -> Result<Chars, Fault> {
        if let Self::String(string) = self { Ok(string) } else { Err(Fault::BadFormat) }
    }
}

fn combine(infix: Infix, left: Value, right: Value) -> Result<Value, Fault> {
    let Value::String(host) = left else { return combine_numbers(infix, left.number(), right.number()) };
    let distance = || match right.number().round() {
        ..0.0 => Err(Fault::Negative),
        places => Ok(places as usize),
    };
    Ok(Value::String(match (infix, right) {
        (Infix::Call(Binary::LongShiftLeft), _) => Chars::new(host.get(distance()?..).unwrap_or_default()),
        (Infix::Call(Binary::LongShiftRight), _) => {
            std::iter::repeat_n(b' ', distance()?).chain(host.iter().copied()).collect()
        }
        (Infix::Add, Value::String(more)) => Chars::join([&host, &more]),
        (Infix::Subtract, Value::String(part)) => host.replace_at(host.places_of(&part).next(), part.len(), &[]),
        (Infix::Call(Binary::Max), Value::String(other)) => Chars::new(Ord::max(&*host, &*other)),
        (Infix::Call(Binary::Min), Value::String(other)) => Chars::new(Ord::min(&*host, &*other)),
        (Infix::Call(Binary::Roughly(relation)), Value::String(other)) => {
            let order = Ord::cmp(&*host, &*other) as i8;
            return Ok(Value::Number(relation.holds(order.into(), 0.0).into()));
        }
        _ => return combine_numbers(infix, left.number(), right.number()),
    }))
}

fn combine_numbers(infix: Infix, x: f64, y: f64) -> Result<Value, Fault> {
    Ok(Value::Number(match infix {
        Infix::Divide if y == 0.0 => return Err(Fault::DivisionByZero),
        Infix::Call(Binary::Remainder) if y.trunc() == 0.0 => return Err(Fault::DivisionByZero),
        // Adding zero turns a negative zero into the integers' only one.
        Infix::Call(Binary::Remainder) => x.trunc() % y.trunc() + 0.0,
        _ => infix.apply(x, y),
    }))
}

/// One number among the arguments makes numbers of them all.
fn fold(first: Option<Unary>, each: Binary, arguments: &[Value]) -> Result<Value, Fault> {
    let are_strings = first.is_none() && arguments.iter().all(|value| matches!(value, Value::String(_)));
    let start = match first {
        None if are_strings => arguments[0],
        None => Value::Number(arguments[0].number()),
        Some(function) => Value::Number(function.apply(arguments[0].number())),
    };
    arguments[1..].iter().try_fold(start, |so_far, &next| combine(Infix::Call(each), so_far, next))
}

/// A bound is a place, or a string that lies just outside the range.
fn range(host: &Chars, first: Value, last: Value) -> Chars {
    let first = match first {
        Value::Number(number) => place(number, host.len()),
        Value::String(mark) => host.places_of(&mark).next().map_or(0, |place| place + mark.len()) as isize,
    };
    let last = match last {
        Value::Number(number) => place(number, host.len()),
        Value::String(mark) => {
            host.places_of(&mark).next().filter(|_| !mark.is_empty()).unwrap_or(host.len()) as isize - 1
        }
    };
    Chars::new(&host[span(first, last, host.len())])
}
