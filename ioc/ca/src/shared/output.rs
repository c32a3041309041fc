//! The bytes that wait to be sent to one client.

use super::memory::BUDGET;
use crate::server::limits;

/// The most room that an idle client keeps.
const IDLE_BYTES: usize = 8 << 10;

/// Whole messages, of which the first `sent` bytes have gone.
#[derive(Default)]
pub struct Output {
    bytes: Vec<u8>,
    sent: usize,
}

/// The one large buffer that nobody is using. Reusing it spares a large array its page faults.
#[derive(Default)]
pub struct Spare {
    bytes: Vec<u8>,
    was_used: bool,
    /// How much outputs have grown since the server's turn began.
    taken: usize,
}

impl Output {
    /// Where to append a small message.
    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    /// Where to append about `more` bytes.
    #[inline]
    pub fn room(&mut self, more: usize, spare: &mut Spare) -> &mut Vec<u8> {
        let needed = self.bytes.len() + more;
        // A much larger spare could be tied up for good by a client that stops reading.
        let suits = |spare: &Spare| (needed..=2 * needed.max(limits::UNSENT_BYTES)).contains(&spare.bytes.capacity());
        if needed > self.bytes.capacity().max(IDLE_BYTES) && suits(spare) {
            spare.bytes.extend_from_slice(self.unsent());
            (self.bytes, self.sent) = (std::mem::take(&mut spare.bytes), 0);
        }
        &mut self.bytes
    }

    pub fn unsent(&self) -> &[u8] {
        &self.bytes[self.sent..]
    }

    /// The memory that it holds.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// Whether only what cannot wait should be added.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.bytes.len() >= limits::UNSENT_BYTES
    }

    /// Notes that `count` more bytes have gone.
    pub fn advance(&mut self, count: usize, spare: &mut Spare) {
        self.sent += count;
        if self.sent == self.bytes.len() {
            self.bytes.clear();
            self.sent = 0;
            if self.bytes.capacity() > IDLE_BYTES {
                (spare.bytes, spare.was_used) = (std::mem::take(&mut self.bytes), true);
            }
        }
    }
}

impl Spare {
    /// Begins a turn of the server, in which one event may go to many clients before their memory is counted.
    pub fn begin_turn(&mut self) {
        self.taken = 0;
    }

    /// Whether events may still go straight to outputs. If not they queue, and clients are served one by one.
    #[inline]
    pub fn has_headroom(&self) -> bool {
        self.taken == 0 || self.taken < BUDGET.headroom()
    }

    /// Notes how much `output` has grown, since it had the capacity `before`.
    #[inline]
    pub fn note_growth(&mut self, output: &Output, before: usize) {
        self.taken += output.capacity().saturating_sub(before);
    }

    /// Frees the buffer if nobody has used it since the last call.
    pub fn age(&mut self) {
        if !std::mem::take(&mut self.was_used) {
            self.bytes = Vec::new();
        }
    }
}
