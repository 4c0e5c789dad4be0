//! Turns an answer into the bytes that follow the question in a reply.

use std::collections::BTreeMap;

use domain::base::iana::{Rcode, Rtype};
use smallvec::SmallVec;

use crate::name::suffixes;
use crate::rdata::{self, Field};
use crate::{Answer, Name, Record, Seconds, Section};

const HEADER: usize = 12;
const CLASS_IN: [u8; 2] = [0, 1];
const POINTER: u16 = 0xc000;
const MAX_POINTER: usize = 0x3fff;
/// Names and companions that are searched one by one. An ordinary reply has fewer.
const FEW: usize = 32;
/// No message holds more.
const MAX_RECORDS_LENGTH: usize = u16::MAX as usize;

/// The part of a reply that is the same for every client: what a tier adds is the ID, the
/// client's flags and question, and OPT.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Body<'a> {
    /// NOERROR, NXDOMAIN or YXDOMAIN.
    pub rcode: Rcode,
    /// May carry the AD flag.
    pub secure: bool,
    /// Carries the AA flag.
    pub authoritative: bool,
    /// What the operator's policy had to do with it.
    pub ruled: Ruled,
    /// Records in the answer section.
    pub answers: u16,
    /// Records in the authority section.
    pub authorities: u16,
    /// Records in the additional section. Only a referral has any, and the table holds none.
    pub additionals: u16,
    /// The records, with final TTLs. `None` from the answer table if no UDP reply can hold them.
    pub records: Option<&'a [u8]>,
}

/// What the operator's policy had to do with a reply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Ruled {
    /// Nothing.
    #[default]
    No = 0,
    /// It made or shaped the reply.
    Local = 0x10,
    /// It withheld the true answer, and the client is told so.
    Blocked = 0x40,
}

/// An answer in wire form.
pub struct Rendered {
    summary: Body<'static>,
    records: Vec<u8>,
    /// Where in `records` each TTL is.
    pub(crate) ttls: SmallVec<[u32; 8]>,
    /// The time that the TTLs count from.
    pub(crate) at: Seconds,
    /// The table gets none of the records, so that clients on UDP are sent to TCP.
    pub(crate) is_tcp_only: bool,
}

impl Rendered {
    /// Renders `answer` for a question about `name`, with signatures and proofs if `dnssec_ok`.
    /// Expired entries get `stale_ttl`.
    pub fn new(
        answer: &Answer,
        name: &Name,
        dnssec_ok: bool,
        now: Seconds,
        stale_ttl: Seconds,
    ) -> Self {
        let mut writer = Writer::after_question(name);
        let sections = [Section::Answer, Section::Authority, Section::Additional];
        let [answers, authorities, additionals] = sections.map(|section| {
            let before = writer.ttls.len();
            for (index, entry) in answer.entries().iter().enumerate() {
                // A chain can pass one DNAME twice.
                if answer.entries()[..index]
                    .iter()
                    .any(|earlier| earlier.is_same_rrset(entry))
                {
                    continue;
                }
                let ttl = entry.expires().checked_sub(now).filter(|&left| left > 0);
                for record in entry.records().filter(|record| record.section == section) {
                    if entry.owns(&record) || writer.admit_companion(record, dnssec_ok) {
                        writer.record(record, ttl.unwrap_or(stale_ttl));
                    }
                }
            }
            (writer.ttls.len() - before) as u16
        });
        Self {
            summary: Body {
                rcode: answer.rcode(),
                secure: answer.is_secure(),
                authoritative: answer.is_authoritative(),
                ruled: Ruled::No,
                additionals,
                answers,
                authorities,
                records: None,
            },
            records: writer.out,
            ttls: writer.ttls,
            at: now,
            is_tcp_only: false,
        }
    }

    /// The same, as the work of policy.
    pub fn ruled(mut self, ruled: Ruled, is_tcp_only: bool) -> Self {
        (self.summary.ruled, self.is_tcp_only) = (ruled, is_tcp_only);
        self
    }

    /// The rendered records and what the header says of them.
    pub fn body(&self) -> Body<'_> {
        Body {
            records: Some(&self.records),
            ..self.summary
        }
    }

    /// Whether `body` is the same but for its TTLs.
    pub fn is_like(&self, body: &Body<'_>) -> bool {
        let Some(mut records) = body
            .records
            .filter(|records| records.len() == self.records.len())
            .map(<[u8]>::to_vec)
        else {
            return false;
        };
        for ttl in self.ttls.iter().map(|&at| at as usize..at as usize + 4) {
            records[ttl.clone()].copy_from_slice(&self.records[ttl]);
        }
        !self.is_tcp_only
            && self.body()
                == Body {
                    records: Some(&records),
                    ..*body
                }
    }

    pub(crate) fn records(&self) -> &[u8] {
        &self.records
    }
}

struct Writer<'a> {
    out: Vec<u8>,
    /// Where `out` starts in the message.
    base: usize,
    ttls: SmallVec<[u32; 8]>,
    names: SmallVec<[(&'a [u8], u16); 16]>,
    more_names: BTreeMap<&'a [u8], u16>,
    companions: SmallVec<[Record<'a>; 4]>,
}

impl<'a> Writer<'a> {
    fn after_question(name: &'a Name) -> Self {
        let wire = name.as_wire();
        let offset = |suffix: &[u8]| (HEADER + wire.len() - suffix.len()) as u16;
        Self {
            out: Vec::with_capacity(128),
            base: HEADER + wire.len() + 4,
            ttls: SmallVec::new(),
            names: name
                .suffixes()
                .map(|suffix| (suffix, offset(suffix)))
                .collect(),
            more_names: BTreeMap::new(),
            companions: SmallVec::new(),
        }
    }

    /// Whether a record that stands beside an RRset goes into the reply. DNSSEC records need DO
    /// (RFC 4035 section 3.2.1), and two steps of a chain can bring the same proof.
    fn admit_companion(&mut self, record: Record<'a>, dnssec_ok: bool) -> bool {
        let dnssec = matches!(record.rtype, Rtype::RRSIG | Rtype::NSEC | Rtype::NSEC3);
        if dnssec && !dnssec_ok || self.companions.contains(&record) {
            return false;
        }
        if self.companions.len() < FEW {
            self.companions.push(record);
        }
        true
    }

    fn record(&mut self, record: Record<'a>, ttl: Seconds) {
        if self.out.len() > MAX_RECORDS_LENGTH {
            return;
        }
        self.name(record.owner);
        self.out
            .extend_from_slice(&record.rtype.to_int().to_be_bytes());
        self.out.extend_from_slice(&CLASS_IN);
        self.ttls.push(self.out.len() as u32);
        self.out.extend_from_slice(&ttl.to_be_bytes());
        self.out.extend_from_slice(&[0, 0]);
        let start = self.out.len();
        let rest = self.compressible_fields(record);
        self.out.extend_from_slice(rest);
        let length = (self.out.len() - start) as u16;
        self.out[start - 2..start].copy_from_slice(&length.to_be_bytes());
    }

    /// Writes the data up to its last compressible name, and returns what is left.
    fn compressible_fields(&mut self, record: Record<'a>) -> &'a [u8] {
        let mut rest = record.data;
        if !rdata::may_compress(record.rtype) {
            return rest;
        }
        for field in rdata::fields(record.rtype) {
            let length = match *field {
                Field::Fixed(length) => Some(length),
                Field::Name => Name::measure(rest),
                Field::Text | Field::Rest => None,
            };
            let Some((bytes, tail)) = length.and_then(|length| rest.split_at_checked(length))
            else {
                break;
            };
            match field {
                Field::Name => self.name(bytes),
                _ => self.out.extend_from_slice(bytes),
            }
            rest = tail;
        }
        rest
    }

    fn name(&mut self, name: &'a [u8]) {
        for suffix in suffixes(name).take_while(|suffix| suffix[0] != 0) {
            let early = self.names.iter().find(|(known, _)| *known == suffix);
            if let Some(offset) = early
                .map(|(_, offset)| offset)
                .or_else(|| self.more_names.get(suffix))
            {
                self.out
                    .extend_from_slice(&(POINTER | offset).to_be_bytes());
                return;
            }
            let offset = self.base + self.out.len();
            match offset {
                ..=MAX_POINTER if self.names.len() < FEW => {
                    self.names.push((suffix, offset as u16))
                }
                ..=MAX_POINTER => drop(self.more_names.insert(suffix, offset as u16)),
                _ => {}
            }
            self.out
                .extend_from_slice(&suffix[..=usize::from(suffix[0])]);
        }
        self.out.push(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples::{Sample, name};

    fn chain() -> Answer {
        let mut answer = Answer::default();
        answer.push(
            Sample::alias("www.a.test", "cdn.a.test")
                .ttl(300)
                .signed()
                .build(),
        );
        answer.push(Sample::address("cdn.a.test", 1).ttl(60).build());
        answer
    }

    #[test]
    fn a_chain_is_compressed_and_each_step_keeps_its_own_ttl() {
        let rendered = Rendered::new(&chain(), &name("www.a.test"), false, 10, 30);
        let expected = b"\xc0\x0c\0\x05\0\x01\0\0\x01\x22\0\x06\x03cdn\xc0\x10\
                         \xc0\x28\0\x01\0\x01\0\0\0\x32\0\x04\xc0\0\x02\x01";
        assert_eq!(rendered.records(), expected);
        assert_eq!(rendered.body().answers, 2);
    }

    #[test]
    fn names_late_in_a_large_rrset_are_still_compressed() {
        let exchange = |host: String| [&[0, 1], name(&host).as_wire()].concat();
        let deep = ["b", "c", "d"].map(|last| exchange(format!("{}{last}", "a.".repeat(120))));
        let shared =
            (0..400).map(|index| exchange(format!("m{index}.{0}.{0}.{0}", "x".repeat(60))));
        let mut answer = Answer::default();
        answer.push(Sample::data("a.test", Rtype::MX, deep.into_iter().chain(shared)).build());
        let rendered = Rendered::new(&answer, &name("a.test"), false, 0, 0);
        assert!(rendered.body().answers == 403 && rendered.records().len() < 10_000);
    }

    #[test]
    fn signatures_appear_only_with_do() {
        let rendered = Rendered::new(&chain(), &name("www.a.test"), true, 0, 30);
        assert_eq!(rendered.body().answers, 3);
    }

    #[test]
    fn only_the_expired_step_gets_the_stale_ttl() {
        let rendered = Rendered::new(&chain(), &name("www.a.test"), false, 100, 30);
        let ttl = |index: usize| rendered.records()[rendered.ttls[index] as usize + 3];
        assert_eq!((ttl(0), ttl(1)), (200, 30));
    }
}
