//! The records that one source has sent, and the services that they describe.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use shrike_cache::{Name, Rtype};

use super::{Service, txt};
use crate::facts::{is_reachable, needs_scope};
use crate::wire::{self, Message, Question, Rr};
use crate::{Kind, limits};

/// What one source said of encrypted DNS in a domain. Sources are never mixed, so that none can
/// change what another said.
pub struct Testimony {
    pub source: IpAddr,
    /// The interface that it came by, if it came by mDNS.
    pub scope: Option<u32>,
    enumeration: Vec<u8>,
    types: [(Kind, Vec<u8>); 3],
    records: Vec<Rr>,
}

impl Testimony {
    pub fn new(source: IpAddr, scope: Option<u32>, domain: &[u8]) -> Self {
        Self {
            source,
            scope,
            enumeration: wire::enumeration(domain),
            types: Kind::ALL.map(|kind| (kind, kind.under(domain))),
            records: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    /// Keeps the records of `response` that bear on encrypted DNS.
    pub fn add(&mut self, response: &Message) {
        let records = response.answers.iter().chain(&response.additional);
        // An address is of interest only once an SRV record has named its host.
        let (addresses, others): (Vec<_>, Vec<_>) = records.partition(|rr| rr.address().is_some());
        for record in others.into_iter().chain(addresses) {
            if !self.is_relevant(record) {
                continue;
            }
            let is_goodbye = record.ttl == 0 && self.scope.is_some();
            let replaces = !is_goodbye && matches!(record.rtype, Rtype::SRV | Rtype::TXT);
            self.records.retain(|old| {
                !(old.same(record) || replaces && old.is(&record.owner, record.rtype))
            });
            // Pointers come first, and must leave room for the records that they lead to.
            let room = match record.rtype {
                Rtype::PTR => limits::INSTANCES_PER_SOURCE,
                _ => limits::RECORDS_PER_SOURCE,
            };
            let alike = |old: &&Rr| (old.rtype == Rtype::PTR) == (record.rtype == Rtype::PTR);
            if !is_goodbye && self.records.iter().filter(alike).count() < room {
                self.records.push(record.clone());
            }
        }
    }

    /// The instances that it has mentioned.
    pub fn instances(&self) -> Vec<(Kind, &[u8])> {
        let mut instances = Vec::<(Kind, &[u8])>::new();
        for record in &self.records {
            let name = match record.rtype {
                Rtype::PTR => &record.data,
                _ => &record.owner,
            };
            if let Some(kind) = self.kind_of_instance(name)
                && instances.len() < limits::INSTANCES_PER_SOURCE
                && !instances.iter().any(|(_, n)| n.eq_ignore_ascii_case(name))
            {
                instances.push((kind, name));
            }
        }
        instances
    }

    /// The service types that it has enumerated.
    pub fn listed_types(&self) -> impl Iterator<Item = Question> {
        let listings = self.all(&self.enumeration, Rtype::PTR);
        listings.map(|listing| (listing.data.clone(), Rtype::PTR))
    }

    /// The questions that would complete its instances.
    pub fn missing(&self) -> Vec<Question> {
        let mut questions = Vec::new();
        for (_, instance) in self.instances() {
            let mut wanted = vec![(instance, Rtype::SRV), (instance, Rtype::TXT)];
            if let Some(target) = self.all(instance, Rtype::SRV).find_map(Rr::target) {
                wanted.extend([(target, Rtype::A), (target, Rtype::AAAA)]);
            }
            wanted.retain(|(name, rtype)| self.all(name, *rtype).next().is_none());
            questions.extend(wanted.iter().map(|(name, rtype)| (name.to_vec(), *rtype)));
        }
        questions
    }

    /// The service at `instance`, which may lack addresses, or what is wrong with it.
    pub fn service(&self, kind: Kind, instance: &[u8]) -> Result<Service, String> {
        let srv = self.all(instance, Rtype::SRV).next();
        let srv = srv.ok_or("it sent no SRV record")?;
        let target = srv.target().and_then(Name::from_wire);
        let target = target.ok_or("its SRV record is malformed")?;
        let field = |at: usize| u16::from_be_bytes([srv.data[at], srv.data[at + 1]]);
        if target.is_root() || field(4) == 0 {
            return Err("its SRV record names no host or no port".to_owned());
        }
        let mut service = Service {
            kind,
            instance: label(instance),
            addresses: self.addresses(target.as_wire(), field(4)),
            target,
            port: field(4),
            priority: None,
            srv_priority: field(0),
            srv_weight: field(2),
            path: None,
            alpn: Vec::new(),
            domain: None,
            fingerprint: None,
            source: self.source,
        };
        // A missing TXT record is the same as an empty one (RFC 6763 section 6.1).
        let text = self.all(instance, Rtype::TXT).next();
        txt::read(text.map_or(&[], |rr| &rr.data), &mut service)?;
        Ok(service)
    }

    /// The source comes first, having shown that it is there. Link-local addresses come last.
    fn addresses(&self, host: &[u8], port: u16) -> Vec<SocketAddr> {
        let records = self.records.iter().filter(|rr| rr.is_at(host));
        let mut addresses: Vec<_> = records.filter_map(Rr::address).collect();
        addresses.retain(|&ip| is_reachable(ip) && (self.scope.is_some() || !needs_scope(ip)));
        addresses.sort_by_key(|&ip| (ip != self.source, needs_scope(ip), ip));
        addresses.truncate(2 * limits::ADDRESSES_PER_FAMILY);
        addresses.sort_by_key(|&ip| needs_scope(ip));
        let with_port = |ip| match (ip, self.scope) {
            (IpAddr::V6(v6), Some(scope)) if needs_scope(ip) => {
                SocketAddrV6::new(v6, port, 0, scope).into()
            }
            _ => SocketAddr::new(ip, port),
        };
        addresses.into_iter().map(with_port).collect()
    }

    fn all(&self, name: &[u8], rtype: Rtype) -> impl Iterator<Item = &Rr> {
        self.records.iter().filter(move |rr| rr.is(name, rtype))
    }

    fn kind_of_type(&self, name: &[u8]) -> Option<Kind> {
        let mut types = self.types.iter();
        Some(types.find(|(_, known)| known.eq_ignore_ascii_case(name))?.0)
    }

    fn kind_of_instance(&self, name: &[u8]) -> Option<Kind> {
        self.kind_of_type(wire::split_string(name)?.1)
    }

    fn is_relevant(&self, record: &Rr) -> bool {
        let Rr { owner, data, .. } = record;
        match record.rtype {
            _ if data.len() > limits::RECORD_DATA => false,
            Rtype::PTR if record.is_at(&self.enumeration) => self.kind_of_type(data).is_some(),
            Rtype::PTR => {
                let kind = self.kind_of_type(owner);
                kind.is_some() && kind == self.kind_of_instance(data)
            }
            Rtype::SRV | Rtype::TXT => self.kind_of_instance(owner).is_some(),
            _ => {
                let mut targets = self.records.iter().filter_map(Rr::target);
                record.address().is_some() && targets.any(|target| record.is_at(target))
            }
        }
    }
}

/// The first label of an instance's name, as text.
pub fn label(instance: &[u8]) -> String {
    let (label, _) = wire::split_string(instance).unwrap_or_default();
    String::from_utf8_lossy(label).into_owned()
}
