//! Positions that outlive a load, for the errors that only iocInit finds.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::SystemTime;

use crate::lexer::{Lexer, NAMES};
use crate::{Diagnostic, Source, Span};

const LINE_BITS: u32 = 28;
const START_BITS: u32 = 16;
const MAX_FILES: usize = 1 << (64 - LINE_BITS - START_BITS);

/// A file, line and column in 8 bytes, meaningful to the [`Places`] of its load. The default is nowhere.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Place(u64);

/// The files that have been read: their names, not their contents.
#[derive(Debug, Default)]
pub struct Places {
    files: Vec<File>,
    /// A template that is loaded many times is listed once.
    indices: HashMap<File, usize>,
    /// The file of the latest error, so that a run of errors reads it once.
    reread: Mutex<Option<(usize, Option<Source>)>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct File {
    name: String,
    on_disk: Option<(PathBuf, Option<SystemTime>)>,
    included_at: Place,
}

impl Place {
    #[inline]
    pub(super) fn new(file: usize, span: Span) -> Self {
        let fit = |value: u32, bits: u32| u64::from(value.min((1 << bits) - 1));
        Self(((file as u64) << LINE_BITS | fit(span.line, LINE_BITS)) << START_BITS | fit(span.start, START_BITS))
    }

    fn file(self) -> usize {
        (self.0 >> (LINE_BITS + START_BITS)) as usize
    }

    fn line(self) -> u32 {
        (self.0 >> START_BITS) as u32 % (1 << LINE_BITS)
    }

    fn start(self) -> usize {
        self.0 as usize % (1 << START_BITS)
    }
}

impl Places {
    /// Points `diagnostic` at `place`. The file is read again for the excerpt, unless it has changed or gone.
    pub fn locate(&self, place: Place, diagnostic: Diagnostic) -> Diagnostic {
        let Some(file) = self.file(place) else { return diagnostic };
        let mut reread = self.reread.lock().unwrap_or_else(PoisonError::into_inner);
        reread.take_if(|(index, _)| *index != place.file());
        let (_, source) = reread.get_or_insert_with(|| (place.file(), file.read_if_unchanged()));

        let line = source.as_ref().and_then(|source| source.line(place.line()));
        let word = line.and_then(|line| Lexer::new(line.get(place.start()..)?).word(&NAMES, "a word").ok());
        let span = Span::new(place.line(), place.start(), word.map_or(1, |word| word.span.len as usize));
        self.with_includes(place, diagnostic.at_line(&file.name, line, span))
    }

    /// Frees the text that [`locate`](Self::locate) last read.
    pub fn release(&self) {
        self.reread.lock().unwrap_or_else(PoisonError::into_inner).take();
    }

    /// The index of a file, or `None` if there are too many to tell apart.
    pub(super) fn add(&mut self, name: &str, path: Option<&Path>, included_at: Place) -> Option<usize> {
        let file = File { name: name.to_owned(), on_disk: path.map(|path| (path.into(), modified(path))), included_at };
        if !self.indices.contains_key(&file) && self.files.len() < MAX_FILES {
            self.indices.insert(file.clone(), self.files.len());
            self.files.push(file.clone());
        }
        self.indices.get(&file).copied()
    }

    pub(super) fn with_includes(&self, place: Place, diagnostic: Diagnostic) -> Diagnostic {
        self.chain(place).skip(1).fold(diagnostic, |diagnostic, (file, line)| diagnostic.included_from(file, line))
    }

    /// The file and line of `place`, then of each include that led to it.
    pub fn chain(&self, mut place: Place) -> impl Iterator<Item = (&str, u32)> {
        std::iter::from_fn(move || {
            let (file, line) = (self.file(place)?, place.line());
            place = file.included_at;
            Some((file.name.as_str(), line))
        })
    }

    fn file(&self, place: Place) -> Option<&File> {
        self.files.get(place.file()).filter(|_| place != Place::default())
    }
}

impl File {
    fn read_if_unchanged(&self) -> Option<Source> {
        let (path, _) = self.on_disk.as_ref().filter(|(path, then)| modified(path) == *then)?;
        Source::read(path).ok()
    }
}

fn modified(path: &Path) -> Option<SystemTime> {
    path.metadata().and_then(|metadata| metadata.modified()).ok()
}
