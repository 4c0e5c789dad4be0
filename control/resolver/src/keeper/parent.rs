//! Compares a hint with what the zone's parent says.

use std::fmt;

use serde::{Deserialize, Serialize};
use shrike_cache::{Entry, Kind, Name, Rtype, Seconds, rdata};

use super::NameServers;
use super::keys::{Key, KeyState};
use super::scout::{Scout, names};
use crate::Environment;
use crate::dnssec::TrustAnchor;

/// How the parent's word relates to the hint's, mildest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Agreement {
    /// They are the same.
    Consistent,
    /// They differ, but have a server or key in common.
    Redelegated,
    /// The parent gives no answer.
    Unreachable,
    /// The parent has none.
    Withdrawn,
    /// They have nothing in common.
    Conflicting,
}

/// Both sides of NS or of DS.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sides {
    /// How they relate.
    pub state: Agreement,
    /// What the hint has.
    pub hint: Vec<String>,
    /// What the parent has.
    pub parent: Vec<String>,
}

/// The outcome of asking the parent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Comparison {
    /// The name servers, each with its addresses.
    pub ns: Sides,
    /// The keys, by tag.
    pub ds: Sides,
}

impl Comparison {
    /// The graver of the two states.
    pub fn state(&self) -> Agreement {
        self.ns.state.max(self.ds.state)
    }
}

impl<E: Environment> Scout<E> {
    /// This scout must not have the zone's hint. Also gives the TTL, if the parent answered.
    pub(super) async fn compare(
        &self,
        zone: &Name,
        servers: &NameServers,
        keys: &[Key],
    ) -> (Comparison, Option<Seconds>) {
        // What the parent says is only reported, so it need not be proven.
        let (answer, ds) = tokio::join!(
            self.ask(zone, Rtype::NS, true),
            self.ask(zone, Rtype::DS, true)
        );
        let (ns, ds) = (self.referral(zone).or(answer.ok()), ds.ok());
        let comparison = Comparison {
            ns: compare_servers(zone, servers, ns.as_deref()),
            ds: compare_keys(zone, keys, ds.as_deref()),
        };
        (
            comparison,
            ns.zip(ds).map(|(ns, ds)| self.ttl(&ns).min(self.ttl(&ds))),
        )
    }
}

fn compare_servers(zone: &Name, ours: &NameServers, entry: Option<&Entry>) -> Sides {
    let with_glue = |entry: &Entry, name: Name| {
        let is_glue = |record: &shrike_cache::Record<'_>| {
            entry.kind() == Kind::Referral
                && record.rtype != Rtype::NS
                && record.owner == name.as_wire()
        };
        let glue = entry
            .records()
            .filter(is_glue)
            .filter_map(|record| rdata::address(record.data))
            .collect();
        (name, glue)
    };
    let mut theirs: NameServers = entry
        .iter()
        .flat_map(|entry| names(entry).into_iter().map(|name| with_glue(entry, name)))
        .collect();
    theirs.sort_by_cached_key(|(name, _)| name.to_string());
    // The same name at another address is another server.
    let shared = theirs.iter().filter(|(name, glue)| {
        ours.iter().any(|(own, addresses)| {
            own == name
                && (!name.is_within(zone)
                    || glue.is_empty()
                    || glue.iter().any(|one| addresses.contains(one)))
        })
    });
    let shared = shared.count();
    Sides {
        state: agreement(entry, theirs.len(), shared, shared == ours.len()),
        hint: describe(ours),
        parent: describe(&theirs),
    }
}

fn compare_keys(zone: &Name, keys: &[Key], entry: Option<&Entry>) -> Sides {
    let records = entry
        .iter()
        .filter(|entry| entry.rtype() == Rtype::DS)
        .flat_map(|entry| entry.rdata());
    let theirs: Vec<_> = records
        .map(|data| TrustAnchor {
            zone: zone.clone(),
            rtype: Rtype::DS,
            data: data.into(),
        })
        .collect();
    let is_ours = |ds: &&TrustAnchor| {
        keys.iter()
            .any(|key| (key.is_trusted() || key.state == KeyState::Pending) && key.is(ds))
    };
    let tags = |tags: &mut dyn Iterator<Item = u16>| {
        let tags: std::collections::BTreeSet<_> = tags.collect();
        tags.into_iter().map(|tag| format!("key {tag}")).collect()
    };
    Sides {
        // A stand-by key need not be at the parent.
        state: agreement(
            entry,
            theirs.len(),
            theirs.iter().filter(is_ours).count(),
            true,
        ),
        hint: tags(
            &mut keys
                .iter()
                .filter(|key| key.is_trusted())
                .filter_map(Key::tag),
        ),
        parent: tags(&mut theirs.iter().filter_map(TrustAnchor::tag)),
    }
}

fn agreement(
    entry: Option<&Entry>,
    theirs: usize,
    shared: usize,
    is_all_of_ours: bool,
) -> Agreement {
    match (entry, theirs, shared) {
        (None, ..) => Agreement::Unreachable,
        (_, 0, _) => Agreement::Withdrawn,
        (_, _, 0) => Agreement::Conflicting,
        _ if shared == theirs && is_all_of_ours => Agreement::Consistent,
        _ => Agreement::Redelegated,
    }
}

/// Each name, followed by its addresses.
pub(super) fn describe(servers: &NameServers) -> Vec<String> {
    let line = |(name, addresses): &(Name, Vec<_>)| {
        addresses.iter().fold(name.to_string(), |line, address| {
            format!("{line} {address}")
        })
    };
    servers.iter().map(line).collect()
}

impl fmt::Display for Agreement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

impl fmt::Display for Sides {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} (hint: [{}], parent: [{}])",
            self.state,
            self.hint.join(", "),
            self.parent.join(", ")
        )
    }
}
