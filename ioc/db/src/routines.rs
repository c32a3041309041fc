//! Sites' own routines for sub and aSub records, by name.
//!
//! The registry is a list that only grows, so a real-time thread can look up a name that a link has just given it.

use std::any::Any;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::task::Poll;

use rtioc_rt::atomic_ref::AtomicRef;
use rtioc_rt::poison::lock;

use crate::device::Failed;
use crate::kind::{InitError, RecordType};
use crate::menus::{Severity, Status};
use crate::process::{Cycle, PutError};
use crate::records::{ASub, Sub};
use crate::store::{Field, Text};

/// A routine for records of type `R`. It runs on scan threads, so unless it is an INAM it must not allocate or wait.
pub trait Routine<R>: Send + Sync + 'static {
    /// Returns a status, which is negative for a failure. After `Pending` it is called again, once it has had the
    /// record [completed](crate::Database::complete) or [resumed](Cycle::resume_after).
    fn call(&self, fields: &R, cycle: &mut Cycle) -> Poll<i32>;

    /// Prepares, during iocInit, for a record that names this routine or may come to.
    fn prepare(&self, _fields: &R, _cycle: &mut Cycle) {}

    /// Hears that a record is about to call another routine instead.
    fn leave(&self, _fields: &R, _cycle: &mut Cycle) {}
}

impl<R, F: Fn(&R, &mut Cycle) -> Poll<i32> + Send + Sync + 'static> Routine<R> for F {
    fn call(&self, fields: &R, cycle: &mut Cycle) -> Poll<i32> {
        self(fields, cycle)
    }
}

/// A record type that calls routines.
pub trait CallsRoutines: RecordType + Sized {
    /// Its routines.
    fn registry() -> &'static Registry<Self>;

    /// What routines keep with this record.
    fn state(&self) -> &State;
}

/// What routines keep with one record: a value of each type that they ask for.
#[derive(Default)]
pub struct State(OnceLock<Box<(Box<dyn Any + Send + Sync>, State)>>);

impl State {
    /// The value of type `T`, if there is one. Never allocates or waits.
    pub fn get<T: Any>(&self) -> Option<&T> {
        let (value, rest) = &**self.0.get()?;
        value.downcast_ref().or_else(|| rest.get())
    }

    /// The value of type `T`, made if there is none. For [`Routine::prepare`] and INAM routines.
    pub fn keep<T: Any + Send + Sync>(&self, make: impl Fn() -> T) -> &T {
        let (value, rest) = &**self.0.get_or_init(|| Box::new((Box::new(make()), Self::default())));
        value.downcast_ref().unwrap_or_else(|| rest.keep(make))
    }
}

/// The routines of one record type, newest first.
pub struct Registry<R: 'static> {
    newest: AtomicRef<Entry<R>>,
    adding: Mutex<()>,
}

struct Entry<R: 'static> {
    name: String,
    routine: Box<dyn Routine<R>>,
    older: Option<&'static Entry<R>>,
}

/// Makes `routine` known to every record of type `R` in the process. It hides an earlier one of the same name.
pub fn register<R: CallsRoutines>(name: &str, routine: impl Routine<R>) {
    let registry = R::registry();
    let _one_at_a_time = lock(&registry.adding);
    let entry = Entry { name: name.into(), routine: Box::new(routine), older: registry.newest.get() };
    registry.newest.set(Some(Box::leak(Box::new(entry))));
}

/// The names of the routines of `R`, newest first.
pub fn names<R: CallsRoutines>() -> Vec<&'static str> {
    entries::<R>().map(|entry| entry.name.as_str()).collect()
}

/// Lets records name routines that are not registered, for a check that leaves a library unopened.
pub fn accept_any_name() {
    ACCEPTS_ANY_NAME.store(true, Relaxed);
}

static ACCEPTS_ANY_NAME: AtomicBool = AtomicBool::new(false);

fn entries<R: CallsRoutines>() -> impl Iterator<Item = &'static Entry<R>> {
    std::iter::successors(R::registry().newest.get(), |entry| entry.older)
}

fn find<R: CallsRoutines>(name: &Text) -> Option<&'static Entry<R>> {
    name.with(|name| entries().find(|entry| entry.name.as_bytes() == name))
}

impl CallsRoutines for Sub {
    fn registry() -> &'static Registry<Self> {
        static REGISTRY: Registry<Sub> = Registry { newest: AtomicRef::new(None), adding: Mutex::new(()) };
        &REGISTRY
    }

    fn state(&self) -> &State {
        &self.routine.state
    }
}

impl CallsRoutines for ASub {
    fn registry() -> &'static Registry<Self> {
        static REGISTRY: Registry<ASub> = Registry { newest: AtomicRef::new(None), adding: Mutex::new(()) };
        &REGISTRY
    }

    fn state(&self) -> &State {
        &self.routine.state
    }
}

/// The routine that one record calls.
pub(crate) struct Called<R: 'static> {
    entry: AtomicRef<Entry<R>>,
    was_ever_named: Field<bool>,
    state: State,
}

impl<R: CallsRoutines> Called<R> {
    /// Runs the routine that `first` names, and finds the one that `usual` names.
    pub fn init(&self, fields: &R, first: &Text, usual: Option<&Text>, cycle: &mut Cycle) -> Result<(), InitError> {
        let named = |field, name: &Text| match find::<R>(name) {
            None if !name.is_empty() && !cycle.db().ignores_devices && !ACCEPTS_ANY_NAME.load(Relaxed) => {
                Err(InitError::new(field, format!("no routine `{}` is registered", name.to_lossy_string())))
            }
            found => Ok(found),
        };
        let (first, entry) = (named("INAM", first)?, usual.map(|name| named("SNAM", name)).transpose()?.flatten());
        entries::<R>().for_each(|entry| entry.routine.prepare(fields, cycle));
        if let Some(first) = first {
            let _ignored_as_in_base = first.routine.call(fields, cycle);
        }
        self.entry.set(entry);
        self.was_ever_named.set(usual.is_some_and(|name| !name.is_empty()));
        Ok(())
    }

    /// Changes to the routine that `name` names. Never allocates.
    pub fn choose(&self, fields: &R, name: &Text, cycle: &mut Cycle) -> Result<(), PutError> {
        let new = find::<R>(name);
        if let Some(old) = self.entry.get().filter(|&old| new.is_none_or(|new| !std::ptr::eq(old, new))) {
            old.routine.leave(fields, cycle);
        }
        self.entry.set(new);
        self.was_ever_named.set(true);
        if new.is_some() || name.is_empty() {
            Ok(())
        } else {
            Err(PutError::Refused("no routine of that name is registered"))
        }
    }

    /// Calls it, and raises `severity` if it returns a negative status.
    pub fn call(&self, fields: &R, severity: Severity, cycle: &mut Cycle) -> Poll<Result<i32, Failed>> {
        let Some(entry) = self.entry.get() else { return Poll::Ready(Err(cycle.fail(Status::BadSub, None))) };
        entry.routine.call(fields, cycle).map(|status| {
            if status < 0 {
                cycle.raise(Status::Soft, severity);
            }
            Ok(status)
        })
    }

    pub fn was_ever_named(&self) -> bool {
        self.was_ever_named.get()
    }
}

impl<R> Default for Called<R> {
    fn default() -> Self {
        Self { entry: AtomicRef::default(), was_ever_named: Field::default(), state: State::default() }
    }
}
