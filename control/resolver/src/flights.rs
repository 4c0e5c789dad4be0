//! The resolutions under way, and who waits for each. Equal questions share one, which also
//! denies a forger the many chances of a birthday attack (RFC 5452 section 5).

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::net::IpAddr;

use shrike_cache::Name;
use smallvec::SmallVec;

use crate::work::Task;
use crate::{Failure, Outcome, limits};

#[derive(Default)]
pub(crate) struct Flights {
    flights: HashMap<FlightKey, Flight>,
    per_client: HashMap<IpAddr, u32>,
    /// The flights for the children of each name, and for all under each domain of the second level.
    per_zone: [HashMap<Name, u32>; 2],
    waiting: usize,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct FlightKey {
    pub(crate) task: Task,
    pub(crate) era: u64,
}

#[derive(Default)]
struct Flight {
    waiters: Waiters,
    /// It has taken so long that clients get stale data without waiting.
    overdue: bool,
}

pub(crate) type Waiters = SmallVec<[Waiter; 1]>;

pub(crate) struct Waiter {
    /// `None` for a refresh, which no client waits for.
    pub(crate) client: Option<IpAddr>,
    pub(crate) deliver: Box<dyn FnOnce(&Outcome) + Send>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Joined {
    /// The caller must start the resolution.
    First,
    Merged,
}

impl Flights {
    /// Adds a waiter, or gives it back with the limit that it met.
    pub(crate) fn join(
        &mut self,
        key: &FlightKey,
        waiter: Waiter,
        zone_limit: Option<u32>,
    ) -> Result<Joined, (Waiter, Failure)> {
        let is_new = !self.flights.contains_key(key);
        if self.waiting >= limits::WAITING_QUERIES
            || is_new && self.flights.len() >= limits::RESOLUTIONS
        {
            return Err((waiter, Failure::Overload));
        }
        let of_client = waiter
            .client
            .and_then(|client| self.per_client.get(&client));
        let is_crowded =
            self.flights.len() >= limits::CROWDED.0 || of_client >= Some(&limits::CROWDED.1);
        let zone_limit = zone_limit.or(is_crowded.then_some(limits::ZONE_RESOLUTIONS));
        let zones = zones(&key.task.question.name);
        let is_full = |(counts, (zone, share)): (&HashMap<Name, u32>, &(Name, u32))| {
            zone_limit.is_some_and(|limit| counts.get(zone) >= Some(&(limit * share)))
        };
        // A refresh is for a name in use, which should outlast a flood beside it.
        if is_new && waiter.client.is_some() && self.per_zone.iter().zip(&zones).any(is_full) {
            return Err((waiter, Failure::ZoneLimit));
        }
        if let Some(client) = waiter.client {
            let count = self.per_client.entry(client).or_default();
            if *count >= limits::WAITING_QUERIES_PER_CLIENT {
                return Err((waiter, Failure::ClientLimit));
            }
            *count += 1;
        }
        for (counts, (zone, _)) in self.per_zone.iter_mut().zip(zones).filter(|_| is_new) {
            *counts.entry(zone).or_default() += 1;
        }
        self.waiting += 1;
        self.flights
            .entry(key.clone())
            .or_default()
            .waiters
            .push(waiter);
        Ok(if is_new {
            Joined::First
        } else {
            Joined::Merged
        })
    }

    pub(crate) fn is_overdue(&self, key: &FlightKey) -> bool {
        self.flights.get(key).is_some_and(|flight| flight.overdue)
    }

    /// Takes the waiters of a flight that goes on without them.
    pub(crate) fn mark_overdue(&mut self, key: &FlightKey) -> Waiters {
        let flight = self.flights.get_mut(key).map(|flight| {
            std::mem::replace(
                flight,
                Flight {
                    waiters: Waiters::new(),
                    overdue: true,
                },
            )
        });
        self.release(flight)
    }

    /// Ends a flight, and takes its waiters.
    pub(crate) fn land(&mut self, key: &FlightKey) -> Waiters {
        let flight = self.flights.remove(key);
        for (counts, (zone, _)) in self
            .per_zone
            .iter_mut()
            .zip(zones(&key.task.question.name))
            .filter(|_| flight.is_some())
        {
            count_down(counts, zone);
        }
        self.release(flight)
    }

    fn release(&mut self, flight: Option<Flight>) -> Waiters {
        let waiters = flight.unwrap_or_default().waiters;
        self.waiting -= waiters.len();
        for client in waiters.iter().filter_map(|waiter| waiter.client) {
            count_down(&mut self.per_client, client);
        }
        waiters
    }
}

/// The names that a flight counts against, each with its multiple of the limit. Where a zone begins
/// is not known before it is resolved, so they are guessed from the labels.
fn zones(name: &Name) -> [(Name, u32); 2] {
    const REGISTRIES: [&[u8]; 12] = [
        b"ac", b"co", b"com", b"edu", b"go", b"gob", b"gov", b"gv", b"ne", b"net", b"or", b"org",
    ];
    let second = name.ancestor(2);
    let depth = match (second.first_label(), second.parent().first_label()) {
        // A /16 and a /32.
        (b"in-addr", b"arpa") => 4,
        (b"ip6", b"arpa") => 10,
        (label, [_, _]) if REGISTRIES.contains(&label) => 3,
        _ => 2,
    };
    [
        (name.parent(), if name.labels() > depth { 1 } else { 2 }),
        (name.ancestor(depth), 2),
    ]
}

fn count_down<K: Eq + Hash>(counts: &mut HashMap<K, u32>, key: K) {
    if let Entry::Occupied(mut count) = counts.entry(key) {
        *count.get_mut() -= 1;
        if *count.get() == 0 {
            count.remove();
        }
    }
}

#[cfg(test)]
mod tests {
    use shrike_cache::samples::name;

    #[test]
    fn a_short_domain_is_no_registry_and_reverse_zones_are_apart() {
        for (asked, domain) in [
            ("a.b.web.de", "web.de"),
            ("a.b.shop.co.uk", "shop.co.uk"),
            ("1.2.0.192.in-addr.arpa", "0.192.in-addr.arpa"),
        ] {
            assert_eq!(super::zones(&name(asked))[1].0, name(domain));
        }
    }
}
