//! The records that state the facts: DNS-SD, designation (DDR) and resolver information.

use std::net::IpAddr;

use shrike_cache::{Name, Rtype};

use crate::facts::{DOH_PATH, Facts, Kind, Offer, needs_scope};
use crate::wire::{self, Rr};

/// RFC 6762 section 10 gives this to host records. The rest take it too, as in the draft's
/// examples, so that a resolver that dies without a goodbye is soon forgotten.
pub(crate) const TTL: u32 = 120;

/// SVCB parameter keys (RFC 9460 section 14.3.2, RFC 9461 section 5).
const ALPN: u16 = 1;
const PORT: u16 = 3;
const IPV4_HINT: u16 = 4;
const IPV6_HINT: u16 = 6;
const DOHPATH: u16 = 7;

/// A record for unicast DNS.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// Its name.
    pub owner: Name,
    /// Its type.
    pub rtype: Rtype,
    /// Its data, in uncompressed wire form.
    pub data: Vec<u8>,
}

/// DNS-SD records under `domain`, with wildcard listeners standing for the addresses in `own`.
///
/// Link-local addresses are left out, and so is a service whose names would be too long.
pub fn unicast_records(facts: &Facts, domain: &Name, own: &[IpAddr]) -> Vec<Record> {
    let domain = domain.as_wire();
    let convert = |rr: Rr| {
        Some(Record {
            owner: Name::from_wire(&rr.owner)?,
            rtype: rr.rtype,
            data: rr.data,
        })
    };
    let records_of = |offer: &Offer| {
        let records = service_records(offer, &Names::new(offer, domain, 0, 0), domain);
        records.into_iter().map(convert).collect::<Option<Vec<_>>>()
    };
    let offers = routable_offers(facts, own);
    offers.iter().filter_map(records_of).flatten().collect()
}

/// SVCB records at `_dns.resolver.arpa` and `_dns.<name>` (RFC 9462), preferring DoT, then DoH.
///
/// There are none without a name, since a client needs one to check the certificate.
pub fn designation_records(facts: &Facts, own: &[IpAddr]) -> Vec<Record> {
    let special = Name::from_wire(b"\x08resolver\x04arpa\0");
    // RFC 9462 section 4 forbids these two targets.
    let allowed = |name: &&Name| !name.is_root() && Some(*name) != special.as_ref();
    let Some(name) = facts.name.as_ref().filter(allowed) else {
        return Vec::new();
    };
    let offers = routable_offers(facts, own);
    let parents = special.iter().chain([name]);
    let mut records = Vec::new();
    for owner in parents.filter_map(|parent| parent.child(b"_dns")) {
        records.extend(offers.iter().zip(1..=u16::MAX).map(|(offer, rank)| Record {
            owner: owner.clone(),
            rtype: Rtype::SVCB,
            data: service_binding(offer, rank, name),
        }));
    }
    records
}

/// The data of a RESINFO record (RFC 9606 section 5).
pub fn resolver_info(qname_minimisation: bool, extended_errors: &[u16]) -> Vec<u8> {
    let mut codes = extended_errors.to_vec();
    codes.sort_unstable();
    codes.dedup();
    let mut errors = String::new();
    for run in codes.chunk_by(|low, high| high - low == 1) {
        let lead = if errors.is_empty() { "exterr=" } else { "," };
        let item = match run {
            [low, .., high] => format!("{lead}{low}-{high}"),
            _ => format!("{lead}{}", run[0]),
        };
        if errors.len() + item.len() > 255 {
            break;
        }
        errors += &item;
    }
    let mut pairs = Vec::from_iter(qname_minimisation.then_some("qnamemin"));
    // With nothing to say, the data is one empty string (RFC 6763 section 6.1).
    if !errors.is_empty() || pairs.is_empty() {
        pairs.push(&errors);
    }
    wire::strings(pairs)
}

/// The two names that an offer owns.
pub(crate) struct Names {
    pub instance: Vec<u8>,
    pub host: Vec<u8>,
}

impl Names {
    /// The names after so many conflicts over each.
    pub fn new(offer: &Offer, domain: &[u8], instance: u32, host: u32) -> Self {
        Self {
            instance: wire::prefixed([offer.instance_label(instance)], &offer.kind.under(domain)),
            host: wire::prefixed([offer.host_label(host)], domain),
        }
    }
}

/// Enumeration, PTR, SRV, TXT, A and AAAA (section 4 of the draft).
pub(crate) fn service_records(offer: &Offer, names: &Names, domain: &[u8]) -> Vec<Rr> {
    let record = |owner: &[u8], rtype, data: &[u8]| Rr {
        owner: owner.to_vec(),
        rtype,
        unique: rtype != Rtype::PTR,
        ttl: TTL,
        data: data.to_vec(),
    };
    let kind = offer.kind.under(domain);
    let location = [&[0; 4][..], &offer.port.to_be_bytes(), &names.host].concat();
    let listing = || record(&wire::enumeration(domain), Rtype::PTR, &kind);
    let mut records = Vec::from_iter(offer.first.then(listing));
    records.push(record(&kind, Rtype::PTR, &names.instance));
    records.push(record(&names.instance, Rtype::SRV, &location));
    records.push(record(&names.instance, Rtype::TXT, &offer.txt));
    records.extend(offer.addresses.iter().map(|address| match address {
        IpAddr::V4(v4) => record(&names.host, Rtype::A, &v4.octets()),
        IpAddr::V6(v6) => record(&names.host, Rtype::AAAA, &v6.octets()),
    }));
    records
}

fn routable_offers(facts: &Facts, own: &[IpAddr]) -> Vec<Offer> {
    let mut offers = facts.offers(own);
    offers.retain_mut(|offer| offer.narrow(|address| !needs_scope(address)));
    let mut last = None;
    for offer in &mut offers {
        offer.first = last.replace(offer.kind) != Some(offer.kind);
    }
    offers
}

fn service_binding(offer: &Offer, rank: u16, target: &Name) -> Vec<u8> {
    let (mut v4, mut v6, mut template) = (Vec::new(), Vec::new(), Vec::new());
    for address in &offer.addresses {
        match address {
            IpAddr::V4(address) => v4.extend(address.octets()),
            IpAddr::V6(address) => v6.extend(address.octets()),
        }
    }
    if offer.kind == Kind::Doh {
        template = format!("{DOH_PATH}{{?dns}}").into_bytes();
    }
    let parameters = [
        (ALPN, wire::strings(offer.kind.alpn())),
        (PORT, offer.port.to_be_bytes().to_vec()),
        (IPV4_HINT, v4),
        (IPV6_HINT, v6),
        (DOHPATH, template),
    ];
    let mut data = [&rank.to_be_bytes(), target.as_wire()].concat();
    for (key, value) in parameters.iter().filter(|(_, value)| !value.is_empty()) {
        data.extend(key.to_be_bytes());
        data.extend((value.len() as u16).to_be_bytes());
        data.extend(value);
    }
    data
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::facts::sample;

    #[test]
    fn resolver_information_lists_error_codes_as_ranges() {
        let info = resolver_info(true, &[17, 3, 15, 16, 3]);
        assert_eq!(info, b"\x08qnamemin\x0eexterr=3,15-17");
        assert_eq!(resolver_info(false, &[]), [0]);
    }

    #[test]
    fn a_resolver_without_a_usable_name_designates_nothing() {
        let mut facts = sample(&[(Kind::Dot, "10.0.0.1:853")]);
        assert_eq!(designation_records(&facts, &[]).len(), 2);
        for name in [None, Some(Name::root()), "resolver.arpa".parse().ok()] {
            facts.name = name;
            assert_eq!(designation_records(&facts, &[]), []);
        }
    }
}
