//! Alarm messages that have come through links. A record's AMSG only points at its text, so each is kept for good.

use std::collections::BTreeMap;
use std::sync::Mutex;

use rtioc_db::{ShortText, TextStore};
use rtioc_rt::poison::lock;

/// A server may put a reading into each message, and must not fill the memory with them.
const MAX_MESSAGES: usize = 65_536;
static TOO_MANY: TextStore = TextStore::Fixed(b"Too many different alarm messages");
static KEPT: Mutex<BTreeMap<&[u8], &TextStore>> = Mutex::new(BTreeMap::new());

/// As much of `message` as AMSG holds, unless it is empty. Not for real-time threads.
pub fn keep(message: &[u8]) -> Option<&'static TextStore> {
    let message = ShortText::new(message);
    let (message, mut kept) = (message.as_bytes(), lock(&KEPT));
    if message.is_empty() {
        return None;
    } else if let Some(known) = kept.get(message) {
        return Some(known);
    } else if kept.len() == MAX_MESSAGES {
        return Some(&TOO_MANY);
    }
    let bytes = &*message.to_vec().leak();
    Some(kept.entry(bytes).or_insert(Box::leak(Box::new(TextStore::Fixed(bytes)))))
}
