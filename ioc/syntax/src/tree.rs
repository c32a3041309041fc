//! The general shape of definitions: `keyword(argument, ...) { children }` and `keyword "argument"`.

use std::ops::RangeInclusive;

use crate::diagnostic::MAX_ERRORS;
use crate::lexer::{self, Fault, Lexer, NAMES, Parsed, Word};
use crate::{Diagnostic, Source, Span};

/// The deepest nesting of bodies.
pub const MAX_DEPTH: usize = 16;

/// One definition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Node {
    /// Its first word.
    pub keyword: String,
    /// Its arguments, without quotes and with escapes as written. A `breaktable`'s numbers follow its name.
    pub args: Vec<String>,
    /// The definitions in its body.
    pub children: Vec<Node>,
    /// Where the keyword is.
    pub span: Span,
    /// Where each argument is.
    pub arg_spans: Vec<Span>,
}

/// Reads definitions with any keywords. Skips `#` comments and `%` lines; expands no macro and follows no include.
pub fn parse(source: &Source) -> Result<Vec<Node>, Vec<Diagnostic>> {
    let mut parser = Parser::new(Lexer::new(source.text()), DBD_LISTS);
    let nodes = parser.file();
    lexer::conclude(parser.faults, source).map(|()| nodes)
}

impl Node {
    pub(crate) fn check_arguments(&self, count: RangeInclusive<usize>) -> Parsed<()> {
        let wanted = match (*count.start(), *count.end()) {
            _ if count.contains(&self.args.len()) => return Ok(()),
            (1, 1) => "one argument".to_owned(),
            (1, usize::MAX) => "at least one argument".to_owned(),
            (least, most) if least == most => format!("{least} arguments"),
            (least, most) => format!("{least} to {most} arguments"),
        };
        Err(Fault::new(self.span, format!("`{}` takes {wanted}, not {}", self.keyword, self.args.len()), None))
    }

    fn push(&mut self, argument: Word<'_>) {
        self.args.push(argument.text.to_owned());
        self.arg_spans.push(argument.span);
    }
}

pub(crate) const DBD_LISTS: &[&str] = &["breaktable"];

pub(crate) struct Parser<'a> {
    pub lexer: Lexer<'a>,
    pub faults: Vec<Fault>,
    /// The keywords whose body is a list of words rather than of definitions.
    lists: &'static [&'static str],
}

impl<'a> Parser<'a> {
    pub fn new(lexer: Lexer<'a>, lists: &'static [&'static str]) -> Self {
        Self { lexer, faults: Vec::new(), lists }
    }

    pub fn file(&mut self) -> Vec<Node> {
        self.nodes(0)
    }

    /// Reads one definition. Faults among its children are recovered from, and kept in `faults`.
    pub fn node(&mut self, depth: usize) -> Parsed<Node> {
        let keyword = self.lexer.word(&NAMES, "a keyword")?;
        let mut node = Node { keyword: keyword.text.to_owned(), span: keyword.span, ..Node::default() };
        if self.lexer.eat(b'(') {
            self.arguments(&mut node)?;
        } else if self.lexer.peek() != Some(b'{') {
            node.push(self.lexer.word(&NAMES, "`(`")?);
        }
        if !self.lexer.eat(b'{') {
            return Ok(node);
        }
        if self.lists.contains(&keyword.text) {
            while !self.lexer.eat(b'}') {
                node.push(self.lexer.word(&NAMES, "a word or `}`")?);
                self.lexer.eat(b',');
            }
        } else if depth == MAX_DEPTH {
            return Err(Fault::new(node.span, format!("definitions are nested more than {MAX_DEPTH} deep"), None));
        } else {
            node.children = self.nodes(depth + 1);
            if !self.lexer.eat(b'}') && self.faults.len() < MAX_ERRORS {
                self.faults.push(*Fault::new(node.span, format!("this `{}` has no closing `}}`", keyword.text), None));
            }
        }
        Ok(node)
    }

    fn arguments(&mut self, node: &mut Node) -> Parsed<()> {
        while !self.lexer.eat(b')') {
            if !node.args.is_empty() && !self.lexer.eat(b',') {
                return Err(self.lexer.expected("`,` or `)`"));
            }
            node.push(self.lexer.word(&NAMES, "an argument")?);
        }
        Ok(())
    }

    fn nodes(&mut self, depth: usize) -> Vec<Node> {
        let mut nodes = Vec::new();
        while self.faults.len() < MAX_ERRORS {
            match self.lexer.peek() {
                None => break,
                Some(b'}') if depth > 0 => break,
                Some(b'%') => self.lexer.skip_line(),
                Some(_) => {
                    let start = self.lexer;
                    match self.node(depth) {
                        Ok(node) => nodes.push(node),
                        Err(fault) => {
                            self.faults.push(*fault);
                            self.lexer = start;
                            self.lexer.skip_item();
                        }
                    }
                }
            }
        }
        nodes
    }
}
