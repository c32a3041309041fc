//! Access security files.

use std::collections::HashSet;

use crate::calc::{Program, VARIABLES};
use crate::diagnostic::MAX_ERRORS;
use crate::lexer::{self, Fault, Lexer, Parsed};
use crate::macros::{Expanded, Macros};
use crate::tree::{self, Node};
use crate::{Diagnostic, Source, Span, suggest};

/// A file's definitions. Names are unique within their kind, and every group that a rule names exists.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Configuration {
    /// Each `UAG`.
    pub user_groups: Vec<Group>,
    /// Each `HAG`.
    pub host_groups: Vec<Group>,
    /// Each `ASG`.
    pub security_groups: Vec<SecurityGroup>,
    /// Where a rule was left out, because it needs what only secure pvAccess has.
    pub warnings: Vec<Diagnostic>,
}

/// A named list of users or hosts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    /// The name that rules use.
    pub name: String,
    /// The users or hosts, as written.
    pub members: Vec<String>,
}

/// The rules for the records whose ASG field has this name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SecurityGroup {
    /// Its name.
    pub name: String,
    /// Each `INPx`: the index of its variable, with 0 for `A`, and the name of its process variable.
    pub inputs: Vec<(usize, String)>,
    /// Each `RULE`.
    pub rules: Vec<Rule>,
}

/// A grant of access.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rule {
    /// The highest access security level of the fields that it covers.
    pub level: u32,
    /// What it grants.
    pub access: Access,
    /// Whether writes are reported (`TRAPWRITE`).
    pub traps_writes: bool,
    /// The user must be in one of these, if there are any.
    pub user_groups: Vec<String>,
    /// The host must be in one of these, if there are any.
    pub host_groups: Vec<String>,
    /// The `CALC` that must hold, as written and as compiled.
    pub condition: Option<(String, Program)>,
}

/// What a client may do, from least to most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// Nothing.
    #[default]
    None,
    /// Read.
    Read,
    /// Read and write.
    Write,
}

/// Restrictions of secure pvAccess, which no client of this IOC can meet.
const SECURE_RESTRICTIONS: [&str; 3] = ["METHOD", "AUTHORITY", "PROTOCOL"];

/// Reads a file, after expanding `macros` in it.
///
/// A word of secure pvAccess disables its rule. Any other unknown word is an error, since it may be a slip that
/// leaves records in the wrong group.
pub fn parse(source: &Source, macros: &Macros) -> Result<Configuration, Vec<Diagnostic>> {
    let mut expanded = Expanded::new(source.text(), macros);
    lexer::conclude(std::mem::take(&mut expanded.faults), source)?;
    let mut parser = tree::Parser::new(Lexer::new(&expanded.text), &["UAG", "HAG"]);
    let nodes = parser.file();
    let mut builder = Builder { faults: parser.faults, ..Builder::default() };
    builder.each(&nodes, Builder::definition);
    for fault in &mut builder.faults {
        fault.span = expanded.original(fault.span);
    }
    lexer::conclude(builder.faults, source)?;
    let warning = |(word, span): (&str, Span)| {
        Diagnostic::warning(format!("this rule grants nothing, because `{word}` is not supported"))
            .at(source, expanded.original(span))
    };
    let warnings = builder.disabled.into_iter().take(MAX_ERRORS).map(warning).collect();
    Ok(Configuration { warnings, ..builder.configuration })
}

#[derive(Default)]
struct Builder<'a> {
    configuration: Configuration,
    /// Each definition so far, by keyword and name.
    defined: HashSet<(&'a str, &'a str)>,
    faults: Vec<Fault>,
    /// The word that disables each rule that is left out.
    disabled: Vec<(&'a str, Span)>,
}

impl<'a> Builder<'a> {
    fn each(&mut self, nodes: &'a [Node], mut take: impl FnMut(&mut Self, &'a Node) -> Parsed<()>) {
        for node in nodes {
            let result = take(self, node);
            self.faults.extend(result.err().map(|fault| *fault));
        }
    }

    fn definition(&mut self, node: &'a Node) -> Parsed<()> {
        if node.keyword == "AUTHORITY" {
            return Ok(()); // Only disabled rules can name it.
        }
        let keyword = choose(node, None, &["UAG", "HAG", "ASG"])?;
        node.check_arguments(if keyword == "ASG" { 1..=1 } else { 1..=usize::MAX })?;
        let name = node.args[0].clone();
        if !self.defined.insert((keyword, &node.args[0])) {
            return Err(Fault::new(node.arg_spans[0], format!("{keyword} `{name}` is already defined"), None));
        }
        match keyword {
            "UAG" => self.configuration.user_groups.push(Group { name, members: node.args[1..].to_vec() }),
            "HAG" => self.configuration.host_groups.push(Group { name, members: node.args[1..].to_vec() }),
            _ => {
                let mut group = SecurityGroup { name, ..SecurityGroup::default() };
                self.each(&node.children, |this, child| this.input_or_rule(child, &mut group));
                self.configuration.security_groups.push(group);
            }
        }
        Ok(())
    }

    fn input_or_rule(&mut self, node: &'a Node, group: &mut SecurityGroup) -> Parsed<()> {
        if let [b'I', b'N', b'P', letter @ b'A'..=b'Z'] = node.keyword.as_bytes()
            && let index @ ..VARIABLES = usize::from(letter - b'A')
        {
            group.inputs.push((index, only_argument(node)?.clone()));
            return Ok(());
        }
        choose(node, None, &["RULE", "INPA"])?;
        node.check_arguments(2..=3)?;
        let not_a_level = |_| Fault::new(node.arg_spans[0], "a rule's level is a whole number, such as 0 or 1", None);
        let mut rule = Rule {
            level: node.args[0].parse().map_err(not_a_level)?,
            access: match choose(node, Some(1), &["NONE", "READ", "WRITE", "RPC"])? {
                "READ" => Access::Read,
                "WRITE" => Access::Write,
                _ => Access::None,
            },
            traps_writes: node.args.len() == 3 && choose(node, Some(2), &["TRAPWRITE", "NOTRAPWRITE"])? == "TRAPWRITE",
            ..Rule::default()
        };
        let mut unsupported = (node.args[1] == "RPC").then_some(("RPC", node.arg_spans[1]));
        self.each(&node.children, |this, child| {
            if !SECURE_RESTRICTIONS.contains(&child.keyword.as_str()) {
                return this.restriction(child, &mut rule);
            }
            unsupported.get_or_insert((&child.keyword, child.span));
            Ok(())
        });
        match unsupported {
            Some(word) => self.disabled.push(word),
            None => group.rules.push(rule),
        }
        Ok(())
    }

    fn restriction(&self, node: &Node, rule: &mut Rule) -> Parsed<()> {
        let keyword = choose(node, None, &["UAG", "HAG", "CALC"])?;
        if keyword == "CALC" {
            let text = only_argument(node)?;
            let fault = |message: &str| Fault::new(node.arg_spans[0], message, None);
            let program = Program::new(text.as_bytes()).map_err(|error| fault(&error.to_string()))?;
            if program.writes() != 0 {
                return Err(fault("a rule's expression may not assign to a variable"));
            }
            let earlier = rule.condition.replace((text.clone(), program));
            return if earlier.is_some() { Err(fault("the rule already has a `CALC`")) } else { Ok(()) };
        }
        node.check_arguments(1..=usize::MAX)?;
        for (name, &span) in node.args.iter().zip(&node.arg_spans) {
            if !self.defined.contains(&(keyword, name)) {
                return Err(Fault::new(span, format!("no {keyword} `{name}` is defined before this rule"), None));
            }
        }
        if keyword == "UAG" { &mut rule.user_groups } else { &mut rule.host_groups }.extend_from_slice(&node.args);
        Ok(())
    }
}

fn only_argument(node: &Node) -> Parsed<&String> {
    if let Some(child) = node.children.first() {
        return Err(Fault::new(child.span, format!("`{}` takes no body", node.keyword), None));
    }
    node.check_arguments(1..=1).map(|()| &node.args[0])
}

/// Which of `choices` an argument is, or with `None` the keyword.
fn choose(node: &Node, argument: Option<usize>, choices: &[&'static str]) -> Parsed<&'static str> {
    let (word, span) = argument.map_or((&node.keyword, node.span), |index| (&node.args[index], node.arg_spans[index]));
    choices.iter().copied().find(|choice| choice == word).ok_or_else(|| {
        let message = format!("expected one of {}, found `{word}`", choices.join(", "));
        Fault::new(span, message, suggest::did_you_mean(word, choices))
    })
}
