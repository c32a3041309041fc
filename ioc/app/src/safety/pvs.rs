//! The DTYP `Safe Output`, whose records show and release held outputs, and the two that the IOC makes itself.

use std::sync::OnceLock;
use std::task::Poll;

use rtioc_db::records::{Bi, Bo, Longin};
use rtioc_db::{
    Address, Builder, Cycle, Declared, Device, Failed, InterruptSource, LinkText, Record, RecordType, Transfer,
};
use rtioc_syntax::Diagnostic;
use rtioc_syntax::macros::Macros;

use super::{Safety, VALUE, tag};
use crate::shell::glob;

const SUPPORT: &str = "Safe Output";

/// Adds the DTYP choices.
pub fn register(builder: &mut Builder, safety: &'static Safety) {
    add::<Bi>(builder, safety, |fields, chosen| fields.val.set((chosen.count_held() > 0).into()));
    add::<Longin>(builder, safety, |fields, chosen| fields.input.val.set(chosen.count_held() as i32));
    add::<Bo>(builder, safety, |fields, chosen| {
        if fields.bit.val.update(0) {
            chosen.release();
        }
    });
}

/// Adds a count of the outputs that are held, and a button that releases them all.
pub fn load(builder: &mut Builder, count: &str, release: &str) -> Result<(), Vec<Diagnostic>> {
    let text = format!(
        r#"record(longin, "{count}") {{
            field(DESC, "Outputs held at their safe values") field(DTYP, "{SUPPORT}")
            field(SCAN, "I/O Intr") field(PINI, YES) field(HIGH, 1) field(HSV, MAJOR)
        }}
        record(bo, "{release}") {{
            field(DESC, "Releases the outputs that are held") field(DTYP, "{SUPPORT}")
            field(VAL, 0) field(PINI, YES) field(ZNAM, Idle) field(ONAM, Release)
        }}"#
    );
    builder.load_text("the PVs of safe outputs", &text, &Macros::default())
}

fn add<R: RecordType + Declared>(builder: &mut Builder, safety: &'static Safety, transfer: fn(&R, &Chosen)) {
    builder.add_device::<R>(SUPPORT, move |_, fields: &'static R, address: LinkText<'_>| {
        let pattern = match address {
            LinkText::Empty => None,
            LinkText::Hardware(Address::Inst(text)) => Some(text.trim().to_owned()).filter(|text| !text.is_empty()),
            _ => return Err("the address is `@` and a record's name or a pattern, or empty for all".to_owned()),
        };
        let chosen = Chosen { safety, pattern, records: OnceLock::new() };
        Ok(Box::new(Bound { fields, chosen, transfer }) as Box<dyn Device>)
    });
}

struct Bound<R: 'static> {
    fields: &'static R,
    chosen: Chosen,
    transfer: fn(&R, &Chosen),
}

/// The outputs that an address names.
struct Chosen {
    safety: &'static Safety,
    pattern: Option<String>,
    /// In the order of their ids.
    records: OnceLock<Vec<&'static Record>>,
}

impl<R: RecordType> Device for Bound<R> {
    fn init(&self, cycle: &mut Cycle) -> Result<Option<Transfer>, String> {
        let (db, pattern) = (cycle.db(), self.chosen.pattern.as_deref());
        let is_chosen =
            |record: &&Record| tag(db, record, VALUE).is_some() && glob::matches(pattern.unwrap_or("*"), record.name());
        let mut records: Vec<_> = db.records().iter().copied().filter(is_chosen).collect();
        if let Some(pattern) = pattern.filter(|_| records.is_empty()) {
            return Err(format!("no safe output matches `{pattern}`"));
        }
        records.sort_by_key(|record| record.id());
        self.chosen.records.get_or_init(|| records);
        Ok(None)
    }

    fn transfer(&self, cycle: &mut Cycle) -> Poll<Result<Transfer, Failed>> {
        (self.transfer)(self.fields, &self.chosen);
        cycle.record().udf.set(false);
        Poll::Ready(Ok(Transfer::Value))
    }

    fn interrupt_source(&self) -> Option<&'static InterruptSource> {
        Some(self.chosen.safety.changed)
    }
}

impl Chosen {
    fn records(&self) -> &[&'static Record] {
        self.records.get().map_or(&[], Vec::as_slice)
    }

    fn count_held(&self) -> usize {
        self.records().iter().filter(|record| record.is_held()).count()
    }

    fn release(&self) {
        for output in self.safety.outputs() {
            if self.records().binary_search_by_key(&output.safe.record().id(), |record| record.id()).is_ok() {
                self.safety.release(output);
            }
        }
    }
}
