//! Numbers, sizes, strings and statuses, in either byte order.

use std::net::{Ipv4Addr, Ipv6Addr};

use rtioc_db::{FieldType, OwnedValues, Values};

use super::{Decoded, MAX_ITEMS, Malformed};

const NULL: u8 = 0xff;
const LONG_SIZE: u8 = 0xfe;
const STATUS_OK: u8 = 0xff;
const STATUS_ERROR: u8 = 2;

/// Which end of a number comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The least significant.
    Little,
    /// The most significant.
    Big,
}

impl Order {
    /// This machine's, in which an array is sent with a plain copy.
    pub const NATIVE: Self = if cfg!(target_endian = "big") { Self::Big } else { Self::Little };
}

/// Reads one message's payload.
#[derive(Clone, Debug)]
pub struct Reader<'a> {
    bytes: &'a [u8],
    offset: usize,
    order: Order,
    items_left: usize,
}

/// Appends to a buffer.
pub struct Writer<'a> {
    pub(crate) out: &'a mut Vec<u8>,
    order: Order,
}

macro_rules! integers {
    ($($name:ident)*) => {$(
        impl Reader<'_> {
            #[doc = concat!("Reads a `", stringify!($name), "`.")]
            #[inline]
            pub fn $name(&mut self) -> Decoded<$name> {
                let bytes = self.array()?;
                Ok(if self.order == Order::Big { $name::from_be_bytes(bytes) } else { $name::from_le_bytes(bytes) })
            }
        }

        impl Writer<'_> {
            #[doc = concat!("Writes a `", stringify!($name), "`.")]
            #[inline]
            pub fn $name(&mut self, number: $name) -> &mut Self {
                self.bytes(&if self.order == Order::Big { number.to_be_bytes() } else { number.to_le_bytes() })
            }
        }
    )*};
}
integers!(u8 u16 u32 u64);

impl<'a> Reader<'a> {
    /// Starts at the first of `bytes`.
    pub fn new(bytes: &'a [u8], order: Order) -> Self {
        Self { bytes, offset: 0, order, items_left: MAX_ITEMS }
    }

    /// The byte order.
    pub fn order(&self) -> Order {
        self.order
    }

    /// What has not been read.
    pub fn rest(&self) -> &'a [u8] {
        &self.bytes[self.offset..]
    }

    /// The next `count` bytes.
    #[inline]
    pub fn take(&mut self, count: usize) -> Decoded<&'a [u8]> {
        let taken = self.rest().get(..count).ok_or(self.fault("the message ends too soon"))?;
        self.offset += count;
        Ok(taken)
    }

    /// The next `N` bytes.
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Decoded<[u8; N]> {
        let mut array = [0; N];
        array.copy_from_slice(self.take(N)?);
        Ok(array)
    }

    /// A size, or `None` for the null size.
    pub fn optional_size(&mut self) -> Decoded<Option<usize>> {
        Ok(match self.u8()? {
            NULL => None,
            LONG_SIZE => Some(self.u32()? as usize),
            small => Some(small.into()),
        })
    }

    /// A size. Null counts as zero.
    pub fn size(&mut self) -> Decoded<usize> {
        self.optional_size().map(Option::unwrap_or_default)
    }

    /// A string's bytes, which need not be UTF-8.
    pub fn text(&mut self) -> Decoded<&'a [u8]> {
        let length = self.size()?;
        self.take(length)
    }

    /// A string that names something.
    pub fn name(&mut self) -> Decoded<&'a str> {
        str::from_utf8(self.text()?).map_err(|_| self.fault("a name is not UTF-8"))
    }

    /// A status: the peer's words if it is an error. A warning counts as success.
    pub fn status(&mut self) -> Decoded<Result<(), String>> {
        let kind = self.u8()?;
        if kind == STATUS_OK {
            return Ok(Ok(()));
        }
        let (words, _call_stack) = (self.text()?, self.text()?);
        Ok(if kind < STATUS_ERROR { Ok(()) } else { Err(words[..words.len().min(200)].escape_ascii().to_string()) })
    }

    /// An address in IPv6's form. `None` unless it is IPv4 or unspecified.
    pub fn address(&mut self) -> Decoded<Option<Ipv4Addr>> {
        let address = Ipv6Addr::from(self.array::<16>()?);
        Ok(if address.is_unspecified() { Some(Ipv4Addr::UNSPECIFIED) } else { address.to_ipv4_mapped() })
    }

    /// `count` numbers.
    pub(super) fn numbers(&mut self, field_type: FieldType, count: usize) -> Decoded<OwnedValues> {
        let bytes = self.take(count.saturating_mul(field_type.size()))?;
        let mut numbers = OwnedValues::new(field_type, count);
        if self.order == Order::NATIVE {
            numbers.resized(count).copy_from_bytes(bytes);
        } else {
            let mut swapped = bytes.to_vec();
            swap(&mut swapped, field_type);
            numbers.resized(count).copy_from_bytes(&swapped);
        }
        Ok(numbers)
    }

    /// Counts items against the message's limit: some take memory here and no bytes on the wire.
    pub(super) fn spend(&mut self, items: usize) -> Decoded<()> {
        self.items_left = self.items_left.checked_sub(items).ok_or(self.fault("the message has too many items"))?;
        Ok(())
    }

    /// An error at the present place.
    pub fn fault(&self, problem: &'static str) -> Malformed {
        Malformed { problem, offset: self.offset }
    }
}

impl<'a> Writer<'a> {
    /// Starts at the end of `out`.
    #[inline]
    pub fn new(out: &'a mut Vec<u8>, order: Order) -> Self {
        Self { out, order }
    }

    /// Writes bytes as they are.
    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.out.extend_from_slice(bytes);
        self
    }

    /// Writes a size.
    #[inline]
    pub fn size(&mut self, size: usize) -> &mut Self {
        if size < LONG_SIZE.into() { self.u8(size as u8) } else { self.u8(LONG_SIZE).u32(size as u32) }
    }

    /// Writes the null size, which is also the null type.
    pub fn null(&mut self) -> &mut Self {
        self.u8(NULL)
    }

    /// Writes a string.
    #[inline]
    pub fn text(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        self.size(text.as_ref().len()).bytes(text.as_ref())
    }

    /// Writes an array of strings.
    pub fn texts(&mut self, texts: impl ExactSizeIterator<Item = impl AsRef<[u8]>>) -> &mut Self {
        self.size(texts.len());
        texts.fold(self, Self::text)
    }

    /// Writes a status.
    #[inline]
    pub fn status(&mut self, status: Result<(), &str>) -> &mut Self {
        match status {
            Ok(()) => self.u8(STATUS_OK),
            Err(words) => self.u8(STATUS_ERROR).text(words).text(""),
        }
    }

    /// Writes an address in IPv6's form.
    pub fn address(&mut self, address: Ipv4Addr) -> &mut Self {
        self.bytes(&address.to_ipv6_mapped().octets())
    }

    /// Writes elements, without their count.
    #[inline]
    pub fn elements(&mut self, values: Values<'_>) -> &mut Self {
        if let Values::String(texts) = values {
            return texts.iter().fold(self, |writer, text| writer.text(text.as_bytes()));
        }
        let start = self.out.len();
        values.for_each_bytes(|bytes| {
            // With room for the fields that follow, which would otherwise double the buffer of a large array.
            self.out.reserve(bytes.len() + bytes.len() / 64);
            self.out.extend_from_slice(bytes);
        });
        if self.order != Order::NATIVE {
            swap(&mut self.out[start..], values.field_type());
        }
        self
    }
}

fn swap(bytes: &mut [u8], field_type: FieldType) {
    bytes.chunks_exact_mut(field_type.size()).for_each(<[u8]>::reverse);
}
