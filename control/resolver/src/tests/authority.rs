//! A small authoritative server for the simulated network, whose replies a test can bend.

use std::time::Duration;

use shrike_cache::{Name, Rcode, Rtype};

use super::signer::Key;
use super::world::{Asked, Response};
use crate::dnssec::link::Order;
use crate::message::RRset;
use crate::zonefile::Reader;

/// The RRsets in lines of a zone file. The default TTL is an hour.
pub fn rrsets(origin: &Name, text: &str) -> Vec<RRset> {
    let mut sets: Vec<RRset> = Vec::new();
    for record in Reader::new(&format!("$TTL 3600\n{text}"), origin.clone()).records() {
        let record = record.unwrap();
        let is_its = |set: &RRset| set.owner == record.owner && set.rtype == record.rtype;
        let set = match sets.iter().position(is_its) {
            Some(at) => &mut sets[at],
            None => sets.push_mut(RRset::empty(record.owner.clone(), record.rtype)),
        };
        set.ttl = record.ttl.unwrap();
        set.data.push(record.data().unwrap().into());
    }
    sets
}

/// The one RRset in `text`, whose names are absolute.
pub fn rrset(text: &str) -> RRset {
    rrsets(&Name::root(), text).remove(0)
}

#[derive(Clone)]
pub struct Zone {
    pub origin: Name,
    /// In canonical order.
    pub sets: Vec<RRset>,
}

/// A reply before it is sent.
#[derive(Clone, Debug, Default)]
pub struct Draft {
    pub rcode: u8,
    pub is_authoritative: bool,
    pub answer: Vec<RRset>,
    pub authority: Vec<RRset>,
    pub additional: Vec<RRset>,
}

impl Zone {
    /// An unsigned zone with an SOA, whose denials last five minutes.
    pub fn new(origin: &str, text: &str) -> Self {
        let origin: Name = origin.parse().unwrap();
        let mut sets = rrsets(&origin, &format!("@ SOA ns admin 1 1h 10m 1d 5m\n{text}"));
        sets.sort_by_key(|set| Order::Canonical.position(&set.owner));
        Self { origin, sets }
    }

    /// Publishes `keys` and an NSEC chain. Each of `signers` signs the keys, and the first the rest.
    pub fn signed(mut self, keys: &[Key], signers: &[Key]) -> Self {
        let mut published = RRset::empty(self.origin.clone(), Rtype::DNSKEY);
        (published.ttl, published.data) =
            (3600, keys.iter().map(|key| key.data().into()).collect());
        self.sets.insert(0, published);
        let mut owners: Vec<_> = self.sets.iter().map(|set| set.owner.clone()).collect();
        owners.retain(|owner| self.cut_above(owner).is_none_or(|cut| cut.owner == *owner));
        owners.dedup();
        for (owner, next) in owners.iter().zip(owners.iter().cycle().skip(1)) {
            let here = self.sets.iter().filter(|set| set.owner == *owner);
            let types: String = here.map(|set| format!(" {}", set.rtype)).collect();
            self.sets
                .push(rrset(&format!("{owner} 300 NSEC {next} RRSIG NSEC{types}")));
        }
        self.sets
            .sort_by_key(|set| Order::Canonical.position(&set.owner));
        for at in 0..self.sets.len() {
            let (is_delegated, rtype) = (
                self.cut_above(&self.sets[at].owner).is_some(),
                self.sets[at].rtype,
            );
            let count = match rtype {
                Rtype::DNSKEY => signers.len(),
                _ => usize::from(!is_delegated || matches!(rtype, Rtype::DS | Rtype::NSEC)),
            };
            for key in &signers[..count] {
                key.sign(&mut self.sets[at], &self.origin);
            }
        }
        self
    }

    pub fn get(&self, name: &Name, rtype: Rtype) -> Option<RRset> {
        let mut sets = self.sets.iter();
        sets.find(|set| set.owner == *name && set.rtype == rtype)
            .cloned()
    }

    /// The NSEC record at `name`, or the one before it.
    pub fn nsec(&self, name: &Name) -> Option<RRset> {
        let position = |name| Order::Canonical.position(name);
        let mut chain = self.sets.iter().filter(|set| set.rtype == Rtype::NSEC);
        chain
            .rfind(|set| position(&set.owner) <= position(name))
            .cloned()
    }

    fn cut_above(&self, name: &Name) -> Option<&RRset> {
        self.sets.iter().find(|set| {
            set.rtype == Rtype::NS && set.owner != self.origin && name.is_within(&set.owner)
        })
    }

    fn exists(&self, name: &Name) -> bool {
        self.sets.iter().any(|set| set.owner.is_within(name))
    }

    pub fn answer(&self, name: &Name, rtype: Rtype) -> Draft {
        if let Some(cut) = self
            .cut_above(name)
            .filter(|cut| (&cut.owner, rtype) != (name, Rtype::DS))
        {
            let trust = self
                .get(&cut.owner, Rtype::DS)
                .or_else(|| self.nsec(&cut.owner));
            return Draft {
                additional: self.glue(cut),
                authority: [cut.clone()].into_iter().chain(trust).collect(),
                ..Draft::default()
            };
        }
        let encloser = name.ancestors().find(|name| self.exists(name)).unwrap();
        let source = match encloser == *name {
            true => encloser,
            false => encloser.child(b"*").unwrap(),
        };
        let mut draft = Draft {
            is_authoritative: true,
            authority: Vec::from_iter(self.nsec(name).filter(|_| source != *name)),
            ..Draft::default()
        };
        match self
            .get(&source, rtype)
            .or_else(|| self.get(&source, Rtype::CNAME))
        {
            Some(set) => {
                draft.additional = self.glue(&set);
                draft.answer.push(RRset {
                    owner: name.clone(),
                    ..set
                });
            }
            None => {
                draft.rcode = if self.exists(&source) {
                    0
                } else {
                    Rcode::NXDOMAIN.to_int()
                };
                draft.authority.extend(self.nsec(&source));
                draft.authority.dedup();
                draft.authority.extend(self.get(&self.origin, Rtype::SOA));
            }
        }
        draft
    }

    fn glue(&self, servers: &RRset) -> Vec<RRset> {
        let names = servers.data.iter().filter(|_| servers.rtype == Rtype::NS);
        names
            .filter_map(|name| self.get(&Name::from_wire(name)?, Rtype::A))
            .collect()
    }
}

impl Draft {
    /// The reply to `asked`, after 10 ms.
    pub fn send(&self, asked: &Asked) -> Response {
        let (name, rtype) = asked.question();
        let mut message = vec![
            0,
            0,
            0x80 | u8::from(self.is_authoritative) << 2,
            self.rcode,
            0,
            1,
        ];
        let mut body = [name.as_wire(), &rtype.to_int().to_be_bytes(), &[0, 1]].concat();
        for section in [&self.answer, &self.authority, &self.additional] {
            let mut count = 0_u16;
            for set in section {
                let signatures = set.signatures.iter().map(|data| (Rtype::RRSIG, data));
                for (rtype, data) in set
                    .data
                    .iter()
                    .map(|data| (set.rtype, data))
                    .chain(signatures)
                {
                    body.extend_from_slice(set.owner.as_wire());
                    body.extend([rtype.to_int(), 1].map(u16::to_be_bytes).as_flattened());
                    body.extend(set.ttl.to_be_bytes());
                    body.extend((data.len() as u16).to_be_bytes());
                    body.extend_from_slice(data);
                    count += 1;
                }
            }
            message.extend(count.to_be_bytes());
        }
        message.append(&mut body);
        Response::Messages(Duration::from_millis(10), vec![message])
    }
}
