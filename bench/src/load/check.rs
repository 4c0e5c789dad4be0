//! Writing a query, and judging the reply to it.

use serde::Serialize;

use super::queries::{Expected, Query};

const HEADER: usize = 12;
const QR: u16 = 0x8000;
const OPCODE: u16 = 0x7800;
const RD: u16 = 0x0100;
const RCODE: u16 = 0x000f;
const NOERROR: u16 = 0;
const NXDOMAIN: u16 = 3;
const TYPE_OPT: [u8; 2] = [0, 41];
const POINTER_TO_QUESTION: [u8; 2] = [0xc0, HEADER as u8];

/// An OPT record without options that advertises 1,232 bytes, which no path fragments.
const OPT: [u8; 11] = [0, 0, 41, 0x04, 0xd0, 0, 0, 0, 0, 0, 0];

const COOKIE: [u8; 12] = *b"\0\x0a\0\x08a client";

/// What was wrong with a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, thiserror::Error)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    /// The addresses, ports or lengths in the frame's headers.
    #[error("wrong addresses or lengths")]
    Framing,
    /// The IP or UDP checksum.
    #[error("bad checksum (on veth, run `ethtool -K DEV tx off` at the server's end)")]
    Checksum,
    /// The QR bit or the opcode.
    #[error("not a response")]
    Flags,
    /// Anything but NOERROR and NXDOMAIN, or NXDOMAIN for a name that is known to exist.
    #[error("error code, such as SERVFAIL or REFUSED")]
    Rcode,
    /// The question is not the query's, byte for byte.
    #[error("another question")]
    Question,
    /// The records do not fill the message exactly.
    #[error("malformed records")]
    Malformed,
    /// The reply has an OPT record and the query had none, or the other way round.
    #[error("EDNS unlike the query's")]
    Edns,
    /// The answer section is not the expected record.
    #[error("wrong answer")]
    Answer,
}

/// The kind of query to send, and of reply to expect.
#[derive(Clone, Copy, Debug, Default)]
pub struct Dialect {
    /// Add an OPT record.
    pub edns: bool,
    /// With that, set the DO flag.
    pub dnssec_ok: bool,
    /// With that, send a client cookie.
    pub cookie: bool,
    /// The other end is a reflector, so the right reply is the query itself.
    pub echo: bool,
}

impl Dialect {
    /// Writes a query at the start of `out` and returns its length.
    pub(super) fn write(self, id: u16, question: &[u8], out: &mut [u8]) -> usize {
        let header = [id, RD, 1, 0, 0, self.edns.into()].map(u16::to_be_bytes);
        let end = HEADER + question.len();
        out[..HEADER].copy_from_slice(header.as_flattened());
        out[HEADER..end].copy_from_slice(question);
        if !self.edns {
            return end;
        }
        let options = if self.cookie { &COOKIE[..] } else { &[] };
        let (opt, rest) = out[end..].split_at_mut(OPT.len());
        opt.copy_from_slice(&OPT);
        (opt[7], opt[10]) = (u8::from(self.dnssec_ok) << 7, options.len() as u8);
        rest[..options.len()].copy_from_slice(options);
        end + OPT.len() + options.len()
    }

    /// Judges a reply whose ID matched. An echo takes the same path as an answer, less one
    /// record, so that the generator's cost cancels out of the difference between their rates.
    pub(super) fn check(self, query: Query<'_>, reply: &[u8]) -> Result<(), Fault> {
        let (header, body) = reply
            .split_first_chunk::<HEADER>()
            .ok_or(Fault::Malformed)?;
        let field = |index: usize| u16::from_be_bytes([header[2 * index], header[2 * index + 1]]);
        let expected = query.expected.filter(|_| !self.echo);
        self.check_flags(field(1), expected.is_some())?;
        let rest = body.strip_prefix(query.question).filter(|_| field(2) == 1);
        let mut records = Records(rest.ok_or(Fault::Question)?);

        let mut answered = false;
        for _ in 0..field(3) {
            let record = records.take()?;
            answered = expected.is_some_and(|expected| record.answers(query.question, expected));
        }
        self.check_other_sections(records, usize::from(field(4)) + usize::from(field(5)))?;
        require(
            expected.is_none() || answered && field(3) == 1,
            Fault::Answer,
        )
    }

    fn check_flags(self, flags: u16, name_exists: bool) -> Result<(), Fault> {
        require(
            flags & (QR | OPCODE) == if self.echo { 0 } else { QR },
            Fault::Flags,
        )?;
        let rcode = flags & RCODE;
        require(
            rcode == NOERROR || rcode == NXDOMAIN && !name_exists,
            Fault::Rcode,
        )
    }

    fn check_other_sections(self, mut records: Records<'_>, count: usize) -> Result<(), Fault> {
        let mut opt_records = 0;
        for _ in 0..count {
            let record = records.take()?;
            if record.type_and_class.starts_with(&TYPE_OPT) {
                // The top of the TTL extends the RCODE (RFC 6891 section 6.1.3).
                require(record.ttl >> 24 == 0, Fault::Rcode)?;
                opt_records += 1;
            }
        }
        require(records.0.is_empty(), Fault::Malformed)?;
        require(opt_records == usize::from(self.edns), Fault::Edns)
    }
}

/// The part of a message that is still to be read.
struct Records<'a>(&'a [u8]);

struct Record<'a> {
    owner: &'a [u8],
    type_and_class: [u8; 4],
    ttl: u32,
    data: &'a [u8],
}

impl<'a> Records<'a> {
    fn take(&mut self) -> Result<Record<'a>, Fault> {
        self.parse().ok_or(Fault::Malformed)
    }

    fn parse(&mut self) -> Option<Record<'a>> {
        let (owner, rest) = self.0.split_at_checked(name_len(self.0)?)?;
        let (&type_and_class, rest) = rest.split_first_chunk()?;
        let (&ttl, rest) = rest.split_first_chunk()?;
        let (&len, rest) = rest.split_first_chunk()?;
        let (data, rest) = rest.split_at_checked(u16::from_be_bytes(len).into())?;
        self.0 = rest;
        Some(Record {
            owner,
            type_and_class,
            ttl: u32::from_be_bytes(ttl),
            data,
        })
    }
}

impl Record<'_> {
    fn answers(&self, question: &[u8], expected: Expected<'_>) -> bool {
        let (name, type_and_class) = question.split_at(question.len() - 4);
        (self.owner == POINTER_TO_QUESTION || self.owner.eq_ignore_ascii_case(name))
            && self.type_and_class == type_and_class
            && self.ttl <= expected.max_ttl
            && self.data == expected.data
    }
}

fn name_len(bytes: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        match *bytes.get(at)? {
            0 => return Some(at + 1),
            len @ 1..=63 => at += 1 + usize::from(len),
            0xc0.. => return Some(at + 2),
            _ => return None,
        }
    }
}

fn require(condition: bool, fault: Fault) -> Result<(), Fault> {
    condition.then_some(()).ok_or(fault)
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNKNOWN: Query<'_> = Query {
        question: b"\x01a\x00\x00\x01\x00\x01",
        expected: None,
    };
    const KNOWN: Query<'_> = Query {
        expected: Some(Expected {
            data: &[192, 0, 2, 7],
            max_ttl: 60,
        }),
        ..UNKNOWN
    };
    const PLAIN: Dialect = Dialect {
        edns: false,
        dnssec_ok: false,
        cookie: false,
        echo: false,
    };
    const EDNS: Dialect = Dialect {
        edns: true,
        ..PLAIN
    };
    const RECORD: [u8; 16] = [0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4, 192, 0, 2, 7];

    fn reply(rcode: u8, answers: u8, additional: u8, records: &[&[u8]]) -> Vec<u8> {
        let header = [
            0,
            9,
            0x81,
            0x80 | rcode,
            0,
            1,
            0,
            answers,
            0,
            0,
            0,
            additional,
        ];
        [&header, KNOWN.question, &records.concat()].concat()
    }

    #[test]
    fn the_expected_record_is_right_with_or_without_compression() {
        assert_eq!(PLAIN.check(KNOWN, &reply(0, 1, 0, &[&RECORD])), Ok(()));
        let spelled_out = reply(0, 1, 0, &[b"\x01A\x00", &RECORD[2..]]);
        assert_eq!(PLAIN.check(KNOWN, &spelled_out), Ok(()));
    }

    #[test]
    fn each_kind_of_damage_is_named() {
        for (at, value, fault) in [
            (2, 0x01, Fault::Flags),
            (2, 0x89, Fault::Flags),
            (3, 0x82, Fault::Rcode),
            (3, 0x83, Fault::Rcode),
            (5, 2, Fault::Question),
            (13, b'A', Fault::Question),
            (7, 0, Fault::Malformed),
            (7, 2, Fault::Malformed),
            (20, 14, Fault::Answer),
            (22, 16, Fault::Answer),
            (28, 61, Fault::Answer),
            (34, 8, Fault::Answer),
        ] {
            let mut reply = reply(0, 1, 0, &[&RECORD]);
            reply[at] = value;
            assert_eq!(PLAIN.check(KNOWN, &reply), Err(fault), "byte {at}");
        }
    }

    #[test]
    fn a_reply_cut_short_anywhere_is_wrong() {
        let reply = reply(0, 1, 1, &[&RECORD, &OPT]);
        for len in 0..reply.len() {
            assert!(EDNS.check(KNOWN, &reply[..len]).is_err(), "{len} bytes");
        }
    }

    #[test]
    fn other_answers_are_right_only_where_none_is_expected() {
        for reply in [
            reply(0, 0, 0, &[]),
            reply(3, 0, 0, &[]),
            reply(0, 2, 0, &[&RECORD, &RECORD]),
        ] {
            assert_eq!(PLAIN.check(UNKNOWN, &reply), Ok(()));
            assert!(PLAIN.check(KNOWN, &reply).is_err());
        }
    }

    #[test]
    fn edns_must_follow_the_query() {
        let mut with_opt = reply(0, 1, 1, &[&RECORD, &OPT]);
        assert_eq!(EDNS.check(KNOWN, &with_opt), Ok(()));
        assert_eq!(PLAIN.check(KNOWN, &with_opt), Err(Fault::Edns));
        assert_eq!(
            EDNS.check(KNOWN, &reply(0, 1, 0, &[&RECORD])),
            Err(Fault::Edns)
        );
        with_opt[40] = 1;
        assert_eq!(EDNS.check(KNOWN, &with_opt), Err(Fault::Rcode));
    }

    #[test]
    fn an_echo_is_right_only_from_a_reflector() {
        for dialect in [PLAIN, EDNS] {
            let mut buffer = [0; 64];
            let len = dialect.write(9, KNOWN.question, &mut buffer);
            let reflector = Dialect {
                echo: true,
                ..dialect
            };
            assert_eq!(reflector.check(KNOWN, &buffer[..len]), Ok(()));
            assert_eq!(dialect.check(KNOWN, &buffer[..len]), Err(Fault::Flags));
        }
    }
}
