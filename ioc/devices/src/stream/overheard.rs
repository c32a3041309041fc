//! Input that waits while an `I/O Intr` record is busy with the message before.

use std::collections::VecDeque;

/// A bounded queue. What does not fit is counted, and leaves a mark.
#[derive(Default)]
pub struct Overheard {
    items: VecDeque<Item>,
    pub lost_bytes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Item {
    Byte(u8),
    /// The bus ended a message.
    End,
    /// Nothing came for longer than ReadTimeout.
    Pause,
    /// Input is missing here.
    Loss,
    /// The connection ended.
    Cut,
}

impl Overheard {
    pub fn new(capacity: usize) -> Self {
        Self { items: VecDeque::with_capacity(capacity), lost_bytes: 0 }
    }

    pub fn capacity(&self) -> usize {
        self.items.capacity()
    }

    /// Trades its room for that of `larger`, which is empty.
    pub fn move_into(&mut self, larger: &mut Self) {
        larger.items.append(&mut self.items);
        std::mem::swap(&mut self.items, &mut larger.items);
    }

    /// Says whether there was room.
    pub fn push(&mut self, item: Item) -> bool {
        // The last two places are kept for marks of loss, at the back and at the front.
        let has_room = self.items.len() + 2 < self.items.capacity();
        if has_room {
            self.items.push_back(item);
        } else {
            self.lost_bytes += u64::from(matches!(item, Item::Byte(_)));
            if self.items.back().is_some_and(|&last| last != Item::Loss) {
                self.items.push_back(Item::Loss);
            }
        }
        has_room
    }

    /// Notes that what waits is the rest of a message whose start is gone.
    pub fn behead(&mut self) {
        if self.items.len() < self.items.capacity() {
            self.items.push_front(Item::Loss);
        }
    }

    pub fn pop(&mut self) -> Option<Item> {
        self.items.pop_front()
    }

    pub fn clear(&mut self) {
        self.items.clear();
    }
}
