//! The reader of databases.

use std::fs;

use proptest::prelude::*;
use rtioc_syntax::db::{self, Options, Place, Places, Refusal, Sink};
use rtioc_syntax::macros::Macros;
use rtioc_syntax::tree::Node;
use rtioc_syntax::{Diagnostic, Source, escape};
use tempfile::TempDir;

use crate::{jumble, point_into, seeded, summaries};

/// Writes down what it hears, and refuses the record type and the field `BAD`.
#[derive(Default)]
struct Log {
    heard: Vec<String>,
    last_field: Place,
}

impl Log {
    fn hear(&mut self, statement: String) -> Result<(), Refusal> {
        if statement.starts_with("BAD") {
            return Err(Refusal::new(0, "refused"));
        }
        self.heard.push(statement);
        Ok(())
    }
}

impl Sink for Log {
    fn record(&mut self, kind: &str, name: &str, _: Place) -> Result<(), Refusal> {
        self.hear(format!("{kind} {name}"))
    }

    fn field(&mut self, name: &str, value: &[u8], at: Place) -> Result<(), Refusal> {
        self.last_field = at;
        self.hear(format!("{name}={}", String::from_utf8_lossy(value)))
    }

    fn info(&mut self, name: &str, value: &[u8]) -> Result<(), Refusal> {
        self.hear(format!("info {name}={}", String::from_utf8_lossy(value)))
    }

    fn alias(&mut self, record: Option<&str>, alias: &str) -> Result<(), Refusal> {
        self.hear(format!("{alias}->{}", record.unwrap_or("this")))
    }

    fn end_record(&mut self) {
        self.heard.push("end".into());
    }

    fn definition(&mut self, node: &Node) -> Result<(), Refusal> {
        let children: Vec<_> = node.children.iter().map(|child| child.args[0].as_str()).collect();
        self.hear(format!("{} {} [{}]", node.keyword, node.args.join(" "), children.join(" ")))
    }

    fn is_built_in(&self, file: &str) -> bool {
        file == "common.dbd"
    }
}

fn read(text: &str, macros: &str) -> (Vec<String>, Vec<Diagnostic>) {
    let (mut log, options) = (Log::default(), Options { macros: &Macros::parse(macros), include_path: None });
    let result = db::read_source(&Source::new("a.db", text), options, &mut log, &mut Places::default());
    (log.heard, result.err().unwrap_or_default())
}

/// The outcome of loading `main.db` from a folder of files. The macro `DIR` is that folder.
struct Load {
    folder: TempDir,
    log: Log,
    places: Places,
    errors: Vec<Diagnostic>,
}

fn load(files: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> Load {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name.as_ref());
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text.as_ref()).unwrap();
    }
    let path = folder.path().to_str().unwrap();
    let options = Options { macros: &Macros::parse(&format!("DIR={path}")), include_path: Some(path) };
    let (mut log, mut places) = (Log::default(), Places::default());
    let errors = db::read_file("main.db", options, &mut log, &mut places).err().unwrap_or_default();
    Load { folder, log, places, errors }
}

#[test]
fn statements_reach_the_sink_in_order() {
    let text = r##"grecord(ai,t:1){field(A,-2.5e1) alias(u) info("i", 'it\'s\x21')} # note
        record("#", "t:1") alias("t:2", v) variable(debug, int) breaktable(b) { 0 0 1 2 }"##;
    let (heard, errors) = read(text, "");
    assert_eq!(errors, []);
    assert_eq!(
        heard.join("; "),
        "ai t:1; A=-2.5e1; u->this; info i=it's!; end; # t:1; end; v->t:2; variable debug int []; breaktable b 0 0 1 2 []"
    );
}

#[test]
fn json_loses_its_layout_and_gains_its_quotes() {
    let (heard, _) = read("record(ai, a) { field(INP, { k: [word, 0x1F, true, 'a\\n }',], # note\n a.b: 007, }) }", "");
    assert_eq!(heard[1], r#"INP={k:["word",0x1F,true,'a\n }',],"a.b":"007"}"#);
}

#[test]
fn one_run_reports_each_error_once_and_keeps_the_rest() {
    let text = r#"record(BAD, a) { field(BAD, 1) }
record(ai, b) {
  field(BAD, 1)
  feild(A, 1)
  field(B, two words)
  field(C, "open)
  field(D, "\101")
  field(E, {a 1,
     b: 2})
  field(F, 1
  field(G, kept)
}
record(ai "c")
{ field(A, 1) }
record(ai, "d.e") { field(A, 1) }
device(ai, CONSTANT)
record(ai, f) {
record(ai, g)"#;
    let (heard, errors) = read(text, "");
    assert_eq!(heard, ["ai b", "G=kept", "end", "ai f", "end", "ai g", "end"]);
    assert_eq!(
        summaries(&errors),
        [
            "1:8 refused",
            "3:9 refused",
            "4:3 `feild` is not a keyword here",
            "5:16 expected `)`, found `words`",
            "6:12 the string has no closing quote",
            "7:13 there are no octal escapes; write `\\x` and two hex digits",
            "8:15 expected `:`, found `1`",
            "10:12 expected `)` after this value",
            "13:11 expected `,`, found `\"`",
            "15:12 the name `d.e` may not contain `.`",
            "16:1 `device` takes 4 arguments, not 2",
            "17:1 this record has no closing `}`",
        ]
    );
    assert!(errors[2].to_string().ends_with("^^^^^ in record `b`\n  = hint: did you mean `field`?"));
}

#[test]
fn errors_point_at_the_text_before_expansion() {
    let (_, errors) = read("record(ai, \"$(P)\") { field($(F), 1) field(BAD, 1) }", "P=a:much:longer:name,F=BAD");
    assert_eq!(summaries(&errors), ["1:28 refused", "1:43 refused"]);
    assert!(errors[0].to_string().contains(" ^^^^ in record `a:much:longer:name`"));
}

#[test]
fn an_undefined_macro_stops_its_statement_unless_it_is_in_a_comment() {
    let text = "# $(X)\n$(OFF) $(X)\nrecord(ai, \"#$(X)\") {\nfield(A, 1) }\nrecord(ai, b) { # $(X)\nfield(A, $(Y))\n}";
    let (heard, errors) = read(text, "OFF=#");
    assert_eq!(heard, ["ai b", "end"]);
    assert_eq!(summaries(&errors), ["3:14 macro `X` is not defined", "6:10 macro `Y` is not defined"]);
}

#[test]
fn floods_of_errors_and_of_nesting_are_cut_short() {
    let (_, errors) = read(&"?\n".repeat(100_000), "");
    assert_eq!((errors.len(), errors[100].message()), (101, "stopped after 100 errors"));
    let (_, errors) = read(&format!("record(ai, a) {{ field(A, {}", "[".repeat(100_000)), "");
    assert_eq!(summaries(&errors), ["1:90 JSON is nested more than 64 deep"]);
}

#[test]
fn includes_follow_the_path_and_work_inside_bodies() {
    let main = r#"include "common.dbd" path "$(DIR)/one" addpath "$(DIR)/two"
        record(ai, a) { include "fields" } menu(m) { include "choices" choice(z, Z) } recordtype(t) { include "common.dbd" }"#;
    let Load { log, errors, .. } = load([
        ("main.db", main),
        ("one/fields", "field(A, 1)"),
        ("two/fields", "field(A, 2)"),
        ("two/choices", "choice(y, Y)"),
    ]);
    assert_eq!(errors, []);
    assert_eq!(log.heard, ["ai a", "A=1", "end", "menu m [y z]", "recordtype t [common.dbd]"]);
}

#[test]
fn a_missing_file_and_an_include_loop_are_named_with_their_chain() {
    let Load { errors, .. } = load([("main.db", "include \"none\"\ninclude \"b\""), ("b", "include \"main.db\"")]);
    assert_eq!(
        summaries(&errors),
        ["1:9 cannot find the file `none`", "1:9 include loop: `main.db` is already being read"]
    );
    assert!(errors[1].to_string().ends_with("main.db:2"));
}

#[test]
fn includes_that_are_too_deep_or_that_multiply_are_refused() {
    for (levels, copies, limit) in [(40, 1, "nested more than 32"), (30, 2, "at most 10000 files")] {
        let links = (0..levels).map(|level| (level.to_string(), format!("include \"{}\"\n", level + 1).repeat(copies)));
        let ends = [("main.db".to_owned(), "include \"0\"".to_owned()), (levels.to_string(), String::new())];
        assert!(load(links.chain(ends)).errors[0].message().contains(limit));
    }
}

#[test]
fn a_place_gives_a_position_later_even_if_the_file_has_gone() {
    let Load { folder, log, places, .. } = load([("main.db", "record(ai, a) {\n field($(F=INP), \"@x\") }")]);
    let late = || places.locate(log.last_field, Diagnostic::error("late"));
    assert!(late().to_string().ends_with("\n2 |  field($(F=INP), \"@x\") }\n  |                  ^^^^"));
    places.release();
    folder.close().unwrap();
    assert!(late().to_string().ends_with("main.db:2:18: error: late"));
    assert_eq!(places.locate(Place::default(), Diagnostic::error("late")).position(), None);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_escaped_value_reaches_the_sink_unchanged(value in "[^\0$]{0,30}") {
        let (heard, _) = read(&format!("record(ai, a) {{ field(A, \"{}\") }}", escape::escape(value.as_bytes())), "");
        prop_assert_eq!(&heard[1], &format!("A={value}"));
    }

    #[test]
    fn database_errors_point_into_the_text_and_records_end(
        text in jumble("record(ai,r){|field(A,|info(|alias(|menu(m){|choice|\nsubstitute \"A=|a|,|)|{|}|[|]|:|\"|'|\\|$(A)|$(E)|$(X)|$(|#|é|\n")
    ) {
        let (heard, errors) = read(&text, "A=longer é,E=");
        prop_assert!(point_into(&errors, Source::new("a", text).text()));
        let count = |statement| heard.iter().filter(|heard| *heard == statement).count();
        prop_assert_eq!(count("ai r"), count("end"));
    }
}

#[test]
fn a_substitute_line_defines_macros_for_all_that_follows() {
    let main = r#"substitute "N=1, LATE=$(M=none)"
        include "channel.db"
        substitute "N=2,M=\"a, b\"" # note
        include "channel.db"
        include "more.db"
        record(ai, "$(FROM_MORE)$(N)")"#;
    let channel = r#"record(ai, "ch$(N)") { field(DESC, "$(LATE)") }"#;
    let load = load([("main.db", main), ("channel.db", channel), ("more.db", "substitute \"FROM_MORE=last,N=3\"\r\n")]);
    assert_eq!(load.errors, []);
    assert_eq!(load.log.heard.join("; "), "ai ch1; DESC=none; end; ai ch2; DESC=a, b; end; ai last3; end");
}

#[test]
fn a_substituted_macro_may_extend_the_callers() {
    let text = "substitute \"R=$(R)1:\"\nrecord(ai, $(R)x)\nsubstitute \"R=$(R)2:\"\nrecord(ai, $(R)x)";
    assert_eq!(read(text, "R=roi"), (["ai roi1:x", "end", "ai roi2:x", "end"].map(String::from).into(), vec![]));
    assert_eq!(summaries(&read(text, "").1), ["2:12 macro `R` is not defined", "4:12 macro `R` is not defined"]);
}

#[test]
fn a_faulty_substitute_line_is_refused_at_its_place() {
    let (heard, errors) = read("substitute \"A=1\" x\n\nsubstitute \"A=2\nsubstitute A\nrecord(ai, a)", "");
    assert_eq!(heard, ["ai a", "end"]);
    assert_eq!(errors.iter().filter_map(Diagnostic::position).collect::<Vec<_>>(), [(1, 18), (3, 12), (4, 1)]);
    let shared_line = load([("main.db", "include \"b.db\" record(ai, $(A=old))"), ("b.db", "substitute \"A=new\"")]);
    assert!(shared_line.log.heard.is_empty() && shared_line.errors[0].message().contains("changes macros"));
    let (_, errors) = read(&"substitute \"A=1\"\n".repeat(10_001), "");
    assert_eq!(summaries(&errors), ["10001:12 one load may have at most 10000 `substitute` lines"]);
}
