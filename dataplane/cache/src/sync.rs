//! The atomics and locks of the replacement protocols. Under `make model` they are loom's.

#[cfg(crossbeam_loom)]
use loom::sync;
#[cfg(not(crossbeam_loom))]
use std::sync;

pub(crate) use sync::atomic::{AtomicU8, AtomicU64, fence};
pub(crate) use sync::{Mutex, MutexGuard};
