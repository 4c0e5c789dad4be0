//! One RRset or denial, with everything that a reply needs beside it.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use domain::base::iana::Rtype;

use crate::dependents::Dependents;
use crate::table::{MAX_HEAT, Table};
use crate::{Name, Rank, Seconds, Security};

/// An immutable RRset or denial. All its records share one TTL, the lowest among them.
pub struct Entry {
    /// The name, then each record as section, owner length (0 for the entry's own name), owner,
    /// type, data length and data. One allocation keeps a typical entry near 150 bytes.
    packed: Box<[u8]>,
    name_len: u8,
    /// The length of [`Facts::via`], or 0.
    via_len: u8,
    rtype: Rtype,
    kind: Kind,
    rank: Rank,
    security: Security,
    cd_only: bool,
    source: Source,
    received: Seconds,
    expires: Seconds,
    /// Recent uses, as far as they did not go through the answer table.
    heat: AtomicU8,
    pub(crate) dependents: Dependents,
}

/// All that describes an [`Entry`], apart from its records.
#[derive(Clone, Copy, Debug)]
pub struct Facts<'a> {
    /// The owner, or the name that is denied.
    pub name: &'a Name,
    /// The type of the RRset, or the type that was asked when the denial came.
    pub rtype: Rtype,
    /// Data or denial.
    pub kind: Kind,
    /// For a CNAME that a DNAME made, the ancestor that owns the DNAME. For a proof, its zone.
    pub via: Option<&'a Name>,
    /// How far it is trusted.
    pub rank: Rank,
    /// What DNSSEC says of it.
    pub security: Security,
    /// Kept apart, for queries with checking disabled.
    pub cd_only: bool,
    /// Where it came from.
    pub source: Source,
    /// When it arrived.
    pub received: Seconds,
    /// How long it lives from then on.
    pub ttl: Seconds,
}

/// What an entry says about its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// These are the records of this type.
    Data,
    /// The name has no records of this type.
    NoData,
    /// The name does not exist.
    NxDomain,
    /// The parent's NS set and glue for this zone. It stands beside the zone's own NS set, which
    /// is used only as long as this lives.
    Referral,
    /// A validated NSEC, NSEC3, SOA or wildcard RRset, from which answers for other names are
    /// made (RFC 8198).
    Proof,
}

impl Kind {
    /// Whether such entries say what a query for their name gets. The others neither answer
    /// queries nor compete with those that do.
    pub fn is_answer(self) -> bool {
        !matches!(self, Self::Referral | Self::Proof)
    }
}

/// Where an entry came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// A server that queries are forwarded to: its address and port.
    Forwarder(IpAddr, u16),
    /// An authoritative server, met while iterating.
    Authority(IpAddr),
    /// A zone file.
    Zone,
    /// A zone transfer from this primary.
    Transfer(IpAddr),
    /// A copy of the root zone, from either.
    Mirror,
    /// A hints file.
    Hints,
    /// Shrike itself.
    BuiltIn,
}

impl Source {
    /// Whether Shrike speaks with authority for such data.
    pub fn is_own(self) -> bool {
        matches!(self, Self::BuiltIn | Self::Zone | Self::Transfer(_))
    }
}

/// One record of an entry, with no name compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    /// Where it goes in a reply.
    pub section: Section,
    /// Its owner in lower-case wire form.
    pub owner: &'a [u8],
    /// Its type.
    pub rtype: Rtype,
    /// Its data, at most 65,535 bytes.
    pub data: &'a [u8],
}

/// The sections of a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    /// The RRset and its signatures.
    Answer,
    /// The SOA of a denial, and the proofs of a denial or wildcard.
    Authority,
    /// The glue of a referral.
    Additional,
}

impl Entry {
    /// Builds an entry. Within a section, replies keep the order of `records`.
    pub fn new<'a>(facts: Facts<'_>, records: impl IntoIterator<Item = Record<'a>>) -> Self {
        let name = facts.name.as_wire();
        let mut packed = smallvec::SmallVec::<[u8; 512]>::from_slice(name);
        for record in records {
            let owner = if record.owner == name {
                &[]
            } else {
                record.owner
            };
            packed.extend_from_slice(&[record.section as u8, owner.len() as u8]);
            packed.extend_from_slice(owner);
            packed.extend_from_slice(&record.rtype.to_int().to_be_bytes());
            packed.extend_from_slice(&(record.data.len() as u16).to_be_bytes());
            packed.extend_from_slice(record.data);
        }
        Self {
            packed: packed.as_slice().into(),
            name_len: name.len() as u8,
            via_len: facts.via.map_or(0, |via| via.as_wire().len() as u8),
            rtype: facts.rtype,
            kind: facts.kind,
            rank: facts.rank,
            security: facts.security,
            cd_only: facts.cd_only || facts.security == Security::Bogus,
            source: facts.source,
            received: facts.received,
            expires: facts.received.saturating_add(facts.ttl),
            heat: AtomicU8::new(0),
            dependents: Dependents::default(),
        }
    }

    /// The owner, or the name that is denied.
    pub fn name(&self) -> Name {
        Name::from_stored(self.wire_name())
    }

    /// The owner of the DNAME that made this CNAME, which holds only as long as that does. For a
    /// proof, its zone.
    pub fn via(&self) -> Option<Name> {
        let start = usize::from(self.name_len.checked_sub(self.via_len)?);
        Name::from_wire(&self.wire_name()[start..])
    }

    /// The name that a CNAME or DNAME points to.
    pub fn target(&self) -> Option<Name> {
        Name::from_wire(self.rdata().next()?)
    }

    pub(crate) fn is_same_rrset(&self, other: &Entry) -> bool {
        (self.wire_name(), self.rtype, self.kind) == (other.wire_name(), other.rtype, other.kind)
    }

    /// Whether the two say the same with the same standing, whenever they came. Long ones count as different.
    pub fn is_like(&self, other: &Entry) -> bool {
        let standing = |entry: &Entry| {
            (
                entry.rank,
                entry.security,
                entry.cd_only,
                entry.via_len,
                entry.packed.len(),
            )
        };
        let covers = |a: &Entry, b: &Entry| {
            a.records()
                .all(|record| b.records().any(|same| same == record))
        };
        self.is_same_rrset(other)
            && standing(self) == standing(other)
            && self.packed.len() <= 1024
            && covers(self, other)
            && covers(other, self)
    }

    /// Whether this denies the name to queries of every type. A reply to DS may come from another
    /// server than all the rest, one that knows nothing of a private zone, so it denies only DS.
    pub(crate) fn denies_name(&self) -> bool {
        self.kind == Kind::NxDomain && self.rtype != Rtype::DS
    }

    /// The wire form of [`Entry::name`].
    pub fn wire_name(&self) -> &[u8] {
        &self.packed[..usize::from(self.name_len)]
    }

    /// The type of the RRset, or the type that was asked when the denial came.
    pub fn rtype(&self) -> Rtype {
        self.rtype
    }

    /// Data or denial.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// How far it is trusted.
    pub fn rank(&self) -> Rank {
        self.rank
    }

    /// What DNSSEC says of it.
    pub fn security(&self) -> Security {
        self.security
    }

    /// Whether only queries with checking disabled may see it.
    pub fn is_cd_only(&self) -> bool {
        self.cd_only
    }

    /// Where it came from.
    pub fn source(&self) -> Source {
        self.source
    }

    /// When it arrived.
    pub fn received(&self) -> Seconds {
        self.received
    }

    /// The first second in which it is no longer fresh.
    pub fn expires(&self) -> Seconds {
        self.expires
    }

    /// Whether it has TTL left.
    pub fn is_fresh(&self, now: Seconds) -> bool {
        now < self.expires
    }

    /// From this second on, a use of the entry should refresh it.
    pub fn refresh_at(&self) -> Seconds {
        self.expires - refresh_window(self.expires - self.received)
    }

    /// Every record, signatures and proofs included.
    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let (name, mut rest) = self.packed.split_at(usize::from(self.name_len));
        std::iter::from_fn(move || {
            let (&[section, owner_len], tail) = rest.split_first_chunk()?;
            let (owner, tail) = tail.split_at(usize::from(owner_len));
            let (&[t0, t1, l0, l1], tail) = tail.split_first_chunk()?;
            let (data, tail) = tail.split_at(usize::from(u16::from_be_bytes([l0, l1])));
            rest = tail;
            Some(Record {
                section: [Section::Answer, Section::Authority, Section::Additional]
                    [usize::from(section)],
                owner: if owner.is_empty() { name } else { owner },
                rtype: Rtype::from_int(u16::from_be_bytes([t0, t1])),
                data,
            })
        })
    }

    /// The data of the RRset's own records. A denial has none.
    pub fn rdata(&self) -> impl Iterator<Item = &[u8]> {
        self.records()
            .filter(|record| self.owns(record))
            .map(|record| record.data)
    }

    /// Whether `record` is of the RRset itself, rather than beside it.
    pub(crate) fn owns(&self, record: &Record<'_>) -> bool {
        record.section == Section::Answer && record.rtype == self.rtype
    }

    pub(crate) fn is_alias(&self) -> bool {
        self.kind == Kind::Data && self.rtype == Rtype::CNAME
    }

    /// How directly this answers a query for `rtype` at its name, if at all. Lower is better.
    pub fn relevance(&self, rtype: Rtype) -> Option<u8> {
        match self.kind {
            _ if self.denies_name() => Some(3),
            Kind::Referral | Kind::Proof => None,
            // Signatures on their own cannot be validated.
            Kind::Data if rtype == Rtype::ANY => (self.rtype != Rtype::RRSIG).then_some(0),
            _ if self.rtype == rtype => Some(1),
            _ => (self.is_alias() && follows_aliases(rtype)).then_some(2),
        }
    }

    /// The name at which a query for `rtype` goes on, if this entry is a CNAME that redirects it.
    pub fn redirects(&self, rtype: Rtype) -> Option<Name> {
        if !self.is_alias() || !follows_aliases(rtype) {
            return None;
        }
        self.target()
    }

    /// Notes a use, which protects the entry from eviction.
    pub(crate) fn touch(&self) {
        let heat = self.heat.load(Relaxed);
        if heat < MAX_HEAT {
            self.heat.store(heat + 1, Relaxed);
        }
    }

    /// Whether any tier has used the entry of late.
    pub(crate) fn is_popular(&self, table: &Table) -> bool {
        self.heat.load(Relaxed) > 0 || self.dependents.any_hit(table)
    }

    /// Forgets one use on every tier.
    pub(crate) fn cool(&self, table: &Table) {
        self.heat
            .store(self.heat.load(Relaxed).saturating_sub(1), Relaxed);
        self.dependents.cool(table);
    }

    /// The heap that the entry holds inside its `Arc`, with the allocator's rounding.
    pub(crate) fn footprint(&self) -> usize {
        let rounded = |size: usize| size.next_multiple_of((size.next_power_of_two() / 8).max(16));
        rounded(2 * size_of::<usize>() + size_of::<Self>()) + rounded(self.packed.len())
    }
}

/// Whether a CNAME redirects a query for `rtype`, which it does not for the types that may stand
/// beside it (RFC 4035 section 2.5).
pub fn follows_aliases(rtype: Rtype) -> bool {
    !matches!(
        rtype,
        Rtype::CNAME | Rtype::ANY | Rtype::RRSIG | Rtype::NSEC
    )
}

/// The last tenth of a TTL, widened for short ones so that a reply has time to arrive.
fn refresh_window(ttl: Seconds) -> Seconds {
    match ttl {
        0..=1 => 0,
        2..=4 => 1,
        _ => (ttl / 10).max(2),
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, rtype, kind, rank) = (self.name(), self.rtype, self.kind, self.rank);
        write!(f, "{name} {rtype} {kind:?} {rank} until {}", self.expires)
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Forwarder(ip, port) => write!(f, "forwarder {}", SocketAddr::new(ip, port)),
            Self::Authority(ip) => write!(f, "authority {ip}"),
            Self::Zone => f.write_str("zone file"),
            Self::Transfer(ip) => write!(f, "transfer from {ip}"),
            Self::Mirror => f.write_str("local root zone"),
            Self::Hints => f.write_str("root hints"),
            Self::BuiltIn => f.write_str("built in"),
        }
    }
}
