//! Commands that read, write and process one record.

use rtioc_db::{Channel, Database, FieldType, Flags, OwnedValues, PutData, Record, Shape, ShortText};
use rtioc_syntax::json::{self, Json};
use rtioc_syntax::{Diagnostic, suggest};

use super::show::{columns, plain_value, time_text, typed_value};
use crate::shell::Kind::{Integer, Text};
use crate::shell::{Args, Command, Failure, Outcome, Parameter, Shell};

const FIELD: Parameter = Parameter::required("name", Text, "a record, or RECORD.FIELD");
const RECORD: Parameter = Parameter::required("record", Text, "the record's name");

pub const COMMANDS: &[Command] = &[
    Command::new("dbgf", "Prints a field's type and value.", &[FIELD], |shell, args| {
        print_value(shell, find_channel(shell.ioc.database()?, args.text(0))?)
    }),
    Command::new(
        "dbpf",
        "Writes a field as a client's put does, and prints it.",
        &[FIELD, Parameter::required("value", Text, "the value; for an array, JSON in quotes, as \"[1, 2]\"")],
        put,
    ),
    Command::new(
        "dbpr",
        "Prints a record's fields.",
        &[RECORD, Parameter::optional("level", Integer, "0 the value and alarm, 1 also what is set, 2 every field")],
        |shell, args| print_record(shell, find_record(shell.ioc.database()?, args.text(0))?, args.integer(1)?),
    ),
    Command::new("dbtr", "Processes a record, and prints every field.", &[RECORD], |shell, args| {
        let db = shell.ioc.database()?;
        let record = find_record(db, args.text(0))?;
        if record.pact.get() {
            return Err(format!("`{}` is active already", record.name()).into());
        }
        db.process(record);
        print_record(shell, record, 2)
    }),
];

/// The record that `name` begins with.
pub fn find_record(db: &Database, name: &str) -> Result<&'static Record, Failure> {
    let name = name.split_once('.').map_or(name, |(record, _)| record);
    db.record(name).ok_or_else(|| {
        let hint = suggest::did_you_mean(name, db.records().iter().map(|record| record.name()));
        Diagnostic::error(format!("PV '{name}' not found")).hint(hint).into()
    })
}

pub fn find_channel(db: &'static Database, name: &str) -> Result<Channel, Failure> {
    let (record, field) = (find_record(db, name)?, name.split_once('.').map_or("", |(_, field)| field));
    db.channel_of(record, field).ok_or_else(|| {
        let hint = suggest::did_you_mean(field, record.kind().fields.iter().map(|field| field.name));
        Diagnostic::error(format!("PV '{name}' not found")).hint(hint).into()
    })
}

fn print_value(shell: &mut Shell, channel: Channel) -> Outcome {
    let text = typed_value(channel).map_err(|cause| format!("cannot read `{channel}`: {cause}"))?;
    Ok(shell.out.write_all(text.as_bytes())?)
}

fn put(shell: &mut Shell, args: &Args<'_>) -> Outcome {
    let db = shell.ioc.database()?;
    let (channel, text) = (find_channel(db, args.text(0))?, args.text(1));
    let refuse = |cause: String| format!("cannot write `{text}` to `{channel}`: {cause}");
    let is_characters = matches!(channel.field_type(), FieldType::Char | FieldType::UChar);
    let is_list = channel.field().shape == Shape::Array
        && !is_characters
        && (channel.capacity() > 1 || text.trim_start().starts_with('['));
    let data =
        if is_list { PutData::Values(elements(text, channel).map_err(refuse)?) } else { PutData::Text(text.into()) };
    db.put(channel, &data).map_err(|cause| refuse(cause.to_string()))?;
    print_value(shell, channel)
}

fn elements(text: &str, channel: Channel) -> Result<OwnedValues, String> {
    let items = match json::parse(text).map_err(|cause| cause.to_string())? {
        Json::Array(items) => items,
        single => vec![single],
    };
    if items.len() > channel.capacity() {
        return Err(format!("it has room for {} elements", channel.capacity()));
    }
    let integer = |item: &Json| if let Json::Integer(value) = *item { Some(value) } else { None };
    let real =
        |item: &Json| if let Json::Real(value) = *item { Some(value) } else { integer(item).map(|value| value as f64) };
    let string = |item: &Json| if let Json::String(bytes) = item { Some(ShortText::new(bytes)) } else { None };
    let integers = items.iter().map(integer).collect::<Option<_>>().map(OwnedValues::Int64);
    integers
        .or_else(|| items.iter().map(real).collect::<Option<_>>().map(OwnedValues::Double))
        .or_else(|| items.iter().map(string).collect::<Option<_>>().map(OwnedValues::String))
        .ok_or_else(|| "the elements must be all numbers or all strings".to_owned())
}

fn print_record(shell: &mut Shell, record: &'static Record, level: i64) -> Outcome {
    const ALWAYS: [&str; 11] = ["NAME", "DESC", "ASG", "VAL", "RVAL", "STAT", "SEVR", "AMSG", "DISA", "DISV", "TPRO"];
    let db = shell.ioc.database()?;
    let is_set = |channel: Channel| match channel.read(FieldType::Double, 1, |values, _| values.to_owned()) {
        _ if channel.characters().is_some() => !channel.to_text().is_empty(),
        Ok(OwnedValues::Double(values)) => values != [0.0],
        _ => true,
    };
    let is_shown = |channel: &Channel| match level {
        _ if ALWAYS.contains(&channel.field().name) => true,
        ..=0 => channel.field().has(Flags::OPERATOR) && is_set(*channel),
        1 => is_set(*channel),
        _ => true,
    };
    let channels = record.kind().fields.iter().filter_map(|field| db.channel_of(record, field.name));
    let mut fields: Vec<_> =
        channels.filter(is_shown).map(|channel| (channel.field().name, plain_value(channel))).collect();
    if level > 0 {
        fields.push(("TIME", time_text(record.time())));
    }
    fields.sort();
    let cells = fields.into_iter().map(|(name, value)| format!("{name:<4}: {value}"));
    Ok(shell.out.write_all(columns(cells, 20).as_bytes())?)
}
