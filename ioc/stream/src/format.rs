//! `%[(redirection)][flags][width][.precision]type`

use rtioc_syntax::number::printf::Spec;

use crate::convert::{Checksum, Choices, Converter, Regex, Substitution, TimeFormat, character_set};
use crate::symbols::{Cursor, Symbol, text_of};

/// The most that a width or a precision can be.
const MAX_WIDTH: usize = 1 << 24;

pub struct Format {
    pub spec: Spec,
    /// `*`
    pub discards: bool,
    /// `?`
    pub has_default: bool,
    /// `=`
    pub compares: bool,
    /// `!`
    pub has_exact_width: bool,
    pub action: Action,
}

pub enum Action {
    Convert(Converter),
    Check(Checksum),
    Substitute(Substitution),
}

impl Format {
    /// Reads what follows a `%`, and returns it with its redirection.
    pub fn parse(cursor: &mut Cursor<'_>, is_input: bool) -> Result<(Self, Option<String>), String> {
        let redirection = cursor.accept(b'(').then(|| cursor.until(b')')).transpose()?.map(|name| text_of(&name));
        let mut flags = Vec::new();
        while let Some(flag) = b"-+ #0*?=!".iter().find(|&&flag| cursor.accept(flag)) {
            flags.push(*flag);
        }
        let has = |flag| flags.contains(&flag);
        let width = cursor.number().unwrap_or(0);
        let precision = cursor.accept(b'.').then(|| cursor.number().ok_or("a number must follow `.`")).transpose()?;
        let Some(Symbol::Plain(conversion)) = cursor.next() else {
            return Err("this format has no type; a percent sign is written `%%`".to_owned());
        };
        let [left, plus, space, alternate, zero] = b"-+ #0".map(has);
        let spec = Spec { left, plus, space, alternate, zero, width, precision, conversion };
        let scans = is_input && !has(b'=');
        let unfit: &[u8] = match conversion {
            b's' => b"+",
            b'c' => b"+ 0#",
            b'[' => b"-+ 0#",
            b'{' => b"-+ 0",
            _ => b"",
        };
        let name = conversion.escape_ascii();
        if let Some(&flag) = unfit.iter().find(|&&flag| has(flag)) {
            return Err(format!("`%{name}` has no flag `{}`", char::from(flag)));
        } else if let Some(&flag) = b"*?=!".iter().find(|&&flag| has(flag) && !is_input) {
            return Err(format!("the flag `{}` is only for input", char::from(flag)));
        } else if scans && precision.is_some() && b"diouxXfeEgGsc[".contains(&conversion) {
            return Err(format!("`%{name}` takes no precision in input"));
        } else if width.max(precision.unwrap_or(0)) > MAX_WIDTH {
            return Err(format!("a width or a precision can be at most {MAX_WIDTH}"));
        }
        let action = Action::parse(&spec, cursor, scans)?;
        if redirection.is_some() && (has(b'*') || !matches!(action, Action::Convert(_))) {
            return Err("this format has no value to redirect".to_owned());
        }
        let [discards, has_default, compares, has_exact_width] = b"*?=!".map(has);
        Ok((Self { spec, discards, has_default, compares, has_exact_width, action }, redirection))
    }
}

impl Action {
    fn parse(spec: &Spec, cursor: &mut Cursor<'_>, scans: bool) -> Result<Self, String> {
        Ok(Self::Convert(match spec.conversion {
            b'<' => return Checksum::named(&text_of(&cursor.until(b'>')?)).map(Self::Check),
            b'/' if spec.alternate => {
                let regex = Regex::new(&cursor.until(b'/')?)?;
                return Ok(Self::Substitute(Substitution::new(regex, &cursor.until(b'/')?)));
            }
            b'/' | b'[' if !scans => return Err("this format is only for input".to_owned()),
            b'/' => match Regex::new(&cursor.until(b'/')?)? {
                regex if spec.precision.unwrap_or(0) < regex.groups() => Converter::Regex(Box::new(regex)),
                _ => return Err("the expression has no group of that number".to_owned()),
            },
            b'[' => Converter::Set(character_set(cursor)?),
            b'd' | b'i' | b'o' | b'u' | b'x' | b'X' => Converter::Integer,
            b'f' | b'e' | b'E' | b'g' | b'G' => Converter::Real,
            b's' => Converter::Word,
            b'c' if scans => Converter::Characters,
            b'c' => Converter::Character,
            b'{' => Converter::Choices(Choices::new(&cursor.until(b'}')?, spec.alternate, scans)?),
            b'b' => Converter::Bits(*b"01"),
            b'B' => match (cursor.next(), cursor.next()) {
                (Some(zero), Some(one)) => Converter::Bits([zero.byte(), one.byte()]),
                _ => return Err("the characters for 0 and 1 must follow `%B`".to_owned()),
            },
            b'r' => Converter::Raw,
            b'R' if matches!(spec.width, 0 | 4 | 8) => Converter::RawReal,
            b'R' => return Err("the width of `%R` must be 4 or 8".to_owned()),
            b'D' => Converter::Bcd,
            b'm' => Converter::Mantissa,
            b'T' => {
                let layout = cursor.accept(b'(').then(|| cursor.until(b')')).transpose()?;
                Converter::Time(TimeFormat::new(layout.as_deref(), scans)?)
            }
            other => return Err(format!("there is no format `%{}`", other.escape_ascii())),
        }))
    }
}
