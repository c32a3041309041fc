//! A saved setting counts for more than the twin that a file gives, which says the same thing in other units.

use crate::records::Motor;

/// Six pairs, and then the limits, whose pairing depends on DIR.
const TWINS: [&str; 16] = [
    "MRES", "UREV", "VELO", "S", "VBAS", "SBAS", "VMAX", "SMAX", "BVEL", "SBAK", "ACCL", "ACCS", "HLM", "LLM", "DHLM",
    "DLLM",
];

impl Motor {
    pub(super) fn note_saved(&self, field: &str) {
        self.motion.saved.set(self.motion.saved.get() | bit_of(field));
    }

    /// Clears each twin that only the file gives, so that it is worked out from the saved one.
    pub(super) fn prefer_saved(&self) {
        let pairs = [
            [&self.mres, &self.urev],
            [&self.velo, &self.s],
            [&self.vbas, &self.sbas],
            [&self.vmax, &self.smax],
            [&self.bvel, &self.sbak],
            [&self.accl, &self.accs],
        ];
        let revolution = self.urev.get();
        for (names, [first, second]) in TWINS.as_chunks::<2>().0.iter().zip(pairs) {
            match names.map(|name| self.is_saved(name)) {
                [true, false] => second.set(0.0),
                [false, true] => first.set(0.0),
                _ => {}
            }
        }
        // One that agrees with MRES stays, to its last digit.
        if revolution / f64::from(self.srev.get()) == self.mres.get() {
            self.urev.set(revolution);
        }
        for (name, is_high) in [("HLM", true), ("LLM", false)] {
            let [user, dial] = self.limit(is_high);
            let twin = if is_high == (self.sense() > 0.0) { "DHLM" } else { "DLLM" };
            if self.is_saved(name) && !self.is_saved(twin) {
                dial.set(self.to_dial(user.get()));
            }
        }
    }

    fn is_saved(&self, field: &str) -> bool {
        self.motion.saved.get() & bit_of(field) != 0
    }
}

fn bit_of(field: &str) -> u16 {
    TWINS.iter().position(|&name| name == field).map_or(0, |place| 1 << place)
}
