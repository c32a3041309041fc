//! An Explore link, `@selector key=value ...`, and the register that it names.

use rtioc_db::{Address, Field, LinkText, Stored, Transfer};
use rtioc_drivers::{Device, Swap, Width, Window};
use rtioc_syntax::number::{self, Radix};
use rtioc_syntax::suggest;

use crate::access::{Extent, Fault};
use crate::card::{Card, Cards};
use crate::interrupts;
use crate::safe_write::{self, Replay};

const KEYS: [&str; 6] = ["bar", "offset", "mask", "shift", "step", "initread"];
const TEST_DEVICE: &str = "explore-test";
const TEST_BYTES: usize = 4096;

/// Some bits of a register, or of each in a row of them. Once it is open, nothing here allocates.
pub struct Word {
    pub card: &'static Card,
    /// The link's `initread`.
    pub reads_first: Option<bool>,
    window: Window,
    offset: usize,
    extent: Extent,
    mask: u64,
    shift: u32,
}

pub fn instrument(link: LinkText<'_>) -> Result<&str, String> {
    match link {
        LinkText::Hardware(Address::Inst(text)) => Ok(text.trim()),
        _ => Err("an Explore link has the form `@selector key=value ...`".to_owned()),
    }
}

impl Word {
    pub fn open(cards: &Cards, link: LinkText<'_>, width: Width, swap: Swap, accesses: usize) -> Result<Self, String> {
        let mut words = instrument(link)?.split_whitespace();
        let selector = words.next().ok_or("the link names no card")?;
        let [bar, offset, mask, shift, step, initread] = options(words)?;
        let card = match selector {
            "test" => test_device(cards)?,
            _ => cards.pci(selector, bar.unwrap_or(0).try_into().unwrap_or(u8::MAX))?,
        };
        let stride = step.map_or(width.bytes() as isize, |step| step.cast_signed() as isize);
        let (offset, extent) = (offset.unwrap_or(0) as usize, Extent { width, accesses, stride });
        card.check_all(offset, extent)?;
        let mask = mask.filter(|&mask| mask != 0).map_or(u64::MAX, u64::from) & width.mask();
        let shift = shift.unwrap_or(0);
        if mask.checked_shr(shift).unwrap_or(0) == 0 {
            return Err(format!("`mask` and `shift` leave none of the register's {} bits", 8 * width.bytes()));
        }
        let (window, reads_first) = (card.device.window().swapped(swap), initread.map(|choice| choice != 0));
        Ok(Self { card, reads_first, window, offset, extent, mask, shift })
    }

    pub fn declare_output(&self) {
        if self.mask != self.extent.width.mask() {
            self.card.add_partial_writer();
        }
    }

    /// Records what `output` writes, without touching the card.
    pub fn record(&self, output: impl Fn(&Self) -> Result<(), Fault>) -> Result<Replay, Fault> {
        let writes = safe_write::record(|window| output(&Self { window, ..*self }))?;
        Ok(Replay { window: self.window.clone(), writes })
    }

    /// Whether `count` fits in its bits, with or without a sign.
    pub fn holds(&self, count: i32) -> bool {
        let span = 2i64 << (self.mask >> self.shift).ilog2();
        (-span / 2..span).contains(&count.into())
    }

    pub fn read(&self) -> Result<u32, Fault> {
        self.read_at(self.offset)
    }

    /// Gives `field` the bits, whatever its sign, and reports it as `transfer`.
    pub fn read_into<T: Stored + FromBits>(&self, field: &Field<T>, transfer: Transfer) -> Result<Transfer, Fault> {
        field.set(T::from_bits(self.read()?));
        Ok(transfer)
    }

    pub fn read_each(&self) -> impl Iterator<Item = Result<u32, Fault>> {
        self.extent.offsets(self.offset).map(|offset| self.read_at(offset))
    }

    pub fn write(&self, bits: u32) -> Result<(), Fault> {
        self.write_each([bits].into_iter())
    }

    pub fn write_each(&self, all: impl Iterator<Item = u32>) -> Result<(), Fault> {
        let written = self.extent.offsets(self.offset).zip(all).try_for_each(|(offset, bits)| {
            self.card.write(&self.window, offset, self.extent.width, self.mask, u64::from(bits) << self.shift)
        });
        interrupts::note_output();
        written
    }

    fn read_at(&self, offset: usize) -> Result<u32, Fault> {
        Ok(((self.window.read(offset, self.extent.width)? & self.mask) >> self.shift) as u32)
    }
}

/// A field of 32 bits.
pub trait FromBits {
    fn from_bits(bits: u32) -> Self;
}

impl FromBits for u32 {
    fn from_bits(bits: u32) -> Self {
        bits
    }
}

impl FromBits for i32 {
    fn from_bits(bits: u32) -> Self {
        bits.cast_signed()
    }
}

/// The values of [`KEYS`], in their order.
fn options<'a>(words: impl Iterator<Item = &'a str>) -> Result<[Option<u32>; KEYS.len()], String> {
    let mut values = [None; KEYS.len()];
    for word in words {
        let (key, value) = word.split_once('=').ok_or_else(|| format!("`{word}` is not of the form key=value"))?;
        let Some(index) = KEYS.iter().position(|&known| known == key) else {
            let hint = suggest::did_you_mean(key, KEYS).map(|hint| format!("; {hint}")).unwrap_or_default();
            return Err(format!("Explore has no option `{key}`{hint}"));
        };
        let range = if key == "step" { i64::from(i32::MIN) } else { 0 }..=u32::MAX.into();
        let number = number::parse_i64(value.as_bytes(), Radix::Auto).ok().filter(|number| range.contains(number));
        values[index] = Some(number.ok_or_else(|| format!("`{word}` needs a whole number of 32 bits"))? as u32);
    }
    Ok(values)
}

fn test_device(cards: &Cards) -> Result<&'static Card, String> {
    cards.find(TEST_DEVICE).or_else(|_| {
        let window = Window::anonymous(TEST_BYTES).map_err(|cause| cause.to_string())?;
        cards.add(TEST_DEVICE, || Ok(Device::from_window(TEST_DEVICE, window)))?;
        cards.find(TEST_DEVICE)
    })
}
