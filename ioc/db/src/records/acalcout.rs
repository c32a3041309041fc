//! The calculation with arrays.
//!
//! The record works on arrays of its own, with NELM elements each. Its fields show the first NUSE of them, so what a
//! client writes beyond those is there when NUSE grows.

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};
use std::task::{Poll, ready};

use rtioc_rt::poison::lock;
use rtioc_syntax::calc::script::{ArrayVariables, Fault, Language, WIDE_VARIABLES, Workspace};

use super::Acalcout;
use crate::convert::{ConvertError, convert};
use crate::menus::OutputData;
use crate::parts::{CalculatedOutput, Formula, Level, Scope};
use crate::{
    Access, Array, Cycle, Describer, Events, Failed, Field, FieldInfo, FieldType, InitError, PutError, RecordType,
    Values, ValuesMut,
};

/// The rows of [`Rows`]: after AA to LL come the two results, what was last posted of each to displays and to
/// archivers, and room to read a link.
const AVAL: usize = WIDE_VARIABLES;
const OAV: usize = AVAL + 1;
const POSTED: usize = OAV + 1;
const INCOMING: usize = POSTED + 4;
const ROWS: usize = INCOMING + 1;
/// So many rows are fields.
const FIELDS: usize = POSTED;

/// Only the owner of the lock set takes this, and never while it follows a link, so it never waits.
#[derive(Default)]
pub(crate) struct Memory(Mutex<Rows>);

struct Rows {
    rows: [Vec<f64>; ROWS],
    workspace: Workspace,
}

impl RecordType for Acalcout {
    fn check_expression(&self, text: &[u8]) -> Result<(), String> {
        Formula::check(Language::Acalcout, text)
    }

    fn init(&self, cycle: &mut Cycle) -> Result<(), InitError> {
        self.nelm.set(self.nelm.get().max(1));
        self.nuse.set(self.nuse.get().min(self.nelm.get()));
        let capacity = self.nelm.get() as usize;
        let row_bytes = capacity * size_of::<f64>();
        let claim = |_| cycle.db().claim_memory(row_bytes).map_err(|why| InitError::new("NELM", why));
        (0..ROWS + Workspace::ROWS).try_for_each(claim)?;
        (0..FIELDS).try_for_each(|row| cycle.allocate(self.field(row), FieldType::Double, capacity, "NELM"))?;
        *self.memory.lock() = Rows::new(capacity);
        (0..FIELDS).for_each(|row| self.show(row));
        self.amem.set((row_bytes * (ROWS + Workspace::ROWS + 3 * FIELDS)).try_into().unwrap_or(i32::MAX));
        self.pmem.set(self.amem.get());
        self.scripted.init(Language::Acalcout);
        cycle.init_device(&self.scripted.out).map(drop)
    }

    fn process(&self, cycle: &mut Cycle) -> Poll<()> {
        if self.cact.update(0) {
            ready!(cycle.afresh(|cycle| self.compute_and_output(cycle)));
        } else if !cycle.is_resumed() && self.size() as i64 > Self::async_threshold().load(Relaxed).into() {
            self.cact.set(1);
            cycle.resume_after(0.0);
            return Poll::Pending;
        } else {
            ready!(self.compute_and_output(cycle));
        }
        let events = self.scripted.publish(self, cycle);
        [AVAL, OAV].into_iter().for_each(|row| self.post_result(row, events, cycle));
        for (_, input) in self.arrays.among(self.newm.get()) {
            cycle.post(&input.value, events | Events::CHANGE);
        }
        self.newm.set(0);
        Poll::Ready(())
    }

    fn describe(&self, describer: &mut Describer) {
        self.scripted.describe(describer);
    }

    fn prepare(&self, field: &FieldInfo) {
        self.scripted.prepare(field, Language::Acalcout);
    }

    fn changed(&self, field: &FieldInfo, cycle: &mut Cycle) -> Result<(), PutError> {
        match field.pattern {
            "**" => self.take_put(field.item),
            "AVAL" => self.take_put(AVAL),
            "OAV" => self.take_put(OAV),
            "NUSE" => return self.resize(cycle),
            _ => self.scripted.changed(field, cycle),
        }
        Ok(())
    }

    fn links_changed(&self, cycle: &mut Cycle) {
        self.scripted.show_links(cycle);
    }
}

impl CalculatedOutput for Acalcout {
    fn delay(&self) -> (&Field<f64>, &Field<u16>) {
        (&self.scripted.odly, &self.scripted.dlya)
    }

    /// Unlike the other two, it evaluates OCAL whether or not it will write, and writes nothing if an input fails.
    fn compute(&self, cycle: &mut Cycle) -> bool {
        let scripted = &self.scripted;
        if scripted.operands.fetch(cycle).and_then(|()| self.fetch_arrays(cycle)).is_err() {
            cycle.stamp_time();
            return false;
        }
        self.amask.set(0);
        let mut is_sound = self.evaluate(&scripted.formula, &scripted.val, AVAL, cycle);
        if scripted.dopt.get() == OutputData::UseOcal {
            is_sound &= self.evaluate(&scripted.output_formula, &scripted.oval, OAV, cycle);
        }
        self.arrays.among(self.amask.get()).for_each(|(row, _)| self.renew(row));
        self.cstat.set(if is_sound { 0 } else { -1 });
        if is_sound {
            cycle.record().udf.set(false);
        }
        scripted.judge(cycle)
    }

    fn output(&self, cycle: &mut Cycle) -> Poll<()> {
        self.scripted.output(cycle, |cycle, substitute| {
            let Some(number) = substitute else { return self.write(cycle) };
            self.scripted.oval.set(number);
            self.memory.lock().rows[OAV][..self.size()].fill(number);
            self.show(OAV);
            self.send(&self.scripted.oval, OAV, cycle)
        })
    }

    fn write(&self, cycle: &mut Cycle) -> Poll<()> {
        match self.scripted.dopt.get() {
            OutputData::UseCalc => self.send(&self.scripted.val, AVAL, cycle),
            OutputData::UseOcal => self.send(&self.scripted.oval, OAV, cycle),
        }
    }
}

impl Acalcout {
    /// A calculation of more elements than this leaves the thread that asked for it.
    #[doc(hidden)]
    pub fn async_threshold() -> &'static AtomicI32 {
        static ELEMENTS: AtomicI32 = AtomicI32::new(10_000);
        &ELEMENTS
    }

    fn fetch_arrays(&self, cycle: &mut Cycle) -> Result<(), Failed> {
        for (row, source) in self.scripted.wide_sources.present() {
            let mut has_changed = false;
            cycle.read_values(&source.link, FieldType::Double, self.size(), &mut |values, _| {
                self.memory.lock().receive(row, values, self.size()).map(|differs| has_changed = differs)
            })?;
            if has_changed {
                self.renew(row);
            }
        }
        Ok(())
    }

    /// Says whether it went well. A result that is not finite is kept, and any other fault leaves the last one.
    fn evaluate(&self, formula: &Formula, number: &Field<f64>, row: usize, cycle: &mut Cycle) -> bool {
        let outcome = formula.evaluate(cycle, |script| {
            let Rows { rows, workspace } = &mut *self.memory.lock();
            let mut numbers = Scope { operands: &self.scripted.operands, val: number.get() };
            let mut arrays = Arrays { rows, result: row, assigned: &self.amask };
            let Some(result) = script.run_on_arrays(&mut numbers, &mut arrays, self.size(), workspace)? else {
                return Ok(());
            };
            rows[row][..result.len()].copy_from_slice(result);
            number.set(result[0]);
            if result[0].is_finite() { Ok(()) } else { Err(Fault::NotFinite) }
        });
        self.show(row);
        outcome.is_some()
    }

    /// Writes as much of an array as its destination takes; the number, if that is one element.
    fn send(&self, number: &Field<f64>, row: usize, cycle: &mut Cycle) -> Poll<()> {
        match cycle.shape_of(&self.scripted.out).map_or(1, |(_, room)| room.min(self.size())) {
            ..=1 => self.scripted.write(Values::Double(&[number.get()]), cycle),
            count => self.field(row).with(|values| self.scripted.write(values.window(0, count), cycle)),
        }
    }

    /// Posts a result if any element has left a deadband.
    fn post_result(&self, row: usize, others: Events, cycle: &mut Cycle) {
        let (bands, size) = (self.scripted.levels.deadbands.or_defaults(), self.size());
        let mut memory = self.memory.lock();
        let (results, posted) = memory.rows.split_at_mut(POSTED);
        let result = &results[row][..size];
        let mut events = others & Events::ALARM;
        let kinds = [(bands.mdel.get(), Events::VALUE), (bands.adel.get(), Events::LOG)];
        for ((band, event), posted) in kinds.into_iter().zip(&mut posted[2 * (row - AVAL)..]) {
            if result.iter().zip(&*posted).any(|(now, &last)| now.has_left(last, band)) {
                events |= event;
                posted[..size].copy_from_slice(result);
            }
        }
        cycle.post(self.field(row), events);
    }

    fn take_put(&self, row: usize) {
        let _doubles_convert = self.field(row).with(|values| self.memory.lock().receive(row, values, self.size()));
        self.show(row);
    }

    fn resize(&self, cycle: &mut Cycle) -> Result<(), PutError> {
        let fits = self.nuse.get() <= self.nelm.get();
        cycle.show(&self.nuse, self.nuse.get().min(self.nelm.get()));
        for row in (0..FIELDS).filter(|&row| self.field(row).count() != self.size()) {
            self.show(row);
            cycle.post(self.field(row), Events::CHANGE);
        }
        fits.then_some(()).ok_or(PutError::Refused("NUSE cannot be more than NELM"))
    }

    /// Shows an input that has changed, and marks it for posting.
    fn renew(&self, row: usize) {
        self.show(row);
        self.newm.set(self.newm.get() | 1 << row);
    }

    fn show(&self, row: usize) {
        let _doubles_convert = self.field(row).assign(Values::Double(&self.memory.lock().rows[row][..self.size()]), 0);
    }

    /// After `init`, this does not allocate.
    fn field(&self, row: usize) -> &Array {
        match row {
            AVAL => &self.aval,
            OAV => &self.oav,
            _ => &self.arrays.reach(row, Access::Keep).value,
        }
    }

    /// The number of elements in use.
    fn size(&self) -> usize {
        match (self.nuse.get(), self.nelm.get()) {
            (0, all) => all as usize,
            (some, all) => some.min(all) as usize,
        }
    }
}

impl Memory {
    fn lock(&self) -> MutexGuard<'_, Rows> {
        lock(&self.0)
    }
}

impl Rows {
    fn new(capacity: usize) -> Self {
        Self { rows: std::array::from_fn(|_| vec![0.0; capacity]), workspace: Workspace::new(capacity) }
    }

    /// Puts `values` in a row, with zeros after them up to `size`, and says whether that changes it.
    fn receive(&mut self, row: usize, values: Values<'_>, size: usize) -> Result<bool, ConvertError> {
        let (others, incoming) = self.rows.split_at_mut(INCOMING);
        let incoming = &mut incoming[0][..values.len().max(size)];
        incoming[values.len()..].fill(0.0);
        if !values.is_empty() {
            convert(values, ValuesMut::Double(incoming), 0)?;
        }
        let target = &mut others[row][..incoming.len()];
        let differs = target != incoming;
        target.copy_from_slice(incoming);
        Ok(differs)
    }
}

impl Default for Rows {
    fn default() -> Self {
        Self::new(0)
    }
}

struct Arrays<'a> {
    rows: &'a mut [Vec<f64>],
    /// The row that the expression reads as AVAL.
    result: usize,
    assigned: &'a Field<u32>,
}

impl ArrayVariables for Arrays<'_> {
    fn array(&self, index: usize) -> &[f64] {
        &self.rows[index]
    }

    fn set_array(&mut self, index: usize, elements: &[f64]) {
        self.rows[index][..elements.len()].copy_from_slice(elements);
        self.assigned.set(self.assigned.get() | 1 << index);
    }

    fn aval(&self) -> &[f64] {
        &self.rows[self.result]
    }
}
