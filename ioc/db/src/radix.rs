//! Whether text that is put to a whole number may be octal.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rtioc_syntax::number::Radix;

static IS_DECIMAL_ONLY: AtomicBool = AtomicBool::new(false);

/// Sets, for the whole process, whether a leading zero is just a digit.
#[doc(hidden)]
pub fn set_decimal_only(is_decimal_only: bool) {
    IS_DECIMAL_ONLY.store(is_decimal_only, Relaxed);
}

/// Hexadecimal stays so, as it can be meant in no other way.
pub(crate) fn radix_of(text: &[u8]) -> Radix {
    let is_hexadecimal = || text.windows(2).any(|pair| pair.eq_ignore_ascii_case(b"0x"));
    if IS_DECIMAL_ONLY.load(Relaxed) && !is_hexadecimal() { Radix::Decimal } else { Radix::Auto }
}
