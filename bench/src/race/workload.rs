//! The names of the race: a zone, and the queries that ask for all of it.

use std::net::Ipv4Addr;

use anyhow::Result;
use domain::base::Rtype;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::lab::Zone;
use crate::load::{Expected, Queries};

/// Long enough that nothing expires or is refreshed during a race.
pub(super) const TTL: u32 = 86_400;

const ORIGIN: &str = "race.example";

pub(super) struct Workload {
    pub zone: Zone,
    /// Every name once, for filling a cache.
    pub filling: Queries,
    /// Every name once, in another order. Asking in the order of filling would walk each
    /// server's memory from front to back, and hide its cache misses.
    pub asking: Queries,
    /// The same as `asking`, as a dnsperf file.
    pub asking_text: String,
}

impl Workload {
    pub fn new(names: u32) -> Result<Self> {
        let record = |index| format!("{}. {TTL} A {}\n", name(index), address(index));
        let (filling, asking) = (shuffled(names, 1), shuffled(names, 2));
        Ok(Self {
            zone: Zone::new(ORIGIN, &(0..names).map(record).collect::<String>()),
            filling: queries(&filling)?,
            asking: queries(&asking)?,
            asking_text: asking.iter().map(|&index| name(index) + " A\n").collect(),
        })
    }

    pub fn names(&self) -> usize {
        self.asking.len()
    }
}

fn name(index: u32) -> String {
    format!("host-{index}.{ORIGIN}")
}

/// Each name has an address of its own, so another name's answer is noticed.
fn address(index: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(100, 64, 0, 0).to_bits() + index)
}

fn shuffled(names: u32, seed: u64) -> Vec<u32> {
    let mut order: Vec<u32> = (0..names).collect();
    order.shuffle(&mut StdRng::seed_from_u64(seed));
    order
}

fn queries(order: &[u32]) -> Result<Queries> {
    let mut queries = Queries::default();
    for &index in order {
        let expected = Expected {
            data: &address(index).octets(),
            max_ttl: TTL,
        };
        queries.push(&name(index), Rtype::A, Some(expected))?;
    }
    Ok(queries)
}
