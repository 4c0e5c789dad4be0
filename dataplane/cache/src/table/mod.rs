//! The answer table: finished replies in memory that the XDP program shares.
//!
//! A compact index of slots points into an arena of variable-length records. A slot is one word
//! that holds a tag of the key's hash, a sequence number and the record's address, and every
//! change to it is a compare-and-swap. A record's bytes change only while no slot points to them.
//! So a reader loads the slot, copies the record and loads the slot again: if the word is the
//! same, the copy is whole. If not, the reader does not wait, and reports a miss.
//!
//! `xdp-prog/bpf/table.h` is the same reader in C.

mod arena;
mod key;
mod layout;
mod memory;
mod prefetch;
mod read;
mod sweep;
mod write;

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub use key::{Key, Placement, Secret, Variant};
pub use layout::{Geometry, LAYOUT, MAX_UDP_REPLY};
use memmap2::{Advice, MmapMut, MmapRaw};
pub use read::{Hit, Scratch};
pub(crate) use write::{Handle, Lifetime};

use arena::Arena;
pub(crate) use layout::MAX_HEAT;
use layout::{Bucket, WAYS};
use memory::Memory;

use crate::sync::{AtomicU64, Mutex};

/// Finished replies by question. Any number of threads read while others write.
pub struct Table {
    memory: Memory,
    geometry: Geometry,
    secret: Secret,
    /// Hands out record space. Readers and withdrawals never take this lock.
    arena: Mutex<Arena>,
    /// Slots in use.
    replies: AtomicUsize,
    /// Replies that an earlier process left, whose entries are not in the store.
    orphans: Mutex<Vec<Handle>>,
}

impl Table {
    /// An empty table in plain memory.
    pub fn new(geometry: Geometry) -> io::Result<Self> {
        let allocate = |bytes| {
            let memory = MmapMut::map_anon(bytes)?;
            // Fewer TLB misses where the kernel has huge pages, and no harm where it has none.
            let _ = memory.advise(Advice::HugePage);
            io::Result::Ok(MmapRaw::from(memory))
        };
        let (index, records) = (
            allocate(geometry.index_bytes())?,
            allocate(geometry.arena_bytes())?,
        );
        Ok(Self::in_memory(geometry, Secret::random(), index, records))
    }

    /// An empty table in zeroed memory from the caller, such as BPF arrays.
    ///
    /// # Panics
    /// If a mapping is smaller than `geometry` says.
    pub fn in_memory(geometry: Geometry, secret: Secret, index: MmapRaw, records: MmapRaw) -> Self {
        Self {
            memory: Memory::new(geometry, index, records),
            geometry,
            secret,
            arena: Mutex::new(Arena::default()),
            replies: AtomicUsize::new(0),
            orphans: Mutex::default(),
        }
    }

    /// The table's dimensions.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    pub(crate) fn replies(&self) -> usize {
        self.replies.load(Relaxed)
    }

    #[inline]
    fn place(&self, key: &Key) -> Placement {
        self.secret
            .place(key.qualifier, key.name_words().iter().copied())
    }

    /// Each slot that a key may have, as bucket × 8 + way.
    fn positions(&self, placement: Placement) -> impl Iterator<Item = u32> + use<> {
        let buckets = placement.buckets(self.geometry);
        buckets.flat_map(|bucket| (0..WAYS).map(move |way| (bucket * 8 + way) as u32))
    }

    #[inline]
    fn buckets(&self) -> &[Bucket] {
        self.memory.buckets()
    }

    #[inline]
    fn words(&self) -> &[AtomicU64] {
        self.memory.words()
    }
}
