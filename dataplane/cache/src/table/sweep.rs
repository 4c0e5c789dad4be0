//! Walks over every reply, for the rare changes that no entry of the store stands for.

use std::ops::Range;
use std::sync::PoisonError;
use std::sync::atomic::Ordering::Relaxed;

use super::layout::{Slot, WAYS};
use super::{Handle, Key, Scratch, Table};
use crate::{Body, Seconds};

/// Buckets that are read at once, while writers wait.
const STRIDE: u32 = 64;

impl Table {
    /// Withdraws each reply that `keeps` turns down. One that is added meanwhile may be passed over.
    pub fn retain(&self, now: Seconds, mut keeps: impl FnMut(&Key, &Body<'_>) -> bool) {
        self.sweep(now, |_, key, body| keeps(key, body));
    }

    pub(crate) fn sweep(
        &self,
        now: Seconds,
        mut keeps: impl FnMut(Handle, &Key, &Body<'_>) -> bool,
    ) {
        let (mut scratch, mut replies) = (Scratch::default(), Vec::new());
        for start in (0..self.geometry.buckets).step_by(STRIDE as usize) {
            // While the arena is locked, no record moves.
            let arena = self.arena.lock().unwrap_or_else(PoisonError::into_inner);
            let occupants = self.occupants(start..self.geometry.buckets.min(start + STRIDE));
            replies.extend(
                occupants
                    .filter(|(_, value)| value.tag() != 0)
                    .map(|(handle, value)| (handle, self.key_at(value))),
            );
            drop(arena);
            for (handle, key) in replies.drain(..) {
                let mut is_kept = |key| {
                    self.search(&key)
                        .and_then(|found| found.copy(now, &mut scratch))
                        .is_some_and(|body| keeps(handle, &key, &body))
                };
                if !key.is_some_and(&mut is_kept) {
                    self.withdraw(handle);
                }
            }
        }
    }

    pub(crate) fn add_orphan(&self, reply: Handle) {
        self.orphans
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .push(reply);
    }

    /// Nobody knows what orphans were built from, so any flush takes them all.
    pub(crate) fn withdraw_orphans(&self) {
        let mut orphans = self.orphans.lock().unwrap_or_else(PoisonError::into_inner);
        std::mem::take(&mut *orphans)
            .into_iter()
            .for_each(|handle| self.withdraw(handle));
    }

    pub(super) fn occupants(&self, buckets: Range<u32>) -> impl Iterator<Item = (Handle, Slot)> {
        buckets.flat_map(move |bucket| {
            (0..WAYS as u32).map(move |way| self.occupant(bucket * 8 + way))
        })
    }

    fn key_at(&self, value: Slot) -> Option<Key> {
        let (header, rest) = self.header_at(value.cell())?;
        Key::of_record(header.qualifier, rest.iter().map(|word| word.load(Relaxed)))
    }
}
