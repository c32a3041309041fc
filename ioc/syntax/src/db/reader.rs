//! The grammar of database files, with recovery from errors.

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::path::Path;

use super::include::Includes;
use super::sections::Rest;
use super::{MAX_SUBSTITUTES, Options, Place, Places, Refusal, Sink, value};
use crate::diagnostic::MAX_ERRORS;
use crate::lexer::{Fault, Lexer, NAMES, Parsed, Word};
use crate::macros::{Expanded, Macros};
use crate::tree::{self, Node};
use crate::{Diagnostic, Source, Span, suggest};

/// Keywords, with the number of arguments that each takes.
type Grammar = [(&'static str, RangeInclusive<usize>)];

const DEFINITIONS: &Grammar = &[
    ("menu", 1..=1),
    ("recordtype", 1..=1),
    ("device", 4..=4),
    ("driver", 1..=1),
    ("link", 2..=2),
    ("registrar", 1..=1),
    ("function", 1..=1),
    ("variable", 1..=2),
    ("breaktable", 1..=usize::MAX),
];
const IN_MENU: &Grammar = &[("choice", 2..=2), ("include", 1..=1)];
const IN_RECORD_TYPE: &Grammar = &[("field", 2..=2), ("include", 1..=1)];
const AT_TOP: [&str; 6] = ["record", "grecord", "alias", "include", "path", "addpath"];
const IN_RECORD: [&str; 4] = ["field", "info", "alias", "include"];

pub(super) struct Reader<'a, S> {
    macros: Cow<'a, Macros>,
    /// How many `substitute` lines have changed them.
    substitutes: usize,
    sink: &'a mut S,
    places: &'a mut Places,
    includes: Includes,
    /// Each with the lines that lead to it from the outermost file, by which they are put in order.
    errors: Vec<(Vec<u32>, Diagnostic)>,
}

/// A file that is being read, and the part of it that is expanded.
struct File<'a> {
    index: usize,
    source: &'a Source,
    expanded: &'a Expanded<'a>,
}

/// The record whose body is being read.
#[derive(Clone, Copy)]
struct Record<'a> {
    name: &'a str,
    accepted: bool,
}

impl<'a, S: Sink> Reader<'a, S> {
    pub fn new(options: Options<'a>, sink: &'a mut S, places: &'a mut Places) -> Self {
        let (macros, includes) = (Cow::Borrowed(options.macros), Includes::new(options.include_path));
        Self { macros, substitutes: 0, sink, places, includes, errors: Vec::new() }
    }

    pub fn load(&mut self, name: &str) {
        let result = self.open(name, Place::default(), Self::top_level);
        self.errors.extend(result.err().map(|error| (Vec::new(), error)));
    }

    pub fn load_source(&mut self, source: &Source) {
        let result = self.enter(source, None, Place::default(), Self::top_level);
        self.errors.extend(result.err().map(|error| (Vec::new(), error)));
    }

    pub fn finish(mut self) -> Result<(), Vec<Diagnostic>> {
        let stopped = self.has_stopped().then(Diagnostic::too_many);
        self.errors.sort_by(|(a, _), (b, _)| a.cmp(b));
        let errors: Vec<_> = self.errors.into_iter().map(|(_, error)| error).chain(stopped).collect();
        if errors.is_empty() { Ok(()) } else { Err(errors) }
    }

    fn top_level(&mut self, index: usize, source: &Source) {
        let mut rest = Rest::new(source.text(), 1);
        while !self.has_stopped() {
            let file = File { index, source, expanded: &Expanded::from_line(rest.line, rest.section(), &self.macros) };
            let stale_after = self.statements(&file);
            self.report_macros(&file, stale_after.unwrap_or(u32::MAX));
            if let Some(line) = stale_after {
                rest.skip_through(line);
                continue;
            }
            let Some(directive) = rest.next_directive() else { break };
            if let Err(fault) = directive.and_then(|definitions| self.substitute(definitions)) {
                self.report(&file, fault.span, Diagnostic::error(fault.message));
            }
        }
    }

    /// Stops after an include that has changed the macros, and returns its line.
    fn statements(&mut self, file: &File<'_>) -> Option<u32> {
        let (mut lexer, substitutes) = (file.expanded.lexer(), self.substitutes);
        while lexer.peek().is_some() && !self.has_stopped() {
            let start = lexer;
            if let Err(fault) = self.statement(file, &mut lexer) {
                self.recover(file, &mut lexer, start, *fault, None);
            }
            if self.substitutes != substitutes {
                let line = lexer.span(0).line;
                if lexer.peek().is_some() && lexer.span(0).line == line {
                    self.fault(
                        file,
                        *lexer.expected("the end of the line, after an include that changes macros"),
                        None,
                    );
                }
                return Some(line);
            }
        }
        None
    }

    fn substitute(&mut self, definitions: Word<'_>) -> Parsed<()> {
        if self.substitutes == MAX_SUBSTITUTES {
            let message = format!("one load may have at most {MAX_SUBSTITUTES} `substitute` lines");
            return Err(Fault::new(definitions.span, message, None));
        }
        self.substitutes += 1;
        self.macros.to_mut().substitute(&definitions.text.replace("\\\"", "\""));
        Ok(())
    }

    fn statement(&mut self, file: &File<'_>, lexer: &mut Lexer<'_>) -> Parsed<()> {
        let start = *lexer;
        let keyword = lexer.word(&NAMES, "a keyword such as `record`")?;
        match keyword.text {
            "record" | "grecord" => self.record(file, lexer, keyword)?,
            "alias" => {
                let [record, alias] = pair(lexer, ["a record's name", "an alias"])?;
                self.offer(file, [record.span, alias.span], None, |sink| {
                    check_name(alias.text).and_then(|()| sink.alias(Some(record.text), alias.text))
                });
            }
            "include" => _ = self.include(file, lexer.word(&NAMES, "a file's name")?, Self::top_level),
            "path" => self.includes.set_path(lexer.word(&NAMES, "a list of directories")?.text),
            "addpath" => self.includes.add_path(lexer.word(&NAMES, "a list of directories")?.text),
            _ if DEFINITIONS.iter().any(|(name, _)| *name == keyword.text) => {
                let mut parser = tree::Parser::new(start, tree::DBD_LISTS);
                let node = parser.node(0)?;
                *lexer = parser.lexer;
                self.definition(file, node, parser);
            }
            "substitute" => {
                let message = "`substitute` needs a line of its own, with its definitions in double quotes";
                return Err(Fault::new(keyword.span, message, None));
            }
            other if IN_RECORD.contains(&other) => {
                return Err(Fault::new(keyword.span, format!("`{other}` is outside any record"), None));
            }
            _ => return Err(unknown(keyword, AT_TOP.into_iter().chain(DEFINITIONS.iter().map(|(name, _)| *name)))),
        }
        Ok(())
    }

    fn record(&mut self, file: &File<'_>, lexer: &mut Lexer<'_>, keyword: Word<'_>) -> Parsed<()> {
        let [kind, name] = pair(lexer, ["a record type", "a record's name"])?;
        let accepted = self.offer(file, [kind.span, name.span], Some(name.text), |sink| {
            check_name(name.text).and_then(|()| sink.record(kind.text, name.text, file.place(name.span)))
        });
        if lexer.eat(b'{') {
            let is_sound = self.body(file, lexer, Record { name: name.text, accepted });
            // After a syntax error the brace has most likely been skipped with the rest of that line.
            if !lexer.eat(b'}') && is_sound {
                self.fault(file, *Fault::new(keyword.span, "this record has no closing `}`", None), Some(name.text));
            }
        }
        if accepted {
            self.sink.end_record();
        }
        Ok(())
    }

    /// Reads up to a closing brace, the next record or the end of the file. Tells whether the syntax was sound.
    fn body(&mut self, file: &File<'_>, lexer: &mut Lexer<'_>, record: Record<'_>) -> bool {
        let mut is_sound = true;
        while !matches!(lexer.peek(), None | Some(b'}')) && !self.has_stopped() {
            let start = *lexer;
            let result = match lexer.word(&NAMES, "`field`, `info`, `alias` or `}`") {
                Ok(Word { text: "record" | "grecord", .. }) => {
                    *lexer = start;
                    break;
                }
                keyword => keyword.and_then(|keyword| self.item(file, lexer, keyword, record)),
            };
            if let Err(fault) = result {
                is_sound = false;
                self.recover(file, lexer, start, *fault, Some(record.name));
            }
        }
        is_sound
    }

    fn item(&mut self, file: &File<'_>, lexer: &mut Lexer<'_>, keyword: Word<'_>, record: Record<'_>) -> Parsed<()> {
        match keyword.text {
            "field" | "info" => {
                lexer.expect(b'(')?;
                let name = lexer.word(&NAMES, "a name")?;
                lexer.expect(b',')?;
                let (value, span) = value::read(lexer)?;
                if !lexer.eat(b')') {
                    return Err(unclosed_value(lexer, span));
                }
                if record.accepted && !file.expanded.failed_within(span.line, lexer.span(0).line) {
                    self.offer(file, [name.span, span], Some(record.name), |sink| match keyword.text {
                        "field" => sink.field(name.text, &value, file.place(span)),
                        _ if name.text.is_empty() => Err(Refusal::new(0, "an info tag needs a name")),
                        _ => sink.info(name.text, &value),
                    });
                }
            }
            "alias" => {
                lexer.expect(b'(')?;
                let alias = lexer.word(&NAMES, "an alias")?;
                lexer.expect(b')')?;
                if record.accepted {
                    self.offer(file, [alias.span; 2], Some(record.name), |sink| {
                        check_name(alias.text).and_then(|()| sink.alias(None, alias.text))
                    });
                }
            }
            "include" => {
                self.include(file, lexer.word(&NAMES, "a file's name")?, |this, index, source| {
                    this.whole(index, source, |this, file| {
                        let mut lexer = file.expanded.lexer();
                        this.body(file, &mut lexer, record);
                        if lexer.peek().is_some() {
                            this.fault(file, *lexer.expected("`field`, `info` or `alias`"), Some(record.name));
                        }
                    });
                });
            }
            _ => return Err(unknown(keyword, IN_RECORD)),
        }
        Ok(())
    }

    fn definition(&mut self, file: &File<'_>, mut node: Node, parser: tree::Parser<'_>) {
        let errors = self.errors.len();
        let last_line = parser.lexer.span(0).line;
        for fault in parser.faults.into_iter().chain(check_node(&node, DEFINITIONS).err().map(|fault| *fault)) {
            self.fault(file, fault, None);
        }
        let grammar = match node.keyword.as_str() {
            "menu" => IN_MENU,
            "recordtype" => IN_RECORD_TYPE,
            _ => &[],
        };
        for child in std::mem::take(&mut node.children) {
            self.child(file, child, grammar, &mut node.children);
        }
        if self.errors.len() == errors
            && !file.expanded.failed_within(node.span.line, last_line)
            && let Err(Refusal { argument, message, hint }) = self.sink.definition(&node)
        {
            let span = node.arg_spans.get(argument).copied().unwrap_or(node.span);
            self.fault(file, Fault { span, message, hint }, None);
        }
    }

    /// Adds `child` to `children`, or what it includes.
    fn child(&mut self, file: &File<'_>, child: Node, grammar: &Grammar, children: &mut Vec<Node>) {
        if let Err(fault) = check_node(&child, grammar) {
            return self.fault(file, *fault, None);
        }
        let name = Word { text: &child.args[0], span: child.arg_spans[0] };
        let is_replaced = child.keyword == "include"
            && self.include(file, name, |this, index, source| {
                this.whole(index, source, |this, file| {
                    let mut parser = tree::Parser::new(file.expanded.lexer(), tree::DBD_LISTS);
                    parser.file().into_iter().for_each(|child| this.child(file, child, grammar, children));
                    parser.faults.into_iter().for_each(|fault| this.fault(file, fault, None));
                });
            });
        if !is_replaced {
            children.push(child);
        }
    }

    /// Runs `read` on the file that `name` asks for, and tells whether it did.
    fn include(&mut self, file: &File<'_>, name: Word<'_>, read: impl FnOnce(&mut Self, usize, &Source)) -> bool {
        if file.expanded.failed_within(name.span.line, name.span.line) || self.has_stopped() {
            return false;
        }
        self.open(name.text, file.place(name.span), read).unwrap_or_else(|error| {
            self.report(file, file.expanded.original(name.span), error);
            false
        })
    }

    fn open(
        &mut self,
        name: &str,
        at: Place,
        read: impl FnOnce(&mut Self, usize, &Source),
    ) -> Result<bool, Diagnostic> {
        let Some((source, path)) = self.includes.open(name, |name| self.sink.is_built_in(name))? else {
            return Ok(false);
        };
        let result = self.enter(&source, Some(&path), at, read);
        self.includes.close();
        result.map(|()| true)
    }

    fn enter(
        &mut self,
        source: &Source,
        path: Option<&Path>,
        included_at: Place,
        read: impl FnOnce(&mut Self, usize, &Source),
    ) -> Result<(), Diagnostic> {
        let index = self.places.add(source.name(), path, included_at);
        let index = index.ok_or_else(|| Diagnostic::error("over a million different files have been loaded"))?;
        read(self, index, source);
        Ok(())
    }

    /// Runs `read` on a file that is included within a statement, where the macros cannot change.
    fn whole(&mut self, index: usize, source: &Source, read: impl FnOnce(&mut Self, &File<'_>)) {
        let file = File { index, source, expanded: &Expanded::new(source.text(), &self.macros) };
        self.report_macros(&file, u32::MAX);
        read(self, &file);
    }

    fn report_macros(&mut self, file: &File<'_>, last_line: u32) {
        for Fault { span, message, hint } in file.expanded.faults.iter().filter(|fault| fault.span.line <= last_line) {
            self.report(file, *span, Diagnostic::error(message).hint(hint.clone()));
        }
    }

    /// Offers a statement to the sink, unless a macro in it failed. Tells whether the sink took it.
    #[inline]
    fn offer(
        &mut self,
        file: &File<'_>,
        arguments: [Span; 2],
        record: Option<&str>,
        give: impl FnOnce(&mut S) -> Result<(), Refusal>,
    ) -> bool {
        if file.expanded.failed_within(arguments[0].line, arguments[1].line) {
            return false;
        }
        let Err(Refusal { argument, message, hint }) = give(self.sink) else { return true };
        self.fault(file, Fault { span: arguments[argument.min(1)], message, hint }, record);
        false
    }

    #[cold]
    fn recover<'t>(
        &mut self,
        file: &File<'_>,
        lexer: &mut Lexer<'t>,
        start: Lexer<'t>,
        fault: Fault,
        record: Option<&str>,
    ) {
        if !file.expanded.failed_within(start.span(0).line, fault.span.line) {
            self.fault(file, fault, record);
        }
        *lexer = start;
        lexer.skip_item();
    }

    /// Reports a fault at a position in the expanded text.
    #[cold]
    fn fault(&mut self, file: &File<'_>, fault: Fault, record: Option<&str>) {
        let mut error = Diagnostic::error(fault.message).hint(fault.hint);
        if let Some(name) = record {
            error = error.label(format!("in record `{name}`"));
        }
        self.report(file, file.expanded.original(fault.span), error);
    }

    /// Reports an error at a position in the original text.
    fn report(&mut self, file: &File<'_>, span: Span, error: Diagnostic) {
        if !self.has_stopped() {
            let place = Place::new(file.index, span);
            let mut lines: Vec<u32> = self.places.chain(place).map(|(_, line)| line).collect();
            lines.reverse();
            self.errors.push((lines, self.places.with_includes(place, error.at(file.source, span))));
        }
    }

    fn has_stopped(&self) -> bool {
        self.errors.len() >= MAX_ERRORS
    }
}

impl File<'_> {
    #[inline]
    fn place(&self, span: Span) -> Place {
        Place::new(self.index, self.expanded.original(span))
    }
}

/// Reads `(first, second)`.
#[inline]
fn pair<'t>(lexer: &mut Lexer<'t>, what: [&str; 2]) -> Parsed<[Word<'t>; 2]> {
    lexer.expect(b'(')?;
    let first = lexer.word(&NAMES, what[0])?;
    lexer.expect(b',')?;
    let second = lexer.word(&NAMES, what[1])?;
    lexer.expect(b')')?;
    Ok([first, second])
}

/// Refuses a record's name or alias that links and clients could not spell.
fn check_name(name: &str) -> Result<(), Refusal> {
    match name.bytes().find(|byte| matches!(byte, b' ' | b'"' | b'\'' | b'.' | b'$')) {
        Some(bad) => Err(Refusal::new(1, format!("the name `{name}` may not contain `{}`", char::from(bad)))),
        None if name.is_empty() => Err(Refusal::new(1, "the name is empty")),
        None => Ok(()),
    }
}

fn check_node(node: &Node, grammar: &Grammar) -> Parsed<()> {
    match grammar.iter().find(|(keyword, _)| *keyword == node.keyword) {
        Some((_, count)) => node.check_arguments(count.clone()),
        None => {
            Err(unknown(Word { text: &node.keyword, span: node.span }, grammar.iter().map(|(keyword, _)| *keyword)))
        }
    }
}

fn unknown(keyword: Word<'_>, known: impl IntoIterator<Item = &'static str>) -> Box<Fault> {
    let message = format!("`{}` is not a keyword here", keyword.text);
    Fault::new(keyword.span, message, suggest::did_you_mean(keyword.text, known))
}

#[cold]
fn unclosed_value(lexer: &Lexer<'_>, value: Span) -> Box<Fault> {
    let fault = lexer.expected("`)`");
    if fault.span.line == value.line {
        let hint = "a value with spaces or punctuation needs double quotes around it, and `\\\"` for any inside";
        Fault::new(fault.span, fault.message, Some(hint.to_owned()))
    } else {
        Fault::new(value, "expected `)` after this value", None)
    }
}
