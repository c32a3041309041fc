//! Sources, diagnostics, suggestions, escapes and trees.

use proptest::prelude::*;
use rtioc_syntax::escape::{escape, unescape};
use rtioc_syntax::source::{MAX_SIZE, windows_1252_byte};
use rtioc_syntax::suggest::nearest;
use rtioc_syntax::{Diagnostic, Source, Span, tree};

use crate::{jumble, point_into, seeded, summaries};

#[test]
fn every_encoding_and_line_ending_gives_the_clean_text() {
    let clean = "field(EGU, \"°C\")\nnext\n";
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let mut forms = vec![marked.clone().into_bytes(), clean.replace('\n', "\r").into_bytes()];
    forms.extend([clean.replacen('\n', "\r", 1), clean.replace('\n', "\r\r\n")].map(String::into_bytes));
    forms.push(clean.chars().map(|c| c as u8).collect());
    forms.extend(["\x1a", "\x1a\r\n", "\0\0\0"].map(|padding| format!("{clean}{padding}").into_bytes()));
    for text in [clean, &marked] {
        forms.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        forms.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
    }
    for form in forms {
        assert_eq!(Source::new("a", form.clone()).text(), clean, "from {form:?}");
    }
}

#[test]
fn each_byte_of_windows_1252_comes_back_from_its_character() {
    let bytes: Vec<u8> = (0x80..=0xff).flat_map(|byte| [byte, b' ']).collect();
    let source = Source::new("a", bytes.clone());
    assert!(source.is_windows_1252() && source.text().starts_with('€') && source.text().contains("“ ” • – —"));
    assert_eq!(source.text().chars().map(windows_1252_byte).collect::<Vec<_>>(), bytes);
}

#[test]
fn what_is_not_a_regular_file_of_a_sane_size_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let (socket, huge) = (folder.path().join("socket"), folder.path().join("huge"));
    let _listener = std::os::unix::net::UnixListener::bind(&socket).unwrap();
    std::fs::File::create(&huge).unwrap().set_len(MAX_SIZE + 1).unwrap();
    for (path, cause) in [(folder.path(), "directory"), (&socket, "not a regular file"), (&huge, "1 GiB")] {
        assert!(Source::read(path).unwrap_err().message().contains(cause), "{cause}");
    }
}

#[test]
fn a_diagnostic_shows_the_place_the_line_and_the_fix() {
    let source = Source::new("oven.db", "\n\t° HYTS x\n");
    let warning = Diagnostic::warning("odd").at(&source, Span::new(2, 4, 4)).label("here").hint("fix it".to_owned());
    let lines = [
        "oven.db:2:4: warning: odd",
        "  |",
        "2 |     ° HYTS x",
        "  |       ^^^^ here",
        "  = hint: fix it",
        "  = included from all.db:9",
    ];
    assert_eq!(warning.included_from("all.db", 9).to_string(), lines.join("\n"));
}

#[test]
fn a_long_line_is_clipped_around_the_fault() {
    let source = Source::new("a", format!("{0}FAULT{0}", "x".repeat(100_000)));
    let shown = Diagnostic::error("bad").at(&source, Span::new(1, 100_000, 5)).to_string();
    let lines: Vec<_> = shown.lines().collect();
    assert!(shown.len() < 400);
    assert_eq!(lines[2].find("FAULT"), lines[3].find("^^^^^"));
}

#[test]
fn suggestions_forgive_case_and_swaps_but_not_everything() {
    let fields = ["DESC", "DTYP", "HYST", "HHSV", "A"];
    for (word, expected) in [("DYTP", Some("DTYP")), ("hyts", Some("HYST")), ("DES", Some("DESC")), ("a", Some("A"))] {
        assert_eq!(nearest(word, fields), expected);
    }
    for word in ["", "Z", "OOPT"] {
        assert_eq!(nearest(word, fields), None);
    }
}

#[test]
fn escapes_take_at_most_two_hex_digits_and_no_octal() {
    assert_eq!(&*unescape(br"\x414\x7!\xg\101\q\n\"), b"A4\x07!g101q\n");
    assert_eq!(escape(b"\x07\0\"\xb5 "), r#"\a\0\"\xb5 "#);
}

#[test]
fn a_tree_keeps_arguments_children_and_breakpoints() {
    let text =
        "include \"a.dbd\"\ntype(t) { # note\n%C {code\n field(X, \"a b\") { size(4) } }\nbreaktable(b) { 0 1, 2 3.5 }";
    let nodes = tree::parse(&Source::new("a", text)).unwrap();
    assert_eq!(nodes[0].args, ["a.dbd"]);
    let field = &nodes[1].children[0];
    assert_eq!((field.args.join("|"), field.span), ("X|a b".to_owned(), Span::new(4, 1, 5)));
    assert_eq!(field.children[0].keyword, "size");
    assert_eq!(nodes[2].args, ["b", "0", "1", "2", "3.5"]);
}

#[test]
fn a_tree_reports_each_fault_once() {
    let errors = tree::parse(&Source::new("a", "m(a) {\n c(1 2)\n c(\"3)\n}\nn(b) {")).unwrap_err();
    assert_eq!(
        summaries(&errors),
        [
            "2:6 expected `,` or `)`, found `2`",
            "3:4 the string has no closing quote",
            "5:1 this `n` has no closing `}`"
        ]
    );
}

#[test]
fn a_tree_refuses_endless_nesting() {
    let errors = tree::parse(&Source::new("a", "a(b){".repeat(100_000))).unwrap_err();
    assert!(errors.iter().any(|error| error.message().contains("nested more than 16")));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn escaping_round_trips(raw: Vec<u8>) {
        prop_assert_eq!(unescape(escape(&raw).as_bytes()).into_owned(), raw);
    }

    #[test]
    fn no_text_brings_a_control_character_into_a_diagnostic(bytes: Vec<u8>, start in 0..50usize, len in 0..50usize) {
        let source = Source::new("a\x1b", bytes);
        let shown = Diagnostic::error(source.text()).at(&source, Span::new(1, start, len)).to_string();
        prop_assert_eq!(shown.matches(char::is_control).collect::<String>(), "\n\n\n");
    }

    #[test]
    fn tree_errors_point_into_the_text(text in jumble("a|breaktable|(|)|{|}|,|\"|\\|%|#|\n| |a(b)")) {
        let source = Source::new("a", text);
        prop_assert!(point_into(&tree::parse(&source).err().unwrap_or_default(), source.text()));
    }
}
