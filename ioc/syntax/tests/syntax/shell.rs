//! Shell lines.

use proptest::prelude::*;
use rtioc_syntax::shell::{self, Comment, Redirection};

use crate::{jumble, seeded};

fn words(line: &str) -> Vec<String> {
    shell::split(line).unwrap().words.into_iter().map(|word| word.text).collect()
}

#[test]
fn spaces_commas_and_parentheses_all_separate() {
    assert_eq!(words(r#"  load ("a b"'.db',0,, x\,y "" "c\")"#), ["load", "a b.db", "0", "x,y", "", "c\\"]);
}

#[test]
fn a_hash_is_a_comment_only_at_the_start_or_after_a_call() {
    assert_eq!([" # a", "#- a", "a #"].map(shell::comment), [Some(Comment::Echoed), Some(Comment::Silent), None]);
    assert!(words(" # it's").is_empty());
    assert_eq!(words("run(1) # it's > 0"), ["run", "1"]);
    assert_eq!(words("put link #C0"), ["put", "link", "#C0"]);
}

#[test]
fn redirections_take_the_next_word() {
    let line = shell::split("list<in >> 'o ut' x 2>err").unwrap();
    let found: Vec<_> = line.redirections.iter().map(|(how, file)| (*how, file.text.as_str())).collect();
    let output = |descriptor, append| Redirection::Output { descriptor, append };
    assert_eq!(found, [(Redirection::Input, "in"), (output(1, true), "o ut"), (output(2, false), "err")]);
    assert_eq!(line.words.len(), 2);
}

#[test]
fn shell_errors_give_their_column() {
    for (line, offset) in [("a b\"c", 3), ("a \\", 2), ("a >", 2), ("a > <b", 2), ("a >b >c", 5)] {
        assert_eq!(shell::split(line).unwrap_err().offset, offset, "{line}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn quoted_words_round_trip(given in prop::collection::vec("[^']{0,8}", 0..5)) {
        prop_assert_eq!(words(&given.iter().map(|word| format!("'{word}',")).collect::<String>()), given);
    }

    #[test]
    fn each_word_or_error_lies_in_the_line(line in jumble("a|é| |(|)|,|'|\"|\\|<|>|2|#")) {
        match shell::split(&line) {
            Ok(pieces) => prop_assert!(pieces.words.into_iter().all(|word| line[word.range].len() >= word.text.len())),
            Err(error) => prop_assert!(line.is_char_boundary(error.offset)),
        }
    }
}
