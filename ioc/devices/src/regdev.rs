//! Records on registers, with the links of regDev. `docs/devices.md` is the manual.

mod address;
mod analog;
mod bits;
mod format;
mod integers;
mod port;

use std::task::Poll;

use rtioc_db::menus::scan;
use rtioc_db::records::{
    Ai, Ao, Bi, Bo, Calcout, Int64in, Int64out, Longin, Longout, Mbbi, MbbiDirect, Mbbo, MbboDirect,
};
use rtioc_db::{
    Builder, Cycle, Declared, Device, Failed, InterruptSource, Record, RecordType, Status, Transfer, literal,
};
use rtioc_syntax::link::{self, LinkText};

use self::address::Address;
use self::format::Format;
use self::port::{Fault, Port};
use crate::card::{Card, Cards};

const NAMES: [&str; 2] = ["regDev", "regDevAsyn"];

/// Adds the DTYP choices, whose links name the devices of `cards`.
pub fn register(builder: &mut Builder, cards: &'static Cards) {
    add::<Ai>(builder, cards);
    add::<Ao>(builder, cards);
    add::<Calcout>(builder, cards);
    add::<Bi>(builder, cards);
    add::<Bo>(builder, cards);
    add::<Mbbi>(builder, cards);
    add::<Mbbo>(builder, cards);
    add::<MbbiDirect>(builder, cards);
    add::<MbboDirect>(builder, cards);
    add::<Longin>(builder, cards);
    add::<Longout>(builder, cards);
    add::<Int64in>(builder, cards);
    add::<Int64out>(builder, cards);
    builder.add_device::<Bi>("regDev stat", move |record: &'static Record, fields: &'static Bi, link: LinkText<'_>| {
        let address = parse(link)?;
        let card = cards.find(address.device)?;
        let source = interrupt_source(record, card, &address)?;
        Ok(Box::new(Connection { card, fields, source }) as Box<dyn Device>)
    });
}

/// Puts the vectors of the records loaded so far among [`Cards::vectors`], ahead of iocInit, which reports any fault.
pub fn name_vectors(builder: &Builder, cards: &Cards) {
    for record in builder.records() {
        let support = builder.choices(record.kind().name).get(usize::from(record.dtyp.get()));
        if support.is_some_and(|name| name.starts_with(NAMES[0]))
            && let Ok(Address { device, vector: Some(number), .. }) = address::parse(&record.address())
            && let Ok(card) = cards.find(device)
        {
            card.vector(number);
        }
    }
}

/// What a record type does with a register.
trait OnRegister: RecordType + Declared {
    const HOLDS: Holds;
    const IS_OUTPUT: bool;
    const DEFAULT_FORMAT: Format = Format::Signed(rtioc_drivers::Width::U16);

    /// Runs during iocInit, once the record has its default mask. `bit` is the link's `B`.
    fn set_up(&self, _port: &Port, _bit: Option<u32>) -> Result<(), String> {
        Ok(())
    }

    /// The bits that it reads or writes.
    #[inline]
    fn part(&self) -> port::Part {
        port::Part::WHOLE
    }

    /// Takes the register's value: at each processing of an input, and as an output's first value.
    fn read(&self, port: &Port, cycle: &mut Cycle) -> Result<Transfer, Fault>;

    /// Reads an input or writes an output.
    #[inline]
    fn transfer(&self, port: &Port, cycle: &mut Cycle) -> Result<Transfer, Fault> {
        self.read(port, cycle)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Holds {
    Bit,
    Bits,
    Integer,
    Real,
}

fn add<R: OnRegister>(builder: &mut Builder, cards: &'static Cards) {
    let bind = move |record: &'static Record, fields: &'static R, link: LinkText<'_>| {
        let address = parse(link)?;
        let format = address.format.unwrap_or(R::DEFAULT_FORMAT);
        check_options::<R>(&address, format)?;
        let card = cards.find(address.device)?;
        let (port, source) = (Port::open(card, &address, format)?, interrupt_source(record, card, &address)?);
        Ok(Box::new(Bound { fields, port, bit: address.bit, source }) as Box<dyn Device>)
    };
    NAMES.into_iter().for_each(|name| builder.add_device::<R>(name, bind));
}

fn parse(link: LinkText<'_>) -> Result<Address<'_>, String> {
    match link {
        LinkText::Hardware(link::Address::Inst(text)) => address::parse(text),
        _ => Err("a regDev link has the form `@device:offset KEY=value ...`".to_owned()),
    }
}

fn check_options<R: OnRegister>(address: &Address<'_>, format: Format) -> Result<(), String> {
    let (kind, is_bits) = (R::NAME, matches!(R::HOLDS, Holds::Bit | Holds::Bits));
    Err(match format {
        Format::Float | Format::Double if R::HOLDS != Holds::Real => format!("a {kind} takes only whole numbers"),
        Format::Bcd(_) if is_bits => format!("a {kind} takes bits, not BCD"),
        _ if address.bit.is_some() && R::HOLDS != Holds::Bit => format!("`B` is for bi and bo, not {kind}"),
        _ if address.readback.is_some() && !R::IS_OUTPUT => format!("a readback is for an output, not a {kind}"),
        _ if address.low.or(address.high).is_some() && (is_bits || format.is_real()) => {
            "`L` and `H` are for a register that holds a whole number".to_owned()
        }
        _ => return Ok(()),
    })
}

fn interrupt_source(
    record: &Record,
    card: &'static Card,
    address: &Address<'_>,
) -> Result<Option<&'static InterruptSource>, String> {
    if address.vector.is_none() && record.scan.get() == scan::INTERRUPT {
        return Err("SCAN is I/O Intr, but the link names no vector: add one, as `V=0`".to_owned());
    }
    address.vector.map(|number| card.vector(number).claim()).transpose()
}

struct Bound<R: 'static> {
    fields: &'static R,
    port: Port,
    bit: Option<u32>,
    source: Option<&'static InterruptSource>,
}

impl<R: OnRegister> Device for Bound<R> {
    fn init(&self, cycle: &mut Cycle) -> Result<Option<Transfer>, String> {
        self.fields.set_up(&self.port, self.bit)?;
        if !self.port.covers(self.fields.part()) {
            return Err("the record's mask and the link have no bit of the register in common".to_owned());
        }
        if R::IS_OUTPUT {
            self.port.declare_output(self.fields.part());
        }
        match self.port.has_readback().then(|| self.fields.read(&self.port, cycle)).transpose() {
            Ok(first) => Ok(first),
            Err(Fault::Disconnected) => Err("the readback cannot be read, because the device has gone".to_owned()),
            Err(Fault::NoNumber) => Err("the readback holds no number that the record can take".to_owned()),
        }
    }

    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        Poll::Ready(self.fields.transfer(&self.port, cycle).map_err(|fault| {
            let message = match fault {
                Fault::Disconnected => literal!("The device has gone"),
                Fault::NoNumber => literal!("Not a number that fits"),
            };
            cycle.fail(if R::IS_OUTPUT { Status::Write } else { Status::Read }, Some(message))
        }))
    }

    fn interrupt_source(&self) -> Option<&'static InterruptSource> {
        self.source
    }

    fn raw_range(&self) -> Option<(f64, f64)> {
        let (low, high) = self.port.range;
        (!self.port.format.is_real()).then_some((low as f64, high as f64))
    }
}

/// `regDev stat`.
struct Connection {
    card: &'static Card,
    fields: &'static Bi,
    source: Option<&'static InterruptSource>,
}

impl Device for Connection {
    fn transfer(&self, _: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        self.fields.raw.rval.set(self.card.device.is_connected().into());
        Poll::Ready(Ok(Transfer::Raw))
    }

    fn interrupt_source(&self) -> Option<&'static InterruptSource> {
        self.source
    }
}
