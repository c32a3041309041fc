//! The calculation that takes names. It makes ordinary links of them, away from the real-time threads.

use std::task::Poll;

use rtioc_syntax::calc::{CalcError, Program};

use super::Swait;
use crate::menus::{LinkState, NameState, OutputOption, OutputSource, Watched, YesNo, scan};
use crate::store::Text;
use crate::{
    Access, Cell, Cells, Cycle, Database, Declared, Describer, Ending, Field, FieldInfo, InitError, Link, PutError,
    Record, RecordType, Severity, ShortText, Status, Values,
};

const INPUTS: usize = 12;

impl RecordType for Swait {
    fn check_expression(&self, text: &[u8]) -> Result<(), String> {
        Program::default().recompile_with(text, INPUTS).map_err(|error| error.to_string())
    }

    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.program.prepare(&self.calc, &self.operands);
        self.compile().map_err(|error| InitError::new("CALC", format!("bad expression: {error}")))?;
        let is_given = |&(index, field): &(usize, &FieldInfo)| {
            matches!(field.pattern, "INP*" | "DOL" | "OUT")
                && matches!(self.cell(index, Access::Read), Cell::Link(link) if !link.text().is_empty())
        };
        if let Some((_, link)) = Self::FIELDS.iter().enumerate().find(is_given) {
            return Err(InitError::new(link.name, "an swait makes its own links: give names in INAN, DOLN and OUTN"));
        }
        self.siml.load(&self.simm);
        self.siol.load(&self.sval);
        self.levels.start_from(self.val.get());
        cycle.request_rescan();
        Ok(())
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        if cycle.is_resumed() {
            // The end of an earlier put resumes it too.
            if self.is_delaying.get() {
                return Poll::Pending;
            }
            self.output(cycle, |cycle| {
                if cycle.is_invalid() {
                    self.show_result(cycle);
                }
            });
        } else if !self.compute(cycle) {
            self.show_result(cycle);
        } else if self.odly.get() > 0.0 {
            self.show_result(cycle);
            self.is_delaying.set(true);
            cycle.start_timer(self.odly.get());
            return Poll::Pending;
        } else {
            self.output(cycle, |cycle| self.show_result(cycle));
        }
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        self.display.or_defaults().describe(describer);
        if describer.field.name == "ODLY" {
            describer.seconds();
        }
    }

    fn changed(&self, field: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        match field.pattern {
            "CALC" => {
                cycle.show(&self.clcv, if self.compile().is_ok() { 0 } else { -1 });
                return Ok(());
            }
            // Until the link is made, the old one must not be used.
            "IN*N" => cycle.show(&self.inputs.reach(field.item, Access::Read).state, NameState::Disconnected),
            "DOLN" => cycle.show(&self.dolv, NameState::Disconnected),
            "OUTN" => cycle.show(&self.outv, NameState::Disconnected),
            "IN*P" => {}
            _ => return Ok(()),
        }
        cycle.request_rescan();
        Ok(())
    }

    fn links_changed(&self, cycle: &mut Cycle) {
        for (index, input) in self.inputs.present() {
            show_state(&input.name, &self.operands.reach(index, Access::Read).link, &input.state, cycle);
        }
        show_state(&self.doln, &self.dol, &self.dolv, cycle);
        show_state(&self.outn, &self.out, &self.outv, cycle);
    }

    fn follow_scan(&self, db: &'static Database, record: &'static Record) -> bool {
        let make_link = |field: &str, name: &Text, modifier: &str| {
            let Some(channel) = db.channel_of(record, field) else { return };
            let name = name.to_lossy_string();
            let is_name = name.split_whitespace().count() == 1;
            if !is_name || db.set_link(channel, &format!("{} {modifier}", name.trim())).is_err() {
                let _nothing_is_a_link_too = db.set_link(channel, "");
            }
        };
        for (index, input) in self.inputs.present() {
            let is_watched = record.scan.get() == scan::INTERRUPT && input.processes.get() == Watched::Yes;
            let field = format!("INP{}", char::from(b'A' + index as u8));
            make_link(&field, &input.name, if is_watched { "CP" } else { "NPP" });
        }
        make_link("DOL", &self.doln, "NPP");
        make_link("OUT", &self.outn, "CA");
        db.with_lock_set(record, Cycle::announce_link_change);
        true
    }

    fn on_timer(&self, cycle: &mut Cycle) -> bool {
        self.is_delaying.set(false);
        cycle.resume_after(0.0);
        false
    }

    fn on_completions(&self, _: u8, cycle: &mut Cycle) {
        if self.is_putting.update(false) {
            cycle.forward_late();
        }
    }
}

impl Swait {
    fn compile(&self) -> Result<(), CalcError> {
        self.calc.with(|text| self.program.compile(text, INPUTS))
    }

    /// Sets VAL, and says whether to write the output.
    fn compute(&self, cycle: &mut Cycle) -> bool {
        let _alarm_is_raised = cycle.read_into(&self.siml, &self.simm);
        let result = if self.simm.get() == YesNo::No as u16 {
            self.evaluate(cycle)
        } else {
            cycle.raise(Status::Simm, self.sims.get());
            cycle.read_into(&self.siol, &self.sval).ok().map(|_| self.sval.get())
        };
        if let Some(result) = result {
            self.val.set(result);
            cycle.record().udf.set(false);
        }
        let (previous, value) = (self.oval.get(), self.val.get());
        self.oval.set(value);
        let has_changed = (previous - value).abs() > self.levels.deadbands.or_defaults().mdel.get();
        OutputOption::from_index(self.oopt.get()).is_some_and(|option| option.is_met(previous, value, has_changed))
    }

    fn evaluate(&self, cycle: &mut Cycle) -> Option<f64> {
        if self.inputs.present().any(|(_, input)| input.state.get() == NameState::Disconnected) {
            cycle.raise(Status::Read, Severity::Invalid);
            return None;
        }
        self.operands.fetch(cycle).ok()?;
        let result = self.program.run(&self.operands, self.val.get());
        if result.is_none() {
            cycle.raise(Status::Calc, Severity::Invalid);
        }
        result
    }

    /// The record is free again at once, but its forward link and a put-callback wait until the put is done.
    fn output(&self, cycle: &mut Cycle, show: impl FnOnce(&mut Cycle)) {
        let is_written = self.outv.get() != NameState::Unnamed && self.write(cycle).is_some();
        if self.oevt.get() > 0 {
            cycle.db().post_event(ShortText::format(format_args!("{}", self.oevt.get())).as_bytes());
        }
        show(cycle);
        if is_written && self.is_putting.get() {
            cycle.end_with(Ending::HoldPut);
        }
    }

    fn write(&self, cycle: &mut Cycle) -> Option<()> {
        let uses_dol = self.dopt.get() == OutputSource::UseDol;
        if self.outv.get() == NameState::Disconnected || uses_dol && self.dolv.get() == NameState::Disconnected {
            cycle.raise(Status::Link, Severity::Invalid);
            return None;
        }
        if uses_dol && let Some(value) = cycle.read(&self.dol).ok()? {
            cycle.show(&self.dold, value);
        }
        let value = [if uses_dol { self.dold.get() } else { self.val.get() }];
        // A second put must not queue behind the first, which may be waiting for it.
        if cycle.write_with_completion(&self.out, Values::Double(&value), !self.is_putting.get()).ok()? {
            self.is_putting.set(true);
        }
        Some(())
    }

    fn show_result(&self, cycle: &mut Cycle) {
        cycle.stamp_time();
        let events = self.levels.publish(self, &self.val, cycle);
        self.operands.post_changed(events, cycle);
    }
}

fn show_state(name: &Text, link: &Link, state: &Field<NameState>, cycle: &mut Cycle) {
    let shown = match link.state() {
        _ if name.with(|name| name.trim_ascii().is_empty()) => NameState::Unnamed,
        LinkState::Local | LinkState::Connected => NameState::Connected,
        LinkState::Constant | LinkState::Disconnected => NameState::Disconnected,
    };
    cycle.show(state, shown);
}
