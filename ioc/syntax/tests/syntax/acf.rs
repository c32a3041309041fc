//! Access security files.

use proptest::prelude::*;
use rtioc_syntax::Source;
use rtioc_syntax::acf::{self, Access};
use rtioc_syntax::macros::Macros;

use crate::{jumble, point_into, seeded, summaries};

#[test]
fn groups_inputs_and_rules_are_read() {
    let text = r#"UAG(shift) {day, "night crew"} HAG(desk) {console1}
        ASG(DEFAULT) { INPB("$(P)open") RULE(1, READ) RULE(0, WRITE, TRAPWRITE) { UAG(shift) HAG(desk) CALC("B=1") } }"#;
    let parsed = acf::parse(&Source::new("a", text), &Macros::parse("P=door:")).unwrap();
    assert_eq!(parsed.user_groups[0].members, ["day", "night crew"]);
    assert_eq!(parsed.host_groups[0].members, ["console1"]);
    let group = &parsed.security_groups[0];
    assert_eq!(group.inputs, [(1, "door:open".to_owned())]);
    let grants: Vec<_> = group.rules.iter().map(|rule| (rule.level, rule.access, rule.traps_writes)).collect();
    assert_eq!(grants, [(1, Access::Read, false), (0, Access::Write, true)]);
    let rule = &group.rules[1];
    assert_eq!([rule.user_groups.concat(), rule.host_groups.concat()], ["shift", "desk"]);
    assert_eq!(rule.condition.as_ref().unwrap().1.reads(), 0b10);
}

#[test]
fn no_restriction_is_ever_ignored() {
    let text = "UAG(a)\nUAG(a)\nASG(g) {\nRULE(1, WRTIE)\nRULE(1, WRITE) {\nHAG(a)\nMETOHD(x)\nCALC(\"A:=1;A\")\n} }";
    assert_eq!(
        summaries(&acf::parse(&Source::new("a", text), &Macros::default()).unwrap_err()),
        [
            "2:5 UAG `a` is already defined",
            "4:9 expected one of NONE, READ, WRITE, RPC, found `WRTIE`",
            "6:5 no HAG `a` is defined before this rule",
            "7:1 expected one of UAG, HAG, CALC, found `METOHD`",
            "8:6 a rule's expression may not assign to a variable",
        ]
    );
}

#[test]
fn a_word_of_secure_pvaccess_disables_its_rule_with_a_warning() {
    let text = "AUTHORITY(A, \"Root\") { AUTHORITY(\"Sub\") }\nASG(g) { RULE(1, READ)\nRULE(1, RPC)\n\
        RULE(1, WRITE) { METHOD(x509) AUTHORITY(A) }\nRULE(1, WRITE) { PROTOCOL(TLS) } }";
    let parsed = acf::parse(&Source::new("a", text), &Macros::default()).unwrap();
    assert_eq!(parsed.security_groups[0].rules.iter().map(|rule| rule.access).collect::<Vec<_>>(), [Access::Read]);
    let expected = [("3:9", "RPC"), ("4:18", "METHOD"), ("5:18", "PROTOCOL")]
        .map(|(place, word)| format!("{place} this rule grants nothing, because `{word}` is not supported"));
    assert_eq!(summaries(&parsed.warnings), expected);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn access_errors_point_into_the_text(text in jumble("ASG(a){|RULE(1,READ){|UAG|RULE|CALC|INPA|()|(a)|{|}|$(A)|\n")) {
        let source = Source::new("a", text);
        prop_assert!(point_into(&acf::parse(&source, &Macros::parse("A=long")).err().unwrap_or_default(), source.text()));
    }
}
