//! A PV's type, and where each of its leaves comes from. Worked out once, so that sending is a walk along a list.

use std::collections::BTreeMap;

use rtioc_db::FieldType;

use super::{Form, Mapping, part};
use crate::codec::{BitSet, Order, Scalar, Type, Writer};

/// The most elements in an array of structures.
const MAX_ELEMENTS: usize = 1024;
const INT: Type = Type::Scalar(Scalar::Of(FieldType::Long));

/// A structure, ready to be sent.
pub struct Layout {
    pub of: Type,
    /// The type as the server sends it.
    pub description: Vec<u8>,
    pub(super) leaves: Vec<Leaf>,
}

/// One field of the structure. All the pieces of an array of structures have the same bit.
pub(super) struct Leaf {
    pub bit: usize,
    pub member: usize,
    /// The [`part`] that it belongs to; none if it is never sent alone.
    pub part: u8,
    pub item: Item,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Item {
    Value,
    /// The value, after its type.
    Any,
    Index,
    Choices,
    Severity,
    Status,
    Message,
    Seconds,
    Nanoseconds,
    UserTag,
    Description,
    Units,
    Precision,
    Style,
    Styles,
    /// Of the display, control, warning and alarm ranges in that order, each low and then high.
    Limit(usize),
    QueueSize,
    Atomic,
    Bytes(Vec<u8>),
}

/// A structure that is being put together. Fields keep the order in which they were first named.
#[derive(Default)]
pub struct Placement {
    id: String,
    children: Vec<(String, Placement)>,
    /// Its type, if it is a leaf; and what fills it, by its indices in the arrays around it.
    leaf: Option<Type>,
    fillings: BTreeMap<Vec<usize>, (usize, Item)>,
    /// Its length, if it is an array of structures.
    elements: Option<usize>,
}

impl Layout {
    /// That of a field served alone.
    pub fn single(form: Form) -> Self {
        let mut placement = Placement::default();
        placement.member("", 0, Mapping::Scalar, form).expect("the normative types have no conflicts");
        placement.finish()
    }

    /// The bits that a request's `field` structure selects. An empty one selects all.
    pub fn select(&self, wanted: Option<&Type>) -> Result<BitSet, String> {
        fn mark(of: &Type, bit: usize, wanted: &[(String, Type)], selected: &mut BitSet) {
            if wanted.is_empty() {
                selected.extend(bit..bit + of.bits());
            }
            for (name, within) in wanted.iter().filter(|(name, _)| !name.is_empty()) {
                if let Some((offset, member)) = of.locate(name) {
                    let has_only_options = matches!(within.members(), [(name, _)] if name == "_options");
                    mark(member, bit + offset, if has_only_options { &[] } else { within.members() }, selected);
                }
            }
        }
        let mut selected = BitSet::default();
        mark(&self.of, 0, wanted.map_or(&[], Type::members), &mut selected);
        if selected.is_empty() { Err("the request selects no field that the PV has".into()) } else { Ok(selected) }
    }
}

impl Placement {
    /// The start of every group.
    pub fn group(id: &str) -> Result<Self, String> {
        let mut placement = Self { id: id.to_owned(), ..Self::default() };
        placement.put("record._options.queueSize", INT, 0, Item::QueueSize)?;
        placement.put("record._options.atomic", Type::Scalar(Scalar::Bool), 0, Item::Atomic)?;
        Ok(placement)
    }

    /// Places a structure's name.
    pub fn structure(&mut self, path: &str, id: &str) -> Result<(), String> {
        let (node, _) = self.reach(path)?;
        id.clone_into(&mut node.id);
        node.leaf.as_ref().map_or(Ok(()), |_| Err(format!("`{path}` is both a value and a structure")))
    }

    /// Places a constant, already encoded.
    pub fn constant(&mut self, path: &str, of: Type, bytes: Vec<u8>) -> Result<(), String> {
        self.put(path, of, 0, Item::Bytes(bytes))
    }

    /// Places the fields of member number `member`.
    pub fn member(&mut self, path: &str, member: usize, mapping: Mapping, form: Form) -> Result<(), String> {
        let leaves = match mapping {
            Mapping::Process => return Ok(()),
            Mapping::Plain => return self.put(path, form.plain(), member, Item::Value),
            Mapping::Any => return self.put(path, Type::Any, member, Item::Any),
            Mapping::Meta => stamp_leaves().into(),
            Mapping::Scalar => {
                self.structure(path, normative_name(form))?;
                normative_leaves(form)
            }
        };
        for (name, of, item) in leaves {
            let full = if path.is_empty() { name.to_owned() } else { format!("{path}.{name}") };
            let id = match item {
                Item::Index | Item::Style => "enum_t",
                Item::Severity => "alarm_t",
                Item::Seconds => "time_t",
                _ => "",
            };
            if let Some((outer, _)) = full.rsplit_once('.').filter(|_| !id.is_empty()) {
                self.structure(outer, id)?;
            }
            self.put(&full, of, member, item)?;
        }
        Ok(())
    }

    pub fn finish(self) -> Layout {
        let (of, mut description, mut leaves) = (self.own_type(), Vec::new(), Vec::new());
        of.encode(&mut Writer::new(&mut description, Order::NATIVE));
        self.flatten(&mut 0, &mut Vec::new(), &mut leaves);
        Layout { of, description, leaves }
    }

    fn put(&mut self, path: &str, of: Type, member: usize, item: Item) -> Result<(), String> {
        let (node, indices) = self.reach(path)?;
        let is_free = !path.is_empty() && node.children.is_empty() && node.elements.is_none();
        let fits = is_free && *node.leaf.get_or_insert_with(|| of.clone()) == of;
        let is_new = fits && node.fillings.insert(indices, (member, item)).is_none();
        if is_new { Ok(()) } else { Err(format!("`{path}` is mapped in two ways")) }
    }

    fn reach(&mut self, path: &str) -> Result<(&mut Self, Vec<usize>), String> {
        let (mut node, mut indices) = (self, Vec::new());
        for step in path.split_terminator('.') {
            let (name, index) = match step.strip_suffix(']').and_then(|step| step.split_once('[')) {
                Some((name, index)) => match index.parse() {
                    Ok(index @ ..MAX_ELEMENTS) if indices.is_empty() => (name, Some(index)),
                    _ => return Err(format!("`{path}` may have one index, below {MAX_ELEMENTS}")),
                },
                None => (step, None),
            };
            if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
                return Err(format!("{name:?} cannot name a field"));
            }
            let at = node.children.iter().position(|(own, _)| own == name).unwrap_or_else(|| {
                node.children.push((name.to_owned(), Self { elements: index.map(|_| 0), ..Self::default() }));
                node.children.len() - 1
            });
            if node.leaf.is_some() || node.children[at].1.elements.is_some() != index.is_some() {
                return Err(format!("`{path}` is mapped in two ways"));
            }
            node = &mut node.children[at].1;
            node.elements = node.elements.max(index.map(|index| index + 1));
            indices.extend(index);
        }
        Ok((node, indices))
    }

    fn own_type(&self) -> Type {
        let members = self.children.iter().map(|(name, child)| (name, child.own_type()));
        let own = self.leaf.clone().unwrap_or_else(|| Type::structure(&self.id, members));
        if self.elements.is_some() { Type::List(own.into()) } else { own }
    }

    fn flatten(&self, bit: &mut usize, indices: &mut Vec<usize>, leaves: &mut Vec<Leaf>) {
        let filler = |bit, bytes| Leaf { bit, member: 0, part: 0, item: Item::Bytes(bytes) };
        let own = *bit;
        *bit += usize::from(indices.is_empty());
        if let Some(of) = &self.leaf {
            let zeros = match of {
                Type::Scalar(scalar) if *of != Type::TEXT => vec![0; scalar.field_type().size()],
                Type::Any => vec![0xff],
                _ => vec![0],
            };
            leaves.push(match self.fillings.get(indices).cloned() {
                None => filler(own, zeros),
                Some((_, Item::Bytes(bytes))) if bytes.is_empty() => filler(own, zeros),
                Some((member, item)) => Leaf { bit: own, member, part: item.part(), item },
            });
        } else if let Some(count) = self.elements {
            let mut size = Vec::new();
            Writer::new(&mut size, Order::NATIVE).size(count);
            leaves.push(filler(own, size));
            for index in 0..count {
                leaves.push(filler(own, vec![1]));
                self.children.iter().for_each(|(_, child)| child.flatten(&mut { own }, &mut vec![index], leaves));
            }
        } else {
            self.children.iter().for_each(|(_, child)| child.flatten(bit, indices, leaves));
        }
    }
}

impl Item {
    fn part(&self) -> u8 {
        match self {
            Self::Value | Self::Any | Self::Index => part::VALUE,
            Self::Severity | Self::Status | Self::Message => part::ALARM,
            Self::Seconds | Self::Nanoseconds | Self::UserTag => part::TIME,
            Self::Choices | Self::Description | Self::Units | Self::Precision | Self::Limit(_) => part::PROPERTY,
            Self::Style | Self::Styles | Self::QueueSize | Self::Atomic | Self::Bytes(_) => part::FIXED,
        }
    }
}

fn normative_name(form: Form) -> &'static str {
    match form {
        Form::Scalar(FieldType::Enum) => "epics:nt/NTEnum:1.0",
        Form::Scalar(_) | Form::LongText => "epics:nt/NTScalar:1.0",
        Form::Array(_) => "epics:nt/NTScalarArray:1.0",
    }
}

fn stamp_leaves() -> [(&'static str, Type, Item); 6] {
    [
        ("alarm.severity", INT, Item::Severity),
        ("alarm.status", INT, Item::Status),
        ("alarm.message", Type::TEXT, Item::Message),
        ("timeStamp.secondsPastEpoch", Type::Scalar(Scalar::Of(FieldType::Int64)), Item::Seconds),
        ("timeStamp.nanoseconds", INT, Item::Nanoseconds),
        ("timeStamp.userTag", INT, Item::UserTag),
    ]
}

fn normative_leaves(form: Form) -> Vec<(&'static str, Type, Item)> {
    let (number, unused) = (|| Form::Scalar(form.element()).plain(), || Item::Bytes(Vec::new()));
    let description = ("display.description", Type::TEXT, Item::Description);
    let (value, units) = (("value", form.plain(), Item::Value), ("display.units", Type::TEXT, Item::Units));
    let (before, after) = match form {
        Form::Scalar(FieldType::Enum) => {
            (vec![("value.index", INT, Item::Index), ("value.choices", Type::TEXTS, Item::Choices)], vec![description])
        }
        Form::LongText | Form::Scalar(FieldType::String) | Form::Array(FieldType::String) => {
            (vec![value], vec![description, units])
        }
        _ => {
            let properties = vec![
                ("display.limitLow", number(), Item::Limit(0)),
                ("display.limitHigh", number(), Item::Limit(1)),
                description,
                units,
                ("display.precision", INT, Item::Precision),
                ("display.form.index", INT, Item::Style),
                ("display.form.choices", Type::TEXTS, Item::Styles),
                ("control.limitLow", number(), Item::Limit(2)),
                ("control.limitHigh", number(), Item::Limit(3)),
                ("control.minStep", number(), unused()),
                ("valueAlarm.active", Type::Scalar(Scalar::Bool), unused()),
                ("valueAlarm.lowAlarmLimit", number(), Item::Limit(6)),
                ("valueAlarm.lowWarningLimit", number(), Item::Limit(4)),
                ("valueAlarm.highWarningLimit", number(), Item::Limit(5)),
                ("valueAlarm.highAlarmLimit", number(), Item::Limit(7)),
                ("valueAlarm.lowAlarmSeverity", INT, unused()),
                ("valueAlarm.lowWarningSeverity", INT, unused()),
                ("valueAlarm.highWarningSeverity", INT, unused()),
                ("valueAlarm.highAlarmSeverity", INT, unused()),
                ("valueAlarm.hysteresis", Type::Scalar(Scalar::Of(FieldType::Double)), unused()),
            ];
            (vec![value], properties)
        }
    };
    [before, stamp_leaves().into(), after].concat()
}
