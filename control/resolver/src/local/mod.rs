//! Zones that the resolver holds whole, from a file or a transfer.

mod lookup;
mod proofs;
#[cfg(test)]
mod tests;
mod verify;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Bound;

use domain::base::Message;
use domain::base::iana::Class;
use domain::dep::octseq::Parser;
use shrike_cache::{Name, Rank, Rtype, Seconds, Source};

use crate::dnssec::Rrsig;
use crate::dnssec::link::{Link, Order, Position};
use crate::message::{self, Data, RRset};
use crate::zonefile;

/// One record of a zone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ZoneRecord {
    /// Its owner.
    pub owner: Name,
    /// Its type.
    pub rtype: Rtype,
    /// Its TTL.
    pub ttl: Seconds,
    /// Its data, with no name compressed.
    pub data: Vec<u8>,
}

/// The numbers in an SOA record that a secondary goes by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Soa {
    /// The zone's version.
    pub serial: u32,
    /// The time between checks for a newer one.
    pub refresh: Seconds,
    /// The same after a failed check.
    pub retry: Seconds,
    /// How long the copy may be used without a successful check.
    pub expire: Seconds,
}

/// A zone. A root zone is a mirror (RFC 8806): it is validated like the network's answers, and
/// Shrike claims no authority for it.
pub struct LocalZone {
    origin: Name,
    source: Source,
    /// When it was loaded.
    as_of: Seconds,
    /// The RRsets of each name but NSEC3's, in canonical order.
    nodes: BTreeMap<Position, Vec<RRset>>,
    /// The NSEC3 records by their hash, and how names are hashed.
    hashed: BTreeMap<Position, RRset>,
    order: Order,
    /// Records whose TTL is not the lowest of their RRset. ZONEMD covers each as it is.
    odd_ttls: BTreeMap<(Position, Rtype, Data), Seconds>,
    records: usize,
}

/// Makes a [`LocalZone`] from its records, in any order.
pub struct ZoneBuilder(LocalZone);

impl ZoneBuilder {
    /// An empty zone. `source` decides its rank.
    pub fn new(origin: Name, source: Source, now: Seconds) -> Self {
        Self(LocalZone {
            origin,
            source,
            as_of: now,
            nodes: BTreeMap::new(),
            hashed: BTreeMap::new(),
            order: Order::Canonical,
            odd_ttls: BTreeMap::new(),
            records: 0,
        })
    }

    /// Adds a record. One that is there already is passed over.
    ///
    /// # Errors
    ///
    /// It does not belong in the zone, or contradicts an earlier one.
    pub fn add(&mut self, record: ZoneRecord) -> Result<(), String> {
        let ZoneRecord {
            owner,
            rtype,
            ttl,
            data,
        } = record;
        let (zone, data) = (&mut self.0, Data::from_vec(data));
        let covered = Rrsig::new(&data)
            .filter(|_| rtype == Rtype::RRSIG)
            .map(|signature| signature.covers());
        match rtype {
            _ if !owner.is_within(&zone.origin) => {
                return Err(format!("{owner} is outside the zone {}", zone.origin));
            }
            _ if !message::holds_data(rtype) => {
                return Err(format!("a zone cannot have {rtype} records"));
            }
            Rtype::SOA if owner != zone.origin => {
                return Err(format!("the SOA record must be at {}", zone.origin));
            }
            _ => {}
        }
        let (position, kind) = (Order::Canonical.position(&owner), covered.unwrap_or(rtype));
        let node = zone.nodes.entry(position.clone()).or_default();
        let is_plain = |rtype| !matches!(rtype, Rtype::RRSIG | Rtype::NSEC | Rtype::KEY);
        let clashes = |set: &RRset| {
            let is_pair = set.rtype != rtype && [set.rtype, rtype].contains(&Rtype::CNAME);
            is_pair && !set.data.is_empty() && is_plain(set.rtype) && is_plain(rtype)
        };
        if node.iter().any(clashes) {
            return Err(format!("{owner} has a CNAME and other data"));
        }
        let set = match node.iter().position(|set| set.rtype == kind) {
            Some(at) => &mut node[at],
            None => {
                node.reserve_exact(1);
                node.push_mut(RRset {
                    ttl,
                    ..RRset::empty(owner, kind)
                })
            }
        };
        if set
            .data
            .iter()
            .chain(&set.signatures)
            .any(|other| *other == data)
        {
            return Ok(());
        }
        if matches!(rtype, Rtype::SOA | Rtype::CNAME | Rtype::DNAME) && !set.data.is_empty() {
            return Err(format!("{} has more than one {rtype} record", set.owner));
        }
        if set.data.len() + set.signatures.len() >= crate::limits::RECORDS_PER_RRSET {
            return Err(format!(
                "{} has more {rtype} records than a reply can hold",
                set.owner
            ));
        }
        if ttl < set.ttl {
            for (rtype, data) in set.each_record() {
                zone.odd_ttls
                    .entry((position.clone(), rtype, data.clone()))
                    .or_insert(set.ttl);
            }
            set.ttl = ttl;
        } else if ttl > set.ttl {
            zone.odd_ttls.insert((position, rtype, data.clone()), ttl);
        }
        match covered {
            Some(_) => set.signatures.push(data),
            None => set.data.push(data),
        }
        zone.records += 1;
        Ok(())
    }

    /// The same for a record of a file. One that has no TTL gets an hour, as in NSD.
    ///
    /// # Errors
    ///
    /// As for [`ZoneBuilder::add`], or its data is malformed.
    pub fn add_text(&mut self, record: zonefile::Record<'_>) -> Result<(), zonefile::Error> {
        let (data, ttl) = (record.data()?, record.ttl.unwrap_or(3600));
        let added = self.add(ZoneRecord {
            owner: record.owner,
            rtype: record.rtype,
            ttl,
            data,
        });
        added.map_err(|cause| zonefile::Error::at(record.line, cause))
    }

    /// The zone.
    ///
    /// # Errors
    ///
    /// It has no SOA record, or its ZONEMD record does not match.
    pub fn finish(self) -> Result<LocalZone, String> {
        let mut zone = self.0;
        if zone.get(&zone.origin, Rtype::SOA).is_none() {
            return Err(format!("there is no SOA record for {}", zone.origin));
        }
        let parameters = zone
            .get(&zone.origin, Rtype::NSEC3PARAM)
            .map(|set| set.data[0].clone());
        for node in zone.nodes.values_mut() {
            let is_in_chain = |set: &mut RRset| {
                let is_like = |data: &Data| {
                    parameters
                        .as_ref()
                        .is_some_and(|own| data.get(2..own.len()) == own.get(2..))
                };
                set.rtype == Rtype::NSEC3
                    && set.data.first().is_some_and(is_like)
                    && Link::new(&zone.origin, &set.owner, set.rtype, &set.data[0]).is_some()
            };
            for set in node.extract_if(.., is_in_chain) {
                if let Some(link) = Link::new(&zone.origin, &set.owner, set.rtype, &set.data[0]) {
                    zone.order = link.order;
                    zone.hashed.insert(link.from, set);
                }
            }
        }
        zone.nodes.retain(|_, node| !node.is_empty());
        zone.check_digest()?;
        Ok(zone)
    }
}

impl LocalZone {
    /// Its name.
    pub fn origin(&self) -> &Name {
        &self.origin
    }

    /// How many records it has.
    pub fn size(&self) -> usize {
        self.records
    }

    /// The numbers of its SOA record.
    pub fn soa(&self) -> Soa {
        let set = self.get(&self.origin, Rtype::SOA);
        set.and_then(|set| Soa::read(&set.data[0]))
            .expect("the builder insists on an SOA record")
    }

    /// Every record, with the TTL that it came with.
    pub fn records(&self) -> impl Iterator<Item = ZoneRecord> {
        self.sets().flat_map(move |set| {
            set.each_record().map(move |(rtype, data)| {
                let odd = || {
                    self.odd_ttls
                        .get(&(Order::Canonical.position(&set.owner), rtype, data.clone()))
                };
                ZoneRecord {
                    owner: set.owner.clone(),
                    rtype,
                    ttl: (!self.odd_ttls.is_empty())
                        .then(odd)
                        .flatten()
                        .copied()
                        .unwrap_or(set.ttl),
                    data: data.to_vec(),
                }
            })
        })
    }

    pub(crate) fn is_mirror(&self) -> bool {
        self.origin.is_root()
    }

    fn rank(&self) -> Rank {
        match self.source {
            Source::Transfer(_) => Rank::Aa,
            _ => Rank::Aaa,
        }
    }

    fn sets(&self) -> impl Iterator<Item = &RRset> {
        self.nodes.values().flatten().chain(self.hashed.values())
    }

    fn node(&self, name: &Name) -> impl Iterator<Item = &RRset> + use<'_> {
        let sets = self
            .nodes
            .get(&Order::Canonical.position(name))
            .into_iter()
            .flatten();
        sets.filter(|set| !set.data.is_empty())
    }

    fn get(&self, name: &Name, rtype: Rtype) -> Option<&RRset> {
        self.node(name).find(|set| set.rtype == rtype)
    }

    /// Whether the name has records, or a name below it has.
    fn exists(&self, name: &Name) -> bool {
        let position = Order::Canonical.position(name);
        let mut after = self
            .nodes
            .range::<Position, _>((Bound::Included(&position), Bound::Unbounded));
        after
            .next()
            .is_some_and(|(next, _)| next.starts_with(&position))
    }
}

/// Each load is a zone of its own, since comparing the records would take long.
impl PartialEq for LocalZone {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for LocalZone {}

impl fmt::Debug for LocalZone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "zone {} of {} records", self.origin, self.records)
    }
}

impl Soa {
    /// Reads the end of an SOA record's data.
    pub fn read(data: &[u8]) -> Option<Self> {
        let (numbers, _) = data.last_chunk::<20>()?.as_chunks();
        let [serial, refresh, retry, expire] =
            std::array::from_fn(|at| u32::from_be_bytes(numbers[at]));
        Some(Self {
            serial,
            refresh,
            retry,
            expire,
        })
    }
}

impl ZoneRecord {
    /// The answer section of a message, unless it is malformed.
    pub fn in_answer(bytes: &[u8]) -> Option<Vec<Self>> {
        let (message, mut parser) = (Message::from_octets(bytes).ok()?, Parser::from_ref(bytes));
        parser.seek(message.answer().ok()?.pos()).ok()?;
        let read = |_| {
            let (header, mut data) = message::read_record(&mut parser)?;
            (header.class() == Class::IN).then_some(Self {
                owner: Name::from_parsed(header.owner()),
                rtype: header.rtype(),
                ttl: header.ttl().as_secs(),
                data: message::expand(header.rtype(), &mut data)?.into_vec(),
            })
        };
        (0..message.header_counts().ancount()).map(read).collect()
    }
}
