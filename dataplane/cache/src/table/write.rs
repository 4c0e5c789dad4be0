//! Publishing and withdrawing replies.

use std::sync::PoisonError;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::layout::{CELL_WORDS, Header, MAX_UDP_REPLY, Slot};
use super::{Key, Placement, Scratch, Table};
use crate::sync::{AtomicU8, AtomicU64, fence};
use crate::{Rank, Rendered, Seconds};

/// The header, type and class that stand around the name before a reply's records.
const BEFORE_RECORDS: usize = 12 + 4;

/// Names one reply for as long as it is in the table. Afterwards it names nothing.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Handle {
    /// Bucket × 8 + way.
    pub(super) position: u32,
    pub(super) sequence: u32,
}

#[derive(Clone, Copy)]
pub(crate) struct Lifetime {
    pub(crate) expires: Seconds,
    pub(crate) refresh_at: Seconds,
}

impl Table {
    /// Adds a reply unless `key` has a fresh one. `register` gets its handle while it is still
    /// invisible, and can refuse it. A withdrawal from then on takes effect.
    pub(crate) fn write(
        &self,
        key: &Key,
        rendered: &Rendered,
        lifetime: Lifetime,
        rank: Rank,
        popular: bool,
        register: impl FnOnce(Handle) -> bool,
    ) -> bool {
        let mut scratch = Scratch::default();
        let header = encode(key, rendered, lifetime, rank, &mut scratch);
        let placement = self.place(key);
        let mut arena = self.arena.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(old) = self.search(key) {
            // It was built from entries that are still in the store, so it is as good.
            if rendered.at < old.header.expires {
                return true;
            }
            self.withdraw(Handle {
                position: old.position,
                sequence: old.value.sequence(),
            });
        }
        let Some(cell) = arena.allocate(self, placement, header.cells(), rendered.at) else {
            return false;
        };
        let handle = self.claim(placement);
        self.heat(handle).store(popular.into(), Relaxed);
        let records = scratch.0.as_chunks::<8>().0[..header.stored_length().div_ceil(8)].iter();
        let words = header
            .pack()
            .into_iter()
            .chain(key.name_words().iter().copied());
        self.overwrite(
            cell,
            words.chain(records.map(|bytes| u64::from_le_bytes(*bytes))),
        );
        if !register(handle) {
            self.withdraw(handle);
        }
        self.reveal(handle, placement.tag(), cell)
    }

    /// Takes the first vacant slot of a key, or else the one with the fewest hits.
    fn claim(&self, placement: Placement) -> Handle {
        let positions = || self.positions(placement);
        loop {
            for position in positions() {
                let (handle, value) = self.occupant(position);
                let claimed = Slot::claimed(handle.sequence).0;
                if value.is_vacant()
                    && self
                        .slot(handle)
                        .compare_exchange(value.0, claimed, AcqRel, Relaxed)
                        .is_ok()
                {
                    self.replies.fetch_add(1, Relaxed);
                    return handle;
                }
            }
            let occupants = positions().map(|position| self.occupant(position).0);
            if let Some(coldest) = occupants.min_by_key(|&handle| self.heat(handle).load(Relaxed)) {
                self.withdraw(coldest);
            }
        }
    }

    /// Writes words from `cell` on, where no slot points.
    pub(super) fn overwrite(&self, cell: usize, words: impl Iterator<Item = u64>) {
        // A reader that sees any of these words will also see that its slot has changed.
        fence(Release);
        for (target, word) in self.words()[cell * CELL_WORDS..].iter().zip(words) {
            target.store(word, Relaxed);
        }
    }

    /// Points a claimed slot at its record, unless it was withdrawn meanwhile.
    pub(super) fn reveal(&self, handle: Handle, tag: u16, cell: usize) -> bool {
        let (claimed, visible) = (
            Slot::claimed(handle.sequence),
            Slot::visible(tag, handle.sequence, cell),
        );
        self.slot(handle)
            .compare_exchange(claimed.0, visible.0, AcqRel, Acquire)
            .is_ok()
    }

    /// Takes a reply out of service. Its bytes are reclaimed when the arena next passes them.
    pub(crate) fn withdraw(&self, handle: Handle) {
        let vacate = |word| {
            handle
                .names(Slot(word))
                .then(|| Slot::vacant(handle.sequence + 1).0)
        };
        if self
            .slot(handle)
            .fetch_update(AcqRel, Acquire, vacate)
            .is_ok()
        {
            self.replies.fetch_sub(1, Relaxed);
        }
    }

    pub(crate) fn holds(&self, handle: Handle) -> bool {
        handle.names(Slot(self.slot(handle).load(Acquire)))
    }

    pub(crate) fn was_hit(&self, handle: Handle) -> bool {
        self.holds(handle) && self.heat(handle).load(Relaxed) > 0
    }

    /// Forgets one hit.
    pub(crate) fn cool(&self, handle: Handle) {
        if self.holds(handle) {
            let heat = self.heat(handle);
            heat.store(heat.load(Relaxed).saturating_sub(1), Relaxed);
        }
    }

    /// The slot at `position`, and a handle to whatever it holds.
    pub(super) fn occupant(&self, position: u32) -> (Handle, Slot) {
        let value = Slot(
            self.slot(Handle {
                position,
                sequence: 0,
            })
            .load(Acquire),
        );
        let sequence = value.sequence();
        (Handle { position, sequence }, value)
    }

    pub(super) fn slot(&self, handle: Handle) -> &AtomicU64 {
        &self.buckets()[handle.position as usize / 8].slots[handle.position as usize % 8]
    }

    fn heat(&self, handle: Handle) -> &AtomicU8 {
        &self.buckets()[handle.position as usize / 8].heat[handle.position as usize % 8]
    }
}

impl Handle {
    fn names(self, value: Slot) -> bool {
        value.sequence() == self.sequence && !value.is_vacant()
    }
}

/// Puts the reply's records into `scratch` in the form that [`Header`] describes.
fn encode(
    key: &Key,
    rendered: &Rendered,
    lifetime: Lifetime,
    rank: Rank,
    scratch: &mut Scratch,
) -> Header {
    let (body, records) = (rendered.body(), rendered.records());
    let mut header = Header {
        expires: lifetime.expires,
        refresh_window: (lifetime.expires.saturating_sub(lifetime.refresh_at))
            .min(Header::MAX_FIELD.into()) as u16,
        qualifier: key.qualifier,
        length: Header::OVERSIZE,
        first_ttl: 0,
        answers: 0,
        authorities: 0,
        flags: (u8::from(body.secure) * Header::SECURE)
            | (u8::from(body.authoritative) * Header::AUTHORITATIVE)
            | body.ruled as u8
            | body.rcode.to_int(),
        rank: rank as u8,
    };
    if rendered.is_tcp_only || BEFORE_RECORDS + key.name_len() + records.len() > MAX_UDP_REPLY {
        return header;
    }
    // A record takes at least 11 bytes, so the counts fit.
    (header.answers, header.authorities) = (body.answers as u8, body.authorities as u8);
    header.length = records.len() as u16;
    scratch.0[..records.len()].copy_from_slice(records);
    let left = lifetime.expires - rendered.at;
    for at in rendered.ttls.iter().rev().map(|&at| at as usize) {
        let ttl = u32::from_be_bytes(std::array::from_fn(|index| records[at + index]));
        scratch.0[at - 2..at].copy_from_slice(&header.first_ttl.to_le_bytes());
        scratch.0[at..at + 4].copy_from_slice(&(ttl - left).to_be_bytes());
        header.first_ttl = at as u16;
    }
    header
}
