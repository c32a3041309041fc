//! The reader of `.db` and `.dbd` files. It builds nothing: it hands each statement to a [`Sink`].
//!
//! One run reports all of a file's errors, so the sink goes on hearing of the sound statements after a faulty one.

mod include;
mod place;
mod reader;
mod sections;
mod value;

pub use place::{Place, Places};
use reader::Reader;

use crate::macros::Macros;
use crate::tree::Node;
use crate::{Diagnostic, Source};

/// The deepest nesting of includes.
pub const MAX_INCLUDE_DEPTH: usize = 32;

/// The most files that one load may include.
pub const MAX_INCLUDES: usize = 10_000;

/// The most `substitute` lines that one load may read.
const MAX_SUBSTITUTES: usize = 10_000;

/// What receives the statements of a file, in order.
pub trait Sink {
    /// Begins a `record` or `grecord`; `at` is its name. `kind` may be `*` or `#`.
    /// A refused record's body is skipped, and it gets no [`end_record`](Self::end_record).
    fn record(&mut self, kind: &str, name: &str, at: Place) -> Result<(), Refusal>;

    /// Sets a field of the current record; `at` is the value.
    /// A string comes without quotes and with escapes translated, and JSON without spaces or comments.
    fn field(&mut self, name: &str, value: &[u8], at: Place) -> Result<(), Refusal>;

    /// Sets an info tag of the current record. The value is prepared as a field's is.
    fn info(&mut self, name: &str, value: &[u8]) -> Result<(), Refusal>;

    /// Adds an alias (argument 1) for `record` (argument 0), or for the current record.
    fn alias(&mut self, record: Option<&str>, alias: &str) -> Result<(), Refusal>;

    /// Ends the current record.
    fn end_record(&mut self);

    /// Takes a `menu`, `recordtype`, `device`, `driver`, `link`, `registrar`, `function`, `variable` or `breaktable`.
    ///
    /// It and its children have the right number of arguments. An include in its body has been replaced by that
    /// file's definitions, unless it is built in.
    fn definition(&mut self, node: &Node) -> Result<(), Refusal>;

    /// Whether a file that is not on disk is one whose contents the sink already has, such as `base.dbd`.
    fn is_built_in(&self, file: &str) -> bool;
}

/// Why a [`Sink`] does not take a statement.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// Which argument is at fault, counted from 0.
    pub argument: usize,
    /// The cause.
    pub message: String,
    /// A likely fix.
    pub hint: Option<String>,
}

/// The settings of one load.
#[derive(Clone, Copy, Debug)]
pub struct Options<'a> {
    /// The macros of the file and of all that it includes.
    pub macros: &'a Macros,
    /// Directories to search, separated by colons. Without any, `EPICS_DB_INCLUDE_PATH` is used, and failing that `.`.
    pub include_path: Option<&'a str>,
}

/// Reads `file`, which is found as an include is: environment variables in its name are expanded, a name without a
/// slash is searched for along the include path, and it may be built in.
pub fn read_file(
    file: &str,
    options: Options<'_>,
    sink: &mut impl Sink,
    places: &mut Places,
) -> Result<(), Vec<Diagnostic>> {
    let mut reader = Reader::new(options, sink, places);
    reader.load(file);
    reader.finish()
}

/// Reads text that is already in memory.
pub fn read_source(
    source: &Source,
    options: Options<'_>,
    sink: &mut impl Sink,
    places: &mut Places,
) -> Result<(), Vec<Diagnostic>> {
    let mut reader = Reader::new(options, sink, places);
    reader.load_source(source);
    reader.finish()
}

impl Refusal {
    /// A refusal without a hint.
    pub fn new(argument: usize, message: impl Into<String>) -> Self {
        Self { argument, message: message.into(), hint: None }
    }

    /// Offers a fix. Takes a `String` or an `Option<String>`.
    #[must_use]
    pub fn hint(self, hint: impl Into<Option<String>>) -> Self {
        Self { hint: hint.into(), ..self }
    }
}
