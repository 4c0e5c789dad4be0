//! Asks the network afresh, under settings and in a cache of its own.

use std::net::IpAddr;
use std::sync::Arc;

use shrike_cache::{Answer, Cache, Entry, Kind, Name, Question, Rtype, Seconds, rdata};

use super::NameServers;
use crate::finding::Finding;
use crate::limits::{ADDRESSES_PER_NAME, NAME_SERVERS};
use crate::message::RRset;
use crate::setup::Setup;
use crate::work::{Purpose, Resolution, Task};
use crate::{Environment, Resolver, Settings};

const CACHE_SIZE: usize = 2 << 20;

pub(super) struct Scout<E> {
    resolver: Arc<Resolver<E>>,
}

impl<E: Environment> Scout<E> {
    pub(super) fn new(parent: &Resolver<E>, mut settings: Settings) -> Result<Self, String> {
        (
            settings.min_ttl,
            settings.max_ttl,
            settings.recursion.upgrades,
        ) = (0, Seconds::MAX, false);
        settings.waiting.clear();
        let cache = Cache::new(CACHE_SIZE)
            .map_err(|error| format!("there is no memory for a cache: {error}"))?;
        let resolver = Resolver {
            authorities: Arc::clone(&parent.authorities),
            ..Resolver::with(
                Arc::clone(&parent.environment),
                Arc::new(cache),
                Arc::new(Setup::new(settings)),
            )
        };
        Ok(Self {
            resolver: Arc::new(resolver),
        })
    }

    /// The first step of the answer, validated unless `checking_disabled`.
    pub(super) async fn ask(
        &self,
        name: &Name,
        rtype: Rtype,
        checking_disabled: bool,
    ) -> Result<Arc<Entry>, String> {
        let question = Question {
            name: name.clone(),
            rtype,
            checking_disabled,
        };
        let task = Task {
            question,
            purpose: Purpose::Answer,
            desire: self.resolver.settings().adot.mode.desire(None),
        };
        let resolution =
            Resolution::new(Arc::clone(&self.resolver), self.resolver.setup.load_full());
        let answer: Answer = (resolution.work(&task).complete(false).await)
            .map_err(|failure| format!("{name} {rtype}: {}", failure.text()))?;
        Ok(Arc::clone(&answer.entries()[0]))
    }

    /// The RRset or denial, which DNSSEC must prove.
    pub(super) async fn proven(&self, name: &Name, rtype: Rtype) -> Result<Arc<Entry>, String> {
        match self.ask(name, rtype, false).await? {
            entry if entry.security() != shrike_cache::Security::Secure => {
                Err(format!("{name} {rtype} is not signed"))
            }
            entry if entry.rtype() != rtype && entry.kind() == Kind::Data => {
                Err(format!("{name} is an alias"))
            }
            entry => Ok(entry),
        }
    }

    /// The proven NS set of `zone`, with proven addresses for the names within it, and the lowest TTL.
    /// A name whose addresses cannot be proven keeps those that it has in `known`.
    pub(super) async fn servers(
        &self,
        zone: &Name,
        known: &NameServers,
    ) -> Result<(NameServers, Seconds), String> {
        let set = self.proven(zone, Rtype::NS).await?;
        let (mut names, mut ttl) = (names(&set), self.ttl(&set));
        names.sort_by_cached_key(|name| (!name.is_within(zone), name.to_string()));
        let mut servers = NameServers::new();
        for name in names.into_iter().take(NAME_SERVERS) {
            let old = known
                .iter()
                .filter(|(other, _)| *other == name)
                .flat_map(|(_, addresses)| addresses);
            let mut addresses: Vec<IpAddr> = old.copied().collect();
            for rtype in [Rtype::A, Rtype::AAAA]
                .into_iter()
                .filter(|_| name.is_within(zone))
            {
                if let Ok(entry) = self.proven(&name, rtype).await {
                    addresses.retain(|address| address.is_ipv4() != (rtype == Rtype::A));
                    addresses.extend(
                        entry
                            .rdata()
                            .filter_map(rdata::address)
                            .take(ADDRESSES_PER_NAME),
                    );
                    ttl = ttl.min(if entry.kind() == Kind::Data {
                        self.ttl(&entry)
                    } else {
                        ttl
                    });
                }
            }
            addresses.sort_unstable();
            servers.push((name, addresses));
        }
        Ok((servers, ttl))
    }

    /// The Unix time in the zone's proven `_in-tree` record, if it has one, and its TTL.
    pub(super) async fn signal(&self, zone: &Name) -> Result<(Option<i64>, Seconds), String> {
        let name = zone
            .child(b"_in-tree")
            .ok_or("the zone's name is too long")?;
        let entry = self.proven(&name, Rtype::TXT).await?;
        match entry.rdata().filter_map(expiry).max() {
            None if entry.kind() == Kind::Data => {
                Err(format!("{name} is not a time like 2030-01-31T00:00:00Z"))
            }
            time => Ok((time, self.ttl(&entry))),
        }
    }

    /// The zone's keys with their signatures. A set that does not validate may still revoke a key.
    pub(super) async fn keys(&self, zone: &Name) -> Result<RRset, String> {
        let entry = match self.ask(zone, Rtype::DNSKEY, false).await {
            Ok(entry) => entry,
            Err(cause) => self
                .ask(zone, Rtype::DNSKEY, true)
                .await
                .map_err(|_| cause)?,
        };
        let set = Finding::from_entry(&entry, 0)
            .answer
            .filter(|set| set.rtype == Rtype::DNSKEY);
        set.ok_or_else(|| format!("{zone} has no DNSKEY record"))
    }

    /// The parent's referral to `zone`, if one was met.
    pub(super) fn referral(&self, zone: &Name) -> Option<Arc<Entry>> {
        self.resolver
            .cache
            .entries_at(zone)
            .into_iter()
            .find(|entry| entry.kind() == Kind::Referral)
    }

    pub(super) fn ttl(&self, entry: &Entry) -> Seconds {
        entry
            .expires()
            .saturating_sub(self.resolver.environment.seconds())
    }
}

/// The names in an NS set.
pub(super) fn names(entry: &Entry) -> Vec<Name> {
    let data = entry.rdata().filter(|_| entry.rtype() == Rtype::NS);
    data.filter_map(|name| Name::from_wire(&name.to_ascii_lowercase()))
        .collect()
}

/// The RFC 3339 time in a TXT record, which may be split into several strings.
fn expiry(mut data: &[u8]) -> Option<i64> {
    let mut text = Vec::new();
    while let Some((&length, rest)) = data.split_first() {
        let (part, tail) = rest.split_at_checked(length.into())?;
        text.extend_from_slice(part);
        data = tail;
    }
    Some(
        str::from_utf8(&text)
            .ok()?
            .trim()
            .parse::<jiff::Timestamp>()
            .ok()?
            .as_second(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_expiry_may_have_any_offset_but_needs_one() {
        let read = |text: &str| expiry(&[&[text.len() as u8], text.as_bytes()].concat());
        for text in [
            "2027-01-15T08:00:00Z",
            "2027-01-15t09:30:00.5+01:30",
            "2027-01-14 20:00:00-12:00",
        ] {
            assert_eq!(read(text), Some(1_800_000_000), "{text}");
        }
        assert_eq!([read("2027-01-15T08:00:00"), read("soon")], [None; 2]);
    }
}
