//! Makes the pages of `docs/records` from the declarations, and checks that those on disk are the same.

use std::collections::BTreeMap;
use std::path::Path;
use std::{env, fs};

use rtioc::db::records::Common;
use rtioc::db::{Builder, Declared, Direction, FieldInfo, Flags, Kind, Shape, menus};

const REGENERATE: &str = "REGENERATE=1 cargo test --test reference";

const FLAGS: [(Flags, &str, &str); 5] = [
    (Flags::PP, "processes", "A client's put processes the record if it is passive."),
    (Flags::READONLY, "read-only", "No client or link can write it."),
    (Flags::PROPERTY, "property", "A change posts a property event."),
    (Flags::OPERATOR, "operator", "Its access security level is 0."),
    (Flags::ADDRESS, "address", "Device support reads its address here."),
];

#[test]
fn the_reference_pages_are_up_to_date() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/records");
    let pages = pages();
    if env::var_os("REGENERATE").is_some() {
        let _may_be_absent = fs::remove_dir_all(&folder);
        fs::create_dir_all(&folder).unwrap();
        pages.iter().for_each(|(name, text)| fs::write(folder.join(name), text).unwrap());
    }
    let on_disk: BTreeMap<_, _> = (fs::read_dir(&folder).unwrap().map(Result::unwrap))
        .map(|file| (file.file_name().into_string().unwrap(), fs::read_to_string(file.path()).unwrap()))
        .collect();
    let stale = pages.keys().chain(on_disk.keys()).find(|&name| pages.get(name) != on_disk.get(name));
    assert_eq!(stale, None, "a page of docs/records is out of date: run `{REGENERATE}`");
}

fn pages() -> BTreeMap<String, String> {
    let builder = Builder::new();
    let kinds = builder.kinds();
    let general = [("README", index(kinds)), ("common", common(kinds[0])), ("menus", menu_page())];
    (kinds.iter().map(|kind| (kind.name, record_page(kind))).chain(general))
        .map(|(name, text)| (format!("{name}.md"), format!("<!-- Made from dbd/ by `{REGENERATE}`. -->\n{text}")))
        .collect()
}

fn index(kinds: &[&Kind]) -> String {
    let mut kinds = kinds.to_vec();
    kinds.sort_by_key(|kind| kind.name.to_lowercase());
    let types: String =
        kinds.iter().map(|kind| format!("| [{0}]({0}.md) | {1} |\n", kind.name, kind.help[0])).collect();
    let flags: String = FLAGS.iter().map(|(_, word, meaning)| format!("| {word} | {meaning} |\n")).collect();
    format!(
        "# Record types\n\nEach has the [common fields](common.md). The [menus](menus.md) have a page of their own.\n\n\
         | Type | What it does |\n|---|---|\n{types}\n## Reading a table of fields\n\n\
         A field with no default starts as zero, empty or its menu's first choice. A string's size counts its last \
         zero.\n\n| Note | Meaning |\n|---|---|\n{flags}"
    )
}

fn common(any: &Kind) -> String {
    let fields = &any.fields[..any.fields.len() - any.own_fields().len()];
    format!("# Common fields\n\n{}\n\n{}", Common::HELP.join("\n\n"), table(fields))
}

fn menu_page() -> String {
    let section = |(name, choices): &(&str, &[&str])| {
        let rows: String = (0..).zip(*choices).map(|(index, choice)| format!("| {index} | `{choice}` |\n")).collect();
        format!("\n## {name}\n\n| Index | Choice |\n|---|---|\n{rows}")
    };
    format!("# Menus\n{}", menus::BUILT_IN.iter().map(section).collect::<String>())
}

fn record_page(kind: &Kind) -> String {
    let devices = match kind.soft_devices {
        [] => String::new(),
        soft => format!("DTYP is `{}`, or other [device support](../devices.md).\n\n", soft.join("`, `")),
    };
    let (name, help, fields) = (kind.name, kind.help.join("\n\n"), table(kind.own_fields()));
    format!("# {name}\n\n{help}\n\n{devices}It has the [common fields](common.md), and these:\n\n{fields}")
}

/// One row stands for all the fields of a pattern.
fn table(fields: &[&FieldInfo]) -> String {
    let mut text = String::from("| Field | Type | Default | Meaning | Notes |\n|---|---|---|---|---|\n");
    for field in fields {
        let alike: Vec<_> = fields.iter().filter(|other| other.pattern == field.pattern).map(|f| f.name).collect();
        let names = match alike[..] {
            [first, ..] if first != field.name => continue,
            [first, second, _, .., last] => format!("{first}, {second} … {last}"),
            _ => alike.join(", "),
        };
        let notes: Vec<_> = FLAGS.iter().filter(|(flag, ..)| field.has(*flag)).map(|(_, word, _)| *word).collect();
        let (shape, help, notes) = (type_name(field.shape), field.help.replace('|', "\\|"), notes.join(", "));
        text += &format!("| {names} | {shape} | {} | {help} | {notes} |\n", field.default);
    }
    text
}

fn type_name(shape: Shape) -> String {
    match shape {
        Shape::Number(field_type) => field_type.name().into(),
        Shape::Menu(name) => format!("[{name}](menus.md#{})", name.to_lowercase()),
        Shape::Device => "DEVICE".into(),
        Shape::Text(size) => format!("STRING({size})"),
        Shape::LongText => "STRING".into(),
        Shape::Link(Direction::In) => "INLINK".into(),
        Shape::Link(Direction::Out) => "OUTLINK".into(),
        Shape::Link(Direction::Forward) => "FWDLINK".into(),
        Shape::Array => "ARRAY".into(),
    }
}
