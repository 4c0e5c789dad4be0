//! Reads a client's message, and decides what an unusual one deserves (RFC 8906).

use domain::base::iana::OptRcode;
use shrike_cache::table::{Key, MAX_UDP_REPLY, Variant};
use shrike_cache::{Name, Rtype};

use crate::cookie::Cookie;
use crate::{Dropped, Ede, Reply, Signalling};

pub(crate) const HEADER: usize = 12;
/// A header and the longest question.
pub(crate) const MAX_HEAD: usize = HEADER + 255 + 4;
const CLASSIC_UDP_SIZE: usize = 512;
const CLASS_IN: u16 = 1;

pub(crate) const OPTION_COOKIE: u16 = 10;

pub(crate) const QR: u16 = 0x8000;
pub(crate) const OPCODE: u16 = 0x7800;
const NOTIFY: u16 = 0x2000;
pub(crate) const AA: u16 = 0x0400;
pub(crate) const TC: u16 = 0x0200;
pub(crate) const RD: u16 = 0x0100;
pub(crate) const RA: u16 = 0x0080;
pub(crate) const AD: u16 = 0x0020;
pub(crate) const CD: u16 = 0x0010;
pub(crate) const DO: u8 = 0x80;

/// What a reply needs to know of its query, besides the bytes of the ID and the question.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query {
    pub(crate) flags: u16,
    /// The length of the header and the question, or of the header alone if there is no one
    /// readable question.
    pub(crate) head: usize,
    rtype: Rtype,
    class: u16,
    pub(crate) edns: Option<Edns>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Edns {
    size: u16,
    version: u8,
    pub(crate) dnssec_ok: bool,
    /// Where its options start and end.
    options: [u16; 2],
    /// The value of ADOTD, and the option that answers it.
    pub(crate) desire: Option<(u8, (u16, u8))>,
    /// Where the Recursive-Identifier starts and ends.
    identifier: [u16; 2],
    /// The cookie that the reply gets.
    pub(crate) cookie: Option<Cookie>,
}

impl Query {
    /// Reads `message`. Beside the query comes the error that it gets instead of an answer, if any.
    #[inline]
    pub fn parse(message: &[u8]) -> Result<(Self, Option<Reply<'static>>), Dropped> {
        let header: &[u8; HEADER] = message.first_chunk().ok_or(Dropped::Malformed)?;
        let [_, flags, questions, answers, authorities, additional] =
            std::array::from_fn(|index| {
                u16::from_be_bytes([header[2 * index], header[2 * index + 1]])
            });
        if flags & QR != 0 {
            return Err(Dropped::Response);
        }
        let mut query = Self {
            flags,
            head: HEADER,
            rtype: Rtype::from_int(0),
            class: 0,
            edns: None,
        };
        let skipped = usize::from(answers) + usize::from(authorities);
        let well_formed = query
            .read_questions(message, questions)
            .and_then(|at| query.read_records(message, at, skipped, additional))
            .is_some();
        Ok((query, query.objection(well_formed)))
    }

    /// Returns where the question section ends.
    #[inline]
    fn read_questions(&mut self, message: &[u8], count: u16) -> Option<usize> {
        if count != 1 {
            return (0..count).try_fold(HEADER, |at, _| Some(skip_name(message, at)? + 4));
        }
        let end = HEADER + Name::measure(&message[HEADER..])?;
        (self.rtype, self.class) = (
            Rtype::from_int(word(message, end)?),
            word(message, end + 2)?,
        );
        self.head = end + 4;
        Some(self.head)
    }

    /// Finds the OPT record, which must be the only one and additional (RFC 6891 section 6.1.1).
    #[inline]
    fn read_records(
        &mut self,
        message: &[u8],
        mut at: usize,
        skipped: usize,
        additional: u16,
    ) -> Option<()> {
        for index in 0..skipped + usize::from(additional) {
            let fields = skip_name(message, at)?;
            let &[t0, t1, s0, s1, _, version, flags, _, l0, l1] =
                message.get(fields..)?.first_chunk()?;
            let end = fields + 10 + usize::from(u16::from_be_bytes([l0, l1]));
            if u16::from_be_bytes([t0, t1]) == Rtype::OPT.to_int() {
                let earlier = self.edns.replace(Edns {
                    size: u16::from_be_bytes([s0, s1]),
                    version,
                    dnssec_ok: flags & DO != 0,
                    options: [fields + 10, end].map(|at| at as u16),
                    desire: None,
                    identifier: [0; 2],
                    cookie: None,
                });
                let in_place = earlier.is_none() && index >= skipped && message[at] == 0;
                // A later version may lay its data out differently, and gets BADVERS regardless.
                if !in_place || version == 0 && !options_are_whole(message.get(fields + 10..end)?) {
                    return None;
                }
            }
            at = end;
        }
        (at <= message.len()).then_some(())
    }

    #[inline]
    fn objection(&self, well_formed: bool) -> Option<Reply<'static>> {
        let unsupported =
            |rcode, text| Some(Reply::error(rcode, Ede::new(Ede::NOT_SUPPORTED, text)));
        let malformed = |text| Some(Reply::error(OptRcode::FORMERR, Ede::new(Ede::OTHER, text)));
        if self.edns.is_some_and(|edns| edns.version != 0) {
            return unsupported(OptRcode::BADVERS, "");
        }
        if self.flags & OPCODE != 0 && !(self.is_notify() && well_formed) {
            return unsupported(OptRcode::NOTIMP, "");
        }
        // RFC 9619: exactly one question.
        if !well_formed || self.head == HEADER {
            return malformed("malformed query");
        }
        match self.rtype {
            _ if self.class != CLASS_IN => unsupported(OptRcode::REFUSED, "class"),
            Rtype::AXFR | Rtype::IXFR => unsupported(OptRcode::REFUSED, "zone transfer"),
            Rtype::TKEY | Rtype::MAILA | Rtype::MAILB => unsupported(OptRcode::NOTIMP, "type"),
            // These never own data (RFC 6895 section 3.1, RFC 9824 section 3.5).
            rtype if matches!(rtype.to_int(), 0 | 41 | 128..=248 | 250) => {
                malformed("not a query type")
            }
            _ => None,
        }
    }

    /// The table's key for this query, whose message starts with `head`.
    #[inline]
    pub(crate) fn key(&self, head: &[u8], group: u8) -> Key {
        let variant = Variant {
            dnssec_ok: self.dnssec_ok(),
            checking_disabled: self.flags & CD != 0,
            group,
        };
        Key::new(&head[HEADER..self.head - 4], self.rtype, variant)
    }

    #[inline]
    pub(crate) fn dnssec_ok(&self) -> bool {
        self.edns.is_some_and(|edns| edns.dnssec_ok)
    }

    /// Whether it tells of a changed zone (RFC 1996).
    #[inline]
    pub(crate) fn is_notify(&self) -> bool {
        self.flags & OPCODE == NOTIFY && self.rtype == Rtype::SOA
    }

    /// Looks for ADOTD and the Recursive-Identifier in the well-formed `message`.
    #[inline]
    pub(crate) fn read_options(&mut self, message: &[u8], signalling: Signalling) {
        let Some(edns) = &mut self.edns else { return };
        let [mut at, end] = edns.options.map(usize::from);
        while let (true, Some(code), Some(length)) =
            (at < end, word(message, at), word(message, at + 2))
        {
            if code == signalling.asked_by {
                let value = message.get(at + 4).copied().filter(|_| length == 1);
                edns.desire = Some((value.unwrap_or(0), signalling.offer));
            } else if code == signalling.identifier {
                edns.identifier = [at + 4, at + 4 + usize::from(length)].map(|at| at as u16);
            }
            at += 4 + usize::from(length);
        }
    }

    /// The data of the first cookie option, in a message of EDNS version 0 whose options are whole.
    #[inline]
    pub(crate) fn cookie<'m>(&self, message: &'m [u8]) -> Option<&'m [u8]> {
        let [start, end] = self
            .edns
            .filter(|edns| edns.version == 0)?
            .options
            .map(usize::from);
        let mut options = message.get(start..end)?;
        loop {
            let (code, length) = (word(options, 0)?, usize::from(word(options, 2)?));
            let option = options.split_off(..4 + length)?;
            if code == OPTION_COOKIE {
                return Some(&option[4..]);
            }
        }
    }

    /// Whether `message` has no question, and so asks only for a cookie (RFC 7873 section 5.4).
    pub(crate) fn is_bare(&self, message: &[u8]) -> bool {
        self.flags & OPCODE == 0 && message[4..HEADER] == [0, 0, 0, 0, 0, 0, 0, 1]
    }

    pub(crate) fn identifier<'m>(&self, message: &'m [u8]) -> &'m [u8] {
        let [start, end] = self
            .edns
            .map_or([0; 2], |edns| edns.identifier)
            .map(usize::from);
        message.get(start..end).unwrap_or_default()
    }

    /// The value of ADOTD, if it is there.
    pub fn adot_desire(&self) -> Option<u8> {
        Some(self.edns?.desire?.0)
    }

    /// The RD flag.
    pub fn recursion_desired(&self) -> bool {
        self.flags & RD != 0
    }

    /// The longest UDP reply that this client gets (RFC 6891 section 6.2.5).
    #[inline]
    pub fn udp_limit(&self) -> usize {
        usize::from(self.edns.map_or(0, |edns| edns.size)).clamp(CLASSIC_UDP_SIZE, MAX_UDP_REPLY)
    }
}

#[inline]
fn word(message: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*message.get(at..)?.first_chunk()?))
}

/// Where the name at `at` ends. Pointers are not followed, since the name is not used.
#[inline]
fn skip_name(message: &[u8], mut at: usize) -> Option<usize> {
    loop {
        match *message.get(at)? {
            0 => return Some(at + 1),
            label @ 1..=63 => at += 1 + usize::from(label),
            0xc0.. => return Some(at + 2),
            _ => return None,
        }
    }
}

#[inline]
fn options_are_whole(options: &[u8]) -> bool {
    let mut at = 0;
    while let Some(length) = word(options, at + 2) {
        at += 4 + usize::from(length);
    }
    at == options.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUESTION: &[u8] = b"\x01a\x04test\0\0\x01\0\x01";
    const OPT: &[u8] = b"\0\0\x29\x10\0\0\0\0\0\0\0";

    fn message(flags: u16, counts: [u16; 4], parts: &[&[u8]]) -> Vec<u8> {
        let header = [7, flags]
            .into_iter()
            .chain(counts)
            .flat_map(u16::to_be_bytes);
        header.chain(parts.concat()).collect()
    }

    fn rcode(message: &[u8]) -> Option<OptRcode> {
        Query::parse(message).unwrap().1.map(|reply| reply.rcode)
    }

    #[test]
    fn responses_and_stubs_get_no_reply() {
        assert_eq!(
            Query::parse(&message(QR, [1, 0, 0, 0], &[QUESTION])),
            Err(Dropped::Response)
        );
        assert_eq!(Query::parse(&[0; 11]), Err(Dropped::Malformed));
    }

    #[test]
    fn unknown_flags_options_types_and_extra_records_are_no_obstacle() {
        let odd_opt = b"\0\0\x29\x10\0\0\0\x7f\xff\0\x06\0\x64\0\x02ab";
        let address = b"\xc0\x0c\0\x01\0\x01\0\0\0\0\0\x04abcd";
        assert_eq!(
            rcode(&message(0x07f0, [1, 0, 0, 1], &[QUESTION, odd_opt])),
            None
        );
        assert_eq!(
            rcode(&message(0, [1, 0, 0, 2], &[QUESTION, address, OPT])),
            None
        );
        assert_eq!(
            rcode(&message(0, [1, 0, 0, 0], &[b"\0\x03\xe8\0\x01"])),
            None
        );
    }

    #[test]
    fn a_damaged_query_is_a_format_error() {
        for (counts, parts) in [
            ([0, 0, 0, 1], &[OPT][..]),
            ([2, 0, 0, 0], &[QUESTION, QUESTION]),
            ([1, 0, 0, 0], &[&QUESTION[..11]]),
            ([1, 0, 0, 0], &[b"\xc0\x0c\0\x01\0\x01"]),
            ([1, 0, 0, 1], &[QUESTION]),
            ([1, 0, 0, 2], &[QUESTION, OPT, OPT]),
            ([1, 1, 0, 0], &[QUESTION, OPT]),
            ([1, 0, 0, 1], &[QUESTION, b"\x01a", OPT]),
            ([1, 0, 0, 1], &[QUESTION, &OPT[..10], b"\x05\0\x0a\0\x08x"]),
        ] {
            assert_eq!(
                rcode(&message(RD, counts, parts)),
                Some(OptRcode::FORMERR),
                "{parts:?}"
            );
        }
    }

    #[test]
    fn unknown_opcodes_and_versions_are_named_as_such() {
        assert_eq!(rcode(&message(OPCODE, [0; 4], &[])), Some(OptRcode::NOTIMP));
        let version_1 = b"\0\0\x29\x10\0\0\x01\0\0\0\0";
        assert_eq!(
            rcode(&message(0, [1, 0, 0, 1], &[QUESTION, version_1])),
            Some(OptRcode::BADVERS)
        );
    }

    #[test]
    fn the_advertised_size_counts_between_512_and_1232() {
        for (size, limit) in [(0u16, 512), (700, 700), (4096, 1232)] {
            let query = message(
                0,
                [1, 0, 0, 1],
                &[QUESTION, &OPT[..3], &size.to_be_bytes(), &OPT[5..]],
            );
            assert_eq!(Query::parse(&query).unwrap().0.udp_limit(), limit);
        }
    }
}
