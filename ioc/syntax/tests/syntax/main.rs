//! The parsers, through their public interface.

mod acf;
mod calc;
mod db;
mod links;
mod macros;
mod numbers;
mod scripts;
mod shell;
mod substitutions;
mod text;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rtioc_syntax::Diagnostic;

/// The same cases on every run.
fn seeded() -> ProptestConfig {
    ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default() }
}

/// Pieces of a language, separated by `|`, and stray characters, in any order.
fn jumble(pieces: &'static str) -> impl Strategy<Value = String> {
    let piece = prop_oneof![
        20 => prop::sample::select(pieces.split('|').collect::<Vec<_>>()).prop_map(String::from),
        1 => any::<char>().prop_map(String::from),
    ];
    prop::collection::vec(piece, 0..30).prop_map(|pieces| pieces.concat())
}

/// Each diagnostic as `line:column message`.
fn summaries(diagnostics: &[Diagnostic]) -> Vec<String> {
    let summary = |diagnostic: &Diagnostic| match diagnostic.position() {
        Some((line, column)) => format!("{line}:{column} {}", diagnostic.message()),
        None => diagnostic.message().to_owned(),
    };
    diagnostics.iter().map(summary).collect()
}

/// Whether each diagnostic points into `text`, or just past the end of one of its lines.
fn point_into(diagnostics: &[Diagnostic], text: &str) -> bool {
    diagnostics.iter().filter_map(Diagnostic::position).all(|(line, column)| {
        text.split('\n').nth(line as usize - 1).is_some_and(|line| column <= line.chars().count() + 1)
    })
}
