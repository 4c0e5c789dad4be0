//! Servers that are known without asking: the root's, and those of in-tree hints.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use shrike_cache::{Entry, Kind, Name, Rank, Rtype, Seconds, Source};

use super::cut::Cut;
use crate::finding::{Finding, Origin};
use crate::limits::NAME_SERVERS;
use crate::message::{Data, RRset};
use crate::work::Work;
use crate::{Environment, Resolver, Settings, zonefile};

/// IANA's root hints, for a.root-servers.net to m.root-servers.net.
const BUILT_IN: [[&str; 2]; 13] = [
    ["198.41.0.4", "2001:503:ba3e::2:30"],
    ["170.247.170.2", "2801:1b8:10::b"],
    ["192.33.4.12", "2001:500:2::c"],
    ["199.7.91.13", "2001:500:2d::d"],
    ["192.203.230.10", "2001:500:a8::e"],
    ["192.5.5.241", "2001:500:2f::f"],
    ["192.112.36.4", "2001:500:12::d0d"],
    ["198.97.190.53", "2001:500:1::53"],
    ["192.36.148.17", "2001:7fe::53"],
    ["192.58.128.30", "2001:503:c27::2:30"],
    ["193.0.14.129", "2001:7fd::1"],
    ["199.7.83.42", "2001:500:9f::42"],
    ["202.12.27.33", "2001:dc3::35"],
];

/// The names and addresses of the root's servers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RootHints {
    servers: Vec<(Name, Vec<IpAddr>)>,
    rank: Rank,
}

impl RootHints {
    /// The public root, at rank CC.
    pub fn built_in() -> Self {
        let server = |(letter, addresses): (char, [&str; 2])| {
            let name = format!("{letter}.root-servers.net")
                .parse()
                .expect("the name is valid");
            (
                name,
                addresses
                    .map(|text| text.parse().expect("the addresses above are valid"))
                    .into(),
            )
        };
        Self {
            servers: ('a'..).zip(BUILT_IN).map(server).collect(),
            rank: Rank::Cc,
        }
    }

    /// The operator's own, at rank CCC. Only the first [`NAME_SERVERS`] are used.
    pub fn from_file(mut servers: Vec<(Name, Vec<IpAddr>)>) -> Self {
        servers.truncate(NAME_SERVERS);
        Self {
            servers,
            rank: Rank::Ccc,
        }
    }

    /// Reads the root's NS records and their addresses, from a hints file or dig's output.
    ///
    /// # Errors
    ///
    /// The text is not records, or gives no root server an address.
    pub fn read(text: &str) -> Result<Self, zonefile::Error> {
        let servers = read_servers(text, &Name::root(), Name::root())?;
        let reachable = servers
            .into_iter()
            .filter(|(_, addresses)| !addresses.is_empty());
        match reachable.collect::<Vec<_>>() {
            servers if servers.is_empty() => Err(zonefile::Error::whole(
                "no root server has an address; add an A or AAAA record for each NS name",
            )),
            servers => Ok(Self::from_file(servers)),
        }
    }

    /// Each server's name and addresses.
    pub fn servers(&self) -> &[(Name, Vec<IpAddr>)] {
        &self.servers
    }

    /// The hints as a referral that never ends.
    pub(crate) fn referral(&self) -> Arc<Entry> {
        referral(&Name::root(), &self.servers, self.rank, self.origin(0))
    }

    fn origin(&self, as_of: Seconds) -> Origin {
        Origin {
            source: if self.rank == Rank::Cc {
                Source::BuiltIn
            } else {
                Source::Hints
            },
            as_of,
        }
    }
}

/// An in-tree hint that is in use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hint {
    /// Its zone.
    pub zone: Name,
    /// The servers that take the place of the parent's referral.
    pub servers: Vec<(Name, Vec<IpAddr>)>,
}

impl Hint {
    pub(crate) fn referral(&self) -> Arc<Entry> {
        let mut servers = self.servers.clone();
        servers.sort_by_key(|(name, _)| !name.is_within(&self.zone));
        servers.truncate(NAME_SERVERS);
        referral(
            &self.zone,
            &servers,
            Rank::Ccc,
            Origin {
                source: Source::Hints,
                as_of: 0,
            },
        )
    }
}

fn referral(zone: &Name, known: &[(Name, Vec<IpAddr>)], rank: Rank, origin: Origin) -> Arc<Entry> {
    let (servers, additional) = rrsets(zone, known);
    let finding = Finding {
        kind: Kind::Referral,
        additional,
        ..Finding::data(servers, rank)
    };
    finding.to_entry(origin, false, (0, Seconds::MAX), 0)
}

fn rrsets(zone: &Name, known: &[(Name, Vec<IpAddr>)]) -> (RRset, Vec<RRset>) {
    let mut servers = RRset::empty(zone.clone(), Rtype::NS);
    let mut glue = Vec::new();
    for (name, addresses) in known {
        servers.data.push(Data::from_slice(name.as_wire()));
        let [mut v4, mut v6] =
            [Rtype::A, Rtype::AAAA].map(|rtype| RRset::empty(name.clone(), rtype));
        for address in addresses {
            match address {
                IpAddr::V4(address) => v4.data.push(Data::from_slice(&address.octets())),
                IpAddr::V6(address) => v6.data.push(Data::from_slice(&address.octets())),
            }
        }
        glue.extend([v4, v6].into_iter().filter(|set| !set.data.is_empty()));
    }
    (servers, glue)
}

/// The NS set of `zone`, and the addresses that `text` gives each name.
pub(crate) fn read_servers(
    text: &str,
    zone: &Name,
    origin: Name,
) -> Result<Vec<(Name, Vec<IpAddr>)>, zonefile::Error> {
    let (mut names, mut addresses) = (Vec::new(), HashMap::<_, Vec<_>>::new());
    for record in zonefile::Reader::new(text, origin).records() {
        let record = record?;
        match record.rtype {
            Rtype::NS if record.owner == *zone => names.extend(Name::from_wire(&record.data()?)),
            Rtype::A | Rtype::AAAA => {
                let address = shrike_cache::rdata::address(&record.data()?);
                let known = addresses.entry(record.owner).or_default();
                known.extend(address.filter(|address| !known.contains(address)));
            }
            _ => {}
        }
    }
    if names.is_empty() {
        return Err(zonefile::Error::whole(format!(
            "there is no NS record for \"{zone}\"; hints are NS records and their addresses"
        )));
    }
    let mut seen = HashSet::new();
    names.retain(|name| seen.insert(name.clone()));
    let with_addresses = |name| {
        let addresses = addresses.remove(&name).unwrap_or_default();
        (name, addresses)
    };
    Ok(names.into_iter().map(with_addresses).collect())
}

impl<E: Environment> Resolver<E> {
    /// Puts the hints in the cache, where an operator sees them until better data replaces them.
    pub(crate) fn show_root_hints(&self) {
        let (setup, now) = (self.setup.load(), self.environment.seconds());
        let Settings { recursion, .. } = &*setup.settings;
        if !setup.routes.is_iterated(&Name::root(), Rtype::NS) {
            return;
        }
        let hints = &recursion.root_hints;
        let (servers, glue) = rrsets(&Name::root(), &hints.servers);
        for set in glue.into_iter().chain([servers]) {
            let entry = Finding::data(set, hints.rank).to_entry(
                hints.origin(now),
                false,
                setup.settings.ttl_range(),
                now,
            );
            let _ = self.cache.insert(&entry, entry.rtype(), now);
        }
    }
}

impl<E: Environment> Work<'_, E> {
    /// The root, which is primed in the background if it has not been (RFC 8109).
    pub(super) fn root_cut(&self) -> Cut {
        let cut = Cut {
            zone: Name::root(),
            referral: Arc::clone(&self.setup.root),
        };
        if self
            .own_servers(&cut)
            .is_none_or(|servers| servers.rank() == Rank::AMinus)
        {
            self.plan_upgrade(&cut.zone);
        }
        cut
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hints_load_with_or_without_class_ttl_and_dots() {
        let addresses = ["192.0.2.1", "2001:db8::1"].map(|text| text.parse().unwrap());
        let expected = RootHints::from_file(vec![("a.root".parse().unwrap(), addresses.into())]);
        for text in [
            ".  3600000  NS  A.ROOT.\nA.ROOT.  3600000  A  192.0.2.1\nA.ROOT. 1 AAAA 2001:DB8::1",
            "a.root a 192.0.2.1\n  aaaa 2001:db8::1\n. ns a.root\n. ns no.address",
            ";; QUESTION SECTION:\n;.\tIN\tNS\n.\t60\tIN\tNS\ta.root.\n. 60 IN RRSIG NS 8 0\n\
             a.root.\t60\tIN\tA\t192.0.2.1\na.root.\t60\tIN\tAAAA\t2001:db8::1\n;; WHEN: now",
        ] {
            assert_eq!(RootHints::read(text).unwrap(), expected, "{text}");
        }
        for text in ["", ". NS a.root", "org NS a.root\na.root A 192.0.2.1"] {
            assert!(RootHints::read(text).is_err(), "{text}");
        }
    }
}
