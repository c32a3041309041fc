//! A record's input or output: through its device, through its own link, or simulated.

use std::task::Poll;

use super::Cycle;
use crate::device::{Failed, Route, Transfer};
use crate::kind::{Direction, InitError, Shape};
use crate::link::Link;
use crate::menus::{InvalidAction, SimulationMode, Status};
use crate::records::Simulation;

/// The link through which a record moves its value itself.
#[derive(Clone, Copy)]
pub struct Path<'a> {
    /// INP or OUT; or SIOL.
    pub link: &'a Link,
    /// Whether it carries RVAL.
    pub is_raw: bool,
    /// Whether it is SIOL.
    pub is_simulated: bool,
}

impl Path<'_> {
    /// Keeps a failed write through it from the PP link that processes the record, as some of Base's types do.
    /// The record's own alarm stands.
    #[inline]
    pub(crate) fn conceal(self, written: Result<(), Failed>) -> Result<Transfer, Failed> {
        if self.is_simulated { written.map(|()| self.transfer()) } else { Ok(self.transfer()) }
    }

    /// The field that it carries.
    #[inline]
    pub fn transfer(self) -> Transfer {
        if self.is_raw { Transfer::Raw } else { Transfer::Value }
    }
}

/// The SSCN that changes nothing.
const NO_SCAN: u16 = u16::MAX;

impl Cycle {
    /// Moves the record's value in or out. Unless a device does that, `through_link` is called to do it.
    #[inline]
    pub fn exchange(
        &mut self,
        link: &Link,
        simulation: Option<&Simulation>,
        through_link: impl FnOnce(&mut Self, Path<'_>) -> Result<Transfer, Failed>,
    ) -> Poll<Result<Transfer, Failed>> {
        self.exchange_if(|| true, link, simulation, through_link)
    }

    /// Likewise, but a transfer that is not simulated begins only if `is_wanted`.
    #[inline]
    pub fn exchange_if(
        &mut self,
        is_wanted: impl FnOnce() -> bool,
        link: &Link,
        simulation: Option<&Simulation>,
        through_link: impl FnOnce(&mut Self, Path<'_>) -> Result<Transfer, Failed>,
    ) -> Poll<Result<Transfer, Failed>> {
        let stage = self.record.stage();
        if let Some(stage) = stage {
            stage.admit_transfer(self)?;
        }
        let outcome = self.transfer(is_wanted, link, simulation, through_link);
        if let Some(stage) = stage {
            stage.note_transfer(outcome.is_pending());
        }
        if let Poll::Ready(Err(_)) = outcome {
            self.record.has_failed.set(true);
        }
        outcome
    }

    #[inline]
    fn transfer(
        &mut self,
        is_wanted: impl FnOnce() -> bool,
        link: &Link,
        simulation: Option<&Simulation>,
        through_link: impl FnOnce(&mut Self, Path<'_>) -> Result<Transfer, Failed>,
    ) -> Poll<Result<Transfer, Failed>> {
        let path = match simulation.map(|simulation| self.simulated_path(simulation)) {
            Some(Poll::Pending) => return Poll::Pending,
            Some(Poll::Ready(Err(failed))) => return Poll::Ready(Err(failed)),
            Some(Poll::Ready(Ok(Some(path)))) => path,
            _ if !self.is_resumed && !is_wanted() => return Poll::Ready(Ok(Transfer::Value)),
            _ => match (self.record.device.get(), self.record.route.get()) {
                (Some(device), _) => return device.transfer(self),
                (None, Route::AsyncSoft) if let Some(early) = self.begin_async(link) => return early,
                (None, route) => Path { link, is_raw: route == Route::RawSoft, is_simulated: false },
            },
        };
        let wanted_completion = self.wants_completion;
        let result = through_link(self, path);
        if wanted_completion && !std::mem::take(&mut self.wants_completion) {
            return Poll::Pending;
        }
        if self.wants_device_time() && (result.is_ok() || path.is_simulated) {
            self.stamp_as_device(path);
        }
        Poll::Ready(result)
    }

    /// Lets the record's device set itself up, during iocInit. Without a device, gives the soft path instead.
    pub fn init_device<'a>(&mut self, link: &'a Link) -> Result<Started<'a>, InitError> {
        let Some(device) = self.record.device() else {
            let is_raw = self.record.route.get() == Route::RawSoft;
            return Ok(Started::Soft(Path { link, is_raw, is_simulated: false }));
        };
        let field = self.record.kind().address_field().map_or("DTYP", |field| field.name);
        device.init(self).map(Started::Device).map_err(|why| InitError::new(field, why))
    }

    /// Shows what the record's device has read into it outside a processing, as when an output follows its hardware.
    pub fn refresh(&mut self, reading: Result<Transfer, Failed>) {
        self.record.set_time(self.now());
        self.refresh_as_stamped(reading);
    }

    /// The same, with the time stamp that the record has.
    #[doc(hidden)]
    pub fn refresh_as_stamped(&mut self, reading: Result<Transfer, Failed>) {
        if reading.is_ok() {
            self.record.udf.set(false);
        }
        if let Some(stage) = self.record.held_stage() {
            stage.raise_alarm(self);
        }
        self.record.body.refresh(reading.ok(), self);
    }

    pub(crate) fn init_simulation(&mut self, simulation: &Simulation) {
        if simulation.siml.is_constant() {
            let before = simulation.simm.get();
            simulation.siml.load(&simulation.simm);
            self.follow_simulation_mode(simulation, before);
        }
    }

    /// Trades SCAN and SSCN if SIMM is no longer `before`.
    pub(super) fn follow_simulation_mode(&mut self, simulation: &Simulation, before: u16) {
        let other_scan = simulation.sscn.get();
        if other_scan != NO_SCAN {
            simulation.oldsimm.set(before);
            if simulation.simm.get() != before {
                simulation.sscn.set(self.record.scan.get());
                self.record.scan.set(other_scan);
                self.request_rescan();
            }
        }
    }

    fn simulated_path<'a>(&mut self, simulation: &'a Simulation) -> Poll<Result<Option<Path<'a>>, Failed>> {
        if !self.is_resumed {
            let before = simulation.simm.get();
            let _alarm_is_raised = self.read_into(&simulation.siml, &simulation.simm);
            self.follow_simulation_mode(simulation, before);
        }
        let is_raw = match SimulationMode::from_index(simulation.simm.get()) {
            Some(SimulationMode::No) => return Poll::Ready(Ok(None)),
            Some(SimulationMode::Yes) => false,
            Some(SimulationMode::Raw) if self.record.kind().has_raw_value => true,
            _ => return Poll::Ready(Err(self.fail(Status::Soft, None))),
        };
        self.raise(Status::Simm, simulation.sims.get());
        if !self.is_resumed && simulation.sdly.get() >= 0.0 {
            self.resume_after(simulation.sdly.get());
            return Poll::Pending;
        }
        Poll::Ready(Ok(Some(Path { link: &simulation.siol, is_raw, is_simulated: true })))
    }

    /// An Async Soft Channel input first has its source processed to the end; an output waits after writing.
    fn begin_async(&mut self, link: &Link) -> Option<Poll<Result<Transfer, Failed>>> {
        match (self.address_direction(), self.is_resumed) {
            (Direction::In, false) if link.target().is_some() => {
                self.db.puts.request_source(self.record);
                self.wakes.put_worker = true;
                Some(Poll::Pending)
            }
            (Direction::In, _) => None,
            (_, true) => Some(Poll::Ready(Ok(Transfer::Value))),
            (_, false) => {
                self.wants_completion = true;
                None
            }
        }
    }

    #[cold]
    fn stamp_as_device(&mut self, path: Path<'_>) {
        match (self.address_direction(), path.link.is_constant()) {
            (Direction::In, false) if path.is_simulated => self.copy_time_and_tag(path.link),
            (Direction::In, false) => self.copy_time(path.link),
            _ if path.is_simulated => self.record.set_time(self.now()),
            _ => {}
        }
    }

    fn address_direction(&self) -> Direction {
        match self.record.kind().address_field().map(|field| field.shape) {
            Some(Shape::Link(direction)) => direction,
            _ => Direction::In,
        }
    }

    /// Decides, by IVOA, what an output does in this processing.
    #[inline]
    pub fn invalid_action(&self, ivoa: InvalidAction) -> InvalidAction {
        if self.is_invalid() { ivoa } else { InvalidAction::Continue }
    }
}

/// How a record's input or output was set up.
pub enum Started<'a> {
    /// The record moves its value itself.
    Soft(Path<'a>),
    /// A device does, and it may have read a first value.
    Device(Option<Transfer>),
}
