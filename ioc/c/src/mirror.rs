//! The structs that C sees, and the copying to and from them. Only [`make`] allocates.

use std::cell::UnsafeCell;
use std::ffi::{c_long, c_void};
use std::task::Poll;
use std::{array, ptr, slice};

use rtioc_db::records::{ASub, Sub};
use rtioc_db::routines::CallsRoutines;
use rtioc_db::{Access, Array, Cycle, Field, Record, Severity, Status, TimeStamp, literal};

/// A routine. Its argument is a [`Mirror`].
pub type Function = unsafe extern "C" fn(*mut c_void) -> c_long;

/// A record type that C has a struct for.
pub trait Mirrored: CallsRoutines {
    /// The members that follow the common ones.
    type Own: 'static;

    fn new_mirror(&self) -> Self::Own;
    fn brsv(&self) -> &Field<Severity>;
    fn copy_to(&self, own: &mut Self::Own);
    fn copy_from(&self, own: &Self::Own);

    fn take_clean_up(_own: &mut Self::Own) -> Option<CleanUp> {
        None
    }
}

/// Gives a record its mirror, unless it has one. It reads only what iocInit has fixed, so it needs no lock set.
pub fn make<R: Mirrored>(fields: &R, record: &Record) {
    fields.state().keep(|| Shared(UnsafeCell::new(Mirror { common: Common::new(record), own: fields.new_mirror() })));
}

pub fn call<R: Mirrored>(function: Function, fields: &R, cycle: &mut Cycle) -> Poll<i32> {
    let Some(shared) = fields.state().get::<Shared<R::Own>>() else {
        cycle.fail(Status::BadSub, Some(literal!("dlload came during iocInit")));
        return Poll::Ready(-1);
    };
    // SAFETY: the user vouches that the routine takes this record type's struct.
    let status = shared.lend(fields, cycle, |mirror| unsafe { function(mirror) });
    let (is_active, delay) = shared.with(cycle, |mirror, _| (mirror.common.pact != 0, mirror.common.delay));
    if is_active && !cycle.is_resumed() {
        if delay >= 0.0 {
            cycle.resume_after(delay);
        }
        return Poll::Pending;
    }
    Poll::Ready(i32::try_from(status).unwrap_or(if status < 0 { i32::MIN } else { i32::MAX }))
}

/// Calls the mirror's `cadr`, if a routine has set it.
pub fn clean_up<R: Mirrored>(fields: &R, cycle: &mut Cycle) {
    if let Some(shared) = fields.state().get::<Shared<R::Own>>()
        && let Some(function) = shared.with(cycle, |mirror, _| R::take_clean_up(&mut mirror.own))
    {
        // SAFETY: the header gives `cadr` this type.
        shared.lend(fields, cycle, |mirror| unsafe { function(mirror) });
    }
}

/// The rest of `subRecord`.
#[repr(C)]
#[derive(Default)]
pub struct SubMirror {
    val: f64,
    operands: [f64; ARGUMENTS],
}

/// The rest of `aSubRecord`.
#[repr(C)]
pub struct ASubMirror {
    cadr: Option<CleanUp>,
    val: i32,
    inputs: Arguments,
    outputs: Arguments,
    /// Where the outputs pointed at first. This lies beyond the struct that C sees.
    first_outputs: [*mut u8; ARGUMENTS],
}

type CleanUp = unsafe extern "C" fn(*mut c_void);

const ARGUMENTS: usize = 21;
const NO_DELAY: f64 = -1.0;

struct Shared<Own>(UnsafeCell<Mirror<Own>>);

// SAFETY: only `with` and `lend` reach the mirror, and their `Cycle` stands for the record's lock set.
unsafe impl<Own> Sync for Shared<Own> {}
// SAFETY: nothing that a mirror points at belongs to a thread.
unsafe impl<Own> Send for Shared<Own> {}

#[repr(C)]
struct Mirror<Own> {
    common: Common,
    own: Own,
}

/// `RTIOC_COMMON` of `include/dbCommon.h`.
#[repr(C)]
struct Common {
    name: [u8; 61],
    pact: u8,
    udf: u8,
    tpro: u8,
    stat: u16,
    sevr: u16,
    prio: u16,
    nsta: u16,
    nsev: u16,
    brsv: u16,
    time: [u32; 2],
    dpvt: *mut c_void,
    delay: f64,
}

/// The inputs or the outputs of an aSub.
#[repr(C)]
struct Arguments {
    /// Each has room for its array's capacity. A routine may point one at room of its own, or at nothing.
    elements: [*mut u8; ARGUMENTS],
    capacities: [u32; ARGUMENTS],
    counts: [u32; ARGUMENTS],
    types: [u16; ARGUMENTS],
}

impl<Own> Shared<Own> {
    fn with<T>(&self, cycle: &mut Cycle, use_it: impl FnOnce(&mut Mirror<Own>, &mut Cycle) -> T) -> T {
        // SAFETY: `cycle` stands for the lock set, no routine is running, and no caller nests this.
        use_it(unsafe { &mut *self.0.get() }, cycle)
    }

    /// Fills the mirror, hands it to `run`, and takes back what has changed.
    fn lend<R: Mirrored<Own = Own>, T>(&self, fields: &R, cycle: &mut Cycle, run: impl FnOnce(*mut c_void) -> T) -> T {
        self.with(cycle, |mirror, cycle| {
            mirror.common.fill(fields.brsv(), cycle);
            fields.copy_to(&mut mirror.own);
        });
        let result = run(self.0.get().cast());
        self.with(cycle, |mirror, cycle| {
            mirror.common.apply(fields.brsv(), cycle);
            fields.copy_from(&mirror.own);
        });
        result
    }
}

impl Common {
    fn new(record: &Record) -> Self {
        // SAFETY: every member is a number or a raw pointer.
        let mut common: Self = unsafe { std::mem::zeroed() };
        common.name[..60].iter_mut().zip(record.name().bytes()).for_each(|(room, byte)| *room = byte);
        common
    }

    fn fill(&mut self, brsv: &Field<Severity>, cycle: &Cycle) {
        let record = cycle.record();
        self.pact = cycle.is_resumed().into();
        self.udf = record.udf.get().into();
        self.tpro = record.tpro.get().into();
        self.stat = record.stat.get() as u16;
        self.sevr = record.sevr.get() as u16;
        self.prio = record.prio.get() as u16;
        self.nsta = record.nsta.get() as u16;
        self.nsev = record.nsev.get() as u16;
        self.brsv = brsv.get() as u16;
        self.time = [record.time().seconds(), record.time().nanoseconds()];
        self.delay = NO_DELAY;
    }

    fn apply(&self, brsv: &Field<Severity>, cycle: &mut Cycle) {
        let severity = |index| Severity::from_index(index).unwrap_or(Severity::Invalid);
        cycle.record().udf.set(self.udf != 0);
        cycle.record().set_time(TimeStamp::new(self.time[0], self.time[1]));
        cycle.raise(Status::from_index(self.nsta).unwrap_or(Status::Soft), severity(self.nsev));
        brsv.set(severity(self.brsv));
    }
}

impl Mirrored for Sub {
    type Own = SubMirror;

    fn new_mirror(&self) -> SubMirror {
        SubMirror::default()
    }

    fn brsv(&self) -> &Field<Severity> {
        &self.brsv
    }

    fn copy_to(&self, own: &mut SubMirror) {
        own.val = self.val.get();
        self.operands.present().for_each(|(index, operand)| own.operands[index] = operand.value.get());
    }

    fn copy_from(&self, own: &SubMirror) {
        self.val.set(own.val);
        self.operands.present().for_each(|(index, operand)| operand.value.set(own.operands[index]));
    }
}

impl Mirrored for ASub {
    type Own = ASubMirror;

    fn new_mirror(&self) -> ASubMirror {
        let (inputs, outputs) = (Arguments::new(inputs(self)), Arguments::new(outputs(self)));
        ASubMirror { cadr: None, val: 0, first_outputs: outputs.elements, inputs, outputs }
    }

    fn brsv(&self) -> &Field<Severity> {
        &self.brsv
    }

    fn copy_to(&self, own: &mut ASubMirror) {
        own.val = self.val.get();
        own.inputs.fill(inputs(self), |_, room| !room.is_null());
        // An output that the routine has pointed elsewhere, such as at an input, must not get its old value back.
        own.outputs.fill(outputs(self), |index, room| room == own.first_outputs[index]);
    }

    fn copy_from(&self, own: &ASubMirror) {
        self.val.set(own.val);
        own.inputs.apply(inputs(self));
        own.outputs.apply(outputs(self));
    }

    fn take_clean_up(own: &mut ASubMirror) -> Option<CleanUp> {
        own.cadr.take()
    }
}

fn inputs(fields: &ASub) -> [&Array; ARGUMENTS] {
    array::from_fn(|index| &fields.inputs.reach(index, Access::Read).value)
}

fn outputs(fields: &ASub) -> [&Array; ARGUMENTS] {
    array::from_fn(|index| &fields.outputs.reach(index, Access::Read).value)
}

impl Arguments {
    fn new(arrays: [&Array; ARGUMENTS]) -> Self {
        // Words, so that elements of any type are aligned.
        let words = |array: &Array| (array.capacity() * array.field_type().size()).div_ceil(size_of::<u64>());
        Self {
            elements: arrays.map(|array| vec![0_u64; words(array)].leak().as_mut_ptr().cast()),
            capacities: arrays.map(|array| array.capacity() as u32),
            counts: [0; ARGUMENTS],
            types: arrays.map(|array| array.field_type() as u16),
        }
    }

    fn fill(&mut self, arrays: [&Array; ARGUMENTS], may_write: impl Fn(usize, *mut u8) -> bool) {
        for (index, array) in arrays.into_iter().enumerate() {
            let mut room = self.elements[index];
            if !may_write(index, room) {
                continue;
            }
            array.with(|values| {
                self.counts[index] = values.len() as u32;
                values.for_each_bytes(|bytes| {
                    // SAFETY: `room` holds the array's capacity, and the pieces add up to no more than that.
                    unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), room, bytes.len()) };
                    room = room.wrapping_add(bytes.len());
                });
            });
        }
    }

    fn apply(&self, arrays: [&Array; ARGUMENTS]) {
        for (index, array) in arrays.into_iter().enumerate().filter(|&(index, _)| !self.elements[index].is_null()) {
            let count = array.capacity().min(self.counts[index] as usize);
            // SAFETY: the room holds the array's capacity, which bounds `count` whatever the routine has written.
            let bytes = unsafe { slice::from_raw_parts(self.elements[index], count * array.field_type().size()) };
            let _only_a_copy_onto_itself_fails = array.write(count, |room| {
                room.copy_from_bytes(bytes);
                Ok(())
            });
        }
    }
}
