//! The calculation with an output.

use std::task::{Poll, ready};

use super::Calcout;
use crate::menus::{InvalidAction, LinkState, OutputData};
use crate::parts::{CalculatedOutput, Expression};
use crate::{
    Access, Cycle, Describer, Events, Failed, Field, FieldInfo, InitError, Link, Output, Path, PutError, RecordType,
    Severity, Status, TextStore, Transfer,
};

impl RecordType for Calcout {
    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.operands.load_constants();
        self.program.init(&self.calc, &self.operands);
        self.output_program.init(&self.ocal, &self.operands);
        for (index, _) in self.operands.present().filter(|(_, operand)| !operand.link.is_constant()) {
            self.link_states.reach(index, Access::Keep);
        }
        cycle.init_device(&self.out)?;
        self.pval.set(self.val.get());
        self.povl.set(self.oval.get());
        self.levels.start_from(self.val.get());
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        ready!(self.compute_and_output(cycle));
        self.post_monitors(cycle);
        Poll::Ready(())
    }

    fn refresh(&self, _: Option<Transfer>, cycle: &mut Cycle) {
        self.post_monitors(cycle);
    }

    fn as_output(&self) -> Option<&dyn Output> {
        Some(self)
    }

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
        self.levels.describe(describer);
        self.operands.describe(describer);
        if describer.field.name == "ODLY" {
            describer.seconds();
            describer.metadata.display.low = 0.0;
        }
    }

    fn prepare(&self, field: &FieldInfo) {
        match field.pattern {
            "CALC" => self.program.prepare(&self.calc, &self.operands),
            "OCAL" => self.output_program.prepare(&self.ocal, &self.operands),
            "INP*" => _ = self.link_states.reach(field.item, Access::Keep),
            _ => {}
        }
    }

    fn changed(&self, field: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        let (is_sound, flag) = match field.pattern {
            "CALC" => (self.program.recompile(&self.calc), &self.clcv),
            "OCAL" => (self.output_program.recompile(&self.ocal), &self.oclv),
            _ => {
                self.links_changed(cycle);
                return Ok(());
            }
        };
        flag.set(if is_sound { 0 } else { -1 });
        cycle.post(flag, Events::VALUE);
        Ok(())
    }

    fn links_changed(&self, cycle: &mut Cycle) {
        let mut show = |link: &Link, state: &Field<LinkState>| {
            if state.update(link.state()) {
                cycle.post(state, Events::VALUE);
            }
        };
        for (index, shown) in self.link_states.present() {
            show(&self.operands.reach(index, Access::Read).link, &shown.state);
        }
        show(&self.out, &self.outv);
    }
}

impl CalculatedOutput for Calcout {
    fn delay(&self) -> (&Field<f64>, &Field<u16>) {
        (&self.odly, &self.dlya)
    }

    fn compute(&self, cycle: &mut Cycle) -> bool {
        if self.operands.fetch(cycle).is_ok() {
            self.evaluate(&self.program, &self.val, literal!("calcPerform"), cycle);
        }
        self.levels.judge(self.val.get(), &self.pval, Some(self.oopt.get()), cycle)
    }

    fn output(&self, cycle: &mut Cycle) -> Poll<()> {
        match self.dopt.get() {
            OutputData::UseCalc => self.oval.set(self.val.get()),
            OutputData::UseOcal => self.evaluate(&self.output_program, &self.oval, literal!("OCAL calcPerform"), cycle),
        }
        cycle.raise_if_undefined();
        match cycle.invalid_action(self.ivoa.get()) {
            InvalidAction::Withhold => return Poll::Ready(()),
            InvalidAction::Substitute => self.oval.set(self.ivov.get()),
            InvalidAction::Continue => {}
        }
        let written = self.write(cycle);
        if !self.oevt.is_empty() {
            self.oevt.with(|name| cycle.db().post_event(name));
        }
        written
    }

    fn write(&self, cycle: &mut Cycle) -> Poll<()> {
        cycle.exchange(&self.out, None, |cycle, path| self.send(cycle, path)).map(drop)
    }
}

impl Output for Calcout {
    fn bypass(&self, cycle: &mut Cycle) {
        self.oval.set(self.val.get());
        self.pval.set(self.val.get());
        cycle.show(&self.dlya, 0);
    }

    #[inline]
    fn send(&self, cycle: &mut Cycle, path: Path<'_>) -> Result<Transfer, Failed> {
        path.conceal(cycle.write(path.link, self.oval.get()))
    }
}

impl Calcout {
    #[inline]
    fn post_monitors(&self, cycle: &mut Cycle) {
        let events = self.levels.publish(self, &self.val, cycle);
        self.operands.post(events, cycle);
        if self.povl.update(self.oval.get()) {
            cycle.post(&self.oval, events | Events::CHANGE);
        }
    }

    fn evaluate(&self, expression: &Expression, result: &Field<f64>, failure: &'static TextStore, cycle: &mut Cycle) {
        match expression.run(&self.operands, result.get()) {
            Some(value) => {
                result.set(value);
                cycle.record().udf.set(value.is_nan());
            }
            None => _ = cycle.raise_with(Status::Calc, Severity::Invalid, Some(failure)),
        }
    }
}
