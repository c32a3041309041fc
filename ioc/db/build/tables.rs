//! Writes, for each record type, the flat table of its fields and the function that finds a field's cell.

use std::collections::BTreeMap;

use crate::model::{Member, Model, Shape, number};

const FLAGS: [&str; 13] = [
    "pp",
    "property",
    "readonly",
    "special",
    "operator",
    "ranged",
    "unitless",
    "raw",
    "address",
    "expression",
    "checked",
    "sized",
    "blank",
];

pub fn all(model: &Model) -> String {
    let record_types = || model.structs.iter().filter(|(_, declared)| declared.record_type.is_some());
    let names: Vec<_> = record_types().map(|(name, _)| name.as_str()).collect();
    let kinds: String = names.iter().map(|name| format!("crate::kind::Kind::of::<{name}>(), ")).collect();
    let list = format!(
        "/// Every built-in record type.\npub(crate) fn built_in() -> Vec<crate::kind::Kind> {{ vec![{kinds}] }}\n"
    );
    names.into_iter().chain(["Common"]).map(|name| table(model, name)).collect::<String>() + &list
}

fn table(model: &Model, name: &str) -> String {
    let declared = &model.structs[name];
    let mut rows = Vec::new();
    flatten(model, name, &Scope { path: "self".into(), ..Scope::default() }, &mut rows);
    let infos: String = rows.iter().map(|row| format!("        {},\n", row.info)).collect();
    let arms: String =
        rows.iter().enumerate().map(|(index, row)| format!("            {index} => {}.cell(),\n", row.path)).collect();
    let value = rows.iter().find(|row| row.is_value).map_or("0".into(), |row| format!("{}.publish()", row.path));
    format!(
        "impl Declared for {name} {{
    const NAME: &str = {:?};
    const HELP: &[&str] = &{:?};
    const SOFT_DEVICES: &[&str] = &{:?};
    const FIELDS: &[FieldInfo] = &[\n{infos}    ];
}}
impl Cells for {name} {{
    #[allow(unused_variables)]
    fn cell(&self, index: usize, access: Access) -> Cell<'_> {{
        match index {{\n{arms}            _ => unreachable!(\"the index is not in FIELDS\"),\n        }}
    }}
    #[inline]
    fn publish_value(&self) -> u64 {{ {value} }}
}}\n",
        declared.record_type.as_deref().unwrap_or("dbCommon"),
        declared.help,
        declared.devices,
    )
}

struct Row {
    info: String,
    path: String,
    is_value: bool,
}

/// What the enclosing `use` and `repeat` statements have said.
#[derive(Clone, Default)]
struct Scope {
    path: String,
    types: BTreeMap<String, String>,
    hidden: Vec<String>,
    item: Option<(usize, String)>,
}

fn flatten(model: &Model, name: &str, scope: &Scope, rows: &mut Vec<Row>) {
    for member in &model.structs.get(name).unwrap_or_else(|| panic!("there is no part {name}")).members {
        let mut inner = scope.clone();
        inner.path = format!("{}.{}", scope.path, member.name);
        inner.types.extend(
            member.options.iter().filter_map(|option| option.split_once('=')).map(|(k, v)| (k.into(), v.into())),
        );
        inner.hidden.extend(member.option("without").into_iter().flat_map(|names| names.split(' ')).map(String::from));
        match &member.shape {
            Shape::Field { name, .. } if scope.hidden.contains(name) => {}
            Shape::Field { name, kind, help } => {
                let name = scope.types.get(name).filter(|_| name.contains('*')).unwrap_or(name);
                let info = describe(model, member, name, scope.types.get(kind).unwrap_or(kind), help, scope);
                rows.push(Row { info, path: inner.path, is_value: name == "VAL" });
            }
            Shape::Use { part } => {
                inner.path += if member.has("rare") { ".reach(access)" } else { "" };
                flatten(model, part, &inner, rows);
            }
            Shape::Repeat { part, words } => {
                for (index, word) in words.iter().enumerate() {
                    let path = format!("{}.reach({index}, access)", inner.path);
                    flatten(model, part, &Scope { path, item: Some((index, word.clone())), ..inner.clone() }, rows);
                }
            }
            Shape::Private { .. } => {}
        }
    }
}

fn describe(model: &Model, member: &Member, pattern: &str, kind: &str, help: &str, scope: &Scope) -> String {
    let (item, word) = scope.item.clone().unwrap_or_default();
    let name = pattern.replace('*', &word);
    let shape = match kind {
        "INLINK" => "Link(Direction::In)".into(),
        "OUTLINK" => "Link(Direction::Out)".into(),
        "FWDLINK" => "Link(Direction::Forward)".into(),
        "ARRAY" | "HISTORY" => "Array".into(),
        "TEXT" => "LongText".into(),
        "DEVICE" => "Device".into(),
        _ if model.menus.contains_key(kind) => format!("Menu({kind:?})"),
        _ => match (kind.strip_prefix("STRING:"), number(kind)) {
            (Some(size), _) => format!("Text({size})"),
            (_, Some((field_type, _))) => format!("Number(FieldType::{field_type})"),
            _ => panic!("{name} has the unknown type {kind}"),
        },
    };
    let flag = |flag: &String| {
        assert!(FLAGS.contains(&flag.as_str()), "{name} has the unknown flag {flag}");
        format!(".union(Flags::{})", flag.to_uppercase())
    };
    let flags: String = member.options.iter().filter(|option| !option.contains('=')).map(flag).collect();
    let (default, failure) = (member.option("").unwrap_or_default(), format!("field {name}"));
    format!(
        "FieldInfo {{ name: {name:?}, pattern: {pattern:?}, item: {item}, shape: Shape::{shape}, \
         flags: Flags::empty(){flags}, default: {default:?}, help: {help:?}, failure: literal!({failure:?}) }}"
    )
}
