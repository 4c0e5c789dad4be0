//! The RRset store: a fixed array of buckets, each an immutable list that a write replaces.
//!
//! The hash covers the name alone, so one compare-and-swap sees everything that is known about
//! a name, and can apply the rank rule across types (a CNAME against an address, say).

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicIsize, AtomicU64, AtomicUsize};

use crossbeam_epoch::{self as epoch, Atomic, Guard, Owned, Shared};
use domain::base::iana::Rtype;
use smallvec::SmallVec;

use crate::{Entry, Seconds, Table, follows_aliases};

/// Budget per bucket. A store full of small entries has about four in each.
const BYTES_PER_BUCKET: usize = 768;
/// An entry's share of its bucket's list.
const LIST_BYTES_PER_ENTRY: usize = 16;
/// Keeps a look-up short when a client asks one name for thousands of types.
const MAX_PER_BUCKET: usize = 48;
/// Eviction ages popular entries only after meeting this many in a row. While names that were
/// asked once are about, it takes those, so a flood of them ages nothing.
const POPULAR_RUN: usize = 64;

type Bucket = SmallVec<[Arc<Entry>; 4]>;

pub(crate) struct Store {
    buckets: Box<[Atomic<Bucket>]>,
    hasher: RandomState,
    budget: usize,
    /// Signed, because one thread can remove an entry before another has counted it.
    bytes: AtomicIsize,
    entries: AtomicIsize,
    evictions: AtomicU64,
    hand: AtomicUsize,
}

/// The store kept what it had, because that is fresh and of a higher rank.
#[derive(Debug)]
pub struct Outranked(pub Arc<Entry>);

impl Store {
    pub(crate) fn new(size: usize) -> Self {
        let count = (size / BYTES_PER_BUCKET).max(1);
        Self {
            buckets: (0..count).map(|_| Atomic::null()).collect(),
            hasher: RandomState::new(),
            budget: size.saturating_sub(count * size_of::<Atomic<Bucket>>()),
            bytes: AtomicIsize::new(0),
            entries: AtomicIsize::new(0),
            evictions: AtomicU64::new(0),
            hand: AtomicUsize::new(0),
        }
    }

    /// Shows `read` the entries at `name`.
    pub(crate) fn at<T>(
        &self,
        name: &[u8],
        read: impl FnOnce(&mut dyn Iterator<Item = &Arc<Entry>>) -> T,
    ) -> T {
        let guard = epoch::pin();
        let (_, entries) = self.load(self.index(name), &guard);
        read(&mut entries.iter().filter(|entry| entry.wire_name() == name))
    }

    /// Applies the rank rule. An entry with no TTL left displaces what it contradicts, and is
    /// not kept itself.
    pub(crate) fn insert(
        &self,
        new: &Arc<Entry>,
        asked: Rtype,
        now: Seconds,
        table: &Table,
    ) -> Result<(), Outranked> {
        // What is kept apart for CD displaces only its like, and gives way to any real answer.
        let displaces = |old: &Entry| {
            contradicts(new, asked, old)
                && (old.is_cd_only() == new.is_cd_only()
                    || old.is_cd_only() && new.rank().can_answer())
        };
        let outranks = |old: &Entry| {
            old.is_cd_only() == new.is_cd_only() && old.is_fresh(now) && old.rank() > new.rank()
        };
        let keep = new.is_fresh(now);
        let result = self.update(self.index(new.wire_name()), table, |entries| {
            if let Some(old) = entries.iter().find(|old| displaces(old) && outranks(old)) {
                return Err(Outranked(Arc::clone(old)));
            }
            let (mut removed, mut kept): (Bucket, Bucket) =
                entries.iter().cloned().partition(|old| displaces(old));
            if removed.iter().any(|old| old.is_popular(table)) {
                new.touch();
            }
            if keep && kept.len() >= MAX_PER_BUCKET {
                let victim = kept.iter().position(|old| is_expendable(old, now, table));
                removed.push(kept.remove(victim.unwrap_or(0)));
            }
            kept.extend(keep.then(|| Arc::clone(new)));
            Ok((kept, removed))
        });
        if result.is_ok() && keep {
            self.entries.fetch_add(1, Relaxed);
            self.charge(new.footprint() + LIST_BYTES_PER_ENTRY);
            self.make_room(now, table);
        } else {
            // Nothing would withdraw a reply built from an entry that is not in the store.
            new.dependents.close(table);
        }
        result.map(drop)
    }

    /// Removes the entries of bucket `index` that `doomed` picks, and counts them.
    pub(crate) fn remove(
        &self,
        index: usize,
        table: &Table,
        doomed: impl Fn(&Entry) -> bool,
    ) -> usize {
        self.update(index, table, |entries| {
            if !entries.iter().any(|entry| doomed(entry)) {
                return Err(());
            }
            Ok(entries.iter().cloned().partition(|entry| !doomed(entry)))
        })
        .unwrap_or(0)
    }

    /// Swaps a bucket for the first list that `change` returns, and retires the second.
    fn update<E>(
        &self,
        index: usize,
        table: &Table,
        change: impl Fn(&[Arc<Entry>]) -> Result<(Bucket, Bucket), E>,
    ) -> Result<usize, E> {
        let guard = epoch::pin();
        loop {
            let (old, entries) = self.load(index, &guard);
            let (kept, removed) = change(entries)?;
            // Replies go first. Whoever finds an entry gone may then rely on its replies being gone.
            for entry in &removed {
                self.bytes
                    .fetch_sub(entry.dependents.close(table) as isize, Relaxed);
            }
            let bucket = &self.buckets[index];
            let swapped = if kept.is_empty() {
                bucket
                    .compare_exchange(old, Shared::null(), AcqRel, Acquire, &guard)
                    .is_ok()
            } else {
                bucket
                    .compare_exchange(old, Owned::new(kept), AcqRel, Acquire, &guard)
                    .is_ok()
            };
            if !swapped {
                continue;
            }
            if !old.is_null() {
                // SAFETY: this thread unlinked `old`, so it alone frees it, and only threads that
                // are pinned now can still see it.
                unsafe { guard.defer_destroy(old) };
            }
            for entry in &removed {
                let bytes = entry.footprint() + LIST_BYTES_PER_ENTRY;
                self.bytes.fetch_sub(bytes as isize, Relaxed);
                self.entries.fetch_sub(1, Relaxed);
            }
            return Ok(removed.len());
        }
    }

    /// Moves a clock hand over the buckets until the store is within its budget.
    fn make_room(&self, now: Seconds, table: &Table) {
        let mut popular = SmallVec::<[Arc<Entry>; POPULAR_RUN]>::new();
        while self.bytes() > self.budget {
            let index = self.hand.fetch_add(1, Relaxed) % self.buckets.len();
            let evicted = self.remove(index, table, |entry| is_expendable(entry, now, table));
            if evicted > 0 {
                self.evictions.fetch_add(evicted as u64, Relaxed);
                popular.clear();
                continue;
            }
            popular.extend(self.bucket(index));
            if popular.len() >= POPULAR_RUN.min(self.len()) {
                popular.drain(..).for_each(|entry| entry.cool(table));
            }
        }
    }

    fn load<'g>(&self, index: usize, guard: &'g Guard) -> (Shared<'g, Bucket>, &'g [Arc<Entry>]) {
        let pointer = self.buckets[index].load(Acquire, guard);
        // SAFETY: a bucket is freed only through `defer_destroy`, which waits for `guard`.
        let entries = unsafe { pointer.as_ref() }.map_or(&[][..], |bucket| bucket);
        (pointer, entries)
    }

    pub(crate) fn index(&self, wire_name: &[u8]) -> usize {
        (self.hasher.hash_one(wire_name) % self.buckets.len() as u64) as usize
    }

    /// A copy of the list in bucket `index`.
    pub(crate) fn bucket(&self, index: usize) -> Bucket {
        self.load(index, &epoch::pin()).1.iter().cloned().collect()
    }

    pub(crate) fn bucket_count(&self) -> usize {
        self.buckets.len()
    }

    pub(crate) fn charge(&self, bytes: usize) {
        if bytes > 0 {
            self.bytes.fetch_add(bytes as isize, Relaxed);
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed).max(0) as usize
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.load(Relaxed).max(0) as usize
    }

    pub(crate) fn evictions(&self) -> u64 {
        self.evictions.load(Relaxed)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        for bucket in std::mem::take(&mut self.buckets) {
            // SAFETY: `&mut self` means that no reader is left.
            drop(unsafe { bucket.try_into_owned() });
        }
    }
}

fn is_expendable(entry: &Entry, now: Seconds, table: &Table) -> bool {
    !entry.is_fresh(now) || !entry.is_popular(table)
}

/// Whether `new`, which came for a query of type `asked`, says that `old` no longer holds.
///
/// A CNAME or NXDOMAIN spares the name's other types. They run out by their TTL, and a server
/// that wrongly denies the name when asked for AAAA does not take its A records with it.
fn contradicts(new: &Entry, asked: Rtype, old: &Entry) -> bool {
    if old.wire_name() != new.wire_name() {
        return false;
    }
    if !(new.kind().is_answer() && old.kind().is_answer()) {
        return old.is_same_rrset(new) && old.via() == new.via();
    }
    let nxdomain = new.denies_name();
    // DS comes from the parent, which cannot see what stands at the child's apex.
    let excludes_alias = |rtype| follows_aliases(rtype) && rtype != Rtype::DS;
    old.denies_name() && new.rtype() != Rtype::DS
        || old.rtype() == new.rtype()
        || old.is_alias() && (nxdomain || excludes_alias(new.rtype()))
        || new.is_alias() && old.rtype() == asked && follows_aliases(asked)
}
