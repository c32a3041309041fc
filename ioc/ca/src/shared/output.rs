//! The bytes that wait to be sent to one client.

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
                *spare = Spare { bytes: std::mem::take(&mut self.bytes), was_used: true };
            }
        }
    }
}

impl Spare {
    /// Frees the buffer if nobody has used it since the last call.
    pub fn age(&mut self) {
        if !std::mem::take(&mut self.was_used) {
            self.bytes = Vec::new();
        }
    }
}
