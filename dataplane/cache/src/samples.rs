//! Ready-made entries for the tests of this crate and of those above it.

use std::net::Ipv4Addr;
use std::sync::Arc;

use crate::table::Key;
use crate::{Answer, Cache, Entry, Facts, Kind, Name, Rank, Record, Rendered};
use crate::{Rtype, Seconds, Section, Security, Source};

/// Parses a name that is known to be good.
pub fn name(text: &str) -> Name {
    text.parse().expect("a sample name is valid")
}

/// An entry under construction: rank BB, received at time 0, with a TTL of 300.
#[derive(Clone)]
pub struct Sample {
    name: Name,
    rtype: Rtype,
    kind: Kind,
    rank: Rank,
    security: Security,
    cd_only: bool,
    received: Seconds,
    ttl: Seconds,
    records: Vec<(Section, Rtype, Vec<u8>)>,
}

impl Sample {
    /// An RRset of any type.
    pub fn data(owner: &str, rtype: Rtype, data: impl IntoIterator<Item = Vec<u8>>) -> Self {
        Self {
            name: name(owner),
            rtype,
            kind: Kind::Data,
            rank: Rank::Bb,
            security: Security::Indeterminate,
            cd_only: false,
            received: 0,
            ttl: 300,
            records: data
                .into_iter()
                .map(|data| (Section::Answer, rtype, data))
                .collect(),
        }
    }

    /// An A record for 192.0.2.`host`.
    pub fn address(owner: &str, host: u8) -> Self {
        Self::data(owner, Rtype::A, [vec![192, 0, 2, host]])
    }

    /// A CNAME record.
    pub fn alias(owner: &str, target: &str) -> Self {
        Self::data(owner, Rtype::CNAME, [name(target).as_wire().to_vec()])
    }

    /// A denial with an SOA.
    pub fn denial(owner: &str, rtype: Rtype, kind: Kind) -> Self {
        let soa = [
            name("ns.test").as_wire(),
            name("admin.test").as_wire(),
            &[1; 20],
        ]
        .concat();
        Self {
            kind,
            records: vec![(Section::Authority, Rtype::SOA, soa)],
            ..Self::data(owner, rtype, [])
        }
    }

    /// Adds a signature of the right shape.
    pub fn signed(mut self) -> Self {
        let signature = [
            &self.rtype.to_int().to_be_bytes()[..],
            &[13; 16],
            &[0],
            &[7; 64],
        ]
        .concat();
        self.records
            .push((self.records[0].0, Rtype::RRSIG, signature));
        self
    }

    /// Sets the TTL.
    pub fn ttl(self, ttl: Seconds) -> Self {
        Self { ttl, ..self }
    }

    /// Sets the time of arrival.
    pub fn received(self, received: Seconds) -> Self {
        Self { received, ..self }
    }

    /// Sets the rank.
    pub fn rank(self, rank: Rank) -> Self {
        Self { rank, ..self }
    }

    /// Sets the DNSSEC state.
    pub fn security(self, security: Security) -> Self {
        Self { security, ..self }
    }

    /// Keeps it for CD queries.
    pub fn cd_only(self) -> Self {
        Self {
            cd_only: true,
            ..self
        }
    }

    /// The finished entry.
    pub fn build(&self) -> Arc<Entry> {
        let facts = Facts {
            name: &self.name,
            rtype: self.rtype,
            kind: self.kind,
            via: None,
            rank: self.rank,
            security: self.security,
            cd_only: self.cd_only,
            source: Source::Forwarder(Ipv4Addr::new(192, 0, 2, 53).into(), 53),
            received: self.received,
            ttl: self.ttl,
        };
        let records = self.records.iter().map(|(section, rtype, data)| Record {
            section: *section,
            owner: self.name.as_wire(),
            rtype: *rtype,
            data,
        });
        Arc::new(Entry::new(facts, records))
    }
}

/// Stores a chain, and publishes its reply under each of `keys`.
pub fn serve(cache: &Cache, chain: &[Sample], keys: &[Key], now: Seconds) {
    let mut answer = Answer::default();
    for sample in chain {
        let entry = sample.build();
        cache
            .insert(&entry, entry.rtype(), now)
            .expect("a sample is not outranked");
        answer.push(entry);
    }
    for key in keys {
        let rendered = Rendered::new(&answer, &chain[0].name, key.dnssec_ok(), now, 0);
        cache.publish(key, &answer, &rendered, answer.refresh_at());
    }
}
