//! One field of the database within a PV.

use std::sync::Arc;

use rtioc_ca::shared::Target;
use rtioc_db::{Channel, Database, FieldType, Metadata, OwnedValues, PutData, Shape};

use super::layout::Item;
use crate::codec::{Scalar, Type, Value};

pub const STYLES: [&str; 7] = ["Default", "String", "Binary", "Decimal", "Hex", "Exponential", "Engineering"];

/// A field, with all that serving it needs looked up.
pub struct Member {
    pub target: Target,
    pub form: Form,
    pub mapping: Mapping,
    /// Where it is in the structure.
    pub path: String,
    /// A group's member is writable only if it has a put order.
    pub takes_puts: bool,
    /// The members that a change of this one sends.
    pub triggers: Vec<usize>,
    /// The index of `Q:form` in [`STYLES`].
    pub(super) style: u32,
    /// The bits of the nanoseconds that `Q:time:tag` moves to the user tag.
    pub(super) tag_mask: u32,
    /// Otherwise its alarm limits are not sent, as in PVXS. A client shows that there are none, and not zeros.
    pub(super) has_alarm_limits: bool,
    /// Likewise for its units, and its display and control limits.
    pub(super) has_ranges: bool,
    pub(super) tag: Option<Channel>,
    pub(super) description: Option<Channel>,
}

/// How a field's elements appear.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Form {
    Scalar(FieldType),
    Array(FieldType),
    /// Characters, as one string.
    LongText,
}

/// How much of a field appears: `+type`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mapping {
    /// A whole normative type.
    Scalar,
    Plain,
    Any,
    /// The alarm and the time.
    Meta,
    /// Nothing, but a put processes it.
    Process,
}

impl Member {
    /// The field as a PV of its own.
    pub fn new(db: &'static Database, mut target: Target) -> Self {
        let channel = target.channel;
        let info = |key| db.info(channel.record()).iter().find(|(name, _)| name == key).map(|(_, text)| text.as_str());
        let style = info("Q:form").filter(|_| channel.field().is_value());
        let tag_bits = info("Q:time:tag").and_then(|text| text.strip_prefix("nsec:lsb:")?.parse::<u32>().ok());
        // As in PVXS, `$` turns a string into characters, but leaves a link a string.
        let is_link = matches!(channel.field().shape, Shape::Link(_));
        let whole = channel.characters().filter(|_| is_link || channel.field_type() == FieldType::String);
        target.channel = whole.unwrap_or(channel);
        let form = match target.shape() {
            (FieldType::Char, capacity) if whole.is_some() || capacity > 1 && style == Some("String") => Form::LongText,
            (field_type, 1) => Form::Scalar(field_type),
            (field_type, _) => Form::Array(field_type),
        };
        // What a record type describes shows in its fields; a site's own type may describe more.
        let has = |field| channel.sibling(field).is_some();
        let follows_links = matches!(channel.record().kind().name, "aSub" | "seq");
        let Metadata { units, display, control, alarm, .. } = channel.metadata();
        Self {
            target,
            form,
            mapping: Mapping::Scalar,
            path: String::new(),
            takes_puts: true,
            triggers: vec![0],
            style: STYLES.iter().position(|&name| Some(name) == style).unwrap_or(0) as u32,
            tag_mask: tag_bits.map_or(0, |bits| (1 << bits.min(30)) - 1),
            has_alarm_limits: has("HIHI") || follows_links || !(alarm.high.is_nan() && alarm.low.is_nan()),
            has_ranges: has("EGU") || has("PREC") || (units, display, control) != Default::default(),
            tag: channel.sibling("UTAG"),
            description: channel.sibling("DESC$"),
        }
    }

    /// What a client's structure asks to be written here, if anything.
    pub fn put_data(&self, of: &Type, sent: &Value) -> Result<Option<PutData>, String> {
        let within = match (self.mapping, self.form) {
            (Mapping::Meta | Mapping::Process, _) => return Ok(None),
            (Mapping::Plain | Mapping::Any, _) => "",
            (Mapping::Scalar, Form::Scalar(FieldType::Enum)) => "value.index",
            (Mapping::Scalar, _) => "value",
        };
        Ok(match sent.at(of, &self.path).and_then(|(of, node)| node.at(of, within)) {
            None => None,
            Some((Type::Scalar(_), value)) if let Some(text) = value.text() => Some(PutData::Text(text.to_vec())),
            Some((_, value)) if self.form == Form::Scalar(FieldType::Enum) => {
                let index = value.number::<i64>().and_then(|index| u16::try_from(index).ok());
                Some(PutData::Values(OwnedValues::Enum(vec![index.ok_or("the index is out of range")?])))
            }
            Some((_, value)) => {
                let elements = value.elements().ok_or("a field takes only numbers and strings")?;
                Some(PutData::Values(Arc::unwrap_or_clone(elements)))
            }
        })
    }

    /// Whether the record has nothing to say of this item.
    pub(super) fn lacks(&self, item: &Item) -> bool {
        match item {
            Item::Limit(4..) => !self.has_alarm_limits,
            Item::Limit(_) | Item::Units | Item::Precision => !self.has_ranges,
            _ => false,
        }
    }

    /// The most bytes that its value takes in a message.
    pub fn most_bytes(&self) -> usize {
        let (field_type, capacity) = self.target.shape();
        capacity * field_type.size()
    }
}

impl Form {
    /// The type of the value alone.
    pub fn plain(self) -> Type {
        match self {
            Self::Scalar(field_type) => Type::Scalar(Scalar::Of(field_type)),
            Self::Array(field_type) => Type::Array(Scalar::Of(field_type)),
            Self::LongText => Type::TEXT,
        }
    }

    /// The type in which the field is read.
    pub fn element(self) -> FieldType {
        match self {
            Self::Scalar(field_type) | Self::Array(field_type) => field_type,
            Self::LongText => FieldType::Char,
        }
    }
}
