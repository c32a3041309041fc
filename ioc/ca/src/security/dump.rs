//! The rules in force as a file, with the state of inputs and conditions in comments.

use rtioc_syntax::acf::{Access, Group, Rule};

use super::Rules;

/// Which definitions to print.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// All of them.
    Whole,
    /// Each `UAG`.
    Users,
    /// Each `HAG`.
    Hosts,
    /// Each `ASG`.
    Rules,
}

pub fn dump(rules: &Rules, part: Part, name: Option<&str>) -> String {
    let is_wanted = |kind, own: &str| (part == Part::Whole || part == kind) && name.is_none_or(|name| name == own);
    let (mut text, configuration) = (String::new(), &rules.configuration);
    for (kind, keyword, groups) in
        [(Part::Users, "UAG", &configuration.user_groups), (Part::Hosts, "HAG", &configuration.host_groups)]
    {
        for Group { name, members } in groups.iter().filter(|group| is_wanted(kind, &group.name)) {
            let body = if members.is_empty() { String::new() } else { format!(" {{{}}}", list(members)) };
            text += &format!("{keyword}({name:?}){body}\n");
        }
    }
    for (index, group) in
        configuration.security_groups.iter().enumerate().filter(|(_, group)| is_wanted(Part::Rules, &group.name))
    {
        text += &format!("ASG({:?}) {{\n", group.name);
        for ((variable, name), (_, link)) in group.inputs.iter().zip(&rules.inputs[index]) {
            let value = link.valid_number().map_or("no valid value".to_owned(), |number| number.to_string());
            text += &format!("    INP{}({name:?})  # {value}\n", char::from(b'A' + *variable as u8));
        }
        text.extend(group.rules.iter().zip(rules.conditions(index)).map(|(rule, holds)| rule_line(rule, holds)));
        text += "}\n";
    }
    text
}

fn rule_line(rule: &Rule, holds: bool) -> String {
    let access = match rule.access {
        Access::None => "NONE",
        Access::Read => "READ",
        Access::Write => "WRITE",
    };
    let mut line = format!("    RULE({}, {access}{})", rule.level, if rule.traps_writes { ", TRAPWRITE" } else { "" });
    let groups = [("UAG", &rule.user_groups), ("HAG", &rule.host_groups)];
    let named = groups.iter().filter(|(_, names)| !names.is_empty());
    let mut parts: Vec<_> = named.map(|(keyword, names)| format!("{keyword}({})", list(names))).collect();
    parts.extend(rule.condition.iter().map(|(text, _)| format!("CALC({text:?})")));
    if !parts.is_empty() {
        line += &format!(" {{ {} }}", parts.join(" "));
    }
    if rule.condition.is_some() {
        line += &format!("  # {holds}");
    }
    line + "\n"
}

fn list(names: &[String]) -> String {
    names.iter().map(|name| format!("{name:?}")).collect::<Vec<_>>().join(", ")
}
