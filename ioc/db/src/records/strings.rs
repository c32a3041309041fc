//! The string input and output.

use std::task::{Poll, ready};

use super::{Simulation, Stringin, Stringout};
use crate::menus::InvalidAction;
use crate::parts::post_text;
use crate::{
    Array, Cycle, Failed, FieldType, InitError, Link, Output, Path, RecordType, ShortText, Started, Text, Transfer,
};

impl RecordType for Stringin {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        allocate(&self.val, cycle)?;
        self.oval.reserve(ShortText::SIZE);
        prepare_input(&self.sval, self.simulation.or_defaults());
        if let Started::Soft(_) = cycle.init_device(&self.inp)? {
            load(&self.inp, &self.val, cycle);
        }
        remember(&self.val, &self.oval);
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        let _alarm_is_raised = ready!(
            cycle.exchange(&self.inp, self.simulation(), |cycle, path| read(path, &self.val, &self.sval, cycle))
        );
        cycle.stamp_time();
        post_text(self, &self.val, &self.posting, remember(&self.val, &self.oval), cycle);
        Poll::Ready(())
    }

    fn refresh(&self, _: Option<Transfer>, cycle: &mut Cycle) {
        post_text(self, &self.val, &self.posting, remember(&self.val, &self.oval), cycle);
    }

    fn simulation(&self) -> Option<&Simulation> {
        self.simulation.get()
    }
}

impl RecordType for Stringout {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        allocate(&self.val, cycle)?;
        self.oval.reserve(ShortText::SIZE);
        load(&self.desired.dol, &self.val, cycle);
        if let Started::Device(Some(_)) = cycle.init_device(&self.out)? {
            cycle.record().udf.set(false);
        }
        remember(&self.val, &self.oval);
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        if let Some(source) = self.desired.source().filter(|_| !cycle.is_resumed()) {
            let _alarm_is_raised = fetch(source, &self.val, cycle);
        }
        cycle.raise_if_undefined();
        cycle.stamp_time();
        let action = cycle.invalid_action(self.desired.ivoa.get());
        if action == InvalidAction::Substitute && !cycle.is_resumed() {
            self.ivov.with(|text| self.val.set_text(text));
        }
        if action != InvalidAction::Withhold {
            _ = ready!(cycle.exchange(&self.out, self.simulation(), |cycle, path| self.send(cycle, path)));
        }
        post_text(self, &self.val, &self.posting, remember(&self.val, &self.oval), cycle);
        Poll::Ready(())
    }

    fn refresh(&self, _: Option<Transfer>, cycle: &mut Cycle) {
        post_text(self, &self.val, &self.posting, remember(&self.val, &self.oval), cycle);
    }

    fn as_output(&self) -> Option<&dyn Output> {
        Some(self)
    }

    fn simulation(&self) -> Option<&Simulation> {
        self.simulation.get()
    }
}

impl Output for Stringout {
    fn send(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        cycle.write(path.link, self.val.with_text(ShortText::new)).map(|()| Transfer::Value)
    }
}

/// Makes a string value, unless a file has set it.
pub(super) fn allocate(value: &Array, cycle: &mut Cycle) -> Result<(), InitError> {
    if value.capacity() == 0 {
        cycle.allocate(value, FieldType::Char, ShortText::SIZE, "VAL")?;
        value.set_text(b"");
    }
    Ok(())
}

/// Copies the value to `posted`, and says whether that changed it.
pub(super) fn remember(value: &Array, posted: &Text) -> bool {
    value.with_text(|text| posted.with(|old| old != text).then(|| posted.set(text)).is_some())
}

pub(super) fn load(link: &Link, value: &Array, cycle: &mut Cycle) {
    if let Some(text) = link.constant::<ShortText>() {
        value.set_text(text.as_bytes());
        cycle.record().udf.set(false);
    }
}

fn fetch(link: &Link, value: &Array, cycle: &mut Cycle) -> Result<(), Failed> {
    if let Some(text) = cycle.read::<ShortText>(link)? {
        value.set_text(text.as_bytes());
        cycle.record().udf.set(false);
    }
    Ok(())
}

/// Makes room for a simulated string, and gives it a constant SIOL.
pub(super) fn prepare_input(simulated: &Text, simulation: &Simulation) {
    simulated.reserve(ShortText::SIZE);
    simulation.siol.constant::<ShortText>().inspect(|text| simulated.set(text.as_bytes()));
}

pub(super) fn read(path: Path<'_>, value: &Array, simulated: &Text, cycle: &mut Cycle) -> Result<Transfer, Failed> {
    if !path.is_simulated {
        return fetch(path.link, value, cycle).map(|()| Transfer::Value);
    }
    cycle.read::<ShortText>(path.link)?.inspect(|text| simulated.set(text.as_bytes()));
    simulated.with(|text| value.set_text(text));
    cycle.record().udf.set(false);
    Ok(Transfer::Value)
}
