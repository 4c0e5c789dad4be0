//! Upstream queries, and their replies as RRsets.

use std::collections::HashSet;

use domain::base::iana::{Class, Opcode, OptRcode, Rcode};
use domain::base::name::ParsedName;
use domain::base::record::RecordHeader;
use domain::base::{Header, Message};
use domain::dep::octseq::Parser;
use shrike_cache::rdata::{self, Field};
use shrike_cache::table::MAX_UDP_REPLY;
use shrike_cache::{Name, Question, Rtype, Seconds};
use smallvec::SmallVec;

use crate::ask::Role;
use crate::dnssec::{Dnskey, Rrsig, Verifier};
use crate::limits;

const OPTION_EDE: u16 = 15;

/// One record's data, with no name compressed.
pub(crate) type Data = SmallVec<[u8; 32]>;

/// The records of one owner and type in one section, and their signatures.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RRset {
    pub(crate) owner: Name,
    pub(crate) rtype: Rtype,
    /// The lowest of them all (RFC 2181 section 5.2).
    pub(crate) ttl: Seconds,
    /// Empty if the section has only signatures for this type.
    pub(crate) data: SmallVec<[Data; 1]>,
    pub(crate) signatures: Vec<Data>,
}

/// A well-formed reply to our question, not yet scrubbed.
#[derive(Clone, Debug)]
pub(crate) struct Reply {
    pub(crate) header: Header,
    pub(crate) rcode: OptRcode,
    pub(crate) has_edns: bool,
    /// The first Extended DNS Error.
    pub(crate) info_code: Option<u16>,
    /// The first few options whose codes are configurable.
    options: Vec<(u16, Data)>,
    pub(crate) answer: Vec<RRset>,
    pub(crate) authority: Vec<RRset>,
    /// The addresses in the additional section of an authority's reply.
    pub(crate) glue: Vec<RRset>,
}

/// A query for a server in `role`. With EDNS it asks for signatures, so that one entry serves clients with and
/// without DO. `edns` has its options, in wire form.
pub(crate) fn query(question: &Question, role: Role, edns: Option<&[u8]>) -> SmallVec<[u8; 128]> {
    let mut header = Header::new();
    header.set_rd(role == Role::Forwarder);
    header.set_cd(role == Role::Forwarder && question.checking_disabled);
    let mut message = SmallVec::from_slice(header.as_slice());
    message.extend_from_slice(&[0, 1, 0, 0, 0, 0, 0, edns.is_some().into()]);
    message.extend_from_slice(question.name.as_wire());
    message.extend(
        [question.rtype.to_int(), Class::IN.to_int()]
            .map(u16::to_be_bytes)
            .into_iter()
            .flatten(),
    );
    if let Some(options) = edns {
        message.push(0);
        let opt = [
            Rtype::OPT.to_int(),
            MAX_UDP_REPLY as u16,
            0,
            0x8000,
            options.len() as u16,
        ];
        message.extend(opt.map(u16::to_be_bytes).into_iter().flatten());
        message.extend_from_slice(options);
    }
    message
}

impl Reply {
    /// `None` if `bytes` is malformed or is no reply to `question` (RFC 5452 section 9.1).
    /// Of a truncated reply only the header counts, since the rest may be cut anywhere.
    pub(crate) fn parse(bytes: &[u8], question: &Question, role: Role) -> Option<Self> {
        let message = Message::from_octets(bytes).ok()?;
        let (header, counts) = (message.header(), message.header_counts());
        if !header.qr() || header.opcode() != Opcode::QUERY || !echoes(&message, question) {
            return None;
        }
        let mut reply = Self {
            header,
            rcode: header.rcode().into(),
            has_edns: false,
            info_code: None,
            options: Vec::new(),
            answer: Vec::new(),
            authority: Vec::new(),
            glue: Vec::new(),
        };
        if header.tc() {
            return Some(reply);
        }
        let mut parser = Parser::from_ref(bytes);
        parser.seek(message.answer().ok()?.pos()).ok()?;
        reply.answer = read_section(&mut parser, counts.ancount())?;
        reply.authority = read_section(&mut parser, counts.nscount())?;
        for _ in 0..counts.arcount() {
            let (record, mut data) = read_record(&mut parser)?;
            match record.rtype() {
                Rtype::OPT => reply.read_opt(record.ttl().as_secs(), &mut data)?,
                // A malformed address is left out, and the rest of the reply stands.
                Rtype::A | Rtype::AAAA if role == Role::Authority => {
                    add_record(&mut reply.glue, &record, &mut data);
                }
                _ => {}
            }
        }
        reply.glue.iter_mut().for_each(RRset::drop_duplicates);
        Some(reply)
    }

    /// The response code, flags and RRsets in a few words.
    pub(crate) fn summary(&self) -> String {
        let flags = [
            (self.header.aa(), ", authoritative"),
            (self.header.tc(), ", truncated"),
        ];
        let mut text = self.rcode.to_string();
        text.extend(
            flags
                .iter()
                .filter(|(is_set, _)| *is_set)
                .map(|(_, word)| *word),
        );
        for (title, sets) in [("answer", &self.answer), ("authority", &self.authority)] {
            let describe = |set: &RRset| {
                let signed = if set.signatures.is_empty() {
                    ""
                } else {
                    " (signed)"
                };
                format!("{} {}{signed}", set.owner, set.rtype)
            };
            if !sets.is_empty() {
                text += &format!(
                    "; {title}: {}",
                    sets.iter()
                        .take(8)
                        .map(describe)
                        .collect::<Vec<_>>()
                        .join(", ")
                );
            }
        }
        text
    }

    pub(crate) fn option(&self, code: u16) -> Option<&[u8]> {
        self.options
            .iter()
            .find(|(other, _)| *other == code)
            .map(|(_, value)| &value[..])
    }

    fn read_opt(&mut self, ttl: u32, options: &mut Parser<'_, [u8]>) -> Option<()> {
        if std::mem::replace(&mut self.has_edns, true) {
            return None;
        }
        self.rcode = OptRcode::from_parts(self.header.rcode(), (ttl >> 24) as u8);
        while options.remaining() > 0 {
            let (code, length) = (options.parse_u16_be().ok()?, options.parse_u16_be().ok()?);
            let mut value = options.parse_parser(length.into()).ok()?;
            if code == OPTION_EDE && self.info_code.is_none() {
                self.info_code = value.parse_u16_be().ok();
            } else if code > OPTION_EDE && self.options.len() < 8 {
                self.options.push((code, value.peek_all().into()));
            }
        }
        Some(())
    }
}

fn echoes(message: &Message<&[u8]>, asked: &Question) -> bool {
    match message.sole_question() {
        Ok(question) => {
            (question.qtype(), question.qclass()) == (asked.rtype, Class::IN)
                && Name::from_parsed(question.qname()) == asked.name
        }
        // A server that rejects a query unread may send a bare header. That brings no data.
        Err(_) => {
            message.header_counts().qdcount() == 0
                && [Rcode::FORMERR, Rcode::NOTIMP, Rcode::REFUSED]
                    .contains(&message.header().rcode())
        }
    }
}

pub(crate) type ParsedHeader<'a> = RecordHeader<ParsedName<&'a [u8]>>;

/// The next record's header, and a parser for its data.
pub(crate) fn read_record<'a>(
    parser: &mut Parser<'a, [u8]>,
) -> Option<(ParsedHeader<'a>, Parser<'a, [u8]>)> {
    let header = RecordHeader::parse_ref(parser).ok()?;
    let data = parser.parse_parser(header.rdlen().into()).ok()?;
    Some((header, data))
}

fn read_section(parser: &mut Parser<'_, [u8]>, count: u16) -> Option<Vec<RRset>> {
    let mut sets = Vec::new();
    for _ in 0..count {
        let (header, mut data) = read_record(parser)?;
        add_record(&mut sets, &header, &mut data)?;
    }
    sets.iter_mut().for_each(RRset::drop_duplicates);
    Some(sets)
}

/// Puts a record into its RRset. `None` if it is malformed.
fn add_record(
    sets: &mut Vec<RRset>,
    header: &ParsedHeader<'_>,
    data: &mut Parser<'_, [u8]>,
) -> Option<()> {
    if header.class() != Class::IN || !holds_data(header.rtype()) {
        return Some(());
    }
    let data = expand(header.rtype(), data)?;
    let is_signature = header.rtype() == Rtype::RRSIG;
    let rtype = match data.first_chunk() {
        Some(&covered) if is_signature => Rtype::from_int(u16::from_be_bytes(covered)),
        _ => header.rtype(),
    };
    let owner = Name::from_parsed(header.owner());
    let set = match sets
        .iter()
        .rposition(|set| set.rtype == rtype && set.owner == owner)
    {
        Some(index) => &mut sets[index],
        None if sets.len() == limits::RRSETS_PER_SECTION => return Some(()),
        None => sets.push_mut(RRset::empty(owner, rtype)),
    };
    set.ttl = set.ttl.min(header.ttl().as_secs());
    if is_signature {
        set.signatures.push(data)
    } else {
        set.data.push(data)
    }
    Some(())
}

/// False for the types that only a question or the message itself can have (RFC 6895 section 3.1).
pub(crate) fn holds_data(rtype: Rtype) -> bool {
    !matches!(rtype.to_int(), 0 | 41 | 128..=255)
}

/// Copies a record's data with its names uncompressed. `None` if it does not fit its type.
pub(crate) fn expand(rtype: Rtype, parser: &mut Parser<'_, [u8]>) -> Option<Data> {
    let mut data = Data::new();
    for field in rdata::fields(rtype) {
        let length = match *field {
            Field::Fixed(length) => length,
            Field::Text => 1 + usize::from(parser.peek(1).ok()?[0]),
            Field::Rest => parser.remaining(),
            Field::Name => {
                for label in ParsedName::parse_ref(parser).ok()?.iter() {
                    data.push(label.len() as u8);
                    data.extend_from_slice(label.as_slice());
                }
                continue;
            }
        };
        data.extend_from_slice(parser.parse_octets(length).ok()?);
    }
    (parser.remaining() == 0 && data.len() <= usize::from(u16::MAX)).then_some(data)
}

impl RRset {
    pub(crate) fn empty(owner: Name, rtype: Rtype) -> Self {
        Self {
            owner,
            rtype,
            ttl: Seconds::MAX,
            data: SmallVec::new(),
            signatures: Vec::new(),
        }
    }

    /// RFC 2181 section 5: equal records are one.
    fn drop_duplicates(&mut self) {
        if self.data.len() > 1 {
            let mut seen = HashSet::new();
            self.data.retain(|data| seen.insert(data.clone()));
        }
    }

    /// The signatures that can be read.
    pub(crate) fn rrsigs(&self) -> impl Iterator<Item = Rrsig<'_>> {
        self.signatures.iter().filter_map(|data| Rrsig::new(data))
    }

    /// The type and data of each record, signatures last.
    pub(crate) fn each_record(&self) -> impl Iterator<Item = (Rtype, &Data)> {
        let signatures = self.signatures.iter().map(|data| (Rtype::RRSIG, data));
        self.data
            .iter()
            .map(|data| (self.rtype, data))
            .chain(signatures)
    }

    /// A signature by this key of `zone` that holds at the Unix time `now`. This is for checks outside
    /// a resolution, and takes no signature of a wildcard's expansion.
    pub(crate) fn signature_by(
        &self,
        key: Dnskey<'_>,
        zone: &Name,
        verifier: &dyn Verifier,
        now: u64,
    ) -> Option<Rrsig<'_>> {
        let fits = |signature: &Rrsig<'_>| {
            (signature.tag(), signature.algorithm(), &signature.signer)
                == (key.tag(), key.algorithm(), zone)
                && signature.wildcard_parent(&self.owner).is_none()
                && signature.time_left(now).is_ok()
        };
        self.rrsigs()
            .filter(fits)
            .take(limits::KEYS_PER_TAG)
            .find(|signature| {
                let signed =
                    signature.signed_data(&self.owner, self.data.iter().map(|data| &data[..]));
                verifier.verify(key, &signed, signature.signature)
            })
    }

    /// The name that a CNAME or DNAME points to.
    pub(crate) fn target(&self) -> Option<Name> {
        Name::from_wire(self.data.first()?)
    }
}
