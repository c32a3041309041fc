//! One card in the crate, which may be pulled out and put back.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use rtioc_db::{InterruptSource, SafeWrite, Written};
use rtioc_drivers::vme::{Bus, Wiring};
use rtioc_drivers::{Fault, Swap, Width, Window};

use super::description::{Bank, Description, Write};
use crate::Cards;
use crate::safe_write::RegisterWrite;

/// Time for an ADC to convert each channel once, before its memory is believed.
const SETTLING: Duration = Duration::from_millis(10);

pub(super) struct Board {
    /// The registers, and then the memory if it has any.
    blocks: Vec<Window>,
    setup: Vec<Write>,
    probe: (Width, usize),
    pub source: Option<&'static InterruptSource>,
    /// False from a bus error until the card has been set up again: one that is back answers, but with nonsense.
    is_ready: AtomicBool,
}

/// Some bits for register `index` of a bank.
#[derive(Clone, Copy)]
pub(super) struct BankWrite {
    pub index: u32,
    pub mask: u64,
    pub bits: u64,
}

/// The writes of one safe value.
pub(super) struct BoardReplay {
    pub board: &'static Board,
    pub bank: Bank,
    pub writes: Vec<BankWrite>,
}

impl SafeWrite for BoardReplay {
    fn write(&self) -> Written {
        let write = |&BankWrite { index, mask, bits }: &BankWrite| {
            let apply = |window: &Window, offset| {
                Ok(RegisterWrite { offset, width: self.bank.width, mask, bits }.apply(window))
            };
            self.board.access(&self.bank, index, apply).unwrap_or(Written::Failed)
        };
        self.writes.iter().map(write).max().unwrap_or(Written::Done)
    }
}

impl Board {
    /// Sets the card up, if it is there.
    pub fn open(bus: &Bus, cards: &Cards, description: &Description, number: u32) -> Result<Self, String> {
        let regions = description.blocks.iter().flatten().map(|first| first.nth(number));
        let regions: Vec<_> = regions.collect::<Result<_, _>>().map_err(|cause| cause.to_string())?;
        let blocks: Result<_, _> = regions.iter().map(|&region| bus.window(region)).collect();
        let own =
            |&write: &Write| Write { value: write.value + u64::from(write.is_vector) * u64::from(number), ..write };
        let mut board = Self {
            blocks: blocks.map_err(|cause| cause.to_string())?,
            setup: description.setup.iter().map(own).collect(),
            probe: description.probe(),
            source: None,
            is_ready: AtomicBool::new(false),
        };
        if let Some(first) = description.interrupt {
            let rearm = description.rearm.map(|write| (write.offset, write.width, write.value));
            let wiring = Wiring { level: first.level(), vector: first.vector() + number as u8, rearm };
            let name = format!("vme-{}-{:x}", wiring.level, wiring.vector);
            let open = || bus.device(&name, regions[0], Swap::NONE, wiring).map_err(|cause| cause.to_string());
            cards.add(&name, open).map_err(|why| format!("its level and vector must be its own: {why}"))?;
            board.source = Some(cards.find(&name)?.vector(0).claim()?);
        }
        board.look_after();
        Ok(board)
    }

    pub fn state(&self) -> &'static str {
        if self.is_ready() { "present" } else { "absent" }
    }

    /// Reads register `index` of a bank.
    #[inline]
    pub fn read(&self, bank: &Bank, index: u32) -> Result<u64, Fault> {
        self.access(bank, index, |window, offset| window.read(offset, bank.width))
    }

    #[inline]
    pub fn modify(&self, bank: &Bank, BankWrite { index, mask, bits }: BankWrite) -> Result<(), Fault> {
        self.access(bank, index, |window, offset| window.modify(offset, bank.width, mask, bits))
    }

    /// Notices a card that has gone, and sets up one that has come. Not for real-time threads.
    pub fn look_after(&self) {
        if self.blocks[0].read(self.probe.1, self.probe.0).is_err() {
            self.lose();
        } else if !self.is_ready() && self.set_up().is_ok() {
            std::thread::sleep(SETTLING);
            self.is_ready.store(true, SeqCst);
        }
    }

    fn is_ready(&self) -> bool {
        self.is_ready.load(SeqCst)
    }

    fn set_up(&self) -> Result<(), Fault> {
        self.setup.iter().try_for_each(|write| self.blocks[0].write(write.offset, write.width, write.value))
    }

    #[inline]
    fn access<T>(
        &self,
        bank: &Bank,
        index: u32,
        cycle: impl FnOnce(&Window, usize) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        if !self.is_ready() {
            return Err(Fault::Gone);
        }
        let offset = bank.offset + index as usize * bank.width.bytes();
        cycle(&self.blocks[bank.block as usize], offset).inspect_err(|_| self.lose())
    }

    /// A card that has gone sends no interrupt, so its records are scanned once to show it.
    fn lose(&self) {
        if self.is_ready.swap(false, SeqCst) {
            self.source.inspect(|source| source.request());
        }
    }
}
