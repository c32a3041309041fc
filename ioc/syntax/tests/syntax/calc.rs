//! The expression language.

use proptest::prelude::*;
use rtioc_syntax::calc::{CalcError, Cause, MAX_DEPTH, Program, VARIABLES, Variables};

use crate::{jumble, seeded};

/// A is 1, B is 2, and so on; VAL is 100.
pub struct Counting(pub [f64; VARIABLES]);

impl Variables for Counting {
    fn get(&self, index: usize) -> f64 {
        self.0[index]
    }

    fn set(&mut self, index: usize, value: f64) {
        self.0[index] = value;
    }

    fn val(&self) -> f64 {
        100.0
    }
}

fn run(program: &Program) -> Option<f64> {
    program.run(&mut Counting(std::array::from_fn(|index| index as f64 + 1.0)))
}

fn evaluate(text: &str) -> f64 {
    run(&Program::new(text.as_bytes()).unwrap()).unwrap()
}

#[test]
fn expressions_keep_the_precedence_and_quirks_of_base() {
    for (text, expected) in [
        ("a+b*c-val/d+u", 3.0),
        ("-B^2", 4.0),
        ("2**3^2", 64.0),
        ("1<<2<3", 2.0),
        ("CANDF OR 8", 10.0),
        ("0XOR5", 5.0),
        ("0xFFFFFFFF", -1.0),
        ("4294967295&-2", -2.0),
        ("-8>>>28", 15.0),
        ("1<<33", 2.0),
        ("-7.9%3", -1.0),
        ("(1<<31)%-1", 0.0),
        ("NINT(-2.5)", -3.0),
        ("ATAN2(0,1)*R2D", 90.0),
        ("SQRT D+1", 3.0),
        ("MAX(A,E,C)-MIN(D,B)", 3.0),
        ("ISNAN(1,MAX(NAN,1))+ISNAN(1%0)+FINITE(1,INF)", 2.0),
        ("(NAN#NAN)+(NAN>=NAN)+(NAN?4:8)", 5.0),
        ("A>B?1:B>A?2:3", 2.0),
        ("(A?0:B)?5:6", 6.0),
        ("A:=A+4;A*B;B:=0", 10.0),
    ] {
        assert_eq!(evaluate(text), expected, "{text}");
    }
}

#[test]
fn errors_give_the_cause_and_the_place() {
    for (text, cause, offset) in [
        (" ", Cause::Empty, 1),
        ("A+V", Cause::ExpectedOperand, 2),
        ("A B", Cause::ExpectedOperator, 2),
        ("2*0x100000000", Cause::BadLiteral, 2),
        ("VAL:=1;2", Cause::BadAssignment, 3),
        ("FMOD(1)", Cause::BadArguments, 6),
        ("(A", Cause::UnbalancedParenthesis, 2),
        ("A?B", Cause::UnbalancedConditional, 3),
        ("A:=1", Cause::NoResult, 4),
        ("1;2", Cause::TooManyResults, 2),
    ] {
        assert_eq!(Program::new(text.as_bytes()), Err(CalcError { cause, offset }), "{text}");
    }
}

#[test]
fn a_failed_recompile_leaves_an_invalid_program() {
    let mut program = Program::new(b"B:=A;B+C").unwrap();
    assert_eq!((program.reads(), program.writes()), (0b101, 0b010));
    assert!(program.recompile(b"A+").is_err());
    assert_eq!((run(&program), program.reads(), run(&Program::default())), (None, 0, None));
}

#[test]
fn nesting_works_up_to_its_limit() {
    let nested = |depth| format!("{}B*C{}", "A+(".repeat(depth), ")".repeat(depth));
    assert_eq!(evaluate(&nested(MAX_DEPTH / 2 - 1)), 55.0);
    assert_eq!(Program::new(nested(100_000).as_bytes()).unwrap_err().cause, Cause::TooDeep);
}

#[test]
fn random_numbers_spread_over_the_unit_interval() {
    let draws: Vec<f64> = (0..1000).map(|_| evaluate("RNDM")).collect();
    assert!(draws.iter().all(|draw| (0.0..1.0).contains(draw)));
    assert!((400..600).contains(&draws.iter().filter(|&&draw| draw < 0.5).count()));
}

/// An expression's text, and its value worked out directly.
fn expression() -> impl Strategy<Value = (String, f64)> {
    let leaves = vec![("A", 1.0), ("C", 3.0), ("0", 0.0), ("2", 2.0), ("VAL", 100.0), ("NAN", f64::NAN)];
    prop::sample::select(leaves).prop_map(|(text, value)| (text.to_owned(), value)).prop_recursive(7, 60, 3, |inner| {
        (0..10, inner.clone(), inner.clone(), inner).prop_map(|(form, (a, x), (b, y), (c, z))| match form {
            0 => (format!("({a}+{b})"), x + y),
            1 => (format!("({a}-{b}*{c})"), x - y * z),
            2 => (format!("({a}/{b})"), x / y),
            3 => (format!("({a}<{b})"), (x < y).into()),
            4 => (format!("({a}>={b})"), (x >= y).into()),
            5 => (format!("({a}#{b})"), (x != y).into()),
            6 => (format!("FMOD({a},{b})"), x % y),
            7 => (format!("-{a}"), -x),
            _ => (format!("({a}?{b}:{c})"), if x == 0.0 { z } else { y }),
        })
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn merging_instructions_changes_no_result((text, expected) in expression()) {
        prop_assert_eq!(evaluate(&text).to_string(), expected.to_string());
    }

    #[test]
    fn any_text_runs_or_is_refused_at_one_of_its_bytes(text in jumble("A|1|0x|.|+|-|(|)|?|:|:=|;|,|MAX|FMOD|<| ")) {
        match Program::new(text.as_bytes()) {
            Ok(program) => prop_assert!(run(&program).is_some()),
            Err(error) => prop_assert!(error.offset <= text.len()),
        }
    }
}
