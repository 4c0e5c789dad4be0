//! The replies in the answer table that were built from one entry.
//!
//! A reply joins the list of each of its entries before it becomes visible. An entry that leaves
//! the store closes its list and withdraws all that is on it. Whichever comes first, no reply
//! outlives an entry that it was built from. Only writers and eviction take the lock.

use std::sync::PoisonError;

use crate::sync::{Mutex, MutexGuard};
use crate::table::{Handle, Table};

/// How many of the newest replies eviction looks at to judge an entry's popularity.
const HEAT_SAMPLE: usize = 32;

#[derive(Default)]
pub(crate) struct Dependents(Mutex<List>);

#[derive(Default)]
enum List {
    #[default]
    Empty,
    One(Handle),
    #[expect(clippy::box_collection, reason = "keeps the common cases at 16 bytes")]
    Many(Box<Vec<Handle>>),
    Closed,
}

impl Dependents {
    /// Adds a reply, and reports to `charge` how many bytes the list grew by.
    /// False if the entry has left the store.
    pub(crate) fn add(&self, reply: Handle, table: &Table, charge: impl FnOnce(usize)) -> bool {
        let mut list = self.lock();
        let before = list.heap();
        match &mut *list {
            List::Closed => return false,
            List::One(first) if table.holds(*first) => {
                *list = List::Many(Box::new(vec![*first, reply]));
            }
            List::Empty | List::One(_) => *list = List::One(reply),
            List::Many(replies) => {
                if replies.len() == replies.capacity() {
                    replies.retain(|old| table.holds(*old));
                    // Leaving as much room again keeps the pruning linear overall.
                    replies.reserve_exact(replies.len());
                }
                replies.push(reply);
            }
        }
        charge(list.heap() - before);
        true
    }

    /// Withdraws every reply and refuses new ones. Returns the bytes that were charged.
    pub(crate) fn close(&self, table: &Table) -> usize {
        let list = std::mem::replace(&mut *self.lock(), List::Closed);
        for &reply in list.as_slice() {
            table.withdraw(reply);
        }
        list.heap()
    }

    pub(crate) fn any_hit(&self, table: &Table) -> bool {
        self.lock().newest().any(|reply| table.was_hit(reply))
    }

    pub(crate) fn cool(&self, table: &Table) {
        self.lock().newest().for_each(|reply| table.cool(reply));
    }

    fn lock(&self) -> MutexGuard<'_, List> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl List {
    fn as_slice(&self) -> &[Handle] {
        match self {
            Self::Empty | Self::Closed => &[],
            Self::One(reply) => std::slice::from_ref(reply),
            Self::Many(replies) => replies,
        }
    }

    fn newest(&self) -> impl Iterator<Item = Handle> {
        self.as_slice().iter().rev().take(HEAT_SAMPLE).copied()
    }

    fn heap(&self) -> usize {
        match self {
            Self::Many(replies) => {
                size_of::<Vec<Handle>>() + replies.capacity() * size_of::<Handle>()
            }
            _ => 0,
        }
    }
}
