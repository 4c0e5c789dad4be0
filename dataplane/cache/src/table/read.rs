//! The look-up: no lock, no allocation, and no write once a reply is popular.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use domain::base::iana::Rcode;

use super::layout::{CELL_WORDS, Header, MAX_HEAT, MAX_UDP_REPLY, REFRESHING, Slot};
use super::{Key, Table};
use crate::sync::{AtomicU8, AtomicU64, fence};
use crate::{Body, Ruled, Seconds};

const CLASS_IN: [u8; 2] = [0, 1];

/// Room for a reader's private copy of a reply.
pub struct Scratch(pub(super) [u8; MAX_UDP_REPLY]);

impl Default for Scratch {
    fn default() -> Self {
        Self([0; MAX_UDP_REPLY])
    }
}

/// A reply from the table.
#[derive(Clone, Copy, Debug)]
pub struct Hit<'a> {
    /// The reply's records, with their TTLs as of now.
    pub body: Body<'a>,
    /// The reply is near its end, and this reader is the one to ask for a refresh.
    pub refresh: bool,
}

impl Table {
    /// Copies the fresh reply for `key` into `scratch`. A reply that is being changed is a miss.
    #[inline]
    pub fn read<'s>(&self, key: &Key, now: Seconds, scratch: &'s mut Scratch) -> Option<Hit<'s>> {
        let found = self.search(key)?;
        let body = found.copy(now, scratch)?;
        let is_due = found.header.expires - now <= found.header.refresh_window.into();
        Some(Hit {
            body,
            refresh: count_hit(found.heat, is_due),
        })
    }

    /// Finds the slot for `key`. What it read of the record may be torn until the slot is checked.
    #[inline]
    pub(super) fn search(&self, key: &Key) -> Option<Found<'_>> {
        let placement = self.place(key);
        for index in placement.buckets(self.geometry) {
            let bucket = &self.buckets()[index];
            for (way, (slot, heat)) in bucket.slots.iter().zip(&bucket.heat).enumerate() {
                let value = Slot(slot.load(Acquire));
                if value.tag() == placement.tag()
                    && let Some((header, records)) = self.record_for(key, value.cell())
                {
                    return Some(Found {
                        position: (index * 8 + way) as u32,
                        slot,
                        value,
                        heat,
                        header,
                        records,
                    });
                }
            }
        }
        None
    }

    /// The header of the record at `cell` and the words after its name, if it has this key.
    #[inline]
    fn record_for(&self, key: &Key, cell: usize) -> Option<(Header, &[AtomicU64])> {
        let (header, rest) = self.header_at(cell)?;
        let (name, records) = rest.split_at_checked(key.name_words().len())?;
        let same_name = || {
            name.iter()
                .zip(key.name_words())
                .all(|(a, &b)| a.load(Relaxed) == b)
        };
        (header.qualifier == key.qualifier && same_name()).then_some((header, records))
    }

    #[inline]
    pub(super) fn header_at(&self, cell: usize) -> Option<(Header, &[AtomicU64])> {
        let (header, rest) = self.words().get(cell * CELL_WORDS..)?.split_first_chunk()?;
        Some((
            Header::unpack(header.each_ref().map(|word| word.load(Relaxed))),
            rest,
        ))
    }
}

pub(super) struct Found<'t> {
    pub(super) position: u32,
    slot: &'t AtomicU64,
    pub(super) value: Slot,
    heat: &'t AtomicU8,
    pub(super) header: Header,
    records: &'t [AtomicU64],
}

impl Found<'_> {
    /// The reply, unless it has expired or is being changed.
    #[inline]
    pub(super) fn copy<'s>(&self, now: Seconds, scratch: &'s mut Scratch) -> Option<Body<'s>> {
        let header = self.header;
        if now >= header.expires {
            return None;
        }
        let length = header.stored_length();
        let source = self.records.get(..length.div_ceil(8))?;
        let target = scratch.0.as_chunks_mut::<8>().0.get_mut(..source.len())?;
        for (bytes, word) in target.iter_mut().zip(source) {
            *bytes = word.load(Relaxed).to_le_bytes();
        }
        // Pairs with the fence that a writer issues before it reuses a record's bytes.
        fence(Acquire);
        if self.slot.load(Relaxed) != self.value.0 {
            return None;
        }
        let records = &mut scratch.0[..length];
        let left = header.expires - now;
        restore_ttls(records, header.first_ttl, left)?;
        Some(Body {
            rcode: Rcode::masked_from_int(header.flags),
            authoritative: header.flags & Header::AUTHORITATIVE != 0,
            ruled: [Ruled::Blocked, Ruled::Local]
                .into_iter()
                .find(|&ruled| header.flags & ruled as u8 != 0)
                .unwrap_or_default(),
            additionals: 0,
            secure: header.flags & Header::SECURE != 0,
            answers: header.answers.into(),
            authorities: header.authorities.into(),
            records: (header.length != Header::OVERSIZE).then_some(records),
        })
    }
}

/// Walks the chain of TTLs that [`Header`] describes, adding `left` to each.
#[inline]
fn restore_ttls(records: &mut [u8], first: u16, left: Seconds) -> Option<()> {
    let mut at = usize::from(first);
    while at != 0 {
        let (class, rest) = records
            .get_mut(at.checked_sub(2)?..)?
            .split_first_chunk_mut()?;
        let ttl = rest.first_chunk_mut()?;
        *ttl = u32::from_be_bytes(*ttl).wrapping_add(left).to_be_bytes();
        at = usize::from(u16::from_le_bytes(std::mem::replace(class, CLASS_IN)));
    }
    Some(())
}

/// Counts a hit, and says whether it is the first since the reply came due for a refresh.
/// Races lose a count or repeat a refresh, and neither matters.
#[inline]
fn count_hit(heat: &AtomicU8, due: bool) -> bool {
    let seen = heat.load(Relaxed);
    if due && seen != REFRESHING {
        heat.store(REFRESHING, Relaxed);
        return true;
    }
    if seen < MAX_HEAT {
        heat.store(seen + 1, Relaxed);
    }
    false
}
