//! The table's bytes. `xdp-prog/bpf/table.h` must agree with this file.

use std::sync::atomic::{AtomicU8, AtomicU64};

/// The largest UDP reply that any tier sends. It avoids fragments on nearly all paths (RFC 9715).
pub const MAX_UDP_REPLY: usize = 1232;

/// Slots in a bucket.
pub(super) const WAYS: usize = 7;
/// Buckets that a key may live in, which bounds a look-up.
pub(super) const PROBES: u32 = 3;
/// Records start on cache lines.
pub(super) const CELL_WORDS: usize = 8;
/// A record never crosses a page, so the XDP program finds it with one map look-up.
pub(super) const PAGE_CELLS: usize = 256;
const PAGE_BYTES: usize = PAGE_CELLS * CELL_WORDS * 8;
/// Index buckets for each page. With records of two cells the index is then half full.
const BUCKETS_PER_PAGE: usize = 36;

/// Hits stop being counted here, so that a popular reply's cache line is only read.
pub(crate) const MAX_HEAT: u8 = 3;
/// The heat of a reply whose refresh has been asked for.
pub(super) const REFRESHING: u8 = MAX_HEAT + 1;

/// The dimensions of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// Buckets in the index.
    pub buckets: u32,
    /// Pages in the arena.
    pub pages: u32,
}

impl Geometry {
    /// The largest table of at most `bytes`, and at least one page.
    pub fn within(bytes: usize) -> Self {
        let per_page = PAGE_BYTES + BUCKETS_PER_PAGE * size_of::<Bucket>();
        let pages = (bytes / per_page).clamp(1, Slot::CELL_MASK as usize / PAGE_CELLS);
        Self {
            buckets: (pages * BUCKETS_PER_PAGE) as u32,
            pages: pages as u32,
        }
    }

    /// The size of the index.
    pub fn index_bytes(self) -> usize {
        self.buckets as usize * size_of::<Bucket>()
    }

    /// The size of the arena.
    pub fn arena_bytes(self) -> usize {
        self.pages as usize * PAGE_BYTES
    }

    /// The size of both.
    pub fn bytes(self) -> usize {
        self.index_bytes() + self.arena_bytes()
    }
}

/// One cache line of the index.
#[repr(C, align(64))]
pub(super) struct Bucket {
    pub(super) slots: [AtomicU64; WAYS],
    /// Hits for each slot. It lives here and not in the record, because a late reader may write
    /// it after the record's bytes have gone to another reply.
    pub(super) heat: [AtomicU8; WAYS],
}

/// The value of a slot: 16 bits of tag, 20 of sequence number and 28 of cell address.
///
/// No key has the tag 0, so readers pass over a slot that is vacant or claimed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Slot(pub(super) u64);

impl Slot {
    const CELL_MASK: u64 = (1 << 28) - 1;
    const SEQUENCE_MASK: u32 = (1 << 20) - 1;

    pub(super) fn vacant(sequence: u32) -> Self {
        Self::visible(0, sequence, 0)
    }

    /// Owned by a writer, who is writing or moving the record.
    pub(super) fn claimed(sequence: u32) -> Self {
        Self::visible(0, sequence, Self::CELL_MASK as usize)
    }

    pub(super) fn visible(tag: u16, sequence: u32, cell: usize) -> Self {
        Self(u64::from(tag) << 48 | u64::from(sequence & Self::SEQUENCE_MASK) << 28 | cell as u64)
    }

    #[inline]
    pub(super) fn tag(self) -> u16 {
        (self.0 >> 48) as u16
    }

    pub(super) fn sequence(self) -> u32 {
        (self.0 >> 28) as u32 & Self::SEQUENCE_MASK
    }

    #[inline]
    pub(super) fn cell(self) -> usize {
        (self.0 & Self::CELL_MASK) as usize
    }

    pub(super) fn is_vacant(self) -> bool {
        self == Self::vacant(self.sequence())
    }
}

/// The first three words of a record. The key's name follows, padded to whole words, and then
/// the reply's records.
///
/// In those, each TTL holds the seconds by which it outlasts `expires`, and the class before it
/// (always IN) holds the offset of the next TTL, or 0. So the TTLs need no list of their own.
#[derive(Clone, Copy, Debug)]
pub(super) struct Header {
    pub(super) expires: u32,
    pub(super) refresh_at: u32,
    /// All of the key but the name. See `Key::qualifier`.
    pub(super) qualifier: u32,
    /// The slot that points here, as bucket × 8 + way.
    pub(super) position: u32,
    /// Bytes of the reply's records, or [`Header::OVERSIZE`].
    pub(super) length: u16,
    pub(super) first_ttl: u16,
    pub(super) answers: u8,
    pub(super) authorities: u8,
    /// AD and RCODE, as in the fourth byte of a message.
    pub(super) flags: u8,
    /// The rank of the weakest RRset.
    pub(super) rank: u8,
}

impl Header {
    pub(super) const WORDS: usize = 3;
    /// No UDP reply can hold the records, so they are left out and every hit is truncated.
    pub(super) const OVERSIZE: u16 = u16::MAX;
    pub(super) const SECURE: u8 = 0x20;

    #[inline]
    pub(super) fn unpack([times, identity, shape]: [u64; Self::WORDS]) -> Self {
        Self {
            expires: times as u32,
            refresh_at: (times >> 32) as u32,
            qualifier: identity as u32,
            position: (identity >> 32) as u32,
            length: shape as u16,
            first_ttl: (shape >> 16) as u16,
            answers: (shape >> 32) as u8,
            authorities: (shape >> 40) as u8,
            flags: (shape >> 48) as u8,
            rank: (shape >> 56) as u8,
        }
    }

    pub(super) fn pack(self) -> [u64; Self::WORDS] {
        let pair = |low: u32, high: u32| u64::from(low) | u64::from(high) << 32;
        [
            pair(self.expires, self.refresh_at),
            pair(self.qualifier, self.position),
            pair(
                u32::from(self.length) | u32::from(self.first_ttl) << 16,
                u32::from_le_bytes([self.answers, self.authorities, self.flags, self.rank]),
            ),
        ]
    }

    /// Bytes of the reply's records that are stored.
    #[inline]
    pub(super) fn stored_length(self) -> usize {
        if self.length == Self::OVERSIZE {
            0
        } else {
            usize::from(self.length)
        }
    }

    /// The size of the whole record.
    pub(super) fn cells(self) -> usize {
        let name_words = super::key::name_words(self.qualifier);
        (Self::WORDS + name_words + self.stored_length().div_ceil(8)).div_ceil(CELL_WORDS)
    }
}
