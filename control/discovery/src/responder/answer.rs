//! Which records go into a response (RFC 6762).

use shrike_cache::Rtype;

use crate::records::TTL;
use crate::wire::{Message, Rr};

/// The `records` that answer `query`, without those that the querier knows (section 7.1).
pub fn answers(records: &[Rr], query: &Message) -> Vec<Rr> {
    let exists = |name, rtype| records.iter().any(|rr| rr.is(name, rtype));
    let is_asked = |rr: &Rr| {
        let mut questions = query.questions.iter().filter(|(name, _)| rr.is_at(name));
        questions.any(|(name, rtype)| match rr.rtype {
            Rtype::NSEC => *rtype != Rtype::ANY && !exists(name, *rtype),
            _ => *rtype == Rtype::ANY || *rtype == rr.rtype,
        })
    };
    let is_known = |rr| query.answers.iter().any(|k| k.same(rr) && k.ttl >= TTL / 2);
    let answers = records.iter().filter(|rr| is_asked(rr) && !is_known(rr));
    answers.cloned().collect()
}

/// Whether `record` belongs in the additional section behind `answers` (RFC 6763 section 12).
pub fn supports(record: &Rr, answers: &[Rr]) -> bool {
    let leads_to_it = |answer: &Rr| match answer.rtype {
        Rtype::PTR => {
            let is_enumeration = answer.owner.starts_with(b"\x09_services");
            !is_enumeration && record.unique && record.rtype != Rtype::NSEC
        }
        Rtype::SRV | Rtype::A | Rtype::AAAA => record.address().is_some(),
        _ => false,
    };
    answers.iter().any(leads_to_it) && !answers.contains(record)
}

/// The types and data at `name`, in the order that breaks ties (section 8.2.1).
pub fn sorted<'a>(records: &'a [Rr], name: &[u8]) -> Vec<(u16, &'a [u8])> {
    let records = records.iter().filter(|rr| rr.is_at(name));
    let mut keys = Vec::from_iter(records.map(|rr| (rr.rtype.to_int(), &rr.data[..])));
    keys.sort_unstable();
    keys
}

/// The NSEC record that lists the types at `name`, and so denies the rest (section 6.1).
pub fn denial(name: &[u8], records: &[Rr]) -> Rr {
    let mut bitmap = Vec::new();
    for (rtype, _) in sorted(records, name) {
        let byte = usize::from(rtype / 8);
        bitmap.resize(byte + 1, 0);
        bitmap[byte] |= 0x80 >> (rtype % 8);
    }
    Rr {
        owner: name.to_vec(),
        rtype: Rtype::NSEC,
        unique: true,
        ttl: TTL,
        data: [name, &[0, bitmap.len() as u8], &bitmap].concat(),
    }
}
