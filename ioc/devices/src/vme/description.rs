//! Card files: what a type of card has, and where.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use rtioc_drivers::Width;
use rtioc_drivers::vme::{Region, Request, Space};
use rtioc_syntax::number::{self, Radix};
use rtioc_syntax::{Diagnostic, Source, Span, suggest};

const STATEMENTS: [&str; 15] = [
    "card",
    "template",
    "like",
    "cards",
    "registers",
    "memory",
    "ai",
    "ao",
    "bi",
    "bo",
    "set",
    "table",
    "interrupt",
    "rearm",
    "probe",
];
const MAX_CARDS: u64 = 256;
const MAX_SIGNALS: u64 = 4096;
const MAX_WRITES: usize = 4096;
const MAX_TYPES: usize = 1024;

/// A type of card. Holding one from [`read`] proves that all its registers lie within its blocks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Description {
    pub names: Vec<String>,
    /// Whether it is only for others to be like.
    pub is_template: bool,
    pub cards: u32,
    /// Those of card 0, by [`Block`]. Each further card comes one size later.
    pub blocks: [Option<Region>; 2],
    pub banks: BTreeMap<Signals, Bank>,
    pub setup: Vec<Write>,
    /// That of card 0. Each further card has the next vector.
    pub interrupt: Option<Request>,
    pub rearm: Option<Write>,
    probe: Option<(Width, usize)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Block {
    Registers,
    Memory,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Signals {
    AnalogIn,
    AnalogOut,
    BinaryIn,
    BinaryOut,
}

/// Signals in consecutive registers: one in each if they are analog, else a bit each from the lowest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Bank {
    pub block: Block,
    pub width: Width,
    pub offset: usize,
    pub signals: u32,
    /// Of one signal.
    pub bits: u32,
    pub is_signed: bool,
}

/// A write to the registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Write {
    pub offset: usize,
    pub width: Width,
    pub value: u64,
    /// Whether the card's number is added to the value.
    pub is_vector: bool,
}

/// The types in `source`, which may be like those that are `known`.
pub(super) fn read(source: &Source, known: &[Description]) -> Result<Vec<Description>, Diagnostic> {
    read_all(source.text(), known).map_err(|(span, why)| Diagnostic::error(why).at(source, span))
}

type Parsed<T> = Result<T, (Span, String)>;

fn read_all(text: &str, known: &[Description]) -> Parsed<Vec<Description>> {
    let (mut types, mut heads) = (Vec::<Description>::new(), Vec::new());
    for (number, text) in (1..).zip(text.lines()) {
        let mut line = Line { text, at: 0, last: Span::new(number, 0, 0) };
        let Some(statement) = line.next()? else { continue };
        match (statement, types.split_last_mut()) {
            ("card" | "template", _) if heads.len() == MAX_TYPES => return line.fail("the file has too many types"),
            ("card" | "template", _) => {
                heads.push(line.last);
                let (names, is_template) = (line.names()?, statement == "template");
                types.push(Description { names, is_template, cards: 1, ..Description::default() });
            }
            ("like", Some((card, earlier))) => card.copy(&mut line, known.iter().chain(&*earlier))?,
            (_, Some((card, _))) => card.add(statement, &mut line)?,
            (_, None) => return line.fail("a card file begins with `card \"NAME\"`"),
        }
        if let Some(surplus) = line.next()? {
            return line.fail(format!("`{surplus}` is more than `{statement}` takes"));
        }
    }
    for (card, head) in types.iter().zip(heads).filter(|(card, _)| !card.is_template) {
        card.check().map_err(|why| (head, format!("`{}`: {why}", card.names[0])))?;
    }
    if types.is_empty() { Err((Span::new(1, 0, 0), "the file describes no card".to_owned())) } else { Ok(types) }
}

impl Description {
    pub fn is_named(&self, name: &str) -> bool {
        self.names.iter().any(|own| own == name)
    }

    /// The register whose answer shows that the card is there.
    pub fn probe(&self) -> (Width, usize) {
        self.probe.unwrap_or((Width::U16, 0))
    }

    fn copy<'a>(&mut self, line: &mut Line<'_>, known: impl DoubleEndedIterator<Item = &'a Self>) -> Parsed<()> {
        let name = line.word("the name of an earlier type")?;
        let head = |from: &Self| Self { names: self.names.clone(), is_template: self.is_template, ..from.clone() };
        if *self != head(&Self { cards: 1, ..Self::default() }) {
            return line.fail("`like` must be the first statement of its card");
        }
        let Some(model) = known.rev().find(|card| card.is_named(name)) else {
            return line.fail(format!("no earlier type is called `{name}`"));
        };
        *self = head(model);
        Ok(())
    }

    fn add(&mut self, statement: &str, line: &mut Line<'_>) -> Parsed<()> {
        match statement {
            "cards" => self.cards = line.number("the number of cards", 1..=MAX_CARDS)? as u32,
            "registers" => self.blocks[Block::Registers as usize] = Some(line.region()?),
            "memory" => self.blocks[Block::Memory as usize] = Some(line.region()?),
            "ai" => _ = self.banks.insert(Signals::AnalogIn, line.analog_bank()?),
            "ao" => _ = self.banks.insert(Signals::AnalogOut, line.analog_bank()?),
            "bi" => _ = self.banks.insert(Signals::BinaryIn, line.bank()?),
            "bo" => _ = self.banks.insert(Signals::BinaryOut, line.bank()?),
            "set" | "table" => {
                let (width, mut offset) = line.register()?;
                let step = if statement == "table" { line.aligned("the step", width)? } else { 0 };
                loop {
                    self.push(line.write(offset, width)?, line)?;
                    offset += step;
                    if line.is_done() {
                        break;
                    }
                }
            }
            "interrupt" => {
                let (level, value) = (line.number("the level", 1..=7)?, line.number("the vector", 1..=255)?);
                self.interrupt = Request::new(level as u32, value as u32);
                if !line.is_done() {
                    let offset = line.aligned("the offset of the vector register", Width::U8)?;
                    self.push(Write { offset, width: Width::U8, value, is_vector: true }, line)?;
                }
            }
            "probe" => self.probe = Some(line.register()?),
            "rearm" => self.rearm = Some(line.register().and_then(|(width, offset)| line.write(offset, width))?),
            _ => {
                let hint = suggest::did_you_mean(statement, STATEMENTS);
                let hint = hint.unwrap_or_else(|| format!("there are {}", STATEMENTS.join(", ")));
                return line.fail(format!("there is no statement `{statement}`; {hint}"));
            }
        }
        Ok(())
    }

    fn push(&mut self, write: Write, line: &Line<'_>) -> Parsed<()> {
        if self.setup.len() == MAX_WRITES {
            return line.fail(format!("a card's set-up has at most {MAX_WRITES} writes"));
        }
        self.setup.push(write);
        Ok(())
    }

    fn check(&self) -> Result<(), String> {
        let within = |block: Block, offset: usize, bytes: usize| {
            let name = format!("{block:?}").to_lowercase();
            let region = self.blocks[block as usize].ok_or(format!("it needs a `{name}` statement"))?;
            region.nth(self.cards - 1).map_err(|cause| format!("for its last card, {cause}"))?;
            let fits = (offset + bytes) as u64 <= region.bytes();
            if fits { Ok(()) } else { Err(format!("{bytes} bytes at {offset:#x} do not fit in its {name}")) }
        };
        within(Block::Registers, self.probe().1, self.probe().0.bytes())?;
        self.blocks[Block::Memory as usize].map_or(Ok(()), |_| within(Block::Memory, 0, 0))?;
        for write in self.setup.iter().chain(&self.rearm) {
            within(Block::Registers, write.offset, write.width.bytes())?;
        }
        for (signals, bank) in &self.banks {
            let is_analog = matches!(signals, Signals::AnalogIn | Signals::AnalogOut);
            let registers = if is_analog { bank.signals } else { bank.signals.div_ceil(bank.register_bits()) };
            within(bank.block, bank.offset, registers as usize * bank.width.bytes())?;
        }
        match self.interrupt {
            _ if self.banks.is_empty() => Err("it has no signals: add `ai`, `ao`, `bi` or `bo`".to_owned()),
            None if self.rearm.is_some() => Err("it has a `rearm`, but no `interrupt`".to_owned()),
            Some(first) if u32::from(first.vector()) + self.cards > 256 => {
                Err("its last card's vector would be above 255".to_owned())
            }
            _ => Ok(()),
        }
    }
}

impl Bank {
    pub fn register_bits(&self) -> u32 {
        8 * self.width.bytes() as u32
    }
}

/// A line's words, up to its comment.
struct Line<'a> {
    text: &'a str,
    at: usize,
    /// The word that was read last, at which errors point.
    last: Span,
}

impl<'a> Line<'a> {
    fn is_done(&self) -> bool {
        matches!(self.text[self.at..].trim_start().as_bytes(), [] | [b'#', ..])
    }

    fn next(&mut self) -> Parsed<Option<&'a str>> {
        if self.is_done() {
            return Ok(None);
        }
        let rest = self.text[self.at..].trim_start();
        let start = self.text.len() - rest.len();
        let (word, quotes) = match rest.strip_prefix('"') {
            Some(quoted) => (quoted.split_once('"').map(|(word, _)| word), 2),
            None => (rest.split(|c: char| c.is_whitespace() || c == '#').next(), 0),
        };
        let len = word.map_or(1, |word| word.len() + quotes);
        (self.at, self.last) = (start + len, Span::new(self.last.line, start, len));
        if word.is_some() { Ok(word) } else { self.fail("this quote is never closed") }
    }

    fn fail<T>(&self, why: impl Into<String>) -> Parsed<T> {
        Err((self.last, why.into()))
    }

    fn word(&mut self, what: &str) -> Parsed<&'a str> {
        self.next()?.map_or_else(|| self.fail(format!("{what} must follow")), Ok)
    }

    fn choice<T>(&mut self, what: &str, meaning: impl FnOnce(&str) -> Option<T>) -> Parsed<T> {
        let word = self.word(what)?;
        meaning(word).map_or_else(|| self.fail(format!("expected {what}, not `{word}`")), Ok)
    }

    fn number(&mut self, what: &str, range: RangeInclusive<u64>) -> Parsed<u64> {
        let what = format!("{what}, from {} to {:#x}", range.start(), range.end());
        // Not C's rule: a padded 010 is ten.
        let radix =
            |word: &str| if word.starts_with("0x") || word.starts_with("0X") { Radix::Auto } else { Radix::Decimal };
        self.choice(&what, |word| number::parse_u64(word.as_bytes(), radix(word)).ok().filter(|it| range.contains(it)))
    }

    fn names(&mut self) -> Parsed<Vec<String>> {
        let mut names = Vec::new();
        while names.is_empty() || !self.is_done() {
            let is_name = |name: &str| (1..40).contains(&name.len()) && name.bytes().all(|c| matches!(c, b' '..=b'~'));
            let what = "a name of 1 to 39 ASCII characters, in straight double quotes if it has a space";
            names.push(self.choice(what, |name| (is_name(name) && !name.contains('\'')).then(|| name.to_owned()))?);
        }
        Ok(names)
    }

    fn region(&mut self) -> Parsed<Region> {
        let space = self.choice("A16, A24, A32 or CSR", Space::named)?;
        let address = self.aligned("the address", Width::U32)? as u64;
        let bytes = self.aligned("the size", Width::U32)? as u64;
        Region::new(space, address, bytes).or_else(|cause| self.fail(cause.to_string()))
    }

    fn aligned(&mut self, what: &str, width: Width) -> Parsed<usize> {
        let number = self.number(what, 0..=u32::MAX.into())? as usize;
        if !number.is_multiple_of(width.bytes()) {
            return self.fail(format!("{what} must be a multiple of {}", width.bytes()));
        }
        Ok(number)
    }

    fn register(&mut self) -> Parsed<(Width, usize)> {
        let width = self.choice("D8, D16 or D32", |word| match word.to_ascii_uppercase().as_str() {
            "D8" | "D08" => Some(Width::U8),
            "D16" => Some(Width::U16),
            "D32" => Some(Width::U32),
            _ => None,
        })?;
        Ok((width, self.aligned("the offset", width)?))
    }

    fn write(&mut self, offset: usize, width: Width) -> Parsed<Write> {
        Ok(Write { offset, width, value: self.number("a value", 0..=width.mask())?, is_vector: false })
    }

    fn bank(&mut self) -> Parsed<Bank> {
        let block = self.choice("`registers` or `memory`", |word| match word {
            "registers" => Some(Block::Registers),
            "memory" => Some(Block::Memory),
            _ => None,
        })?;
        let (width, offset) = self.register()?;
        let signals = self.number("the number of signals", 1..=MAX_SIGNALS)? as u32;
        Ok(Bank { block, width, offset, signals, bits: 1, is_signed: false })
    }

    fn analog_bank(&mut self) -> Parsed<Bank> {
        let bank = self.bank()?;
        // A count must fit in RVAL, which is signed.
        let bits = self.number("the number of bits", 1..=bank.register_bits().min(31).into())? as u32;
        let is_signed = !self.is_done() && self.choice("`signed`", |word| (word == "signed").then_some(true))?;
        Ok(Bank { bits, is_signed, ..bank })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_points_at_its_word() {
        let cases = [
            ("ai registers D16 1 8 12", (3, 18), "the offset must be a multiple of 2"),
            ("ai registers D8 0 8 12", (3, 21), "the number of bits"),
            ("set D8 0 1 0x100", (3, 12), "a value, from 0 to 0xff"),
            ("set D8 0 -1", (3, 10), "a value"),
            ("cards 2 3 # three", (3, 9), "more than `cards` takes"),
            ("regsters A16 0 4", (3, 1), "did you mean `registers`"),
            ("like X", (3, 6), "must be the first"),
            ("card \"Y", (3, 6), "never closed"),
            ("ao memory D16 0 8 12", (1, 1), "needs a `memory` statement"),
            ("bo registers D8 0xfe 17", (1, 1), "3 bytes at 0xfe do not fit"),
            ("cards 2", (1, 1), "for its last card"),
        ];
        for (line, position, cause) in cases {
            let error =
                read(&Source::new("x", format!("card X\nregisters A16 0xff00 0x100\n{line}")), &[]).unwrap_err();
            assert!(error.message().contains(cause), "{line}: {}", error.message());
            assert_eq!(error.position(), Some(position), "{line}");
        }
    }

    #[test]
    fn a_damaged_file_is_read_or_refused_at_a_place() {
        let mut random = fastrand::Rng::with_seed(566);
        for _ in 0..1000 {
            let mut text = crate::vme::BUILT_IN.as_bytes().to_vec();
            for _ in 0..3 {
                let at = random.usize(..text.len());
                text[at] = *random.choice(b"\"#\n 09fx-\xe9\0").unwrap();
            }
            match read(&Source::new("x", text), &[]) {
                Ok(types) => assert!(types.iter().all(|card| card.is_template || card.blocks[0].is_some())),
                Err(error) => assert!(error.position().is_some()),
            }
        }
    }
}
