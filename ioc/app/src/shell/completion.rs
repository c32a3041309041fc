//! The ways to finish a word: commands, records and fields.

use crate::Ioc;

const MAX_CANDIDATES: usize = 1000;

/// Where the last word of `line` begins.
pub fn word_start(line: &str) -> usize {
    line.rfind([' ', '\t', ',', '(', '"', '\'']).map_or(0, |mark| mark + 1)
}

/// What the last word of `line` could be, in order.
pub fn complete(ioc: &Ioc, line: &str) -> Vec<String> {
    let (before, word) = line.split_at(word_start(line));
    let mut found: Vec<String> = match (before.trim(), ioc.database(), word.split_once('.')) {
        ("" | "help", ..) => ioc
            .commands()
            .map(|command| command.name)
            .filter(|name| name.starts_with(word))
            .map(str::to_owned)
            .collect(),
        (_, Err(_), _) => Vec::new(),
        (_, Ok(db), Some((record, start))) => {
            let fields = db.record(record).into_iter().flat_map(|record| &record.kind().fields);
            let wanted = fields.filter(|field| field.name.starts_with(&start.to_ascii_uppercase()));
            wanted.map(|field| format!("{record}.{}", field.name)).collect()
        }
        (_, Ok(db), None) => {
            let names = db.records().iter().map(|record| record.name()).chain(db.aliases().iter().map(|alias| alias.0));
            names.filter(|name| name.starts_with(word)).map(str::to_owned).collect()
        }
    };
    found.sort_unstable();
    // The last stays, so that the beginning that they all share is still that of the whole list.
    if found.len() > MAX_CANDIDATES {
        found.drain(MAX_CANDIDATES - 1..found.len() - 1);
    }
    found
}
