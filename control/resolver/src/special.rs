//! Names that have no meaning on the public internet, and are answered without asking anyone.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use shrike_cache::{Kind, Name, Question, Rank, Rtype, Seconds, Security};
use smallvec::smallvec;

use crate::OwnRecord;
use crate::finding::Finding;
use crate::message::{Data, RRset};

/// RFC 6303 section 3.
const TTL: Seconds = 10_800;
/// Short, since these records change with the certificate.
const OWN_TTL: Seconds = 120;
const LOCALHOST: &[u8] = b"\x09localhost\0";

/// A zone that is answered locally.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct SpecialZone {
    pub(crate) name: Name,
    content: Content,
}

#[derive(Clone, PartialEq, Eq)]
enum Content {
    /// Not even the top exists.
    Nothing,
    /// An SOA and an NS record at the top (RFC 6303 section 3).
    Empty,
    /// The same, and a PTR to localhost at this name.
    LoopbackPointer(Name),
    /// Every name has the loopback addresses (RFC 6761 section 6.3).
    Loopback,
    /// Every name exists and has no data (RFC 9462 section 6.4).
    Resolver,
    /// This one name has these records.
    Own(Vec<OwnRecord>),
}

/// Each name that the resolver has records of its own for.
pub(crate) fn own_names(records: &[OwnRecord]) -> HashMap<Name, SpecialZone> {
    let zone = |name: &Name| SpecialZone {
        name: name.clone(),
        content: Content::Own(
            records
                .iter()
                .filter(|record| record.owner == *name)
                .cloned()
                .collect(),
        ),
    };
    records
        .iter()
        .map(|record| (record.owner.clone(), zone(&record.owner)))
        .collect()
}

pub(crate) fn zones() -> impl Iterator<Item = SpecialZone> {
    let name = |text: &str| text.parse::<Name>().expect("the names below are valid");
    let zeros = "0.".repeat(31);
    let v6_loopback = format!("1.{zeros}ip6.arpa");
    // RFC 6761, RFC 6762, RFC 7686, RFC 8375, RFC 9665.
    let named = [
        ("localhost", Content::Loopback),
        ("invalid", Content::Nothing),
        ("test", Content::Nothing),
        ("local", Content::Nothing),
        ("onion", Content::Nothing),
        ("home.arpa", Content::Empty),
        ("service.arpa", Content::Empty),
        ("resolver.arpa", Content::Resolver),
        (
            "127.in-addr.arpa",
            Content::LoopbackPointer(name("1.0.0.127.in-addr.arpa")),
        ),
        (&v6_loopback, Content::LoopbackPointer(name(&v6_loopback))),
    ]
    .map(|(text, content)| (text.to_owned(), content));
    // RFC 6303 section 4, and RFC 7793.
    let v4 = [
        "0",
        "10",
        "254.169",
        "168.192",
        "2.0.192",
        "100.51.198",
        "113.0.203",
        "255.255.255.255",
    ]
    .map(str::to_owned)
    .into_iter()
    .chain((16..32).map(|second| format!("{second}.172")))
    .chain((64..128).map(|second| format!("{second}.100")))
    .map(|prefix| format!("{prefix}.in-addr.arpa"));
    let v6 = [
        &format!("{zeros}0"),
        "d.f",
        "8.e.f",
        "9.e.f",
        "a.e.f",
        "b.e.f",
        "8.b.d.0.1.0.0.2",
    ]
    .map(|prefix| format!("{prefix}.ip6.arpa"));
    let reverse = v4.chain(v6).map(|text| (text, Content::Empty));
    named
        .into_iter()
        .chain(reverse)
        .map(move |(text, content)| SpecialZone {
            name: name(&text),
            content,
        })
}

impl SpecialZone {
    /// It describes the resolver that is asked, so no other's answer will do (RFC 9462 section 6.1).
    pub(crate) fn is_never_forwarded(&self) -> bool {
        self.content == Content::Resolver
    }

    /// Whether the public tree has an unsigned delegation for it. A client that validates needs
    /// the proof of that (RFC 8375 section 4).
    pub(crate) fn is_delegated(&self) -> bool {
        matches!(self.content, Content::Empty | Content::LoopbackPointer(_))
    }

    /// Whether it has a say about this type.
    pub(crate) fn takes(&self, rtype: Rtype) -> bool {
        let Content::Own(records) = &self.content else {
            return true;
        };
        records
            .iter()
            .any(|record| record.rtype == rtype || !record.is_added && rtype != Rtype::DS)
    }

    fn own_set(&self, rtype: Rtype) -> Option<RRset> {
        let Content::Own(records) = &self.content else {
            return None;
        };
        let rtype = if rtype == Rtype::ANY {
            records.first()?.rtype
        } else {
            rtype
        };
        let matching = records.iter().filter(|record| record.rtype == rtype);
        let set = RRset {
            ttl: OWN_TTL,
            data: matching
                .map(|record| Data::from_slice(&record.data))
                .collect(),
            ..RRset::empty(self.name.clone(), rtype)
        };
        (!set.data.is_empty()).then_some(set)
    }

    /// The answer for a name within the zone. With `exists`, it is not NXDOMAIN.
    pub(crate) fn answer(&self, question: &Question, exists: bool) -> Finding {
        let Question { name, rtype, .. } = question;
        let is_top = *name == self.name && self.is_delegated();
        let data = match (&self.content, *rtype) {
            (Content::Loopback, Rtype::A | Rtype::ANY) => {
                Some((Rtype::A, Data::from_slice(&Ipv4Addr::LOCALHOST.octets())))
            }
            (Content::Loopback, Rtype::AAAA) => {
                Some((Rtype::AAAA, Data::from_slice(&Ipv6Addr::LOCALHOST.octets())))
            }
            (Content::LoopbackPointer(at), Rtype::PTR | Rtype::ANY) if at == name => {
                Some((Rtype::PTR, Data::from_slice(LOCALHOST)))
            }
            (_, Rtype::SOA | Rtype::ANY) if is_top => Some((Rtype::SOA, self.soa())),
            (_, Rtype::NS) if is_top => Some((Rtype::NS, Data::from_slice(self.name.as_wire()))),
            _ => None,
        };
        let exists = exists
            || match &self.content {
                Content::Nothing | Content::Empty => is_top,
                Content::LoopbackPointer(at) => at.is_within(name),
                Content::Loopback | Content::Resolver | Content::Own(_) => true,
            };
        let set = |owner: &Name, rtype, data| RRset {
            ttl: TTL,
            data: smallvec![data],
            ..RRset::empty(owner.clone(), rtype)
        };
        let found = data.map(|(rtype, data)| set(name, rtype, data));
        let finding = match found.or_else(|| self.own_set(*rtype)) {
            Some(set) => Finding::data(set, Rank::Aaa),
            None => {
                let kind = if exists { Kind::NoData } else { Kind::NxDomain };
                Finding::denial(
                    name.clone(),
                    *rtype,
                    kind,
                    Rank::Aaa,
                    vec![set(&self.name, Rtype::SOA, self.soa())],
                )
            }
        };
        Finding {
            security: Security::Insecure,
            ..finding
        }
    }

    fn soa(&self) -> Data {
        let timers = [1, 3600, 1200, 604_800, TTL].map(u32::to_be_bytes);
        [
            self.name.as_wire(),
            b"\x06nobody\x07invalid\0",
            timers.as_flattened(),
        ]
        .concat()
        .into()
    }
}
