//! Records on registers, with the links of regDev. `docs/regdev.md` is the manual.

mod address;
mod analog;
mod arrays;
mod bits;
mod bound;
mod format;
mod integers;
mod offset;
mod port;
mod strings;
mod target;
mod updates;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::{Mutex, Once};
use std::task::Poll;

use rtioc_db::menus::scan;
use rtioc_db::records::{
    Aai, Aao, Ai, Ao, Bi, Bo, Calcout, EventRecord, Int64in, Int64out, Longin, Longout, Lsi, Lso, Mbbi, MbbiDirect,
    Mbbo, MbboDirect, Stringin, Stringout, Waveform,
};
use rtioc_db::{
    Builder, Cycle, Database, Declared, Device, Failed, InterruptSource, Priority, Record, RecordType, Transfer,
};
use rtioc_drivers::{Swap, Width, Window};
use rtioc_rt::poison::lock;
use rtioc_syntax::link::{self, LinkText};

use self::address::{Address, Names};
use self::bound::Bound;
use self::format::Format;
use self::port::{Part, Port, Wiring};
use self::target::{Block, Simulation, Target};
use self::updates::Updates;
use crate::access::{Extent, Fault};
use crate::card::Cards;

const NAMES: [&str; 2] = ["regDev", "regDevAsyn"];
const MAX_SIMULATED_BYTES: usize = 1 << 30;

/// The regDev support of one IOC. Not for real-time threads.
pub struct RegDev {
    cards: &'static Cards,
    targets: Mutex<BTreeMap<String, &'static Target>>,
    /// The words of links that turn out to be whole names of records.
    offset_records: Mutex<BTreeSet<String>>,
    updates: Updates,
    first_run: Once,
}

impl RegDev {
    /// Adds the DTYP choices, whose links name the devices of `cards`.
    pub fn register(builder: &mut Builder, cards: &'static Cards) -> &'static Self {
        let (targets, offset_records, updates) = Default::default();
        let regdev: &Self =
            Box::leak(Box::new(Self { cards, targets, offset_records, updates, first_run: Once::new() }));
        macro_rules! add {
            ($($record:ty),*) => { $(regdev.add::<$record>(builder);)* };
        }
        add!(Ai, Ao, Calcout, Bi, Bo, Mbbi, Mbbo, MbbiDirect, MbboDirect, Longin, Longout, Int64in, Int64out);
        add!(Stringin, Stringout, Lsi, Lso, Waveform, Aai, Aao, EventRecord);
        builder.add_device::<Bi>("regDev stat", |record: &'static Record, fields: &'static Bi, link: LinkText<'_>| {
            regdev.bind_connection(record, fields, &regdev.parse(link)?)
        });
        builder.add_device::<Bo>(
            "regDev updater",
            |record: &'static Record, fields: &'static Bo, link: LinkText<'_>| {
                Ok(regdev.updates.add_trigger(record, fields, regdev.target(regdev.parse(link)?.device)?))
            },
        );
        regdev
    }

    /// Has a device's swap apply all through each array, or through its block, as the mmap module's does.
    pub fn swap_runs(&self, device: &str, swap: Swap) -> Result<(), String> {
        self.target(device)?.run_swap.get_or_init(|| swap);
        Ok(())
    }

    /// Puts a device in block mode, before iocInit.
    pub fn use_blocks(&self, device: &str) -> Result<(), String> {
        let target = self.target(device)?;
        let block = Block::new(target.card, target.array_swap())?;
        target.block.set(block).map_err(|_| format!("`{device}` is in block mode already"))
    }

    /// Adds a device that is memory alone, and whose `I/O Intr` inputs process after every write.
    pub fn simulate(&self, name: &str, bytes: usize, swap: Swap) -> Result<(), String> {
        if !(1..=MAX_SIMULATED_BYTES).contains(&bytes) {
            return Err(format!("the size must be from 1 to {MAX_SIMULATED_BYTES} bytes"));
        }
        let simulation = Simulation::new(name, Window::anonymous(bytes).map_err(|cause| cause.to_string())?);
        let window = Window::through(simulation, bytes).swapped(swap);
        self.cards.add(name, || Ok(rtioc_drivers::Device::from_window(name, window)))?;
        self.target(name)?.simulation.get_or_init(|| simulation);
        Ok(())
    }

    /// Disconnects a simulated device, or connects it again.
    pub fn set_connected(&self, device: &str, is_connected: bool) -> Result<(), String> {
        let simulation = self.target(device)?.simulation.get().ok_or(format!("`{device}` is not simulated"))?;
        simulation.set_connected(is_connected);
        Ok(())
    }

    /// Finds out, ahead of iocInit, which offsets name a record without the quotes that would set it apart.
    pub fn note_offset_records(&self, builder: &Builder) {
        let is_record = |word: &str| {
            let is_record = builder.record(word.split_once('.').map_or(word, |(record, _)| record)).is_some();
            lock(&self.offset_records).extend(is_record.then(|| word.to_owned()));
            is_record
        };
        let names = Names { is_device: &|name| self.cards.find(name).is_ok(), is_record: &is_record };
        // Binding reports any fault.
        records_of(builder).for_each(|record| _ = address::parse(&record.address(), names));
    }

    /// Puts the vectors of the records loaded so far among [`Cards::vectors`], ahead of iocInit, which reports any fault.
    pub fn name_vectors(&self, builder: &Builder) {
        for record in records_of(builder) {
            if let Ok(address) = self.parse_text(&record.address())
                && let Ok(target) = self.target(address.device)
                && let Trigger::Vector(number) = trigger(record, target, &address, false)
            {
                target.card.vector(number);
            }
        }
    }

    /// Starts the thread that updates outputs, if any record needs it.
    pub fn start(&'static self, db: &'static Database) -> io::Result<()> {
        self.updates.start(db)
    }

    /// Hears that the database now runs.
    pub fn resume(&self) {
        self.first_run.call_once(|| {
            lock(&self.targets).values().filter_map(|target| target.simulation.get()).for_each(|it| it.catch_up());
        });
    }

    fn add<R: OnRegister>(&'static self, builder: &mut Builder) {
        let bind = move |record: &'static Record, fields: &'static R, link: LinkText<'_>| {
            Ok(Box::new(Bound::new(self, record, fields, self.parse(link)?)?) as Box<dyn Device>)
        };
        NAMES.into_iter().for_each(|name| builder.add_device::<R>(name, bind));
    }

    fn parse<'a>(&self, link: LinkText<'a>) -> Result<Address<'a>, String> {
        match link {
            LinkText::Hardware(link::Address::Inst(text)) => self.parse_text(text),
            _ => Err("a regDev link has the form `@device:offset KEY=value ...`".to_owned()),
        }
    }

    fn parse_text<'a>(&self, link: &'a str) -> Result<Address<'a>, String> {
        let is_record = |word: &str| lock(&self.offset_records).contains(word);
        address::parse(link, Names { is_device: &|name| self.cards.find(name).is_ok(), is_record: &is_record })
    }

    fn target(&self, name: &str) -> Result<&'static Target, String> {
        let card = self.cards.find(name)?;
        Ok(lock(&self.targets).entry(name.to_owned()).or_insert_with(|| Box::leak(Box::new(Target::new(card)))))
    }

    fn bind_connection(
        &self,
        record: &Record,
        fields: &'static Bi,
        address: &Address<'_>,
    ) -> Result<Box<dyn Device>, String> {
        let target = self.target(address.device)?;
        let source =
            address.vector.map_or(Ok(target.connection_changed), |number| target.card.vector(number).claim())?;
        if record.scan.get() == scan::INTERRUPT {
            self.updates.watch(target);
        }
        Ok(Box::new(Connection { target, fields, source }))
    }
}

/// What a record type does with a register.
trait OnRegister: RecordType + Declared {
    const HOLDS: Holds;
    const IS_OUTPUT: bool;
    const READS_BACK: bool = Self::IS_OUTPUT;

    fn default_format(&self) -> Format {
        Format::Signed(Width::U16)
    }

    /// Whether a link without `T` means `T=string`.
    fn is_text(&self) -> bool {
        Self::HOLDS == Holds::Text
    }

    /// Runs during iocInit, once the record has its default mask.
    fn set_up(&self, _wiring: &Wiring) -> Result<(), String> {
        Ok(())
    }

    /// The accesses that it makes.
    fn extent(&self, wiring: &Wiring) -> Result<Extent, String> {
        Ok(Extent::packed(wiring.format.width(), 1))
    }

    /// The bits that it reads or writes.
    #[inline]
    fn part(&self) -> Part {
        Part::WHOLE
    }

    /// Takes the register's value: at each processing of an input, and when an output reads back.
    fn read(&self, port: Port<'_>, cycle: &mut Cycle) -> Result<Transfer, Fault>;

    /// Reads an input or writes an output.
    #[inline]
    fn transfer(&self, port: Port<'_>, cycle: &mut Cycle) -> Result<Transfer, Fault> {
        self.read(port, cycle)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Holds {
    Nothing,
    Bit,
    Bits,
    Integer,
    Real,
    Text,
    Array,
}

/// The records loaded so far whose DTYP is regDev.
fn records_of(builder: &Builder) -> impl Iterator<Item = &'static Record> {
    builder.records().into_iter().filter(|record| {
        let support = builder.choices(record.kind().name).get(usize::from(record.dtyp.get()));
        support.is_some_and(|name| NAMES.contains(&name.as_str()))
    })
}

/// What processes a record when its SCAN is `I/O Intr`.
enum Trigger {
    None,
    Software(&'static InterruptSource),
    Vector(u32),
}

fn trigger(record: &Record, target: &Target, address: &Address<'_>, is_output: bool) -> Trigger {
    match (target.block.get(), target.simulation.get(), address.vector) {
        (Some(block), ..) if record.prio.get() != Priority::High => {
            Trigger::Software(if is_output { block.sent } else { block.received })
        }
        (_, Some(simulation), _) if !is_output => Trigger::Software(simulation.changed),
        (.., Some(number)) => Trigger::Vector(number),
        // Without `V` it is the device's own interrupt.
        _ if record.scan.get() == scan::INTERRUPT => Trigger::Vector(0),
        _ => Trigger::None,
    }
}

/// `regDev stat`.
struct Connection {
    target: &'static Target,
    fields: &'static Bi,
    source: &'static InterruptSource,
}

impl Device for Connection {
    fn transfer(&self, _: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        self.fields.raw.rval.set(self.target.is_connected().into());
        Poll::Ready(Ok(Transfer::Raw))
    }

    fn interrupt_source(&self) -> Option<&'static InterruptSource> {
        Some(self.source)
    }
}
