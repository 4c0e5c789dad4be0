//! The table's bytes. `xdp-prog/bpf/table.h` must agree with this file.

use crate::sync::{AtomicU8, AtomicU64};

/// The largest UDP reply that any tier sends. It avoids fragments on nearly all paths (RFC 9715).
pub const MAX_UDP_REPLY: usize = 1232;

/// Raise this with any change to the table's bytes or hash. A daemon adopts only a table of its own layout.
pub const LAYOUT: u64 = 2;

/// Slots in a bucket.
pub(super) const WAYS: usize = 7;
/// Buckets that a key may live in, which bounds a look-up.
pub(super) const PROBES: u32 = 4;
/// The most buckets in the near part of the index. They fill 1.5 MiB and hold 170,000 slots.
const NEAR_BUCKETS: u32 = 24_576;
/// The most pages of homes. They take 16 MiB. More would cost TLB misses, and fewer be full too often.
const HOME_PAGES: u32 = 1024;
/// Records start on cache lines.
pub(super) const CELL_WORDS: usize = 8;
/// A record never crosses a page, so the XDP program finds it with one map look-up.
pub(super) const PAGE_CELLS: usize = if cfg!(crossbeam_loom) { 2 } else { 256 };
const PAGE_BYTES: usize = PAGE_CELLS * CELL_WORDS * 8;
/// Index buckets for each page, which gives about one slot for each cell.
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

    /// The buckets at the start of the index, where every key looks first. A large table that
    /// holds few replies then keeps their slots on few pages, which spares the TLB.
    pub fn near_buckets(self) -> u32 {
        (self.buckets / 4).min(NEAR_BUCKETS)
    }

    /// The pages at the start of the arena, which records are appended to. The rest hold homes.
    pub(super) fn log_pages(self) -> usize {
        (self.pages - (self.pages / 3).min(HOME_PAGES)) as usize
    }

    /// The first cell of the first home.
    pub fn first_home(self) -> u32 {
        (self.log_pages() * PAGE_CELLS) as u32
    }

    /// How many homes there are, of two cells each.
    pub fn homes(self) -> u32 {
        (self.pages * PAGE_CELLS as u32 - self.first_home()) / 2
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
#[derive(Default)]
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

/// The first two words of a record. The key's name follows, padded to whole words, and then the
/// reply's records. One address for a name of up to 32 bytes thus takes one cache line.
///
/// In the records, each TTL holds the seconds by which it outlasts `expires`, and the class before
/// it (always IN) holds the offset of the next TTL, or 0. So the TTLs need no list of their own.
#[derive(Clone, Copy, Debug)]
pub(super) struct Header {
    pub(super) expires: u32,
    /// All of the key but the name. See `Key::qualifier`.
    pub(super) qualifier: u32,
    /// Bytes of the reply's records, or [`Header::OVERSIZE`].
    pub(super) length: u16,
    pub(super) first_ttl: u16,
    /// AD and RCODE, as in the fourth byte of a message, AA in the place of RA, and
    /// [`Ruled`](crate::Ruled) in the two bits that are left.
    pub(super) flags: u8,
    pub(super) answers: u8,
    pub(super) authorities: u8,
    /// With this many seconds left, the reply is due for a refresh.
    pub(super) refresh_window: u16,
    /// The rank of the weakest RRset.
    pub(super) rank: u8,
}

impl Header {
    pub(super) const WORDS: usize = 2;
    /// The largest length, offset and refresh window, which have 12 bits each.
    pub(super) const MAX_FIELD: u16 = 0xfff;
    /// No UDP reply can hold the records, so they are left out and every hit is truncated.
    pub(super) const OVERSIZE: u16 = Self::MAX_FIELD;
    pub(super) const SECURE: u8 = 0x20;
    pub(super) const AUTHORITATIVE: u8 = 0x80;

    #[inline]
    pub(super) fn unpack([identity, shape]: [u64; Self::WORDS]) -> Self {
        let field = |shift: u32| (shape >> shift) as u16 & Self::MAX_FIELD;
        Self {
            expires: identity as u32,
            qualifier: (identity >> 32) as u32,
            length: field(0),
            first_ttl: field(12),
            flags: (shape >> 24) as u8,
            answers: (shape >> 32) as u8,
            authorities: (shape >> 40) as u8,
            refresh_window: field(48),
            rank: (shape >> 60) as u8,
        }
    }

    pub(super) fn pack(self) -> [u64; Self::WORDS] {
        [
            u64::from(self.expires) | u64::from(self.qualifier) << 32,
            u64::from(self.length)
                | u64::from(self.first_ttl) << 12
                | u64::from(self.flags) << 24
                | u64::from(self.answers) << 32
                | u64::from(self.authorities) << 40
                | u64::from(self.refresh_window) << 48
                | u64::from(self.rank) << 60,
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
