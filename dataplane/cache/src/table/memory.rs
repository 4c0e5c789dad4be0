//! The table's two mappings, seen as atomics.

use memmap2::MmapRaw;

use super::layout::{Bucket, Geometry};
use crate::sync::AtomicU64;

#[cfg(not(crossbeam_loom))]
pub(super) struct Memory {
    index: MmapRaw,
    records: MmapRaw,
    geometry: Geometry,
}

#[cfg(not(crossbeam_loom))]
impl Memory {
    pub(super) fn new(geometry: Geometry, index: MmapRaw, records: MmapRaw) -> Self {
        assert!(index.len() >= geometry.index_bytes() && records.len() >= geometry.arena_bytes());
        Self {
            index,
            records,
            geometry,
        }
    }

    #[inline]
    pub(super) fn buckets(&self) -> &[Bucket] {
        // SAFETY: the mapping is page-aligned, long enough (see `new`) and lives as long as
        // `self`. A bucket holds only atomics, for which all bit patterns and shared writes are fine.
        unsafe {
            std::slice::from_raw_parts(self.index.as_ptr().cast(), self.geometry.buckets as usize)
        }
    }

    #[inline]
    pub(super) fn words(&self) -> &[AtomicU64] {
        // SAFETY: as for `buckets`.
        unsafe {
            std::slice::from_raw_parts(
                self.records.as_ptr().cast(),
                self.geometry.arena_bytes() / 8,
            )
        }
    }
}

/// Loom's atomics cannot be laid over plain bytes.
#[cfg(crossbeam_loom)]
pub(super) struct Memory(Vec<Bucket>, Vec<AtomicU64>);

#[cfg(crossbeam_loom)]
impl Memory {
    pub(super) fn new(geometry: Geometry, _: MmapRaw, _: MmapRaw) -> Self {
        Self(
            (0..geometry.buckets).map(|_| Bucket::default()).collect(),
            (0..geometry.arena_bytes() / 8)
                .map(|_| AtomicU64::new(0))
                .collect(),
        )
    }

    pub(super) fn buckets(&self) -> &[Bucket] {
        &self.0
    }

    pub(super) fn words(&self) -> &[AtomicU64] {
        &self.1
    }
}
