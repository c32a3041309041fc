//! Types, their descriptions, and the cache of them that each side of a connection keeps for the other.

use std::collections::BTreeMap;
use std::sync::Arc;

use rtioc_db::FieldType;

use super::{Decoded, MAX_CACHE_BYTES, MAX_DEPTH, MAX_TYPE_BYTES, Reader, Writer};

const ARRAY: u8 = 0x08;
const STRUCTURE: u8 = 0x80;
const UNION: u8 = 0x81;
const ANY: u8 = 0x82;
const DEFINED: u8 = 0xfd;
const CACHED: u8 = 0xfe;
const NULL: u8 = 0xff;

const SCALARS: [(u8, Scalar); 12] = [
    (0x00, Scalar::Bool),
    (0x20, Scalar::Of(FieldType::Char)),
    (0x21, Scalar::Of(FieldType::Short)),
    (0x22, Scalar::Of(FieldType::Long)),
    (0x23, Scalar::Of(FieldType::Int64)),
    (0x24, Scalar::Of(FieldType::UChar)),
    (0x25, Scalar::Of(FieldType::UShort)),
    (0x26, Scalar::Of(FieldType::ULong)),
    (0x27, Scalar::Of(FieldType::UInt64)),
    (0x42, Scalar::Of(FieldType::Float)),
    (0x43, Scalar::Of(FieldType::Double)),
    (0x60, Scalar::Of(FieldType::String)),
];

/// The type of a value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Type {
    /// One element.
    Scalar(Scalar),
    /// Any number of elements.
    Array(Scalar),
    /// All of these fields.
    Structure(Arc<Fields>),
    /// One of these fields, or none.
    Union(Arc<Fields>),
    /// A value that brings its own type.
    Any,
    /// An array of structures, of unions or of `Any`.
    List(Box<Type>),
}

/// The type of an element.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scalar {
    /// A truth value.
    Bool,
    /// A number, or a string of any length.
    Of(FieldType),
}

/// The inside of a structure or a union.
#[derive(Debug, PartialEq, Eq)]
pub struct Fields {
    id: String,
    members: Vec<(String, Type)>,
    // Kept, because cached parts can make a type far larger than the bytes that describe it.
    bits: usize,
    weight: usize,
    depth: usize,
}

/// The types that a peer has numbered.
#[derive(Default)]
pub struct TypeCache {
    types: BTreeMap<u16, Type>,
    weight: usize,
}

impl TypeCache {
    /// About the memory that it holds.
    pub fn weight(&self) -> usize {
        self.weight
    }
}

impl Type {
    /// A string.
    pub const TEXT: Self = Self::Scalar(Scalar::Of(FieldType::String));
    /// An array of strings.
    pub const TEXTS: Self = Self::Array(Scalar::Of(FieldType::String));

    /// A structure.
    pub fn structure<N: Into<String>>(id: &str, members: impl IntoIterator<Item = (N, Self)>) -> Self {
        Self::Structure(Fields::new(id, members.into_iter().map(|(name, member)| (name.into(), member)).collect()))
    }

    /// A structure's fields. Other types have none.
    pub fn members(&self) -> &[(String, Self)] {
        if let Self::Structure(fields) = self { &fields.members } else { &[] }
    }

    /// How many bits of a set stand for it and its fields.
    pub fn bits(&self) -> usize {
        if let Self::Structure(fields) = self { fields.bits } else { 1 }
    }

    /// The bit and the type of the field at a dotted path. The empty path is the whole.
    pub fn locate(&self, path: &str) -> Option<(usize, &Self)> {
        path.split_terminator('.').try_fold((0, self), |(bit, outer), name| {
            let index = outer.index_of(name)?;
            let skipped: usize = outer.members()[..index].iter().map(|(_, member)| member.bits()).sum();
            Some((bit + 1 + skipped, &outer.members()[index].1))
        })
    }

    /// Reads a description. `None` is the null type.
    pub fn decode(reader: &mut Reader<'_>, cache: &mut TypeCache) -> Decoded<Option<Self>> {
        Self::decode_within(reader, cache, MAX_DEPTH)
    }

    /// Writes its description in full.
    pub fn encode(&self, writer: &mut Writer<'_>) {
        match self {
            Self::Scalar(_) | Self::Array(_) | Self::Any => _ = writer.u8(self.code()),
            Self::Structure(fields) | Self::Union(fields) => {
                writer.u8(self.code()).text(&fields.id).size(fields.members.len());
                fields.members.iter().for_each(|(name, member)| member.encode(writer.text(name)));
            }
            Self::List(element) if **element == Self::Any => _ = writer.u8(self.code()),
            Self::List(element) => element.encode(writer.u8(self.code())),
        }
    }

    pub(super) fn index_of(&self, name: &str) -> Option<usize> {
        self.members().iter().position(|(own, _)| own == name)
    }

    fn decode_within(reader: &mut Reader<'_>, cache: &mut TypeCache, depth: usize) -> Decoded<Option<Self>> {
        reader.spend(1)?;
        let decoded = match reader.u8()? {
            NULL => return Ok(None),
            CACHED => cache.types.get(&reader.u16()?).cloned().ok_or(reader.fault("the type is not in the cache"))?,
            DEFINED => {
                let (key, code) = (reader.u16()?, reader.u8()?);
                let defined = Self::decode_body(code, reader, cache, depth)?;
                cache.weight += defined.weight();
                cache.weight -= cache.types.insert(key, defined.clone()).map_or(0, |old| old.weight());
                defined
            }
            code => Self::decode_body(code, reader, cache, depth)?,
        };
        if decoded.depth() > depth {
            Err(reader.fault("the type is nested too deeply"))
        } else if decoded.weight() > MAX_TYPE_BYTES {
            Err(reader.fault("the type is too large"))
        } else if cache.weight > MAX_CACHE_BYTES {
            Err(reader.fault("the cached types are too large"))
        } else {
            Ok(Some(decoded))
        }
    }

    fn decode_body(code: u8, reader: &mut Reader<'_>, cache: &mut TypeCache, depth: usize) -> Decoded<Self> {
        let mut inner = |reader: &mut Reader<'_>| {
            let depth = depth.checked_sub(1).ok_or(reader.fault("the type is nested too deeply"))?;
            Self::decode_within(reader, cache, depth)?.ok_or(reader.fault("a field has no type"))
        };
        match (code & !ARRAY, code & ARRAY != 0) {
            (ANY, false) => Ok(Self::Any),
            (ANY, true) => Ok(Self::List(Self::Any.into())),
            (STRUCTURE | UNION, false) => {
                let (id, count) = (reader.name()?, reader.size()?);
                let members = (0..count).map(|_| Ok((reader.name()?.to_owned(), inner(reader)?)));
                let fields = Fields::new(id, members.collect::<Decoded<_>>()?);
                Ok(if code == UNION { Self::Union(fields) } else { Self::Structure(fields) })
            }
            (kind @ (STRUCTURE | UNION), true) => match inner(reader)? {
                element if element.code() == kind => Ok(Self::List(element.into())),
                _ => Err(reader.fault("an array's element is of another kind")),
            },
            (element, is_array) => match SCALARS.iter().find(|(own, _)| *own == element) {
                Some(&(_, scalar)) => Ok(if is_array { Self::Array(scalar) } else { Self::Scalar(scalar) }),
                None => Err(reader.fault("the type is unknown, or has a bound or a fixed size")),
            },
        }
    }

    fn code(&self) -> u8 {
        match self {
            Self::Scalar(Scalar::Of(FieldType::Enum)) => Self::Scalar(Scalar::Of(FieldType::UShort)).code(),
            Self::Scalar(scalar) => SCALARS.iter().find(|(_, own)| own == scalar).map_or(NULL, |&(code, _)| code),
            Self::Array(scalar) => Self::Scalar(*scalar).code() | ARRAY,
            Self::Structure(_) => STRUCTURE,
            Self::Union(_) => UNION,
            Self::Any => ANY,
            Self::List(element) => element.code() | ARRAY,
        }
    }

    fn weight(&self) -> usize {
        self.fields().map_or(1, |fields| fields.weight)
    }

    fn depth(&self) -> usize {
        usize::from(matches!(self, Self::List(_))) + self.fields().map_or(0, |fields| fields.depth)
    }

    fn fields(&self) -> Option<&Fields> {
        match self {
            Self::Structure(fields) | Self::Union(fields) => Some(fields),
            Self::List(element) => element.fields(),
            _ => None,
        }
    }
}

impl Scalar {
    /// The type in which its elements are held.
    pub fn field_type(self) -> FieldType {
        if let Self::Of(field_type) = self { field_type } else { FieldType::UChar }
    }
}

impl Fields {
    /// Gathers fields under a type's name.
    pub fn new(id: &str, members: Vec<(String, Type)>) -> Arc<Self> {
        let (mut bits, mut weight, mut depth) = (1usize, 3 + id.len(), 1);
        for (name, member) in &members {
            bits = bits.saturating_add(member.bits());
            weight = weight.saturating_add(1 + name.len() + member.weight());
            depth = depth.max(1 + member.depth());
        }
        Arc::new(Self { id: id.to_owned(), members, bits, weight, depth })
    }

    /// The type's name, such as `epics:nt/NTScalar:1.0`.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The fields, in order.
    pub fn members(&self) -> &[(String, Type)] {
        &self.members
    }
}
