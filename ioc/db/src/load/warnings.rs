//! Warnings about statements that were taken. A template's are told once, however often it is loaded.

use foldhash::HashSet;
use rtioc_syntax::db::Place;
use rtioc_syntax::diagnostic::MAX_ERRORS;
use rtioc_syntax::{Diagnostic, typography};

#[derive(Default)]
pub(super) struct Warnings {
    untold: Vec<(Place, Diagnostic)>,
    places: HashSet<Place>,
}

impl Warnings {
    pub fn add(&mut self, at: Place, warning: Diagnostic) {
        if self.places.len() < MAX_ERRORS && self.places.insert(at) {
            self.untold.push((at, warning));
            if self.places.len() == MAX_ERRORS {
                let last = format!("only the first {MAX_ERRORS} warnings about databases are shown");
                self.untold.push((Place::default(), Diagnostic::warning(last)));
            }
        }
    }

    /// For text in which a name that looks right would be another.
    #[inline]
    pub fn check_typography(&mut self, at: Place, text: &str, subject: &str) {
        if let Some((_, warning)) = typography::find(text, subject) {
            self.add(at, warning);
        }
    }

    pub fn take(&mut self) -> impl Iterator<Item = (Place, Diagnostic)> {
        self.untold.drain(..)
    }
}
