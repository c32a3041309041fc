//! `%T(layout)`: seconds since 1970 as a date and a time. jiff's errors allocate, so it is given only what is in range.

use std::fmt::{self, Write};
use std::ops::RangeInclusive;

use jiff::civil::{Date, Time};
use jiff::fmt::StdFmtWrite;
use jiff::fmt::strtime::BrokenDownTime;
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

use super::{first, run, spaces};
use crate::buffer::Buffer;
use crate::symbols::{Cursor, Symbol};

/// From the year 1 to the year 9998.
const SECONDS: RangeInclusive<i64> = -62_135_510_400..=253_370_678_400;
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
/// The letters of `strftime` that can be read and written.
const FIELDS: &[u8] = b"aAbBCdehHIjklmMpPsSuUVwWyYzZ";

pub struct TimeFormat {
    items: Vec<Item>,
    zone: TimeZone,
}

enum Item {
    Byte(u8),
    /// A conversion of `strftime`, with its `%`.
    Field(String),
    /// Digits of a second.
    Fraction(usize),
    /// `%+hhmm`: the input's offset from UTC, in seconds.
    Offset(i64),
}

/// What has been read.
#[derive(Default)]
struct Reading {
    year: i64,
    century: Option<i64>,
    month: i64,
    day: i64,
    hour: i64,
    is_afternoon: Option<bool>,
    minute: i64,
    second: i64,
    fraction: f64,
    offset: Option<i64>,
    unix_seconds: Option<i64>,
}

impl TimeFormat {
    pub fn new(layout: Option<&[Symbol]>, scans: bool) -> Result<Self, String> {
        let mut format = Self { items: Vec::new(), zone: TimeZone::system() };
        format.add(layout.unwrap_or(&plain("%F %T")), scans)?;
        Ok(format)
    }

    pub fn print(&self, value: f64, out: &mut Buffer) -> fmt::Result {
        if !value.is_finite() || !SECONDS.contains(&(value as i64)) {
            return Err(fmt::Error);
        }
        // Rounding comes first, as it may carry into the seconds.
        let digits =
            self.items.iter().find_map(|item| if let Item::Fraction(digits) = item { Some(*digits) } else { None });
        let step = digits.map_or(1.0, |digits| 10f64.powi(9 - digits as i32));
        let nanoseconds = (((value - value.floor()) * 1e9 / step).round() * step) as i64;
        let second = value.floor() as i64 + nanoseconds / 1_000_000_000;
        let time = BrokenDownTime::from(&ZonedDateTime::new(
            Timestamp::from_second(second).map_err(|_| fmt::Error)?,
            self.zone.clone(),
        ));
        self.items.iter().try_for_each(|item| match item {
            Item::Byte(byte) => out.push(*byte),
            Item::Field(field) if field == "%y" => write!(out, "{:02}", time.year().unwrap_or(0) % 100),
            Item::Field(field) => time.format(field, StdFmtWrite(&mut *out)).map_err(|_| fmt::Error),
            &Item::Fraction(digits) => {
                write!(out, "{:0digits$}", nanoseconds % 1_000_000_000 / 10i64.pow(9 - digits as u32))
            }
            Item::Offset(_) => Err(fmt::Error),
        })
    }

    /// What the layout leaves out of the date is today's.
    pub fn scan(&self, input: &[u8], unix_seconds: i64) -> Option<(f64, usize)> {
        let today = self.zone.to_datetime(Timestamp::from_second(unix_seconds).ok()?);
        let (year, month, day) = (today.year().into(), today.month().into(), today.day().into());
        let (mut reading, mut rest) = (Reading { year, month, day, ..Reading::default() }, input);
        for item in &self.items {
            match item {
                Item::Byte(b' ') => rest = &rest[spaces(rest)..],
                Item::Byte(byte) => rest = rest.strip_prefix(&[*byte])?,
                Item::Field(field) => reading.take(field.bytes().last()?, &mut rest)?,
                Item::Fraction(most) => {
                    let digits = run(first(rest, Some(*most)), |byte| byte.is_ascii_digit()).len();
                    reading.fraction = number(&mut rest, digits, 0..=i64::MAX)? as f64 / 10f64.powi(digits as i32);
                }
                Item::Offset(offset) => reading.offset = Some(*offset),
            }
        }
        let whole = reading.unix_seconds.or_else(|| reading.seconds(&self.zone))?;
        Some((whole as f64 + reading.fraction, input.len() - rest.len()))
    }

    fn add(&mut self, layout: &[Symbol], scans: bool) -> Result<(), String> {
        let symbols: Vec<_> = layout.iter().map(|&symbol| (symbol, Default::default())).collect();
        let mut cursor = Cursor(&symbols);
        while let Some(symbol) = cursor.next() {
            if symbol != Symbol::Plain(b'%') {
                self.items.push(Item::Byte(symbol.byte()));
                continue;
            }
            let flag = b"+-_^".iter().copied().find(|&flag| cursor.accept(flag));
            let (has_point, digits) = (cursor.accept(b'.'), cursor.number());
            if let (Some(sign @ (b'+' | b'-')), Some(hhmm @ ..=2400), true) = (flag, digits, scans) {
                self.items.push(Item::Offset(offset(sign, hhmm as i64)));
                continue;
            }
            let _locales_are_ignored = cursor.accept(b'E') || cursor.accept(b'O');
            let field =
                |letter| Item::Field(b"%".iter().copied().chain(flag).chain([letter]).map(char::from).collect());
            match (cursor.next().map_or(0, Symbol::byte), digits.unwrap_or(9)) {
                _ if flag == Some(b'+') => return Err("`%+hhmm` is only for input".to_owned()),
                (letter @ (b'S' | b's'), digits @ 1..=9) if has_point => {
                    self.items.extend([field(letter), Item::Byte(b'.'), Item::Fraction(digits)]);
                }
                (b'f' | b'N', digits @ 1..=9) => self.items.push(Item::Fraction(digits)),
                _ if has_point || digits.is_some() => return Err("only a second has digits, from 1 to 9".to_owned()),
                (b'%', _) => self.items.push(Item::Byte(b'%')),
                (b'n', _) => self.items.push(Item::Byte(b'\n')),
                (b't', _) => self.items.push(Item::Byte(b'\t')),
                (b'c', _) => self.add(&plain("%a %b %e %T %Y"), scans)?,
                (b'D' | b'x', _) => self.add(&plain("%m/%d/%y"), scans)?,
                (b'F', _) => self.add(&plain("%Y-%m-%d"), scans)?,
                (b'r', _) => self.add(&plain("%I:%M:%S %p"), scans)?,
                (b'R', _) => self.add(&plain("%H:%M"), scans)?,
                (b'T' | b'X', _) => self.add(&plain("%H:%M:%S"), scans)?,
                (letter, _) if FIELDS.contains(&letter) => self.items.push(field(letter)),
                (letter, _) => return Err(format!("a time has no field `%{}`", letter.escape_ascii())),
            }
        }
        Ok(())
    }
}

impl Reading {
    fn take(&mut self, letter: u8, rest: &mut &[u8]) -> Option<()> {
        match letter {
            b'a' | b'A' | b'Z' => _ = word(rest),
            b'u' | b'w' | b'U' | b'V' | b'W' => _ = number(rest, 2, 0..=53)?,
            b'j' => _ = number(rest, 3, 0..=366)?,
            b'b' | b'B' | b'h' | b'm' => {
                let name = word(rest);
                let is_named = |month: &&str| {
                    name.len() >= 3 && first(month.as_bytes(), Some(name.len())).eq_ignore_ascii_case(name)
                };
                self.month = if name.is_empty() {
                    number(rest, 2, 1..=12)?
                } else {
                    MONTHS.iter().position(is_named)? as i64 + 1
                };
            }
            b'd' | b'e' => self.day = number(rest, 2, 1..=31)?,
            b'y' => self.year = number(rest, 2, 0..=99)?,
            b'Y' => self.year = number(rest, 4, 0..=9998)?,
            b'C' => self.century = Some(number(rest, 2, 1..=98)?),
            b'H' | b'k' | b'I' | b'l' => self.hour = number(rest, 2, 0..=23)?,
            b'M' => self.minute = number(rest, 2, 0..=59)?,
            b'S' => self.second = number(rest, 2, 0..=60)?,
            b's' => self.unix_seconds = Some(number(rest, 18, SECONDS)?),
            b'p' | b'P' => {
                self.is_afternoon =
                    Some(b"ap".iter().position(|&half| Some(half) == rest.first().map(u8::to_ascii_lowercase))? == 1);
                word(rest);
            }
            _ => {
                let sign = *rest.split_off_first().filter(|sign| matches!(sign, b'+' | b'-'))?;
                let hours = number(rest, 2, 0..=24)?;
                *rest = rest.strip_prefix(b":").unwrap_or(rest);
                self.offset = Some(offset(sign, 100 * hours + number(rest, 2, 0..=59)?));
            }
        }
        Some(())
    }

    fn seconds(&self, zone: &TimeZone) -> Option<i64> {
        let year = match (self.century, self.year) {
            (Some(century), year) => 100 * century + year % 100,
            (None, year @ ..69) => 2000 + year,
            (None, year @ ..100) => 1900 + year,
            (None, year) => year,
        };
        let hour = self.is_afternoon.map_or(self.hour, |is_afternoon| self.hour % 12 + 12 * i64::from(is_afternoon));
        let days = Date::new(year as i16, self.month as i8, 1).ok()?.days_in_month();
        let date = (self.day <= days.into()).then(|| Date::new(year as i16, self.month as i8, self.day as i8))?.ok()?;
        let minute = date.to_datetime(Time::new(hour as i8, self.minute as i8, 0, 0).ok()?);
        let zone = if self.offset.is_some() { &TimeZone::UTC } else { zone };
        Some(zone.to_timestamp(minute).ok()?.as_second() + self.second - self.offset.unwrap_or(0))
    }
}

fn plain(layout: &str) -> Vec<Symbol> {
    layout.bytes().map(Symbol::Plain).collect()
}

fn offset(sign: u8, hhmm: i64) -> i64 {
    (hhmm / 100 * 3600 + hhmm % 100 * 60) * if sign == b'-' { -1 } else { 1 }
}

fn word<'a>(rest: &mut &'a [u8]) -> &'a [u8] {
    let word = run(rest, |byte| byte.is_ascii_alphabetic());
    *rest = &rest[word.len()..];
    word
}

fn number(rest: &mut &[u8], most_digits: usize, range: RangeInclusive<i64>) -> Option<i64> {
    let text = &rest[spaces(rest)..];
    let digits = run(first(text, Some(most_digits)), |byte| byte.is_ascii_digit());
    *rest = &text[digits.len()..];
    str::from_utf8(digits).ok()?.parse().ok().filter(|value| range.contains(value))
}
