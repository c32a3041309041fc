//! The statements of a `.db` file: records, fields, aliases and info tags.

use rtioc_syntax::Diagnostic;
use rtioc_syntax::db::{Place, Refusal, Sink};
use rtioc_syntax::link::{self, LinkText};
use rtioc_syntax::number::{self, Radix};
use rtioc_syntax::suggest::{did_you_mean, nearest};
use rtioc_syntax::tree::Node;

use super::{Loaded, Support};
use crate::convert::narrow;
use crate::kind::{FIRST_COMMON, FieldInfo, Flags, Kind, Shape};
use crate::menus::FieldType;
use crate::record::Record;
use crate::store::{Access, Cell};

const MAX_NAME: usize = 60;
/// What database editors leave in a link that was never filled in. Where no address can go, Base drops them.
const BLANK_ADDRESSES: [&str; 2] = ["@", "#C0 S0 @"];

impl Sink for Loaded {
    fn record(&mut self, kind: &str, name: &str, at: Place) -> Result<(), Refusal> {
        let existing = self.catalogue.find(name);
        self.current = match (kind, existing) {
            ("#", None) => {
                self.warnings.add(at, Diagnostic::warning(format!("there is no record `{name}` to delete")));
                None
            }
            ("#", _) => {
                self.catalogue.delete(name);
                None
            }
            ("*", None) => return Err(Refusal::new(1, format!("there is no record `{name}` to add to"))),
            (_, Some(_)) if kind != "*" && self.records_once_only => {
                let hint = String::from("to add fields to it, give its type as `*`");
                return Err(
                    Refusal::new(1, format!("`{name}` exists already, and dbRecordsOnceOnly is set")).hint(hint)
                );
            }
            (_, Some(record)) if kind == "*" || kind == record.kind().name => Some(record),
            (_, Some(record)) => {
                return Err(Refusal::new(0, format!("`{name}` is a record of type `{}` already", record.kind().name)));
            }
            (_, None) => {
                let kind = match self.kind_named(kind) {
                    Ok(kind) => kind,
                    Err(refusal) => return self.lack_type(kind, at, refusal),
                };
                check_name(name)?;
                self.warnings.check_typography(at, name, "this name");
                self.declared_at.push(at);
                Some(self.catalogue.add(kind, name))
            }
        };
        Ok(())
    }

    fn field(&mut self, name: &str, value: &[u8], at: Place) -> Result<(), Refusal> {
        let Some(record) = self.current else { return Ok(()) };
        let index = record.kind().find(name).ok_or_else(|| unknown_field(record.kind(), name))?;
        if usize::from(index) < FIRST_COMMON {
            return Err(Refusal::new(0, format!("{name} cannot be set")));
        }
        let field = record.kind().field(index);
        if matches!(field.shape, Shape::Device) && self.survey.is_some() && !value.is_empty() {
            return self.survey_device(record, index, value, at);
        }
        self.set(record, index, value, at)?;
        if matches!(field.shape, Shape::Link(_)) || field.flags.intersects(Flags::READONLY | Flags::CHECKED) {
            self.set_at.push((record, index, at));
        }
        if index == record.kind().value {
            record.udf.set(false);
        }
        Ok(())
    }

    fn info(&mut self, name: &str, value: &[u8]) -> Result<(), Refusal> {
        let Some(record) = self.current else { return Ok(()) };
        self.catalogue.set_info(record, name, String::from_utf8_lossy(value).into_owned());
        Ok(())
    }

    fn alias(&mut self, record: Option<&str>, alias: &str) -> Result<(), Refusal> {
        let target = match (record.map(|name| self.catalogue.find(name)), self.current) {
            (Some(Some(target)), _) | (None, Some(target)) => target,
            (Some(None), _) => return Err(Refusal::new(0, format!("there is no record to give the alias `{alias}`"))),
            (None, None) => return Ok(()),
        };
        check_name(alias)?;
        self.warnings.check_typography(self.declared_at[target.id as usize], alias, "an alias of this record");
        match self.catalogue.find(alias) {
            None => self.catalogue.add_alias(alias, target),
            Some(known) if known.id == target.id && known.name() != alias => {}
            Some(known) => {
                return Err(Refusal::new(1, format!("`{alias}` names the record `{}` already", known.name())));
            }
        }
        Ok(())
    }

    fn end_record(&mut self) {
        self.current = None;
    }

    fn definition(&mut self, node: &Node) -> Result<(), Refusal> {
        self.define(node)
    }

    fn is_built_in(&self, file: &str) -> bool {
        let Some(stem) = file.rsplit('/').next().and_then(|name| name.strip_suffix(".dbd")) else { return false };
        let is_kind = |name| self.catalogue.kinds().iter().any(|kind| kind.name == name);
        matches!(stem, "base" | "softIoc" | "dbCommon" | "stdRecords" | "devSoft" | "menuGlobal")
            || matches!(stem, "bptTypeJdegC" | "bptTypeJdegF" | "bptTypeKdegC" | "bptTypeKdegF")
            || stem.starts_with("menu") && !self.menus.named(stem).is_empty()
            || stem.strip_suffix("Record").is_some_and(is_kind)
    }
}

impl Loaded {
    fn lack_type(&mut self, kind: &str, at: Place, refusal: Refusal) -> Result<(), Refusal> {
        let Some(survey) = self.survey.as_mut().filter(|_| !kind.is_empty()) else { return Err(refusal) };
        self.current = None;
        if survey.note(kind, None, at) { Err(refusal) } else { Ok(()) }
    }

    /// A lacking DTYP becomes a choice, so that the record's address is not blamed as well.
    fn survey_device(&mut self, record: &'static Record, index: u16, value: &[u8], at: Place) -> Result<(), Refusal> {
        let (kind, name) = (record.kind(), String::from_utf8_lossy(value));
        let unknown = self.set(record, index, value, at).err();
        if unknown.is_some() {
            record.dtyp.set(self.menus.add_device(kind.name, &name));
        }
        let key = (kind.name, record.dtyp.get());
        let support = self.devices.get(&key);
        let is_there = usize::from(key.1) < kind.soft_devices.len() || matches!(support, Some(Support::Binds(_)));
        let Some(survey) = self.survey.as_mut().filter(|_| !is_there && !self.ignores_devices) else { return Ok(()) };
        let is_first = survey.note(kind.name, Some(&name), at);
        let refused = || if let Some(Support::Refuses(why)) = support { Some(Refusal::new(1, why)) } else { None };
        unknown.or_else(refused).filter(|_| is_first).map_or(Ok(()), Err)
    }

    fn kind_named(&self, name: &str) -> Result<&'static Kind, Refusal> {
        let kinds = self.catalogue.kinds();
        kinds.iter().copied().find(|kind| kind.name == name).ok_or_else(|| match name {
            "" => Refusal::new(0, "the record type is empty")
                .hint(String::from("name a type, such as `ai`, or `*` for a record that exists")),
            _ => Refusal::new(0, format!("there is no record type `{name}`"))
                .hint(did_you_mean(name, kinds.iter().map(|kind| kind.name))),
        })
    }

    fn set(&mut self, record: &'static Record, index: u16, value: &[u8], at: Place) -> Result<(), Refusal> {
        let (field, refuse) = (record.kind().field(index), |why: String| Refusal::new(1, why));
        let size = match field.shape {
            Shape::Text(size) => size,
            Shape::LongText if !field.has(Flags::SIZED) => crate::value::ShortText::SIZE,
            _ => usize::MAX,
        };
        if value.len() >= size {
            return Err(refuse(format!("{} holds {} bytes, and this has {}", field.name, size - 1, value.len())));
        }
        match (field.shape, record.cell(index, Access::Keep)) {
            (Shape::Number(field_type), Cell::Number(atom)) => {
                atom.set_bits(parse_number(value, field_type, field).map_err(refuse)?)
            }
            (_, Cell::Number(atom)) => {
                atom.set_bits(self.parse_choice(record.kind(), field, &String::from_utf8_lossy(value), at)?.into())
            }
            (_, Cell::Text(text)) => {
                if field.has(Flags::EXPRESSION) {
                    self.check_expression(record, value).map_err(|error| refuse(format!("bad expression: {error}")))?;
                }
                self.recent_texts.load(text, value);
            }
            (_, Cell::Link(link)) => {
                let text = str::from_utf8(value).map_err(|_| refuse("a link is text in UTF-8".into()))?;
                if let LinkText::Pv(_) = link::parse(text).map_err(|error| refuse(error.to_string()))? {
                    self.warnings.check_typography(at, text, "this link");
                }
                let value = if BLANK_ADDRESSES.contains(&text) && !field.has(Flags::ADDRESS) { b"" } else { value };
                if link.exists() || !value.is_empty() {
                    self.recent_texts.load(&link.keep(index).text, value);
                }
            }
            (Shape::LongText, Cell::Array(array)) if size != usize::MAX => {
                array.allocate(FieldType::Char, size, true);
                array.set_text(value);
            }
            _ if value.is_empty() && field.has(Flags::BLANK) => {}
            _ => {
                let hint = String::from("give the record a constant link, such as [1, 2] or [\"text\"]");
                return Err(Refusal::new(
                    0,
                    format!("a file cannot set {}, which has no size until iocInit", field.name),
                )
                .hint(hint));
            }
        }
        Ok(())
    }

    fn check_expression(&mut self, record: &Record, text: &[u8]) -> Result<(), String> {
        let checked = self.checked_expressions.entry(record.kind().name).or_default();
        if !checked.contains(text) {
            record.body.check_expression(text)?;
            checked.insert(text.into());
        }
        Ok(())
    }

    fn parse_choice(&mut self, kind: &'static Kind, field: &FieldInfo, text: &str, at: Place) -> Result<u16, Refusal> {
        let choices = self.menus.choices(field.shape, kind).unwrap_or_default();
        let by_number = || match number::parse_u64(text.as_bytes(), Radix::Auto) {
            _ if text.is_empty() => Some(0),
            Ok(index) if index < choices.len() as u64 || field.has(Flags::RAW) && index == u16::MAX.into() => {
                Some(index as usize)
            }
            _ => None,
        };
        if let Some(index) = choices.iter().position(|choice| choice == text).or_else(by_number) {
            return Ok(index as u16);
        }
        let mut in_other_case = (0..).zip(choices).filter(|(_, choice)| choice.eq_ignore_ascii_case(text));
        if let (Some((index, choice)), None) = (in_other_case.next(), in_other_case.next()) {
            let warning = Diagnostic::warning(format!("`{text}` is taken for `{choice}`"));
            self.warnings.add(at, warning.hint("spell it so, since EPICS Base refuses it".to_owned()));
            return Ok(index);
        }
        let message = match field.shape {
            Shape::Device if self.ignores_devices => return Ok(self.menus.add_device(kind.name, text)),
            Shape::Device => format!("record type `{}` has no device support `{text}`", kind.name),
            _ => format!("`{text}` is not a choice of {}", field.name),
        };
        let all = || (!choices.is_empty()).then(|| format!("the choices are: {}", choices.join(", ")));
        Err(Refusal::new(1, message).hint(did_you_mean(text, choices).or_else(all)))
    }
}

fn check_name(name: &str) -> Result<(), Refusal> {
    let why = match name.chars().find(|&c| " \"'.$".contains(c) || c.is_control()) {
        _ if name.is_empty() => "a record needs a name".into(),
        _ if name.len() > MAX_NAME => format!("a name has at most {MAX_NAME} bytes, and this has {}", name.len()),
        Some(character) => format!("a name cannot contain {character:?}"),
        None => return Ok(()),
    };
    Err(Refusal::new(1, why))
}

fn unknown_field(kind: &Kind, name: &str) -> Refusal {
    let near = nearest(name, kind.fields.iter().map(|field| field.name)).and_then(|near| kind.find(near));
    let hint =
        near.map(|index| kind.field(index)).map(|field| format!("did you mean `{}` ({})?", field.name, field.help));
    Refusal::new(0, format!("record type `{}` has no field `{name}`", kind.name)).hint(hint)
}

/// An integer may be written signed or unsigned, as masks are; one that fits neither way is refused.
fn parse_number(text: &[u8], field_type: FieldType, field: &FieldInfo) -> Result<u64, String> {
    let text = if text.is_empty() { b"0" } else { text };
    let refuse = |what: &str| format!("{} needs {what}, and `{}` is not one", field.name, text.escape_ascii());
    match field_type {
        FieldType::Double => number::parse_f64(text).map(f64::to_bits).map_err(|_| refuse("a number")),
        FieldType::Float => {
            number::parse_f64(text).map(|value| narrow(value).to_bits().into()).map_err(|_| refuse("a number"))
        }
        _ => {
            let bits = 8 * field_type.size();
            let value = number::parse_i64(text, Radix::Auto)
                .map(i128::from)
                .or_else(|_| number::parse_u64(text, Radix::Auto).map(i128::from));
            let fitting = value.ok().filter(|value| (-(1 << (bits - 1))..1 << bits).contains(value));
            fitting.map(|value| value as u64).ok_or_else(|| refuse(&format!("a whole number of {bits} bits")))
        }
    }
}
