//! A protocol that has been fitted to its record.

use rtioc_db::menus::scan;
use rtioc_db::{Database, ShortText};
use rtioc_stream::{Class, Machine};
use rtioc_syntax::Diagnostic;

use super::link::Files;
use super::redirection::Target;
use super::session::Session;

pub struct Program {
    pub machine: Machine,
    /// By slot: `None` for the record's own value.
    pub targets: Vec<Option<Target>>,
    /// Room for strings on their way to a redirection's target.
    pub texts: Vec<ShortText>,
}

impl Program {
    pub fn new(
        session: &Session,
        db: &'static Database,
        files: &mut Files,
        input_bytes: usize,
        warnings: &mut Vec<Diagnostic>,
    ) -> Result<Self, Diagnostic> {
        let (record, file) = (session.record, files.get(&session.link.file)?);
        let mut protocol = file.compile(&session.link.call)?;
        let (mut targets, mut most_texts) = (Vec::new(), 0);
        for slot in &mut protocol.slots {
            let target = slot.redirection.as_ref().map(|name| Target::find(name, slot, record, db)).transpose();
            let target = target.map_err(|why| Diagnostic::error(why).at(file.source(), slot.span))?;
            let room = target.map_or_else(|| session.fields.room(slot.class), |target| Some(target.room(slot.class)));
            // It may be in a handler that never runs for this record, so it is no error.
            let room = room.unwrap_or_else(|| {
                let why = format!("this format does not suit this {} record, and will fail", record.kind().name);
                warnings.push(Diagnostic::warning(why).at(file.source(), slot.span));
                Default::default()
            });
            if target.is_some() && slot.class == Class::Text {
                most_texts = room.elements.max(most_texts);
            }
            slot.furnish(room);
            targets.push(target);
        }
        let machine = Machine::new(protocol, input_bytes);
        if record.scan.get() == scan::INTERRUPT && !machine.can_listen() {
            let why = format!("`{}` has no `in` or `event`, so `I/O Intr` never runs it", session.link.call.name);
            warnings.push(Diagnostic::warning(why));
        }
        Ok(Self { machine, targets, texts: Vec::with_capacity(most_texts) })
    }
}
