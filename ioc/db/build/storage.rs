//! Writes the enums and the structs.

use std::fmt::Write;

use crate::model::{Member, Model, Shape, Struct, number};

pub fn menus(model: &Model) -> String {
    let mut code =
        String::from("/// Every built-in menu, with its choices.\npub static BUILT_IN: &[(&str, &[&str])] = &[\n");
    for (name, menu) in &model.menus {
        let texts: Vec<_> = menu.choices.iter().filter_map(|choice| choice.last()).collect();
        code += &format!("    ({name:?}, &{texts:?}),\n");
    }
    code += "];\n";
    for menu in model.menus.values() {
        let Some(rust) = &menu.rust else { continue };
        let choices = menu.choices.iter().enumerate();
        let choices: String =
            choices.map(|(index, choice)| format!("{index} {} {:?}, ", choice[0], choice[1])).collect();
        code += &format!("menu! {{ {:?} {rust}: {choices} }}\n", menu.help[0]);
    }
    code
}

pub fn structs(model: &Model) -> String {
    model.structs.iter().map(|(name, declared)| one_struct(model, name, declared)).collect()
}

fn one_struct(model: &Model, name: &str, declared: &Struct) -> String {
    // Small cells first and in order of size, then parts as declared: what processing touches shares cache lines.
    let mut members: Vec<_> = declared.members.iter().map(|member| (member, rust_type(model, member))).collect();
    members.sort_by_key(|(member, rust)| rank(member, rust));
    let (mut cells, mut defaults) = (String::new(), String::new());
    for (member, rust) in &members {
        let (visibility, help) = match &member.shape {
            Shape::Field { name, help, .. } => ("pub", format!("`{name}`: {help}.")),
            Shape::Use { part } | Shape::Repeat { part, .. } => ("pub", model.structs[part].help[0].clone()),
            Shape::Private { .. } => ("pub(crate)", String::from("Private state.")),
        };
        writeln!(cells, "    #[doc = {help:?}] {visibility} {}: {rust},", member.name).expect("a String takes it");
        writeln!(defaults, "    {}: {},", member.name, default_value(model, member)).expect("a String takes it");
    }
    let (bound, argument) = if declared.is_generic { ("<T: Stored>", "<T>") } else { ("", "") };
    let mut code = format!("#[doc = {:?}]\n#[repr(C)]\npub struct {name}{bound} {{\n{cells}}}\n", declared.help[0]);
    code += "#[allow(clippy::derivable_impls)]\n";
    code +=
        &format!("impl{bound} Default for {name}{argument} {{ fn default() -> Self {{ Self {{\n{defaults}}} }} }}\n");
    if declared.record_type.is_none() {
        let instances: &[&str] = if declared.is_generic { &["<f64>", "<i32>", "<u32>", "<i64>"] } else { &[""] };
        code.extend(instances.iter().map(|argument| format!("part!({name}{argument});\n")));
    }
    code
}

fn rank(member: &Member, rust: &str) -> u8 {
    match (&member.shape, rust) {
        (Shape::Repeat { .. }, _) => 5,
        (Shape::Use { .. }, _) => 4,
        (_, "Field<i32>" | "Field<u32>") => 2,
        (_, "Field<i16>" | "Field<u16>") => 1,
        (_, "Field<f64>" | "Field<i64>" | "Field<u64>" | "Field<T>") => 3,
        (_, cell) if cell.starts_with("Field<") => 0,
        _ => 3,
    }
}

fn rust_type(model: &Model, member: &Member) -> String {
    let part_type = |part: &String| match member.option("T").and_then(number) {
        _ if !model.structs[part].is_generic => part.clone(),
        Some((_, rust)) => format!("{part}<{rust}>"),
        None => format!("{part}<T>"),
    };
    match &member.shape {
        Shape::Use { part } if member.has("rare") => format!("Rare<{}>", part_type(part)),
        Shape::Use { part } => part_type(part),
        Shape::Repeat { part, words } => format!("Repeated<{}, {}>", part_type(part), words.len()),
        Shape::Private { rust } => rust.clone(),
        Shape::Field { kind, .. } => match kind.as_str() {
            "INLINK" | "OUTLINK" | "FWDLINK" | "DIRECTION" => "Link".into(),
            "ARRAY" | "TEXT" => "Array".into(),
            "HISTORY" => "Samples".into(),
            "T" => "Field<T>".into(),
            "DEVICE" | "MODE" | "WIDTH" => "Field<u16>".into(),
            text if text.starts_with("STRING:") => "Text".into(),
            _ => format!(
                "Field<{}>",
                number(kind).map(|number| number.1).or(menu_enum(model, member, kind)).unwrap_or("u16")
            ),
        },
    }
}

fn menu_enum<'a>(model: &'a Model, member: &Member, kind: &str) -> Option<&'a str> {
    model.menus.get(kind)?.rust.as_deref().filter(|_| !member.has("raw"))
}

fn default_value(model: &Model, member: &Member) -> String {
    let (Shape::Field { kind, .. }, Some(value)) = (&member.shape, member.option("")) else {
        return "Default::default()".into();
    };
    match (kind.as_str(), menu_enum(model, member, kind)) {
        (_, Some(rust)) => {
            let choice = model.menus[kind].choices.iter().find(|choice| choice[1] == value);
            format!("Field::new({rust}::{})", choice.unwrap_or_else(|| panic!("{kind} has no `{value}`"))[0])
        }
        ("FLAG", _) => "Field::new(true)".into(),
        ("DOUBLE", _) => format!("Field::new({value}f64)"),
        (text, _) if text.starts_with("STRING:") => format!("Text::new(literal!({value:?}))"),
        _ => format!("Field::new({value})"),
    }
}
