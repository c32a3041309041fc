//! The server's side of access security: each channel's rights, and when they must be worked out again.

use std::collections::HashSet;
use std::sync::Arc;

use rtioc_db::log::Stream;
use rtioc_db::{
    CANCELLED, Channel, Database, FieldType, Listener, OwnedValues, PutData, PutError, TapId, Values, convert,
};
use rtioc_rt::doorbell::PollDoorbell;
use rtioc_syntax::acf;

use crate::codec::Access;
use crate::security::{Identity, Policy, Security};

/// The most elements of an array in the log.
const LOGGED_ELEMENTS: usize = 8;

pub struct Guard {
    security: Security,
    changes_seen: u64,
    policy: Option<Policy>,
    /// The records whose ASG field is listened to, and the taps on those fields.
    watched: HashSet<u32>,
    taps: HashSet<TapId>,
    has_record_moved: bool,
}

impl Guard {
    /// `bell` rings when rights may have changed.
    pub fn new(security: Security, bell: Arc<PollDoorbell>) -> Self {
        security.wake_on_change(bell);
        let (changes_seen, policy, watched, taps, has_record_moved) = Default::default();
        Self { security, changes_seen, policy, watched, taps, has_record_moved }
    }

    /// What `client` may do with `channel`, and whether its puts are logged.
    pub fn rights(&mut self, channel: Channel, client: Identity<'_>, listener: &mut Listener) -> (Access, bool) {
        let Some(policy) = &self.policy else { return (Access { read: true, write: channel.is_writable() }, false) };
        if self.watched.insert(channel.record().id()) {
            self.taps.extend(channel.sibling("ASG").map(|field| listener.subscribe(field)));
        }
        let rights = policy.rights(channel, client);
        let write = rights.access == acf::Access::Write && channel.is_writable();
        (Access { read: rights.access >= acf::Access::Read, write }, rights.traps_writes)
    }

    #[inline]
    pub fn note_event(&mut self, tap: TapId) {
        self.has_record_moved |= self.policy.is_some() && self.taps.contains(&tap);
    }

    /// Whether any rights may have changed since the last call.
    pub fn refresh(&mut self) -> bool {
        let new = self.security.policy_after(&mut self.changes_seen).filter(|new| Some(new) != self.policy.as_ref());
        let is_new = new.is_some();
        self.policy = new.or(self.policy.take());
        std::mem::take(&mut self.has_record_moved) || is_new
    }
}

/// The line that TRAPWRITE logs for a put that is about to be made.
pub fn audit_line(client: &str, channel: Channel, data: &PutData) -> String {
    let characters =
        |values: Values<'_>| matches!(values, Values::Char(_) | Values::UChar(_)) && channel.characters().is_some();
    let old = match channel.characters() {
        Some(_) => format!("{:?}", channel.to_text()),
        None => channel.read(channel.field_type(), LOGGED_ELEMENTS + 1, |values, _| shown(values)).unwrap_or_default(),
    };
    let new = match data {
        PutData::Values(values @ OwnedValues::UChar(bytes)) if characters(values.as_values()) => {
            format!("\"{:.1024}\"", crate::dbr::until_nul(bytes).escape_ascii().to_string())
        }
        PutData::Values(values) => shown(values.as_values()),
        PutData::Text(text) => format!("\"{:.1024}\"", text[..text.len().min(1024)].escape_ascii().to_string()),
        other => format!("{other:?}"),
    };
    format!("put: {client} {channel} old={old:.1024} new={new}")
}

/// Logs such a line when the database first looks at the put, and again if it is cancelled while it waits.
pub fn log_audit(db: &Database, line: &str, outcome: Option<&Result<(), PutError>>, had_waited: bool) {
    let line = match outcome {
        _ if had_waited && outcome != Some(&Err(CANCELLED)) => return,
        Some(Err(cause)) => &format!("{line} failed: {cause}"),
        _ => line,
    };
    db.log().line(Stream::Output, line.as_bytes());
}

fn shown(values: Values<'_>) -> String {
    let first = values.window(0, LOGGED_ELEMENTS);
    let mut texts = OwnedValues::new(FieldType::String, 0);
    let _numbers_always_become_text = convert(first, texts.resized(first.len()), 0);
    let mut words: Vec<_> = match (first, texts.as_values()) {
        (Values::Double(all), _) => all.iter().map(|number| format!("{number:?}")).collect(),
        (Values::Float(all), _) => all.iter().map(|number| format!("{number:?}")).collect(),
        (Values::String(all), _) => all.iter().map(|text| format!("{text:?}")).collect(),
        (_, Values::String(all)) => all.iter().map(ToString::to_string).collect(),
        _ => Vec::new(),
    };
    words.extend((values.len() > first.len()).then(|| "...".to_owned()));
    if let [only] = &words[..] { only.clone() } else { format!("[{}]", words.join(",")) }
}
