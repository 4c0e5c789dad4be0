//! DNS messages as mDNS needs them: names keep their letter case, and the class holds a flag.
//!
//! A name is its uncompressed wire form. No length byte is a letter, so two names are compared
//! with `eq_ignore_ascii_case`.

use std::net::IpAddr;

use shrike_cache::Rtype;

use crate::limits;

pub const LOCAL: &[u8] = b"\x05local\0";
pub const RESPONSE: u16 = 0x8000;
pub const AUTHORITATIVE: u16 = 0x0400;
pub const TRUNCATED: u16 = 0x0200;
pub const RECURSION_DESIRED: u16 = 0x0100;
pub const RCODE: u16 = 0x000f;
const OPCODE: u16 = 0x7800;
const CLASS_IN: u16 = 1;
const CLASS_ANY: u16 = 255;
/// "Cache flush" in a record, and "unicast response" in a question.
const CLASS_FLAG: u16 = 0x8000;
pub const MAX_NAME: usize = 255;

/// A name and a type.
pub type Question = (Vec<u8>, Rtype);

/// A record of class IN, with the names in PTR and SRV data expanded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rr {
    pub owner: Vec<u8>,
    pub rtype: Rtype,
    /// The cache-flush bit: no other host has records of this name and type.
    pub unique: bool,
    pub ttl: u32,
    pub data: Vec<u8>,
}

impl Rr {
    pub fn is_at(&self, name: &[u8]) -> bool {
        self.owner.eq_ignore_ascii_case(name)
    }

    pub fn is(&self, name: &[u8], rtype: Rtype) -> bool {
        self.rtype == rtype && self.is_at(name)
    }

    /// Whether the two differ only in TTL, flag and the case of names.
    pub fn same(&self, other: &Self) -> bool {
        self.is(&other.owner, other.rtype)
            && match self.rtype {
                Rtype::PTR => self.data.eq_ignore_ascii_case(&other.data),
                _ => self.data == other.data,
            }
    }

    pub fn address(&self) -> Option<IpAddr> {
        match self.rtype {
            Rtype::A => <[u8; 4]>::try_from(&self.data[..]).ok().map(Into::into),
            Rtype::AAAA => <[u8; 16]>::try_from(&self.data[..]).ok().map(Into::into),
            _ => None,
        }
    }

    /// The host that an SRV record names.
    pub fn target(&self) -> Option<&[u8]> {
        self.data.get(6..).filter(|_| self.rtype == Rtype::SRV)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Message {
    pub id: u16,
    pub flags: u16,
    pub questions: Vec<Question>,
    pub answers: Vec<Rr>,
    pub authority: Vec<Rr>,
    pub additional: Vec<Rr>,
}

impl Message {
    pub fn response(answers: Vec<Rr>) -> Self {
        Self {
            flags: RESPONSE | AUTHORITATIVE,
            answers,
            ..Self::default()
        }
    }

    pub fn query(questions: Vec<Question>) -> Self {
        Self {
            questions,
            ..Self::default()
        }
    }

    /// Reads a packet that came by mDNS, unless RFC 6762 section 18 says to ignore it.
    pub fn parse_multicast(packet: &[u8]) -> Option<Self> {
        let message = (packet.len() <= limits::PACKET).then(|| Self::parse(packet))??;
        (message.flags & RCODE == 0).then_some(message)
    }

    pub fn parse(packet: &[u8]) -> Option<Self> {
        let mut reader = Reader { packet, at: 0 };
        let (id, flags) = (reader.u16()?, reader.u16()?);
        let counts = [reader.u16()?, reader.u16()?, reader.u16()?, reader.u16()?];
        let total: usize = counts.iter().copied().map(usize::from).sum();
        if flags & OPCODE != 0 || total > limits::RECORDS_PER_MESSAGE {
            return None;
        }
        Some(Self {
            id,
            flags,
            questions: reader.questions(counts[0])?,
            answers: reader.records(counts[1])?,
            authority: reader.records(counts[2])?,
            additional: reader.records(counts[3])?,
        })
    }

    pub fn is_response(&self) -> bool {
        self.flags & RESPONSE != 0
    }

    pub fn records(&self) -> impl Iterator<Item = &Rr> + Clone {
        let sections = [&self.answers, &self.authority, &self.additional];
        sections.into_iter().flatten()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let counts = [&self.answers, &self.authority, &self.additional].map(|s| s.len() as u16);
        let header = [self.id, self.flags, self.questions.len() as u16];
        let header = header.into_iter().chain(counts);
        let mut out: Vec<u8> = header.flat_map(u16::to_be_bytes).collect();
        let mut owners = Vec::new();
        for (name, rtype) in &self.questions {
            write_owner(&mut out, &mut owners, name, *rtype, CLASS_IN);
        }
        for rr in self.records() {
            let class = CLASS_IN | if rr.unique { CLASS_FLAG } else { 0 };
            write_owner(&mut out, &mut owners, &rr.owner, rr.rtype, class);
            out.extend(rr.ttl.to_be_bytes());
            out.extend((rr.data.len() as u16).to_be_bytes());
            out.extend(&rr.data);
        }
        out
    }
}

/// Writes a name, type and class. A name that was written before becomes a pointer.
fn write_owner<'a>(
    out: &mut Vec<u8>,
    owners: &mut Vec<(&'a [u8], u16)>,
    name: &'a [u8],
    rtype: Rtype,
    class: u16,
) {
    if let Some((_, offset)) = owners.iter().find(|(owner, _)| *owner == name) {
        out.extend((0xc000 | offset).to_be_bytes());
    } else {
        if out.len() < 0x4000 {
            owners.push((name, out.len() as u16));
        }
        out.extend(name);
    }
    out.extend(rtype.to_int().to_be_bytes());
    out.extend(class.to_be_bytes());
}

struct Reader<'a> {
    packet: &'a [u8],
    at: usize,
}

impl<'a> Reader<'a> {
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        let bytes = self.packet.get(self.at..self.at + len)?;
        self.at += len;
        Some(bytes)
    }

    fn u16(&mut self) -> Option<u16> {
        Some(u16::from_be_bytes(self.take(2)?.try_into().ok()?))
    }

    fn name(&mut self) -> Option<Vec<u8>> {
        let (mut name, mut resume) = (Vec::new(), None);
        // Enough steps for a pointer before every label of the longest name, and so for no loop.
        for _ in 0..=MAX_NAME {
            match self.take(1)?[0] {
                0 => {
                    name.push(0);
                    self.at = resume.unwrap_or(self.at);
                    return (name.len() <= MAX_NAME).then_some(name);
                }
                len @ 1..=63 if name.len() < MAX_NAME => {
                    name.push(len);
                    name.extend(self.take(len.into())?);
                }
                high @ 0xc0.. => {
                    let low = self.take(1)?[0];
                    resume.get_or_insert(self.at);
                    self.at = u16::from_be_bytes([high & 0x3f, low]).into();
                }
                _ => return None,
            }
        }
        None
    }

    fn questions(&mut self, count: u16) -> Option<Vec<Question>> {
        let mut questions = Vec::new();
        for _ in 0..count {
            let question = (self.name()?, Rtype::from_int(self.u16()?));
            if matches!(self.u16()? & !CLASS_FLAG, CLASS_IN | CLASS_ANY) {
                questions.push(question);
            }
        }
        Some(questions)
    }

    fn records(&mut self, count: u16) -> Option<Vec<Rr>> {
        let mut records = Vec::new();
        for _ in 0..count {
            let (owner, rtype, class) = (self.name()?, Rtype::from_int(self.u16()?), self.u16()?);
            let ttl = u32::from_be_bytes(self.take(4)?.try_into().ok()?);
            let end = usize::from(self.u16()?) + self.at;
            let data = match rtype {
                Rtype::PTR => self.name()?,
                Rtype::SRV => [self.take(6)?, &self.name()?].concat(),
                _ => self.take(end - self.at)?.to_vec(),
            };
            if self.at != end {
                return None;
            }
            if class & !CLASS_FLAG == CLASS_IN {
                records.push(Rr {
                    owner,
                    rtype,
                    unique: class & CLASS_FLAG != 0,
                    ttl,
                    data,
                });
            }
        }
        Some(records)
    }
}

/// Each string behind its length, as in TXT data and names. One that is too long is left out.
pub fn strings(strings: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<u8> {
    let mut out = Vec::new();
    for string in strings {
        if let Ok(len) = u8::try_from(string.as_ref().len()) {
            out.push(len);
            out.extend(string.as_ref().bytes());
        }
    }
    out
}

/// The first string or label of `data`, and the rest.
pub fn split_string(data: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&len, rest) = data.split_first()?;
    rest.split_at_checked(len.into())
}

/// `labels` in front of `name`.
pub fn prefixed(labels: impl IntoIterator<Item = impl AsRef<str>>, name: &[u8]) -> Vec<u8> {
    [&strings(labels), name].concat()
}

/// The name that lists the service types of `domain` (RFC 6763 section 9).
pub fn enumeration(domain: &[u8]) -> Vec<u8> {
    prefixed(["_services", "_dns-sd", "_udp"], domain)
}
