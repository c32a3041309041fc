//! The substitutions files of `dbLoadTemplate`: which templates to load, and with which macros.

use crate::diagnostic::MAX_ERRORS;
use crate::lexer::{self, Alphabet, Fault, Lexer, Parsed, Word};
use crate::macros::Macros;
use crate::{Diagnostic, Source, Span, suggest};

static WORDS: Alphabet = Alphabet::new(b"_-+:./\\[]<>;", true);

/// A parsed substitutions file.
pub struct Substitutions<'a> {
    entries: Vec<Entry<'a>>,
    /// What Base lets pass with a message: surplus values, and a name before a row.
    pub warnings: Vec<Diagnostic>,
}

/// One load of a template.
#[derive(Clone, Debug)]
pub struct Instance<'a> {
    /// The template's name, as written.
    pub template: &'a str,
    /// The row's macros, over the globals so far, over the caller's.
    pub macros: Macros,
    /// The row's opening brace.
    pub span: Span,
}

/// Reads `file`, `pattern` and `global` blocks.
pub fn parse(source: &Source) -> Result<Substitutions<'_>, Vec<Diagnostic>> {
    let parsed = Substitutions { entries: Vec::new(), warnings: Vec::new() };
    let mut parser = Parser { source, lexer: Lexer::new(source.text()), parsed, faults: Vec::new() };
    // At least one block, so that an empty file is an error.
    parser.recovering(Parser::block);
    while parser.lexer.peek().is_some() && parser.faults.len() < MAX_ERRORS {
        parser.recovering(Parser::block);
    }
    lexer::conclude(parser.faults, source).map(|()| parser.parsed)
}

impl<'a> Substitutions<'a> {
    /// The loads in order, given the macros that `dbLoadTemplate` was called with.
    pub fn instances(&self, caller: &Macros) -> impl Iterator<Item = Instance<'a>> {
        let mut globals = caller.clone();
        self.entries.iter().filter_map(move |entry| match entry {
            Entry::Global(definitions) => {
                define(&mut globals, definitions);
                None
            }
            Entry::Row { template, definitions, span } => {
                let mut macros = globals.clone();
                define(&mut macros, definitions);
                Some(Instance { template, macros, span: *span })
            }
        })
    }
}

type Definition<'a> = (&'a str, Word<'a>);

enum Entry<'a> {
    Global(Vec<Definition<'a>>),
    Row { template: &'a str, definitions: Vec<Definition<'a>>, span: Span },
}

fn define(macros: &mut Macros, definitions: &[Definition<'_>]) {
    for &(name, value) in definitions {
        // Double quotes whichever were written, so that references in the value expand.
        macros.define(name, if value.is_quoted() { format!("\"{}\"", value.text) } else { value.text.to_owned() });
    }
}

struct Parser<'a> {
    source: &'a Source,
    lexer: Lexer<'a>,
    parsed: Substitutions<'a>,
    faults: Vec<Fault>,
}

impl<'a> Parser<'a> {
    fn block(&mut self) -> Parsed<()> {
        let keyword = self.lexer.word(&WORDS, "`file` or `global`")?;
        match keyword.text {
            "file" => self.file(),
            "global" => self.global(),
            other => {
                let hint = suggest::did_you_mean(other, ["file", "global"]);
                Err(Fault::new(keyword.span, format!("expected `file` or `global`, found `{other}`"), hint))
            }
        }
    }

    fn file(&mut self) -> Parsed<()> {
        let template = self.lexer.word(&WORDS, "a template's name")?;
        self.lexer.expect(b'{')?;
        if self.lexer.eat(b'}') {
            let hint = "write `{ {} }` to load it once, or remove the block".to_owned();
            return Err(Fault::new(
                template.span,
                format!("`{}` has no rows, so nothing is loaded", template.text),
                Some(hint),
            ));
        }
        let mut pattern = None;
        while !self.lexer.eat(b'}') && self.faults.len() < MAX_ERRORS {
            let mut ahead = self.lexer;
            if ahead.peek().is_none() || ahead.word(&WORDS, "a word").is_ok_and(|word| word.text == "file") {
                self.faults.push(*Fault::new(template.span, "this `file` block has no closing `}`", None));
                break;
            }
            self.recovering(|this| this.item(template.text, &mut pattern));
        }
        Ok(())
    }

    fn item(&mut self, template: &'a str, pattern: &mut Option<Vec<Word<'a>>>) -> Parsed<()> {
        if self.lexer.peek() != Some(b'{') {
            let word = self.lexer.word(&WORDS, "`{`, `pattern`, `global` or `}`")?;
            match word.text {
                "global" => return self.global(),
                "pattern" => {
                    // Even a faulty pattern says how the rows after it are written.
                    *pattern.insert(Vec::new()) = self.list(|lexer| lexer.word(&WORDS, "a macro's name or `}`"))?;
                    return Ok(());
                }
                other => {
                    let warning = Diagnostic::warning(format!("`{other}` before a row is ignored"));
                    self.warn(word.span, warning.hint(suggest::did_you_mean(other, ["pattern", "global"])));
                }
            }
        }
        self.lexer.peek();
        let span = self.lexer.span(1);
        let definitions = match pattern {
            None => self.list(definition)?,
            Some(names) => {
                let values = self.list(value)?;
                if let Some(surplus) = values.get(names.len()) {
                    let message = "the pattern has no name for this value, so it is ignored";
                    self.warn(surplus.span, Diagnostic::warning(message));
                }
                names.iter().map(|name| name.text).zip(values).collect()
            }
        };
        self.parsed.entries.push(Entry::Row { template, definitions, span });
        Ok(())
    }

    fn global(&mut self) -> Parsed<()> {
        let definitions = self.list(definition)?;
        self.parsed.entries.push(Entry::Global(definitions));
        Ok(())
    }

    /// Reads items in braces. Commas after them mean no more than spaces do.
    fn list<T>(&mut self, item: fn(&mut Lexer<'a>) -> Parsed<T>) -> Parsed<Vec<T>> {
        self.lexer.expect(b'{')?;
        let mut items = Vec::new();
        while !self.lexer.eat(b'}') {
            items.push(item(&mut self.lexer)?);
            while self.lexer.eat(b',') {}
        }
        Ok(items)
    }

    fn recovering(&mut self, parse: impl FnOnce(&mut Self) -> Parsed<()>) {
        let start = self.lexer;
        if let Err(fault) = parse(self) {
            self.faults.push(*fault);
            self.lexer = start;
            self.lexer.skip_item();
        }
    }

    fn warn(&mut self, span: Span, warning: Diagnostic) {
        if self.parsed.warnings.len() < MAX_ERRORS {
            self.parsed.warnings.push(warning.at(self.source, span));
        }
    }
}

fn definition<'a>(lexer: &mut Lexer<'a>) -> Parsed<Definition<'a>> {
    let name = lexer.word(&WORDS, "a macro's name or `}`")?;
    lexer.expect(b'=')?;
    Ok((name.text, value(lexer)?))
}

fn value<'a>(lexer: &mut Lexer<'a>) -> Parsed<Word<'a>> {
    lexer.word(&WORDS, "a value").map_err(|mut fault| {
        fault
            .hint
            .get_or_insert_with(|| "put double quotes around a value that is empty or has punctuation".to_owned());
        fault
    })
}
