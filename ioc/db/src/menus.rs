//! The menus of `dbd/`, as enums.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use crate::store::{Atom, Stored};

macro_rules! menu {
    ($help:literal $name:ident: $first_index:literal $first:ident $first_text:literal,
     $($index:literal $variant:ident $text:literal,)*) => {
        #[doc = $help]
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name {
            #[default]
            #[doc = concat!("`", $first_text, "`")]
            $first = $first_index,
            $(#[doc = concat!("`", $text, "`")] $variant = $index,)*
        }

        impl $name {
            /// The choice with this index.
            #[inline]
            pub fn from_index(index: u16) -> Option<Self> {
                match index {
                    $first_index => Some(Self::$first),
                    $($index => Some(Self::$variant),)*
                    _ => None,
                }
            }

            /// The choice as users write it.
            pub fn name(self) -> &'static str {
                match self {
                    Self::$first => $first_text,
                    $(Self::$variant => $text,)*
                }
            }
        }

        impl Stored for $name {
            type Atom = AtomicU8;

            #[inline]
            fn load(atom: &AtomicU8) -> Self {
                Self::from_index(atom.load(Relaxed).into()).unwrap_or_default()
            }

            #[inline]
            fn store(self, atom: &AtomicU8) {
                atom.store(self as u8, Relaxed);
            }

            fn erase(atom: &AtomicU8) -> Atom<'_> {
                Atom::U8(atom)
            }
        }
    };
}

include!(concat!(env!("OUT_DIR"), "/menus.rs"));

/// The choices that every `menuScan` begins with. The periods follow.
pub mod scan {
    /// Only links and puts process the record.
    pub const PASSIVE: u16 = 0;
    /// The event named in EVNT does.
    pub const EVENT: u16 = 1;
    /// Its device's interrupt does.
    pub const INTERRUPT: u16 = 2;
    /// The slowest period.
    pub const FIRST_PERIOD: u16 = 3;
}

/// The choices that every `menuConvert` begins with. The breakpoint tables follow.
pub mod conversion {
    /// The adjusted count is the value.
    pub const NONE: u16 = 0;
    /// The user gives ESLO and EOFF.
    pub const SLOPE: u16 = 1;
    /// Device support makes ESLO and EOFF from EGUL and EGUF.
    pub const LINEAR: u16 = 2;
}
