//! A record and its link, joined.

use std::sync::{Arc, OnceLock};
use std::task::Poll;

use rtioc_db::{Channel, Cycle, Device, Failed, InterruptSource, Priority, Record, SafeWrite, Status, Transfer};

use super::address::{Address, Update};
use super::format::Format;
use super::offset::Offset;
use super::port::{Port, Wiring};
use super::target::{Block, BlockReplay, Target};
use super::updates::Output;
use super::{Holds, OnRegister, RegDev, Trigger};
use crate::access::{Extent, Fault};
use crate::safe_write::{self, Replay};

const MOVING_IN_BLOCK: &str =
    "its offset comes from a record, so the value would stay in the block's copy: give it PRIO HIGH";

pub struct Bound<R: 'static> {
    joint: Arc<Joint<R>>,
    /// The name of the record that gives the offset.
    offset: Offset<String>,
    update: Option<Update>,
    source: Option<&'static InterruptSource>,
    regdev: &'static RegDev,
}

/// What the record shares with the thread that updates it.
struct Joint<R: 'static> {
    fields: &'static R,
    wiring: Wiring,
    target: &'static Target,
    fixed: Option<usize>,
    readback: Option<usize>,
    computed: OnceLock<(Offset<Channel>, Extent)>,
}

impl<R: OnRegister> Bound<R> {
    pub fn new(
        regdev: &'static RegDev,
        record: &Record,
        fields: &'static R,
        mut address: Address<'_>,
    ) -> Result<Self, String> {
        address.is_text |= address.format.is_none() && fields.is_text();
        let format = address.format.unwrap_or(if address.is_text { Format::BYTE } else { fields.default_format() });
        check_options::<R>(&address, format)?;
        let target = regdev.target(address.device)?;
        let wiring = Wiring::new(target, &address, format)?;
        let Address { offset, readback, update, .. } = address;
        let joint = Joint { fields, wiring, target, fixed: offset.fixed(), readback, computed: OnceLock::new() };
        Ok(Self {
            joint: Arc::new(joint),
            offset: Offset {
                constant: offset.constant,
                term: offset.term.map(|(name, factor)| (name.to_owned(), factor)),
            },
            update,
            source: match super::trigger(record, target, &address, R::IS_OUTPUT) {
                Trigger::None => None,
                Trigger::Software(source) => Some(source),
                Trigger::Vector(number) => Some(target.card.vector(number).claim()?),
            },
            regdev,
        })
    }

    fn find_offset_record(&self, cycle: &Cycle) -> Result<Offset<Channel>, String> {
        let find = |(name, factor): &(String, i128)| match cycle.db().channel(name) {
            None => Err(format!("`{name}` is no number, and no record of this IOC")),
            Some(channel) if !channel.has_value_in_events() => Err(format!("`{name}` does not hold one number")),
            Some(channel) => {
                channel.prepare_for_reading();
                Ok((channel, *factor))
            }
        };
        Ok(Offset { constant: self.offset.constant, term: self.offset.term.as_ref().map(find).transpose()? })
    }
}

impl<R: OnRegister> Device for Bound<R> {
    fn init(&self, cycle: &mut Cycle) -> Result<Option<Transfer>, String> {
        let Joint { fields, wiring, target, fixed, readback, computed } = &*self.joint;
        fields.set_up(wiring)?;
        if !wiring.covers(fields.part()) {
            return Err("the record's mask and the link have no bit of the register in common".to_owned());
        }
        let extent = fields.extent(wiring)?;
        fixed.iter().chain(readback).try_for_each(|&offset| target.card.check_all(offset, extent))?;
        if fixed.is_none() {
            let offset = self.find_offset_record(cycle)?;
            computed.get_or_init(|| (offset, extent));
        }
        if R::IS_OUTPUT {
            wiring.declare_output(fields.part());
        }
        if let Some(when) = self.update {
            let joint = Arc::clone(&self.joint);
            let read_back = Box::new(move |cycle: &mut Cycle| {
                joint.read_back(cycle).map_err(|fault| fault.raise(Status::Read, cycle))
            });
            self.regdev.updates.add_output(Output { record: cycle.record(), target, when, read_back });
        }
        let reads_first = readback.is_some() && !target.card.is_stand_in();
        reads_first.then(|| self.joint.read_back(cycle).map_err(Fault::at_start)).transpose()
    }

    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        let joint = &*self.joint;
        let outcome = match (joint.fixed, joint.target.block.get()) {
            (Some(offset), None) => joint.fields.transfer(joint.wiring.at(offset), cycle),
            (_, block) => joint.transfer_indirectly(block, cycle),
        };
        Poll::Ready(
            outcome.map_err(|fault| fault.raise(if R::IS_OUTPUT { Status::Write } else { Status::Read }, cycle)),
        )
    }

    fn prepare_safe_write(&self, cycle: &mut Cycle) -> Result<Option<Box<dyn SafeWrite>>, String> {
        let Joint { fields, wiring, target, fixed, .. } = &*self.joint;
        target.card.add_safe_output();
        let Some(offset) = *fixed else {
            let stays_in_copy = target.block.get().is_some() && cycle.record().prio.get() != Priority::High;
            return if stays_in_copy { Err(MOVING_IN_BLOCK.to_owned()) } else { Ok(None) };
        };
        let mut writes_within = |range| {
            let writes = safe_write::record(|window| {
                let mut wiring = wiring.onto(window);
                wiring.range = range;
                fields.transfer(wiring.at(offset), cycle).map(drop)
            });
            writes.map_err(|_| "the value is no number for the register".to_owned())
        };
        let writes = writes_within(wiring.range)?;
        if writes != writes_within((i128::MIN, i128::MAX))? {
            return Err(format!("the value is beyond the register's {} to {}", wiring.range.0, wiring.range.1));
        }
        let replay = Replay { window: target.window().clone(), writes };
        Ok(Some(match target.block.get() {
            Some(block) => Box::new(BlockReplay { block, in_copy: replay }),
            None => Box::new(replay),
        }))
    }

    fn interrupt_source(&self) -> Option<&'static InterruptSource> {
        self.source
    }

    fn raw_range(&self) -> Option<(f64, f64)> {
        let (low, high) = self.joint.wiring.range;
        (!self.joint.wiring.format.is_real()).then_some((low as f64, high as f64))
    }
}

impl<R: OnRegister> Joint<R> {
    fn port(&self) -> Result<Port<'_>, Fault> {
        match (self.fixed, self.computed.get()) {
            (Some(offset), _) => Ok(self.wiring.at(offset)),
            (None, Some((offset, extent))) => self.wiring.follow(offset, *extent),
            (None, None) => Err(Fault::NoOffset),
        }
    }

    fn read_back(&self, cycle: &mut Cycle) -> Result<Transfer, Fault> {
        let port = self.readback.map_or_else(|| self.port(), |offset| Ok(self.wiring.at(offset)))?;
        self.target.block.get().map_or(Ok(()), Block::check)?;
        self.fields.read(port, cycle)
    }

    #[inline(never)]
    fn transfer_indirectly(&self, block: Option<&Block>, cycle: &mut Cycle) -> Result<Transfer, Fault> {
        let port = self.port()?;
        let Some(block) = block else { return self.fields.transfer(port, cycle) };
        let (moves_block, width) = (cycle.record().prio.get() == Priority::High, self.wiring.format.width());
        if !R::IS_OUTPUT {
            if moves_block { block.receive(width) } else { block.check() }?;
        }
        let transfer = self.fields.transfer(port, cycle)?;
        if R::IS_OUTPUT && moves_block {
            block.send(width)?;
        }
        Ok(transfer)
    }
}

fn check_options<R: OnRegister>(address: &Address<'_>, format: Format) -> Result<(), String> {
    let (kind, is_bits) = (R::NAME, matches!(R::HOLDS, Holds::Bit | Holds::Bits));
    let reads_back = address.readback.is_some() || address.update.is_some();
    Err(match (R::HOLDS, format) {
        (Holds::Text, _) if !address.is_text => format!("a {kind} takes only `T=string`"),
        (Holds::Bit | Holds::Bits | Holds::Integer | Holds::Real, _) if address.is_text => {
            format!("a {kind} takes no string")
        }
        (Holds::Bit | Holds::Bits | Holds::Integer, Format::Float | Format::Double) => {
            format!("a {kind} takes only whole numbers")
        }
        (_, Format::Bcd(_)) if is_bits => format!("a {kind} takes bits, not BCD"),
        _ if address.bit.is_some() && R::HOLDS != Holds::Bit => format!("`B` is for bi and bo, not {kind}"),
        _ if reads_back && !R::IS_OUTPUT => format!("a readback is for an output, not a {kind}"),
        _ if reads_back && !R::READS_BACK => format!("a {kind} computes its value, and takes no readback"),
        _ if (address.packing.is_some() || address.feed.is_some()) && R::HOLDS != Holds::Array => {
            format!("`P` and `F` are for arrays, not a {kind}")
        }
        _ if address.low.or(address.high).is_some() && (is_bits || format.is_real()) => {
            "`L` and `H` are for a register that holds a whole number".to_owned()
        }
        _ if address.high.is_some() && address.is_text => "a string has no `H`".to_owned(),
        _ => return Ok(()),
    })
}
