//! The atomics of lock-free code: the real ones, or loom's model of them under `--cfg loom`.

#[cfg(loom)]
pub(crate) use loom::sync::{
    RwLock, RwLockReadGuard,
    atomic::{AtomicU32, AtomicU64, Ordering, fence},
};
#[cfg(not(loom))]
pub(crate) use std::sync::{
    RwLock, RwLockReadGuard,
    atomic::{AtomicU32, AtomicU64, Ordering, fence},
};
