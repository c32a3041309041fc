//! Substitutions files.

use proptest::prelude::*;
use rtioc_syntax::macros::Macros;
use rtioc_syntax::{Source, substitutions};

use crate::{jumble, point_into, seeded, summaries};

#[test]
fn rows_override_globals_which_override_the_caller() {
    let text = r#"file db/pump.db { { A=1 } global { B=2 } { A='x, y' B="$(A)!", } }
        file "valve.db" { pattern { A, C } { 3 4 } { "" } {} }"#;
    let source = Source::new("a", text);
    let loads: Vec<_> = substitutions::parse(&source)
        .unwrap()
        .instances(&Macros::parse("B=caller"))
        .map(|row| format!("{} {} {}", row.span.line, row.template, row.macros.expand("$(A=-)|$(B)|$(C=-)").unwrap()))
        .collect();
    assert_eq!(
        loads,
        [
            "1 db/pump.db 1|caller|-",
            "1 db/pump.db x, y|x, y!|-",
            "2 valve.db 3|2|4",
            "2 valve.db |2|-",
            "2 valve.db -|2|-"
        ]
    );
}

#[test]
fn every_faulty_block_and_row_is_reported() {
    let source = Source::new("a", "file \"a.template\" {}\nfile b {\n {A=$(X)}\n {A}\n {A=1}\nfile c { {} }");
    assert_eq!(
        summaries(&substitutions::parse(&source).err().unwrap()),
        [
            "1:6 `a.template` has no rows, so nothing is loaded",
            "2:6 this `file` block has no closing `}`",
            "3:5 expected a value, found `$`",
            "4:4 expected `=`, found `}`",
        ]
    );
}

#[test]
fn an_empty_file_is_an_error() {
    let errors = substitutions::parse(&Source::new("a", "")).err().unwrap();
    assert_eq!(summaries(&errors), ["1:1 expected `file` or `global`, found the end of the file"]);
}

#[test]
fn what_base_ignores_gets_a_warning() {
    let source = Source::new("a", "file a { pattern {A}\nrow {1 2} }");
    assert_eq!(
        summaries(&substitutions::parse(&source).unwrap().warnings),
        ["2:1 `row` before a row is ignored", "2:8 the pattern has no name for this value, so it is ignored"]
    );
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn substitution_errors_point_into_the_text(text in jumble("file a {|pattern|global|{|}|A|=|,|'|\"|\\|#|\n| ")) {
        let source = Source::new("a", text);
        prop_assert!(point_into(&substitutions::parse(&source).err().unwrap_or_default(), source.text()));
    }
}
