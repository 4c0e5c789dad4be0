//! Writes a reply around the client's own ID and question.
//!
//! Every reply that leaves user space is made here. `xdp-prog/bpf/reply.h` makes the same bytes.

use domain::base::iana::{OptRcode, Rcode};
use shrike_cache::table::MAX_UDP_REPLY;
use shrike_cache::{Body, Rtype, Ruled};

use crate::Mark;
use crate::query::{AA, AD, CD, DO, Edns, HEADER, OPCODE, OPTION_COOKIE, QR, Query, RA, RD, TC};

const OPT_LENGTH: usize = 11;
/// ADOTA, with its code and length.
const OFFER_LENGTH: usize = 5;
/// A cookie, with its code and length.
const COOKIE_LENGTH: usize = 28;
const OPTION_EDE: u16 = 15;
/// An option's code and length, and the error's own code.
const EDE_OVERHEAD: usize = 6;

/// What a client is to be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply<'a> {
    pub(crate) rcode: OptRcode,
    body: Body<'a>,
    ede: Option<Ede<'a>>,
}

/// An Extended DNS Error (RFC 8914).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ede<'a> {
    code: u16,
    text: &'a str,
}

impl<'a> Ede<'a> {
    pub(crate) const OTHER: u16 = 0;
    const BLOCKED: u16 = 15;
    /// The client may not ask this.
    pub const PROHIBITED: u16 = 18;
    pub(crate) const NOT_SUPPORTED: u16 = 21;

    /// An error with its INFO-CODE and EXTRA-TEXT, which may be empty.
    pub const fn new(code: u16, text: &'a str) -> Self {
        Self { code, text }
    }
}

impl<'a> Reply<'a> {
    /// An answer or a denial.
    #[inline]
    pub fn answer(body: Body<'a>) -> Self {
        Self {
            rcode: body.rcode.into(),
            body,
            ede: (body.ruled == Ruled::Blocked).then_some(Ede::new(Ede::BLOCKED, "")),
        }
    }

    /// A failure, with its reason.
    pub const fn error(rcode: OptRcode, ede: Ede<'a>) -> Self {
        Self {
            ede: Some(ede),
            ..Self::empty(rcode)
        }
    }

    pub(crate) const fn empty(rcode: OptRcode) -> Self {
        let body = Body {
            rcode: Rcode::NOERROR,
            secure: false,
            authoritative: false,
            ruled: Ruled::No,
            additionals: 0,
            answers: 0,
            authorities: 0,
            records: Some(&[]),
        };
        Self {
            rcode,
            body,
            ede: None,
        }
    }

    /// The same reply without its records, which sends the client to TCP.
    pub const fn truncated(mut self) -> Self {
        self.body.records = None;
        self
    }

    /// What is counted of it.
    #[inline]
    pub fn mark(&self) -> Option<Mark> {
        (self.body.ruled == Ruled::Blocked).then_some(Mark::Blocked)
    }

    /// The same reply with a remark, such as that it is stale, unless it has one.
    pub fn remark(self, ede: Ede<'a>) -> Self {
        Self {
            ede: self.ede.or(Some(ede)),
            ..self
        }
    }

    /// A buffer of this length holds the reply untruncated.
    pub(crate) fn room(&self, query: &Query) -> usize {
        let ede = self.ede.map_or(0, |ede| EDE_OVERHEAD + ede.text.len());
        query.head
            + self.body.records.map_or(0, <[u8]>::len)
            + OPT_LENGTH
            + OFFER_LENGTH
            + COOKIE_LENGTH
            + ede
    }

    /// Writes the reply over `message`, which starts with the query's header and question, and
    /// returns its length. What does not fit `message` is truncated, so it must be at least 512
    /// bytes long, or as long as [`Reply::room`].
    #[inline]
    pub(crate) fn write(&self, query: &Query, message: &mut [u8]) -> usize {
        let opt = query.edns.map_or(0, |edns| {
            OPT_LENGTH
                + edns.desire.map_or(0, |_| OFFER_LENGTH)
                + edns.cookie.map_or(0, |_| COOKIE_LENGTH)
        });
        let records = self
            .body
            .records
            .filter(|records| query.head + records.len() + opt <= message.len());
        let mut flags = QR | RA | query.flags & (OPCODE | RD | CD) | self.rcode.to_int() & 0x0f;
        // RFC 6840 section 5.8: AD only for a client that set AD or DO.
        if self.body.secure && (query.flags & AD != 0 || query.dnssec_ok()) {
            flags |= AD;
        }
        if self.body.authoritative {
            flags |= AA;
        }
        let Body {
            answers,
            authorities,
            additionals,
            ..
        } = self.body;
        let (flags, [answers, authorities, additionals], records) = match records {
            Some(records) => (flags, [answers, authorities, additionals], records),
            // A client must discard a truncated reply's records (RFC 2181 section 9).
            None => (flags | TC, [0; 3], &[][..]),
        };
        let header = [
            flags,
            (query.head > HEADER).into(),
            answers,
            authorities,
            additionals + u16::from(opt > 0),
        ];
        message[2..HEADER].copy_from_slice(header.map(u16::to_be_bytes).as_flattened());
        let end = query.head + records.len();
        message[query.head..end].copy_from_slice(records);
        match query.edns {
            Some(edns) => end + self.write_opt(edns, &mut message[end..]),
            None => end,
        }
    }

    /// None of the client's options or unknown flags come back (RFC 6891 sections 6.1.2, 6.1.4).
    #[inline]
    fn write_opt(&self, edns: Edns, room: &mut [u8]) -> usize {
        let (fixed, options) = room.split_at_mut(OPT_LENGTH);
        let (offer, options) = options.split_at_mut(edns.desire.map_or(0, |_| OFFER_LENGTH));
        if let Some((_, (code, value))) = edns.desire {
            let [high, low] = code.to_be_bytes();
            offer.copy_from_slice(&[high, low, 0, 1, value]);
        }
        let (cookie, options) = options.split_at_mut(edns.cookie.map_or(0, |_| COOKIE_LENGTH));
        if let Some(value) = edns.cookie {
            cookie[..4].copy_from_slice(
                [OPTION_COOKIE, value.len() as u16]
                    .map(u16::to_be_bytes)
                    .as_flattened(),
            );
            cookie[4..].copy_from_slice(&value);
        }
        // RFC 8914 section 3: leave the error out rather than truncate the reply for it.
        let length = offer.len()
            + cookie.len()
            + match self.ede {
                Some(ede) if EDE_OVERHEAD + ede.text.len() <= options.len() => {
                    let head = [OPTION_EDE, 2 + ede.text.len() as u16, ede.code];
                    options[..EDE_OVERHEAD]
                        .copy_from_slice(head.map(u16::to_be_bytes).as_flattened());
                    options[EDE_OVERHEAD..][..ede.text.len()].copy_from_slice(ede.text.as_bytes());
                    EDE_OVERHEAD + ede.text.len()
                }
                _ => 0,
            };
        let fields = [
            Rtype::OPT.to_int(),
            MAX_UDP_REPLY as u16,
            (self.rcode.to_int() >> 4) << 8,
            if edns.dnssec_ok {
                u16::from(DO) << 8
            } else {
                0
            },
            length as u16,
        ];
        fixed[0] = 0;
        fixed[1..].copy_from_slice(fields.map(u16::to_be_bytes).as_flattened());
        OPT_LENGTH + length
    }
}
