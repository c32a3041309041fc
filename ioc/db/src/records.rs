//! The record types. `dbd/` declares their fields, and each has a file here for what it does.

mod ai;
mod ao;
mod bi;
mod bo;
mod calc;
mod calcout;
mod epid;
mod fanout;
mod integers;
mod mbbi;
mod mbbo;
mod strings;
mod waveform;

use std::sync::LazyLock;

use rtioc_rt::arena::Arena;

use crate::kind::{Cells, Declared, Direction, FieldInfo, Flags, Shape};
use crate::link::Link;
use crate::menus::*;
use crate::parts::Expression;
use crate::store::*;

macro_rules! part {
    ($part:ty) => {
        impl Part for $part {
            fn absent() -> &'static Self {
                static DEFAULTS: LazyLock<$part> = LazyLock::new(Default::default);
                &DEFAULTS
            }

            fn arena() -> &'static Arena {
                let is_for_people = stringify!($part).starts_with("Notes") || stringify!($part).starts_with("Display");
                if is_for_people { &COLD } else { &HOT }
            }
        }
    };
}

include!(concat!(env!("OUT_DIR"), "/fields.rs"));
