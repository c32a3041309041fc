//! `%/regex/` and `%#/regex/replacement/`.
//!
//! `regex-automata` compiles the expression. Its own searches grow their stacks as they go, so the automaton is run
//! here, by Pike's method, in memory that is made once. A search takes time in proportion to the input.

use std::fmt;
use std::ops::Range;

use regex_automata::nfa::thompson::{self, NFA, State};
use regex_automata::util::primitives::StateID;
use regex_automata::util::syntax;
use rtioc_syntax::number::printf::Spec;

use crate::buffer::Buffer;
use crate::symbols::Symbol;

/// It bounds the work for each byte, and the depth of [`Threads::add`].
const MAX_STATES: usize = 1000;
/// The whole match, and groups 1 to 9.
const GROUPS: usize = 10;
const UNSET: u32 = u32::MAX;

/// Where each group starts and ends.
type Marks = [u32; 2 * GROUPS];

pub struct Regex {
    nfa: NFA,
    threads: [Threads; 2],
    found: Marks,
}

pub struct Substitution {
    regex: Regex,
    replacement: Vec<Part>,
}

enum Part {
    Byte(u8),
    /// With the letter that changes its case, or zero.
    Group(usize, u8),
}

/// The states that the input so far can lead to, best first.
struct Threads {
    alive: Vec<(StateID, Marks)>,
    is_seen: Vec<bool>,
}

impl Regex {
    pub fn new(symbols: &[Symbol]) -> Result<Self, String> {
        let nfa = thompson::Compiler::new()
            .syntax(syntax::Config::new().unicode(false).utf8(false).nest_limit(32))
            .configure(thompson::Config::new().utf8(false).nfa_size_limit(Some(1 << 20)))
            .build(&translate(symbols))
            .map_err(|error| {
                let cause = std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string);
                let cause = cause.lines().last().unwrap_or_default().trim_start_matches("error: ");
                format!("bad regular expression: {cause}")
            })?;
        let states = nfa.states().len();
        if states > MAX_STATES {
            return Err(format!("the regular expression needs more than {MAX_STATES} states"));
        }
        let threads = [(); 2].map(|()| Threads { alive: Vec::with_capacity(states), is_seen: vec![false; states] });
        Ok(Self { nfa, threads, found: [UNSET; _] })
    }

    pub fn groups(&self) -> usize {
        self.nfa.group_info().all_group_len().min(GROUPS)
    }

    /// The leftmost match, as Perl would choose it.
    pub fn find(&mut self, input: &[u8]) -> Option<Range<usize>> {
        let (nfa, [present, next]) = (&self.nfa, &mut self.threads);
        self.found = [UNSET; _];
        present.clear();
        for at in 0..=input.len() {
            if self.found[0] == UNSET {
                present.add(nfa, nfa.start_anchored(), &mut [UNSET; _], input, at);
            } else if present.alive.is_empty() {
                break;
            }
            next.clear();
            for (state, marks) in &mut present.alive {
                let target = match (nfa.state(*state), input.get(at)) {
                    (State::Match { .. }, _) => {
                        self.found = *marks;
                        break;
                    }
                    (State::ByteRange { trans }, Some(&byte)) => trans.matches_byte(byte).then_some(trans.next),
                    (State::Sparse(transitions), Some(&byte)) => transitions.matches_byte(byte),
                    (State::Dense(transitions), Some(&byte)) => transitions.matches_byte(byte),
                    _ => None,
                };
                target.into_iter().for_each(|target| next.add(nfa, target, marks, input, at + 1));
            }
            std::mem::swap(present, next);
        }
        self.group(0)
    }

    /// A group of the last match, if it took part.
    pub fn group(&self, number: usize) -> Option<Range<usize>> {
        let [start, end] = *self.found.as_chunks().0.get(number)?;
        (start != UNSET && end != UNSET).then_some(start as usize..end as usize)
    }
}

impl Threads {
    fn clear(&mut self) {
        self.alive.clear();
        self.is_seen.fill(false);
    }

    /// Adds `state`, or those that it leads to without input.
    fn add(&mut self, nfa: &NFA, state: StateID, marks: &mut Marks, input: &[u8], at: usize) {
        if std::mem::replace(&mut self.is_seen[state.as_usize()], true) {
            return;
        }
        match nfa.state(state) {
            State::Union { alternates } => alternates.iter().for_each(|&next| self.add(nfa, next, marks, input, at)),
            State::BinaryUnion { alt1, alt2 } => {
                [*alt1, *alt2].into_iter().for_each(|next| self.add(nfa, next, marks, input, at));
            }
            State::Look { look, next } if nfa.look_matcher().matches(*look, input, at) => {
                self.add(nfa, *next, marks, input, at);
            }
            State::Capture { next, slot, .. } if slot.as_usize() < marks.len() => {
                let before = std::mem::replace(&mut marks[slot.as_usize()], at as u32);
                self.add(nfa, *next, marks, input, at);
                marks[slot.as_usize()] = before;
            }
            State::Capture { next, .. } => self.add(nfa, *next, marks, input, at),
            State::Look { .. } | State::Fail => {}
            _ => self.alive.push((state, *marks)),
        }
    }
}

impl Substitution {
    pub fn new(regex: Regex, mut symbols: &[Symbol]) -> Self {
        let mut replacement = Vec::new();
        while let Some(&symbol) = symbols.split_off_first() {
            replacement.push(match (symbol, symbols.first()) {
                (Symbol::Plain(b'&'), _) => Part::Group(0, 0),
                (Symbol::Byte(number @ 1..), _) if usize::from(number) < regex.groups() => {
                    Part::Group(number.into(), 0)
                }
                (
                    Symbol::Escaped(case @ (b'u' | b'l' | b'U' | b'L')),
                    Some(Symbol::Plain(name @ (b'&' | b'0'..=b'9'))),
                ) => {
                    symbols = &symbols[1..];
                    Part::Group(name.saturating_sub(b'0').into(), case)
                }
                _ => Part::Byte(symbol.byte()),
            });
        }
        Self { regex, replacement }
    }

    /// Rewrites `text` from `start` on. The width limits how much, from the front or with `-` from the back. The
    /// precision picks one match, or with `+` all up to that one.
    pub fn apply(&mut self, spec: &Spec, text: &mut Buffer, start: usize, scratch: &mut Buffer) -> fmt::Result {
        let len = super::within(spec, &text[start..]).len();
        let start = if spec.left { text.len() - len } else { start };
        let (mut at, end, last) = (start, start + len, spec.precision.filter(|&number| number > 0));
        scratch.clear();
        for number in 1..=last.unwrap_or(usize::MAX) {
            let rest = &text[at..end];
            let Some(found) = self.regex.find(rest).filter(|_| !rest.is_empty()) else { break };
            scratch.extend(&rest[..found.start])?;
            if spec.plus || last.is_none_or(|last| number == last) {
                self.replace(rest, scratch)?;
            } else {
                scratch.extend(&rest[found.clone()])?;
            }
            // An empty match would be found again.
            let passed = rest.len().min(found.end + usize::from(found.is_empty()));
            scratch.extend(&rest[found.end..passed])?;
            at += passed;
        }
        scratch.extend(&text[at..])?;
        text.0.truncate(start);
        text.extend(scratch)
    }

    fn replace(&self, searched: &[u8], out: &mut Buffer) -> fmt::Result {
        self.replacement.iter().try_for_each(|part| match *part {
            Part::Byte(byte) => out.push(byte),
            Part::Group(number, case) => {
                let start = out.len();
                out.extend(&searched[self.regex.group(number).unwrap_or_default()])?;
                match (case, &mut out.0[start..]) {
                    (b'U', all) => all.make_ascii_uppercase(),
                    (b'L', all) => all.make_ascii_lowercase(),
                    (b'u', [first, ..]) => first.make_ascii_uppercase(),
                    (b'l', [first, ..]) => first.make_ascii_lowercase(),
                    _ => {}
                }
                Ok(())
            }
        })
    }
}

/// From Perl's syntax to that of `regex-automata`, which gives a meaning to more characters.
fn translate(symbols: &[Symbol]) -> String {
    let (mut pattern, mut set_start) = (String::new(), None);
    for (at, &symbol) in symbols.iter().enumerate() {
        let ahead = &symbols[at + 1..];
        let is_syntax = match (symbol, set_start) {
            (Symbol::Plain(b'['), None) => {
                set_start = Some(at + 1 + usize::from(ahead.first() == Some(&Symbol::Plain(b'^'))));
                true
            }
            (Symbol::Plain(b'['), Some(_)) => ahead.first() == Some(&Symbol::Plain(b':')),
            (Symbol::Plain(b']'), Some(start)) => {
                let ends_named_class = symbols[at - 1] == Symbol::Plain(b':')
                    && symbols[start..at]
                        .iter()
                        .rev()
                        .take_while(|each| each.byte() != b']')
                        .any(|each| each.byte() == b'[');
                set_start = set_start.filter(|_| at == start || ends_named_class);
                true
            }
            (Symbol::Plain(b'{'), _) => {
                let count = ahead.iter().take_while(|each| matches!(each, Symbol::Plain(b'0'..=b'9' | b','))).count();
                matches!(
                    (ahead.first(), ahead.get(count)),
                    (Some(Symbol::Plain(b'0'..=b'9')), Some(Symbol::Plain(b'}')))
                )
            }
            (Symbol::Plain(byte), _) => byte.is_ascii() && !b"&~".contains(&byte),
            _ => false,
        };
        pattern += &match symbol {
            _ if is_syntax => char::from(symbol.byte()).to_string(),
            Symbol::Escaped(letter) if letter.is_ascii_alphabetic() => format!("\\{}", char::from(letter)),
            Symbol::Space => r"\s*".to_owned(),
            _ => format!("\\x{:02x}", symbol.byte()),
        };
    }
    pattern
}
