//! The record types. `dbd/` declares their fields, and each has a file here for what it does.

mod acalcout;
mod ai;
mod ao;
mod arrays;
mod asub;
mod asyn;
mod bi;
mod bo;
mod busy;
mod calc;
mod calcout;
mod compress;
mod dfanout;
mod direct;
mod epid;
mod fanout;
mod histogram;
mod integers;
mod long_strings;
mod mbbi;
mod mbbo;
pub mod motor;
mod pid;
mod printf;
mod scalcout;
mod sel;
mod seq;
mod signals;
mod sseq;
mod strings;
mod sub;
mod sub_array;
mod swait;
mod transform;

use std::sync::LazyLock;

use rtioc_rt::arena::Arena;
use rtioc_rt::atomic_ref::AtomicRef;

use crate::kind::{Cells, Declared, Direction, FieldInfo, Flags, Shape};
use crate::link::Link;
use crate::menus::*;
use crate::parts::{Expression, Formula, SampleInterval};
use crate::process::Stage;
use crate::routines::Called;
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
