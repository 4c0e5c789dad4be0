//! Finds the cached NSEC or NSEC3 record that precedes a name.
//!
//! The records themselves are in the cache, and go with its evictions and flushes. This holds only
//! their owners in order, so an owner found here may lead to nothing.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Mutex;

use shrike_cache::Name;

use crate::dnssec::link::{Link, Order, Position};
use crate::work::lock;

/// What a map spends on an item besides its bytes.
const OVERHEAD: usize = 160;

pub(crate) struct ProofIndex {
    size: usize,
    zones: Mutex<Zones>,
}

#[derive(Default)]
struct Zones {
    chains: HashMap<Name, Chain>,
    /// The order in which zones are dropped to make room.
    oldest_first: VecDeque<Name>,
    bytes: usize,
}

struct Chain {
    order: Order,
    owners: BTreeMap<Position, Name>,
    bytes: usize,
}

impl ProofIndex {
    pub(crate) fn new(size: usize) -> Self {
        Self {
            size,
            zones: Mutex::default(),
        }
    }

    /// The deepest zone with proofs that holds `name` and lies within `top`.
    pub(super) fn zone_of(&self, name: &Name, top: &Name) -> Option<(Name, Order)> {
        let zones = lock(&self.zones);
        let mut suffixes = name
            .suffixes()
            .take_while(|suffix| suffix.len() >= top.as_wire().len());
        let (zone, chain) = suffixes.find_map(|suffix| zones.chains.get_key_value(suffix))?;
        Some((zone.clone(), chain.order.clone()))
    }

    /// The owner of the link at or before `position`. Before the first comes the last.
    pub(super) fn owner_before(&self, zone: &Name, position: &[u8]) -> Option<Name> {
        let zones = lock(&self.zones);
        let owners = &zones.chains.get(zone)?.owners;
        let before = owners
            .range::<[u8], _>((Unbounded, Included(position)))
            .next_back();
        before
            .or_else(|| owners.last_key_value())
            .map(|(_, owner)| owner.clone())
    }

    pub(super) fn add(&self, zone: &Name, owner: &Name, link: &Link) {
        let zones = &mut *lock(&self.zones);
        let chain = zones.chains.entry(zone.clone()).or_insert_with(|| {
            zones.oldest_first.push_back(zone.clone());
            Chain {
                order: link.order.clone(),
                owners: BTreeMap::new(),
                bytes: 0,
            }
        });
        zones.bytes -= chain.bytes;
        chain.add(owner, link);
        zones.bytes += chain.bytes;
        while zones.bytes + zones.chains.len() * 4 * OVERHEAD > self.size {
            let Some(oldest) = zones.oldest_first.pop_front() else {
                break;
            };
            zones.bytes -= zones.chains.remove(&oldest).map_or(0, |chain| chain.bytes);
        }
    }

    /// Forgets the proofs of every zone that could hold `name`.
    pub(crate) fn forget_above(&self, name: &Name) {
        let zones = &mut *lock(&self.zones);
        for suffix in name.suffixes() {
            if let Some(chain) = zones.chains.get_mut(suffix) {
                zones.bytes -= std::mem::take(&mut chain.bytes);
                chain.owners.clear();
            }
        }
    }
}

impl Chain {
    fn add(&mut self, owner: &Name, link: &Link) {
        let cost =
            |position: &Position, owner: &Name| OVERHEAD + position.len() + owner.as_wire().len();
        if self.order != link.order {
            *self = Self {
                order: link.order.clone(),
                owners: BTreeMap::new(),
                bytes: 0,
            };
        }
        // Owners that the new link denies would hide it.
        let end = if link.from < link.to {
            Excluded(link.to.clone())
        } else {
            Unbounded
        };
        for (position, owner) in self
            .owners
            .extract_if((Included(link.from.clone()), end), |_, _| true)
        {
            self.bytes -= cost(&position, &owner);
        }
        self.bytes += cost(&link.from, owner);
        self.owners.insert(link.from.clone(), owner.clone());
    }
}

#[cfg(test)]
mod tests {
    use shrike_cache::Rtype;

    use super::*;

    #[test]
    fn the_index_stays_within_its_size() {
        let index = ProofIndex::new(100_000);
        for number in 0..10_000 {
            let zone: Name = format!("z{}", number % 500).parse().unwrap();
            let [owner, next] =
                ["a", "b"].map(|last| zone.child(format!("{number}{last}").as_bytes()).unwrap());
            let link = Link::new(&zone, &owner, Rtype::NSEC, next.as_wire()).unwrap();
            index.add(&zone, &owner, &link);
        }
        let zones = lock(&index.zones);
        let links: usize = zones.chains.values().map(|chain| chain.owners.len()).sum();
        assert!((100..100_000 / OVERHEAD).contains(&links), "{links}");
        assert_eq!(zones.oldest_first.len(), zones.chains.len());
    }
}
