//! The calculation with strings.

use std::task::{Poll, ready};

use rtioc_syntax::calc::script::{Chars, Language, StringVariables, WIDE_VARIABLES};
use rtioc_syntax::escape;

use super::Scalcout;
use crate::convert::convert;
use crate::menus::OutputData;
use crate::parts::{CalculatedOutput, Form, Formula, Scope};
use crate::store::Text;
use crate::value::until_nul;
use crate::{
    Access, Cycle, Describer, Events, Failed, Field, FieldInfo, FieldType, InitError, Link, PutError, RecordType,
    ShortText, Values, ValuesMut,
};

/// The result of an expression that has none, as in synApps.
const FAILURE: (f64, &[u8]) = (-1.0, b"***ERROR***");

impl RecordType for Scalcout {
    fn check_expression(&self, text: &[u8]) -> Result<(), String> {
        Formula::check(Language::Scalcout, text)
    }

    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        let assigns = self.scripted.init(Language::Scalcout);
        let is_used =
            |&index: &usize| self.strings.get(index).is_some() || self.scripted.wide_sources.get(index).is_some();
        (0..WIDE_VARIABLES).filter(|index| assigns || is_used(index)).for_each(|index| self.make_string(index));
        [&self.sval, &self.psvl, &self.osv, &self.posv].into_iter().for_each(|text| _ = text.reserve(ShortText::SIZE));
        cycle.init_device(&self.scripted.out).map(drop)
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        ready!(self.compute_and_output(cycle));
        let events = self.scripted.publish(self, cycle) | Events::CHANGE;
        let inputs = self.strings.present().map(|(_, input)| (&input.value, &input.posted));
        for (text, posted) in [(&self.sval, &self.psvl), (&self.osv, &self.posv)].into_iter().chain(inputs) {
            let string = text.short();
            if string != posted.short() {
                posted.set(string.as_bytes());
                cycle.post(text, events);
            }
        }
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        self.scripted.describe(describer);
    }

    fn prepare(&self, field: &FieldInfo) {
        self.scripted.prepare(field, Language::Scalcout);
        match field.pattern {
            "CALC" | "OCAL" => (0..WIDE_VARIABLES).for_each(|index| self.make_string(index)),
            "**" | "IN**" => self.make_string(field.item),
            _ => {}
        }
    }

    fn changed(&self, field: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        if field.pattern != "**" {
            self.scripted.changed(field, cycle);
        }
        Ok(())
    }

    fn links_changed(&self, cycle: &mut Cycle) {
        self.scripted.show_links(cycle);
    }
}

impl CalculatedOutput for Scalcout {
    fn delay(&self) -> (&Field<f64>, &Field<u16>) {
        (&self.scripted.odly, &self.scripted.dlya)
    }

    fn compute(&self, cycle: &mut Cycle) -> bool {
        let scripted = &self.scripted;
        if scripted.operands.fetch(cycle).is_ok() {
            self.fetch_strings(cycle);
            if self.evaluate(&scripted.formula, &scripted.val, &self.sval, cycle) {
                cycle.record().udf.set(false);
            }
        }
        scripted.judge(cycle)
    }

    fn output(&self, cycle: &mut Cycle) -> Poll<()> {
        let scripted = &self.scripted;
        match scripted.dopt.get() {
            OutputData::UseCalc => {
                scripted.oval.set(scripted.val.get());
                self.sval.with(|string| self.osv.set(string));
            }
            OutputData::UseOcal => _ = self.evaluate(&scripted.output_formula, &scripted.oval, &self.osv, cycle),
        }
        scripted.output(cycle, |cycle, substitute| {
            if let Some(number) = substitute {
                scripted.oval.set(number);
                self.osv.set(&Chars::spell(number, self.precision()));
            }
            self.write(cycle)
        })
    }

    fn write(&self, cycle: &mut Cycle) -> Poll<()> {
        let (number, string) = ([self.scripted.oval.get()], [self.osv.short()]);
        self.scripted.write(Form::of(&self.scripted.out, cycle).values(&number, &string), cycle)
    }
}

impl Scalcout {
    /// Makes room for a real-time thread to set and post a string.
    fn make_string(&self, index: usize) {
        let input = self.strings.reach(index, Access::Keep);
        [&input.value, &input.posted].into_iter().for_each(|text| _ = text.reserve(ShortText::SIZE));
    }

    /// As in synApps, an input that fails says so in its string, and the calculation goes on.
    fn fetch_strings(&self, cycle: &mut Cycle) {
        for (index, source) in self.scripted.wide_sources.present() {
            let string = read_string(&source.link, cycle).unwrap_or_else(|_| {
                let (name, letter) = (cycle.record().name(), char::from(b'A' + index as u8));
                Some(ShortText::format(format_args!("{name}:fetch({letter}{letter}) failed")))
            });
            if let (Some(string), Some(input)) = (string, self.strings.get(index)) {
                input.value.set(string.as_bytes());
            }
        }
    }

    /// Says whether it went well.
    fn evaluate(&self, formula: &Formula, number: &Field<f64>, string: &Text, cycle: &mut Cycle) -> bool {
        let mut numbers = Scope { operands: &self.scripted.operands, val: number.get() };
        let outcome =
            formula.evaluate(cycle, |script| script.run(&mut numbers, &mut Strings { record: self, sval: string }));
        let set = |(new_number, new_string): (f64, &[u8])| {
            number.set(new_number);
            string.set(new_string);
        };
        match outcome {
            Some(Some(answer)) => set((answer.number(), &answer.string(self.precision()))),
            Some(None) => {}
            None => set(FAILURE),
        }
        outcome.is_some()
    }

    fn precision(&self) -> u16 {
        self.scripted.display.or_defaults().prec.get().cast_unsigned()
    }
}

/// An array of characters comes with escapes for those that cannot be printed.
fn read_string(link: &Link, cycle: &mut Cycle) -> Result<Option<ShortText>, Failed> {
    let Form::Characters(_) = Form::of(link, cycle) else { return cycle.read(link) };
    let mut bytes = [0; ShortText::SIZE];
    cycle.read_values(link, FieldType::UChar, ShortText::SIZE, &mut |values: Values<'_>, _| {
        convert(values, ValuesMut::UChar(&mut bytes), 0)
    })?;
    Ok(Some(ShortText::new(&escape::escaped(until_nul(&bytes)).collect::<Chars>())))
}

struct Strings<'a> {
    record: &'a Scalcout,
    sval: &'a Text,
}

impl StringVariables for Strings<'_> {
    fn string(&self, index: usize) -> Chars {
        self.record.strings.get(index).map(|input| input.value.with(Chars::new)).unwrap_or_default()
    }

    fn set_string(&mut self, index: usize, value: &[u8]) {
        self.record.strings.get(index).inspect(|input| input.value.set(value));
    }

    fn sval(&self) -> Chars {
        self.sval.with(Chars::new)
    }
}
