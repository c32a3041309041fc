//! Counting what files need and this IOC lacks, past the limit on errors.

use foldhash::HashSet;
use rtioc_syntax::db::Place;

use super::Builder;

/// One use of a record type or a DTYP that is not there.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lack {
    /// The record's type.
    pub record_type: String,
    /// The DTYP, or `None` if the record type itself is lacking.
    pub device: Option<String>,
    /// The file and the line.
    pub place: Option<(String, u32)>,
}

type Name = (String, Option<String>);

#[derive(Default)]
pub(super) struct Survey {
    seen: HashSet<Name>,
    uses: Vec<(Name, Place)>,
}

impl Survey {
    /// Returns whether this is the first use, which alone is an error.
    pub fn note(&mut self, record_type: &str, device: Option<&str>, at: Place) -> bool {
        let name = (record_type.to_owned(), device.map(str::to_owned));
        self.uses.push((name.clone(), at));
        self.seen.insert(name)
    }
}

impl Builder {
    /// From now on only the first use of a lacking record type or DTYP is an error, and all are kept for
    /// [`take_lacks`](Self::take_lacks). This is for checking files: a database that lacks anything must not run.
    pub fn survey(&mut self) {
        self.loaded.survey.get_or_insert_default();
    }

    /// The uses since the last call.
    pub fn take_lacks(&mut self) -> Vec<Lack> {
        let uses = self.loaded.survey.iter_mut().flat_map(|survey| survey.uses.drain(..));
        let place = |at| self.places.chain(at).next().map(|(file, line)| (file.to_owned(), line));
        uses.map(|((record_type, device), at)| Lack { record_type, device, place: place(at) }).collect()
    }
}
