//! Opens a library, and registers its routines.

use std::ffi::{CStr, c_char};
use std::fs::{self, File};
use std::io::Read;
use std::sync::{Mutex, OnceLock, PoisonError};
use std::task::Poll;

use libloading::os::unix::{Library, RTLD_LOCAL, RTLD_NOW};
use rtioc_db::log::Stream;
use rtioc_db::records::{ASub, Sub};
use rtioc_db::routines::{self, Routine};
use rtioc_db::{Cycle, Database};

use crate::mirror::{self, Function, Mirrored};

/// What became of a library.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loaded {
    /// Its routines are registered.
    Now,
    /// The process has one of that name, so the file was not read.
    Already,
}

/// Loads the library at `path` for good. `db` is the database, if iocInit has built it.
pub fn load(path: &str, db: Option<&'static Database>) -> Result<Loaded, String> {
    static LOADING: Mutex<()> = Mutex::new(());
    let _one_at_a_time = LOADING.lock().unwrap_or_else(PoisonError::into_inner);
    let table = open(path)?;
    // SAFETY: the table is the library's, which stays open. Its constructors have run, and `LOADING` keeps out the
    // only other writer. None of its routines is registered until the write is done.
    let mut next = unsafe {
        if (*table).add.is_some() {
            return Ok(Loaded::Already);
        }
        (*table).add = Some(add);
        (*table).log = Some(log);
        (*table).registrars
    };
    if let Some(db) = db {
        // A scan thread may call a routine as soon as it has a name, so the mirrors come first.
        LOG.get_or_init(|| db);
        for record in db.records() {
            record.fields::<Sub>().into_iter().for_each(|fields| mirror::make(fields, record));
            record.fields::<ASub>().into_iter().for_each(|fields| mirror::make(fields, record));
        }
    }
    while let Some(registrar) = next {
        // SAFETY: `epicsExportRegistrar` takes only a function of this type.
        unsafe { (registrar.run)() };
        next = registrar.next;
    }
    Ok(Loaded::Now)
}

/// `struct rtiocLibrary` of `include/rtiocLibrary.h`.
#[repr(C)]
struct Table {
    registrars: Option<&'static Registrar>,
    add: Option<unsafe extern "C" fn(*const c_char, Function)>,
    log: Option<unsafe extern "C" fn(*const c_char)>,
}

#[repr(C)]
struct Registrar {
    run: unsafe extern "C" fn(),
    next: Option<&'static Registrar>,
}

/// The database whose queue takes `errlogPrintf`.
static LOG: OnceLock<&'static Database> = OnceLock::new();

fn open(path: &str) -> Result<*mut Table, String> {
    if path.contains('/') {
        check_whole(path).map_err(|cause| format!("cannot load `{path}`: {cause}"))?;
    }
    // Binding now keeps the linker off the scan threads, and names whatever is missing. Binding locally keeps a new
    // build from calling an old one's functions.
    // SAFETY: this runs the library's constructors, for which the user vouches.
    let library = unsafe { Library::open(Some(path), RTLD_NOW | RTLD_LOCAL) }
        .map_err(|cause| format!("cannot load the library: {cause}"))?;
    // SAFETY: the headers define this symbol as a `Table`, and rename it whenever a layout changes.
    let table = unsafe { library.get::<*mut Table>(b"rtiocLibrary1\0") }
        .map(|symbol| *symbol)
        .map_err(|_| format!("`{path}` registers no routine, or was not compiled against this IOC's headers"));
    // Its constructors may have left threads or handlers behind, so even a refused library stays.
    std::mem::forget(library);
    table
}

/// The system's loader waits for ever on a pipe, and ends the process on a library that is only partly copied.
fn check_whole(path: &str) -> Result<(), Box<dyn std::error::Error>> {
    let metadata = fs::metadata(path)?;
    if !metadata.is_file() {
        return Err("it is not a file".into());
    }
    let mut header = [0; 64];
    if File::open(path)?.read_exact(&mut header).is_ok() && header.starts_with(b"\x7fELF\x02") {
        // The linker puts the table of sections last. `e_shoff` says where, and `e_shnum` how many of 64 bytes.
        let start = u64::from_ne_bytes(header[40..48].try_into()?);
        let count = u16::from_ne_bytes([header[60], header[61]]);
        if metadata.len() < start.saturating_add(64 * u64::from(count)) {
            return Err("the file is cut short".into());
        }
    }
    Ok(())
}

/// C does not say which record type a routine is for, so as in Base it is offered to both.
unsafe extern "C" fn add(name: *const c_char, function: Function) {
    // SAFETY: `registryFunctionAdd` passes a string that is not null.
    let name = unsafe { CStr::from_ptr(name) }.to_string_lossy();
    routines::register::<Sub>(&name, InC(function));
    routines::register::<ASub>(&name, InC(function));
}

unsafe extern "C" fn log(line: *const c_char) {
    // SAFETY: `errlogPrintf` passes its own buffer, which `vsnprintf` has ended.
    let line = unsafe { CStr::from_ptr(line) }.to_bytes();
    for line in line.strip_suffix(b"\n").unwrap_or(line).split(|&byte| byte == b'\n') {
        match LOG.get() {
            Some(db) => db.log().line(Stream::Errors, line),
            None => rtioc_db::log::print(Stream::Errors, &[line, b"\n"].concat()),
        }
    }
}

struct InC(Function);

impl<R: Mirrored> Routine<R> for InC {
    fn call(&self, fields: &R, cycle: &mut Cycle) -> Poll<i32> {
        mirror::call(self.0, fields, cycle)
    }

    fn prepare(&self, fields: &R, cycle: &mut Cycle) {
        LOG.get_or_init(|| cycle.db());
        mirror::make(fields, cycle.record());
    }

    fn leave(&self, fields: &R, cycle: &mut Cycle) {
        mirror::clean_up(fields, cycle);
    }
}
