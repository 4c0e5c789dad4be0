//! The root's servers before any of them has been asked.

use std::net::IpAddr;
use std::sync::Arc;

use shrike_cache::{Entry, Kind, Name, Rank, Rtype, Seconds, Source};

use super::cut::Cut;
use crate::finding::{Finding, Origin};
use crate::limits::NAME_SERVERS;
use crate::message::{Data, RRset};
use crate::work::Work;
use crate::{Environment, Resolver, Settings};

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

    /// Each server's name and addresses.
    pub fn servers(&self) -> &[(Name, Vec<IpAddr>)] {
        &self.servers
    }

    /// The hints as a referral that never ends.
    pub(crate) fn referral(&self) -> Arc<Entry> {
        let (servers, additional) = self.rrsets();
        let finding = Finding {
            kind: Kind::Referral,
            additional,
            ..Finding::data(servers, self.rank)
        };
        finding.to_entry(self.origin(0), false, (0, Seconds::MAX), 0)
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

    fn rrsets(&self) -> (RRset, Vec<RRset>) {
        let mut servers = RRset::empty(Name::root(), Rtype::NS);
        let mut glue = Vec::new();
        for (name, addresses) in &self.servers {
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
        let (servers, glue) = hints.rrsets();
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
