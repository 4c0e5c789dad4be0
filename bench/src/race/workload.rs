//! The names of the race: a zone, and the queries that ask for all of it.

use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use domain::base::Rtype;
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::lab::{Site, Zone};
use crate::load::{Expected, Queries, decode};

/// Long enough that nothing expires or is refreshed during a race.
pub(super) const TTL: u32 = 86_400;

pub(super) const ORIGIN: &str = "race.example";

pub(super) struct Workload {
    pub zone: Zone,
    /// Its address records.
    pub records: String,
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
        let records: String = (0..names).map(record).collect();
        Ok(Self {
            zone: Zone::new(ORIGIN, &records),
            records,
            filling: queries(&filling, name)?,
            asking: queries(&asking, name)?,
            asking_text: asking.iter().map(|&index| name(index) + " A\n").collect(),
        })
    }

    pub fn names(&self) -> usize {
        self.asking.len()
    }
}

/// Signed zones under a signed root, and queries that ask for each of their names once.
pub(super) struct SignedTree {
    pub sites: Vec<Site>,
    pub queries: Queries,
    /// A name that has a valid signature.
    pub sample: String,
}

impl SignedTree {
    pub const NAMES_PER_ZONE: u32 = 100;
    /// More than a round gets through. Signing more would only take time.
    pub const MOST_NAMES: u32 = 20_000;

    pub fn new(names: usize) -> Result<Self> {
        const RSA: &str = "RSASHA256 -b 2048";
        let zones = Self::MOST_NAMES.min(names as u32) / Self::NAMES_PER_ZONE;
        let name = |index| format!("host-{index}.zone-{}.example", index % zones);
        let mut sites = vec![
            Site::new(".", 1, "").signed(RSA, "")?,
            Site::new("example", 2, "").signed(RSA, "")?,
        ];
        for zone in 0..zones {
            let indexes = (0..Self::NAMES_PER_ZONE).map(|host| host * zones + zone);
            let record = |index| format!("{}. {TTL} A {}\n", name(index), address(index));
            let records: String = indexes.map(record).collect();
            let site = Site::new(&format!("zone-{zone}.example"), 3, &records);
            sites.push(site.signed("ECDSAP256SHA256", "")?);
        }
        Ok(Self {
            sites,
            queries: queries(&shuffled(zones * Self::NAMES_PER_ZONE, 1), name)?,
            sample: name(0),
        })
    }
}

/// Reads a list with a domain on each line.
pub(super) fn read_domains(path: &Path) -> Result<Vec<String>> {
    let text =
        decode(&std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?)
            .to_lowercase();
    let mut domains = Vec::new();
    for (index, line) in text.lines().enumerate() {
        let domain = line
            .split(['#', ';'])
            .next()
            .unwrap_or_default()
            .trim_matches(['\u{feff}', ' ', '\t', '.']);
        ensure!(
            domain
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)),
            "{}:{}: {domain:?} is not a domain",
            path.display(),
            index + 1
        );
        domains.extend((!domain.is_empty()).then(|| domain.to_owned()));
    }
    ensure!(!domains.is_empty(), "{} holds no domain", path.display());
    Ok(domains)
}

/// A name that the zone does not have, and that looks random.
pub(super) fn absent_name(index: u64) -> String {
    format!(
        "r{:016x}.{ORIGIN}",
        index.wrapping_mul(0x9e37_79b9_7f4a_7c15)
    )
}

pub(super) fn name(index: u32) -> String {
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

pub(super) fn queries(order: &[u32], name: impl Fn(u32) -> String) -> Result<Queries> {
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
