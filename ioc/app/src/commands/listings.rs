//! Commands that list records, aliases and tags.

use std::collections::BTreeMap;

use rtioc_db::{Database, Record};
use rtioc_syntax::Diagnostic;

use super::show::{one_line, plain_value};
use crate::shell::Kind::{Integer, Text};
use crate::shell::{Args, Command, Outcome, Parameter, Shell, glob};

const FIELDS: Parameter = Parameter::optional("fields", Text, "fields to print with each, as \"VAL EGU\"");
const SEARCH: &[Parameter] = &[Parameter::required("pattern", Text, "a name with * and ?"), FIELDS];
const PATTERN: &[Parameter] = &[Parameter::optional("pattern", Text, "a name with * and ?; all if left out")];

pub const COMMANDS: &[Command] = &[
    Command::new(
        "dbl",
        "Lists the names of records and aliases.",
        &[Parameter::optional("type", Text, "a record type; all if left out"), FIELDS],
        |shell, args| {
            let kind = args.given(0).filter(|&kind| kind != "0").unwrap_or("*");
            let listed = list(shell, args.text(1), |_, record| glob::matches(kind, record.kind().name))?;
            if listed == 0 && kind != "*" {
                shell.report(&Diagnostic::warning(format!("there is no record of the type `{kind}`")));
            }
            Ok(())
        },
    ),
    Command::new("dbgrep", "Lists the names that match a pattern.", SEARCH, search),
    Command::new("dbglob", "Is another name for dbgrep.", SEARCH, search),
    Command::new("dbla", "Lists aliases, with their records.", PATTERN, |shell, args| {
        let aliases = shell.ioc.database()?.aliases().iter();
        for (alias, record) in aliases.filter(|(alias, _)| glob::matches(args.given(0).unwrap_or("*"), alias)) {
            writeln!(shell.out, "{alias} -> {}", record.name())?;
        }
        Ok(())
    }),
    Command::new("dbli", "Lists info tags.", PATTERN, |shell, args| {
        let db = shell.ioc.database()?;
        for record in db.records() {
            for (name, value) in
                db.info(record).iter().filter(|tag| glob::matches(args.given(0).unwrap_or("*"), &tag.0))
            {
                writeln!(shell.out, "{} info({}, \"{}\")", record.name(), one_line(name), one_line(value))?;
            }
        }
        Ok(())
    }),
    Command::new(
        "dbnr",
        "Counts the records and aliases of each type.",
        &[Parameter::optional("verbose", Integer, "not used: a type that has no record is never listed")],
        count,
    ),
];

fn search(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    list(shell, args.text(1), |name, _| glob::matches(args.text(0), name)).map(drop)
}

/// Returns how many it listed. Before iocInit there are names, but no values yet.
fn list(
    shell: &mut Shell,
    fields: &str,
    is_wanted: impl Fn(&str, &Record) -> bool,
) -> Result<usize, crate::shell::Failure> {
    let own_name = |record: &'static Record| (record.name(), record);
    let names: Vec<_> = match shell.ioc.database() {
        Ok(db) => db.records().iter().copied().map(own_name).chain(db.aliases().iter().copied()).collect(),
        Err(_) if fields.is_empty() => {
            shell.ioc.with_builder(|builder| builder.records())?.into_iter().map(own_name).collect()
        }
        Err(too_early) => return Err(too_early),
    };
    let (mut text, mut listed) = (String::new(), 0);
    for (name, record) in names.into_iter().filter(|(name, record)| is_wanted(name, record)) {
        text += name;
        for field in fields.split_whitespace() {
            text += &value_of(shell.ioc.database()?, record, field)
                .map_or(", ".to_owned(), |value| format!(", \"{value}\""));
        }
        text.push('\n');
        listed += 1;
    }
    shell.out.write_all(text.as_bytes())?;
    Ok(listed)
}

fn value_of(db: &'static Database, record: &'static Record, field: &str) -> Option<String> {
    db.channel_of(record, if field == "recordType" { "RTYP" } else { field }).map(plain_value)
}

fn count(shell: &mut Shell, _: &Args<'_>) -> Outcome {
    let db = shell.ioc.database()?;
    let mut counts = BTreeMap::<_, (usize, usize)>::new();
    db.records().iter().for_each(|record| counts.entry(record.kind().name).or_default().0 += 1);
    db.aliases().iter().for_each(|(_, record)| counts.entry(record.kind().name).or_default().1 += 1);
    writeln!(shell.out, "Records  Aliases  Record Type")?;
    for (kind, (records, aliases)) in counts {
        writeln!(shell.out, "{records:>6}   {aliases:>6}    {kind}")?;
    }
    Ok(writeln!(shell.out, "Total {} records, {} aliases", db.records().len(), db.aliases().len())?)
}
