//! Lets a worker wait for the cache misses of a whole batch at once.
//!
//! A look-up misses twice, first in the index and then in the arena. A worker calls each step here
//! for all its queries before it takes the next.

use std::sync::atomic::Ordering::Relaxed;

use super::layout::{CELL_WORDS, Slot};
use super::{Key, Placement, Table};

impl Table {
    /// Starts to fetch the first bucket of `key`.
    #[inline]
    pub fn prefetch_index(&self, key: &Key) -> Placement {
        let placement = self.place(key);
        if let Some(first) = placement.buckets(self.geometry).next() {
            prefetch(&self.buckets()[first]);
        }
        placement
    }

    /// Starts to fetch the record that the index suggests.
    #[inline]
    pub fn prefetch_record(&self, placement: Placement) {
        let buckets = placement.buckets(self.geometry);
        let record = buckets
            .flat_map(|index| &self.buckets()[index].slots)
            .map(|slot| Slot(slot.load(Relaxed)))
            .find(|slot| slot.tag() == placement.tag())
            .and_then(|slot| self.words().get(slot.cell() * CELL_WORDS));
        if let Some(record) = record {
            prefetch(record);
        }
    }
}

#[inline]
fn prefetch<T>(place: &T) {
    let address = std::ptr::from_ref(place);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is only a hint, and every x86-64 processor has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch is only a hint.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}
