//! A bounded queue between the planes, whose one consumer can sleep on a descriptor.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};

use crossbeam_queue::ArrayQueue;
use nix::sys::eventfd::{EfdFlags, EventFd};

/// Slots kept empty. Pushing spins on a slot that a preempted consumer is still emptying, and
/// this keeps producers away from it.
const SLACK: usize = 64;

/// Producers never wait, and make a system call only when the consumer is asleep.
pub struct Queue<T> {
    items: ArrayQueue<T>,
    asleep: AtomicBool,
    bell: EventFd,
}

impl<T> Queue<T> {
    pub(crate) fn new(capacity: usize) -> io::Result<Self> {
        Ok(Self {
            items: ArrayQueue::new(capacity + SLACK),
            asleep: AtomicBool::new(false),
            bell: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
        })
    }

    /// Adds an item, or gives it back if the queue is full. Call [`Queue::notify`] after a batch.
    pub(crate) fn push(&self, item: T) -> Result<(), T> {
        if self.items.len() + SLACK >= self.items.capacity() {
            return Err(item);
        }
        self.items.push(item)
    }

    /// Wakes the consumer if it sleeps.
    pub(crate) fn notify(&self) {
        if self.take_wake_up() {
            self.ring();
        }
    }

    /// True if the consumer sleeps, and it is now the caller's duty to [`Queue::ring`].
    pub(crate) fn take_wake_up(&self) -> bool {
        // With the fence in `may_sleep`: either we see the flag, or the consumer sees the item.
        fence(SeqCst);
        self.asleep.load(Relaxed) && self.asleep.swap(false, Relaxed)
    }

    /// Makes the descriptor readable.
    pub fn ring(&self) {
        // This fails only if the counter is full, and then the descriptor is readable anyway.
        let _ = self.bell.write(1);
    }

    /// Makes the descriptor unreadable again, for a consumer that is not edge-triggered.
    pub(crate) fn silence(&self) {
        // This fails only if it was unreadable already.
        let _ = self.bell.read();
    }

    /// Takes the oldest item.
    pub fn pop(&self) -> Option<T> {
        self.items.pop()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// True if the queue is empty, and then the next item will signal the descriptor.
    pub fn may_sleep(&self) -> bool {
        self.asleep.store(true, Relaxed);
        fence(SeqCst);
        self.items.is_empty()
    }
}

impl<T> AsFd for Queue<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
