//! Finding included files, and refusing includes that would never end.

use std::path::PathBuf;

use super::{MAX_INCLUDE_DEPTH, MAX_INCLUDES};
use crate::macros::Macros;
use crate::{Diagnostic, Source, environment};

/// The include path of one load, and the files that it is in the middle of.
pub(super) struct Includes {
    directories: Vec<String>,
    open: Vec<PathBuf>,
    opened: usize,
}

impl Includes {
    pub fn new(path: Option<&str>) -> Self {
        let mut includes = Self { directories: Vec::new(), open: Vec::new(), opened: 0 };
        match path {
            Some(path) if !path.is_empty() => includes.set_path(path),
            _ => includes.set_path(&environment::get("EPICS_DB_INCLUDE_PATH").unwrap_or_default()),
        }
        includes
    }

    pub fn set_path(&mut self, path: &str) {
        self.directories.clear();
        self.add_path(if path.trim().is_empty() { "." } else { path });
    }

    /// An empty entry anywhere in the list adds the current directory at its end.
    pub fn add_path(&mut self, path: &str) {
        let entries = || path.split(':').map(str::trim);
        let current = (path.contains(':') && entries().any(str::is_empty)).then_some(".");
        self.directories.extend(entries().filter(|entry| !entry.is_empty()).chain(current).map(String::from));
    }

    /// Reads a file, and returns it with its real path; or returns `None` if it is built in.
    /// A file that was read must be [closed](Self::close).
    pub fn open(
        &mut self,
        name: &str,
        is_built_in: impl Fn(&str) -> bool,
    ) -> Result<Option<(Source, PathBuf)>, Diagnostic> {
        let name = Macros::default().with_environment().expand(name);
        let name = name.map_err(|error| Diagnostic::error(format!("in the file's name, {error}")))?;
        let Some(path) = self.find(&name) else {
            return if is_built_in(&name) { Ok(None) } else { Err(self.not_found(&name)) };
        };
        let real_path = path.canonicalize().unwrap_or_else(|_| path.clone());
        if self.open.contains(&real_path) {
            return Err(Diagnostic::error(format!("include loop: `{name}` is already being read")));
        } else if self.open.len() > MAX_INCLUDE_DEPTH {
            return Err(Diagnostic::error(format!("includes are nested more than {MAX_INCLUDE_DEPTH} deep")));
        } else if self.opened > MAX_INCLUDES {
            return Err(Diagnostic::error(format!("one load may include at most {MAX_INCLUDES} files")));
        }
        let source = Source::read(path)?;
        self.opened += 1;
        self.open.push(real_path.clone());
        Ok(Some((source, real_path)))
    }

    pub fn close(&mut self) {
        self.open.pop();
    }

    fn find(&self, name: &str) -> Option<PathBuf> {
        // A path that cannot be examined is taken, so that reading it reports the real cause.
        if name.contains('/') {
            return Some(PathBuf::from(name)).filter(|path| path.try_exists().unwrap_or(true));
        }
        let within =
            |directory: &String| if directory == "." { name.into() } else { [directory, name].iter().collect() };
        self.directories.iter().map(within).find(|path: &PathBuf| path.exists())
    }

    fn not_found(&self, name: &str) -> Diagnostic {
        let searched = (!name.contains('/')).then(|| format!("the include path is `{}`", self.directories.join(":")));
        Diagnostic::error(format!("cannot find the file `{name}`")).hint(searched)
    }
}
