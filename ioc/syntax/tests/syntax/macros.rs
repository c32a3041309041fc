//! Macro definitions and references.

use proptest::prelude::*;
use rtioc_syntax::macros::{Cause, MacroError, Macros};

use crate::{jumble, seeded};

#[test]
fn references_take_defaults_nest_and_carry_definitions() {
    let macros = Macros::parse("N=2, CH2=right, PATH=$(ROOM)/$(N), ROOM=lab, BLANK=");
    for (text, expected) in [
        ("${N}$(BLANK=x)$(NONE=)$N", "2$N"),
        ("$(CH$(N)) $(NONE=$(N)) $(N=$(NONE))", "right 2 2"),
        ("$(PATH,ROOM=hall) $(PATH)", "hall/2 lab/2"),
        ("$(N,N=$(N)0,UNUSED=$(NONE))", "20"),
        (r#"'$(N)' "it's $(N)" \$(N)"#, r#"'$(N)' "it's 2" \$(N)"#),
    ] {
        assert_eq!(macros.expand(text).unwrap(), expected);
    }
}

#[test]
fn definitions_lose_one_layer_of_quoting() {
    let macros = Macros::parse(r#" A = 'x, y' ,, B=p\,q=r, "C"=" ", D=1, D, E=1, E=2"#);
    assert_eq!(macros.expand("$(A)|$(B)|$(C)|$(D=gone)|$(E)").unwrap(), "x, y|p,q=r| |gone|2");
}

#[test]
fn a_scope_hides_outer_definitions_until_it_ends() {
    let mut macros = Macros::parse("A=outer");
    macros.push_scope();
    macros.define("A", "inner");
    assert_eq!(macros.expand("$(A)").unwrap(), "inner");
    macros.pop_scope();
    assert_eq!(macros.expand("$(A)").unwrap(), "outer");
}

#[test]
fn the_environment_is_seen_only_on_request() {
    let text = "$(CARGO_PKG_NAME=unseen)";
    assert_eq!(Macros::default().expand(text).unwrap(), "unseen");
    assert_eq!(Macros::default().with_environment().expand(text).unwrap(), env!("CARGO_PKG_NAME"));
}

#[test]
fn an_error_names_the_inner_macro_and_marks_the_outer_reference() {
    let macros = Macros::parse("A=$(B), X=$(Y), Y=$(X)");
    assert_eq!(macros.expand("a $(A) b"), Err(MacroError { cause: Cause::Undefined("B".into()), range: 2..6 }));
    assert_eq!(macros.expand("$(X)").unwrap_err().cause, Cause::Recursive("X".into()));
    assert_eq!(macros.expand("$(A").unwrap_err().cause, Cause::Unclosed);
}

#[test]
fn runaway_expansion_is_refused_even_when_it_gives_nothing() {
    let mut macros = Macros::parse("M0=");
    (1..60).for_each(|level| macros.define(format!("M{level}"), format!("$(M{0})$(M{0})", level - 1)));
    assert_eq!(macros.expand("$(M59)").unwrap_err().cause, Cause::TooLarge);
    assert_eq!(macros.expand(&"$(".repeat(100_000)).unwrap_err().cause, Cause::TooDeep);
}

const PIECES: &str = "$(|${|)|}|A|B|$(A)|$(B=|=|,|'|\"|\\| |é";

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_fully_escaped_value_comes_back(value in "[ -~é]{0,20}") {
        let escaped: String = value.chars().flat_map(|c| ['\\', c]).collect();
        prop_assert_eq!(Macros::parse(&format!("A={escaped}.")).expand("$(A)").unwrap(), value + ".");
    }

    #[test]
    fn macro_errors_mark_a_reference(definitions in jumble(PIECES), text in jumble(PIECES)) {
        if let Err(error) = Macros::parse(&definitions).expand(&text) {
            prop_assert!(text[error.range].starts_with('$'));
        }
    }
}
