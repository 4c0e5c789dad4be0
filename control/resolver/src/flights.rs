//! The resolutions under way, and who waits for each. Equal questions share one, which also
//! denies a forger the many chances of a birthday attack (RFC 5452 section 5).

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;

use smallvec::SmallVec;

use crate::work::Task;
use crate::{Failure, Outcome, limits};

#[derive(Default)]
pub(crate) struct Flights {
    flights: HashMap<FlightKey, Flight>,
    per_client: HashMap<IpAddr, u32>,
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
    ) -> Result<Joined, (Waiter, Failure)> {
        let is_new = !self.flights.contains_key(key);
        if self.waiting >= limits::WAITING_QUERIES
            || is_new && self.flights.len() >= limits::RESOLUTIONS
        {
            return Err((waiter, Failure::Overload));
        }
        if let Some(client) = waiter.client {
            let count = self.per_client.entry(client).or_default();
            if *count >= limits::WAITING_QUERIES_PER_CLIENT {
                return Err((waiter, Failure::ClientLimit));
            }
            *count += 1;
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
        self.release(flight)
    }

    fn release(&mut self, flight: Option<Flight>) -> Waiters {
        let waiters = flight.unwrap_or_default().waiters;
        self.waiting -= waiters.len();
        for client in waiters.iter().filter_map(|waiter| waiter.client) {
            if let Entry::Occupied(mut count) = self.per_client.entry(client) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
        }
        waiters
    }
}
