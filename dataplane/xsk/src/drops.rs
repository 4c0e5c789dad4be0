//! The kernel's count of dropped frames, readable from any thread.

use std::os::fd::{BorrowedFd, RawFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::sys;

/// Counts the frames that the kernel dropped for one socket, each once.
///
/// The handle does not keep the socket open or its queue bound. Once the socket is closed, it
/// keeps returning the final count.
#[derive(Clone, Debug)]
pub struct DropCounter(Arc<Mutex<State>>);

#[derive(Debug)]
struct State {
    socket: Option<RawFd>,
    count: u64,
}

impl DropCounter {
    /// Frames dropped so far because no buffer or ring slot was free, or because they were
    /// longer than [`MAX_FRAME`](crate::MAX_FRAME). With zero-copy, frames that find no buffer
    /// never reach the socket, and only the driver counts them.
    pub fn get(&self) -> u64 {
        self.refresh().count
    }

    /// # Safety
    ///
    /// `socket` must stay open until [`Self::close`] has returned.
    pub(crate) unsafe fn new(socket: RawFd) -> Self {
        let socket = Some(socket);
        Self(Arc::new(Mutex::new(State { socket, count: 0 })))
    }

    pub(crate) fn close(&self) {
        self.refresh().socket = None;
    }

    fn refresh(&self) -> MutexGuard<'_, State> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(socket) = state.socket {
            // SAFETY: the socket is open until `close` clears it, which needs the lock held here.
            let socket = unsafe { BorrowedFd::borrow_raw(socket) };
            state.count = sys::dropped(socket).unwrap_or(state.count);
        }
        state
    }
}
