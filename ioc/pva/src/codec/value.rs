//! Values of any type, whole or in part.

use std::sync::Arc;

use rtioc_db::{Element, FieldType, OwnedValues, ShortText, Values, convert};

use super::{BitSet, Decoded, MAX_DEPTH, Reader, Scalar, Type, TypeCache};

/// A value. Its [`Type`] is kept apart, and says whether it is one element or an array.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Value {
    /// A field that was not sent, an empty union or a null element.
    #[default]
    Absent,
    /// Numbers, or truth values as bytes.
    Numbers(Arc<OwnedValues>),
    /// Strings.
    Texts(Vec<Vec<u8>>),
    /// A structure's fields, or a list's elements.
    Parts(Vec<Value>),
    /// What a union or an `Any` holds.
    Variant(Box<(Type, Value)>),
}

impl Value {
    /// Reads a type and then a value of it. The null type gives an empty structure.
    pub fn decode_typed(reader: &mut Reader<'_>, cache: &mut TypeCache) -> Decoded<(Type, Self)> {
        let own = Type::decode(reader, cache)?.unwrap_or_else(|| Type::structure::<&str>("", []));
        Self::decode(&own, reader, cache).map(|value| (own, value))
    }

    /// Reads a whole value.
    pub fn decode(of: &Type, reader: &mut Reader<'_>, cache: &mut TypeCache) -> Decoded<Self> {
        Self::decode_within(of, reader, cache, 2 * MAX_DEPTH)
    }

    /// Reads a set of fields and then those fields, which replace their old values. Returns the set.
    pub fn merge(&mut self, of: &Type, reader: &mut Reader<'_>, cache: &mut TypeCache) -> Decoded<BitSet> {
        let changed = BitSet::decode(reader)?;
        self.merge_from(0, of, &changed, reader, cache).map(|()| changed)
    }

    /// The field at a dotted path, if it was sent; for a union, what it holds.
    pub fn at<'a>(&'a self, of: &'a Type, path: &str) -> Option<(&'a Type, &'a Self)> {
        let mut found = path.split_terminator('.').try_fold((of, self), |(outer, value), name| {
            let (index, Self::Parts(parts)) = (outer.index_of(name)?, value) else { return None };
            Some((&outer.members()[index].1, parts.get(index)?))
        })?;
        while let Self::Variant(held) = found.1 {
            found = (&held.0, &held.1);
        }
        (!matches!(found.1, Self::Absent)).then_some(found)
    }

    /// Its first string.
    pub fn text(&self) -> Option<&[u8]> {
        if let Self::Texts(texts) = self { texts.first().map(Vec::as_slice) } else { None }
    }

    /// Its first element as a number. A string is parsed.
    pub fn number<T: Element>(&self) -> Option<T> {
        let (mut number, text) = ([T::default()], [ShortText::new(self.text().unwrap_or_default())]);
        let first = match self {
            Self::Numbers(numbers) => numbers.as_values().window(0, 1),
            Self::Texts(_) => Values::String(&text),
            _ => return None,
        };
        (!first.is_empty() && convert(first, T::values_mut(&mut number), 0).is_ok()).then_some(number[0])
    }

    /// Its elements as the database takes them, with each string cut to 39 bytes.
    pub fn elements(&self) -> Option<Arc<OwnedValues>> {
        match self {
            Self::Numbers(numbers) => Some(numbers.clone()),
            Self::Texts(all) => Some(OwnedValues::String(all.iter().map(|text| ShortText::new(text)).collect()).into()),
            _ => None,
        }
    }

    fn decode_within(of: &Type, reader: &mut Reader<'_>, cache: &mut TypeCache, depth: usize) -> Decoded<Self> {
        reader.spend(1)?;
        let depth = depth.checked_sub(1).ok_or(reader.fault("the value is nested too deeply"))?;
        let held = match of {
            Type::Scalar(scalar) => return Self::decode_elements(*scalar, 1, reader),
            Type::Array(scalar) => return Self::decode_elements(*scalar, reader.size()?, reader),
            Type::Structure(fields) => {
                let parts = fields.members().iter().map(|(_, of)| Self::decode_within(of, reader, cache, depth));
                return parts.collect::<Decoded<_>>().map(Self::Parts);
            }
            Type::List(element) => {
                let count = reader.size()?;
                reader.spend(count)?;
                let parts = (0..count).map(|_| match reader.u8()? {
                    0 => Ok(Self::Absent),
                    _ => Self::decode_within(element, reader, cache, depth),
                });
                return parts.collect::<Decoded<_>>().map(Self::Parts);
            }
            Type::Union(fields) => match reader.optional_size()?.map(|index| fields.members().get(index)) {
                Some(None) => return Err(reader.fault("a union has no such field")),
                chosen => chosen.flatten().map(|(_, of)| of.clone()),
            },
            Type::Any => Type::decode(reader, cache)?,
        };
        let Some(held) = held else { return Ok(Self::Absent) };
        Self::decode_within(&held, reader, cache, depth).map(|value| Self::Variant((held, value).into()))
    }

    fn decode_elements(scalar: Scalar, count: usize, reader: &mut Reader<'_>) -> Decoded<Self> {
        if scalar.field_type() != FieldType::String {
            return Ok(Self::Numbers(reader.numbers(scalar.field_type(), count)?.into()));
        }
        reader.spend(count)?;
        (0..count).map(|_| reader.text().map(<[u8]>::to_vec)).collect::<Decoded<_>>().map(Self::Texts)
    }

    fn merge_from(
        &mut self,
        bit: usize,
        of: &Type,
        changed: &BitSet,
        reader: &mut Reader<'_>,
        cache: &mut TypeCache,
    ) -> Decoded<()> {
        if changed.contains(bit) {
            *self = Self::decode(of, reader, cache)?;
        } else if changed.meets(bit..bit + of.bits()) {
            let mut parts = if let Self::Parts(parts) = std::mem::take(self) { parts } else { Vec::new() };
            parts.resize(of.members().len(), Self::Absent);
            let mut bit = bit + 1;
            for (part, (_, member)) in parts.iter_mut().zip(of.members()) {
                part.merge_from(bit, member, changed, reader, cache)?;
                bit += member.bits();
            }
            *self = Self::Parts(parts);
        }
        Ok(())
    }
}
