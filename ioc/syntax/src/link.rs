//! The text of link fields. Nothing here allocates.

use std::fmt;

use crate::number::{self, Radix};

/// What a link field's text asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkText<'a> {
    /// Nothing but white space.
    Empty,
    /// A number, or an array in brackets.
    Constant(&'a str),
    /// An object in braces, not yet parsed.
    Json(&'a str),
    /// A process variable.
    Pv(PvLink<'a>),
    /// An address for device support.
    Hardware(Address<'a>),
}

/// A link to a process variable, with every modifier that was written, whatever the field's direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PvLink<'a> {
    /// The record's name, with any field and filters.
    pub name: &'a str,
    /// When records are processed.
    pub process: Process,
    /// How alarms cross the link.
    pub severity: Maximize,
}

/// A link's processing modifier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Process {
    /// Do not process the target.
    #[default]
    Npp,
    /// Process the target if it is passive.
    Pp,
    /// Use Channel Access, even for a local target.
    Ca,
    /// Process this record when the target changes.
    Cp,
    /// Process this record when the target changes, if this record is passive.
    Cpp,
}

/// A link's alarm modifier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Maximize {
    /// Pass nothing on.
    #[default]
    Nms,
    /// Pass the severity on.
    Ms,
    /// Pass the severity on if it is INVALID.
    Msi,
    /// Pass the severity and the status on.
    Mss,
}

/// A hardware address. `parm` is the text after `@`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "each variant's form names its fields, in order")]
pub enum Address<'a> {
    /// `@parm`
    Inst(&'a str),
    /// `#Cn Sn @parm`
    Vme { card: i32, signal: i32, parm: &'a str },
    /// `#Ln An Cn Sn @parm`
    Ab { link: i32, adapter: i32, card: i32, signal: i32, parm: &'a str },
    /// `#Bn Cn Nn An Fn @parm`, where A and F may be left out.
    Camac { branch: i32, crate_number: i32, station: i32, subaddress: i32, function: i32, parm: &'a str },
    /// `#Ln An @parm`
    Gpib { link: i32, address: i32, parm: &'a str },
    /// `#Ln Nn Pn Sn @parm`
    Bitbus { link: i32, node: i32, port: i32, signal: i32, parm: &'a str },
    /// `#Ln Bn Gn @parm`
    Bbgpib { link: i32, bitbus_address: i32, gpib_address: i32, parm: &'a str },
    /// `#Vn Cn Sn @parm`
    Vxi { frame: i32, slot: i32, signal: i32, parm: &'a str },
    /// `#Vn Sn @parm`
    VxiStatic { logical_address: i32, signal: i32, parm: &'a str },
    /// `#Rn Mn Dn En`
    Rf { cryo: i32, micro: i32, dataset: i32, element: i32 },
}

/// Why text that begins with `#` is not a hardware address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkError {
    /// This letter is not followed by a 32-bit integer.
    BadNumber(char),
    /// The letters are those of no bus.
    UnknownForm,
}

/// Classifies a link's text as `dbParseLink` does.
pub fn parse(text: &str) -> Result<LinkText<'_>, LinkError> {
    let text = text.trim_ascii();
    Ok(match text.as_bytes() {
        [] => LinkText::Empty,
        [b'@', ..] => LinkText::Hardware(Address::Inst(&text[1..])),
        [b'#', ..] => LinkText::Hardware(Address::parse(&text[1..])?),
        [b'{', .., b'}'] => LinkText::Json(text),
        [b'[', .., b']'] => LinkText::Constant(text),
        bytes if number::parse_f64(bytes).is_ok() => LinkText::Constant(text),
        _ => LinkText::Pv(PvLink::parse(text)),
    })
}

impl<'a> PvLink<'a> {
    /// Modifiers are found anywhere after the name, because old databases write such things as `.PP.MS`.
    fn parse(text: &'a str) -> Self {
        use {Maximize::*, Process::*};
        let (name, modifiers) = text.split_at(text.bytes().position(|b| b == b' ' || b == b'\t').unwrap_or(text.len()));
        let has = |word: &str| modifiers.as_bytes().windows(word.len()).any(|window| window == word.as_bytes());
        Self {
            name,
            process: [Npp, Cpp, Pp, Ca, Cp].into_iter().find(|process| has(process.name())).unwrap_or_default(),
            severity: [Nms, Msi, Mss, Ms].into_iter().find(|severity| has(severity.name())).unwrap_or_default(),
        }
    }
}

impl Process {
    fn name(self) -> &'static str {
        match self {
            Self::Npp => "NPP",
            Self::Pp => "PP",
            Self::Ca => "CA",
            Self::Cp => "CP",
            Self::Cpp => "CPP",
        }
    }
}

impl Maximize {
    fn name(self) -> &'static str {
        match self {
            Self::Nms => "NMS",
            Self::Ms => "MS",
            Self::Msi => "MSI",
            Self::Mss => "MSS",
        }
    }
}

impl<'a> Address<'a> {
    /// The link type, as a `device` definition spells it.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Inst(_) => "INST_IO",
            Self::Vme { .. } => "VME_IO",
            Self::Ab { .. } => "AB_IO",
            Self::Camac { .. } => "CAMAC_IO",
            Self::Gpib { .. } => "GPIB_IO",
            Self::Bitbus { .. } => "BITBUS_IO",
            Self::Bbgpib { .. } => "BBGPIB_IO",
            Self::Vxi { .. } | Self::VxiStatic { .. } => "VXI_IO",
            Self::Rf { .. } => "RF_IO",
        }
    }

    /// Reads what follows `#`.
    fn parse(text: &'a str) -> Result<Self, LinkError> {
        let (pairs, parm) = text.split_once('@').unwrap_or((text, ""));
        let (mut letters, mut numbers, mut count) = ([0; 5], [0; 5], 0);
        let mut rest = number::trim_start(pairs.as_bytes());
        while let [letter, digits @ ..] = rest {
            if count == letters.len() || !letter.is_ascii_uppercase() {
                return Err(LinkError::UnknownForm);
            }
            let bad_number = LinkError::BadNumber(char::from(*letter));
            let (value, after) = number::parse_i64_prefix(digits, Radix::Auto).map_err(|_| bad_number)?;
            (letters[count], numbers[count]) = (*letter, value.try_into().map_err(|_| bad_number)?);
            (rest, count) = (after, count + 1);
        }
        let [a, b, c, d, e] = numbers;
        Ok(match &letters[..count] {
            b"CS" => Self::Vme { card: a, signal: b, parm },
            b"LACS" => Self::Ab { link: a, adapter: b, card: c, signal: d, parm },
            b"BCN" | b"BCNA" | b"BCNAF" => {
                Self::Camac { branch: a, crate_number: b, station: c, subaddress: d, function: e, parm }
            }
            b"BCNF" => Self::Camac { branch: a, crate_number: b, station: c, subaddress: 0, function: d, parm },
            b"LA" => Self::Gpib { link: a, address: b, parm },
            b"LNPS" => Self::Bitbus { link: a, node: b, port: c, signal: d, parm },
            b"LBG" => Self::Bbgpib { link: a, bitbus_address: b, gpib_address: c, parm },
            b"VCS" => Self::Vxi { frame: a, slot: b, signal: c, parm },
            b"VS" => Self::VxiStatic { logical_address: a, signal: b, parm },
            b"RMDE" if pairs == text => Self::Rf { cryo: a, micro: b, dataset: c, element: d },
            _ => return Err(LinkError::UnknownForm),
        })
    }
}

impl fmt::Display for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl fmt::Display for Maximize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl fmt::Display for Address<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Inst(parm) => write!(f, "@{parm}"),
            Self::Vme { card, signal, parm } => write!(f, "#C{card} S{signal} @{parm}"),
            Self::Ab { link, adapter, card, signal, parm } => {
                write!(f, "#L{link} A{adapter} C{card} S{signal} @{parm}")
            }
            Self::Camac { branch, crate_number, station, subaddress, function, parm } => {
                write!(f, "#B{branch} C{crate_number} N{station} A{subaddress} F{function} @{parm}")
            }
            Self::Gpib { link, address, parm } => write!(f, "#L{link} A{address} @{parm}"),
            Self::Bitbus { link, node, port, signal, parm } => write!(f, "#L{link} N{node} P{port} S{signal} @{parm}"),
            Self::Bbgpib { link, bitbus_address, gpib_address, parm } => {
                write!(f, "#L{link} B{bitbus_address} G{gpib_address} @{parm}")
            }
            Self::Vxi { frame, slot, signal, parm } => write!(f, "#V{frame} C{slot} S{signal} @{parm}"),
            Self::VxiStatic { logical_address, signal, parm } => write!(f, "#V{logical_address} S{signal} @{parm}"),
            Self::Rf { cryo, micro, dataset, element } => write!(f, "#R{cryo} M{micro} D{dataset} E{element}"),
        }
    }
}

impl fmt::Display for LinkError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadNumber(letter) => write!(f, "`{letter}` in a hardware address needs a 32-bit integer after it"),
            Self::UnknownForm => f.write_str("not a known form of hardware address, such as `#C0 S1 @parm`"),
        }
    }
}

impl std::error::Error for LinkError {}
