//! Views of DNSKEY, DS and RRSIG data (RFC 4034), and the bytes that a signature covers.

use domain::base::iana::Class;
use ring::digest;
use shrike_cache::rdata::{self, Field};
use shrike_cache::{Name, Rtype, Seconds};
use smallvec::SmallVec;

use super::Flaw;
use crate::message::Data;

const ZONE_KEY: u16 = 0x0100;
const REVOKED: u16 = 0x0080;
const PROTOCOL: u8 = 3;
const SHA1: u8 = 1;
/// The fields of an RRSIG before the signer's name.
const RRSIG_FIXED: usize = 18;

/// A public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dnskey<'a>(&'a [u8]);

impl<'a> Dnskey<'a> {
    /// `None` if `data` is too short.
    pub fn new(data: &'a [u8]) -> Option<Self> {
        (data.len() > 4).then_some(Self(data))
    }

    /// The flags field.
    pub fn flags(self) -> u16 {
        u16::from_be_bytes([self.0[0], self.0[1]])
    }

    /// The algorithm's number.
    pub fn algorithm(self) -> u8 {
        self.0[3]
    }

    /// The key material.
    pub fn public_key(self) -> &'a [u8] {
        &self.0[4..]
    }

    /// Whether it may vouch for data (RFC 4034 section 2.1, RFC 5011 section 2.1).
    pub fn can_sign(self) -> bool {
        self.flags() & (ZONE_KEY | REVOKED) == ZONE_KEY && self.0[2] == PROTOCOL
    }

    /// The key tag (RFC 4034 appendix B).
    pub fn tag(self) -> u16 {
        tag_of(self.0)
    }
}

pub(crate) fn tag_of(data: &[u8]) -> u16 {
    let (pairs, odd) = data.as_chunks();
    let sum = pairs
        .iter()
        .map(|&pair| u32::from(u16::from_be_bytes(pair)))
        .sum::<u32>()
        + odd.first().map_or(0, |&last| u32::from(last) << 8);
    (sum + (sum >> 16)) as u16
}

/// The digest of a key, as its parent zone or a trust anchor gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ds<'a>(&'a [u8]);

impl<'a> Ds<'a> {
    /// `None` if `data` is too short.
    pub fn new(data: &'a [u8]) -> Option<Self> {
        (data.len() >= 4).then_some(Self(data))
    }

    /// The key's tag.
    pub fn tag(self) -> u16 {
        u16::from_be_bytes([self.0[0], self.0[1]])
    }

    /// The key's algorithm.
    pub fn algorithm(self) -> u8 {
        self.0[2]
    }

    /// The number of the digest's type.
    pub fn digest_type(self) -> u8 {
        self.0[3]
    }

    /// The digest.
    pub fn digest(self) -> &'a [u8] {
        &self.0[4..]
    }

    /// The length that the digest must have. `None` if its type is not supported.
    pub fn digest_length(self) -> Option<usize> {
        self.hash().map(digest::Algorithm::output_len)
    }

    pub(crate) fn is_sha1(self) -> bool {
        self.digest_type() == SHA1
    }

    /// Whether this is the digest of `key` at `owner`.
    pub fn matches(self, owner: &Name, key: Dnskey<'_>) -> bool {
        self.hash().is_some_and(|hash| {
            let mut context = digest::Context::new(hash);
            context.update(owner.as_wire());
            context.update(key.0);
            context.finish().as_ref() == self.digest()
        })
    }

    /// Whether this is the NSV record for `name`.
    pub(crate) fn is_digest_of(self, name: &Name) -> bool {
        let wire = name.as_wire();
        self.tag() == tag_of(wire)
            && self
                .hash()
                .is_some_and(|hash| digest::digest(hash, wire).as_ref() == self.digest())
    }

    fn hash(self) -> Option<&'static digest::Algorithm> {
        match self.digest_type() {
            SHA1 => Some(&digest::SHA1_FOR_LEGACY_USE_ONLY),
            2 => Some(&digest::SHA256),
            4 => Some(&digest::SHA384),
            _ => None,
        }
    }
}

/// A signature over one RRset.
#[derive(Clone, Debug)]
pub struct Rrsig<'a> {
    fixed: &'a [u8; RRSIG_FIXED],
    /// The zone that claims to have made it.
    pub signer: Name,
    /// The signature itself.
    pub signature: &'a [u8],
}

impl<'a> Rrsig<'a> {
    /// `None` if `data` is malformed.
    pub fn new(data: &'a [u8]) -> Option<Self> {
        let (fixed, rest) = data.split_first_chunk()?;
        let signer = Name::from_wire(rest)?;
        Some(Self {
            fixed,
            signature: &rest[signer.as_wire().len()..],
            signer,
        })
    }

    /// The type of the RRset.
    pub fn covers(&self) -> Rtype {
        Rtype::from_int(u16::from_be_bytes([self.fixed[0], self.fixed[1]]))
    }

    /// The key's algorithm.
    pub fn algorithm(&self) -> u8 {
        self.fixed[2]
    }

    /// The labels of the signed name, without a leading `*`.
    pub fn labels(&self) -> usize {
        self.fixed[3].into()
    }

    /// The key's tag.
    pub fn tag(&self) -> u16 {
        u16::from_be_bytes([self.fixed[16], self.fixed[17]])
    }

    /// The TTL that the zone gives the RRset.
    pub fn original_ttl(&self) -> Seconds {
        self.word(4)
    }

    /// The seconds that it stays valid after the Unix time `now`. Its times are serial numbers
    /// (RFC 4034 section 3.1.5).
    pub fn time_left(&self, now: u64) -> Result<Seconds, Flaw> {
        let until = |time: u32| time.wrapping_sub(now as u32).cast_signed();
        match (until(self.word(12)), Seconds::try_from(until(self.word(8)))) {
            (1.., _) => Err(Flaw::NotYetValid),
            (_, left) => left.map_err(|_| Flaw::Expired),
        }
    }

    /// The name whose wildcard made `owner`, if one did (RFC 4035 section 5.3.4).
    pub fn wildcard_parent(&self, owner: &Name) -> Option<Name> {
        let own = owner.labels() - usize::from(owner.first_label() == b"*");
        (self.labels() < own).then(|| owner.ancestor(self.labels()))
    }

    /// What was signed, if the signature is for these records (RFC 4035 section 5.3.2).
    pub fn signed_data<'d>(
        &self,
        owner: &Name,
        records: impl IntoIterator<Item = &'d [u8]>,
    ) -> Vec<u8> {
        let mut records: SmallVec<[Data; 4]> = records
            .into_iter()
            .map(|data| canonical(self.covers(), data))
            .collect();
        records.sort_unstable();
        records.dedup();
        let wildcard = self
            .wildcard_parent(owner)
            .and_then(|parent| parent.child(b"*"));
        let mut out = Vec::with_capacity(256);
        out.extend_from_slice(self.fixed);
        out.extend_from_slice(self.signer.as_wire());
        for data in records {
            out.extend_from_slice(wildcard.as_ref().unwrap_or(owner).as_wire());
            out.extend_from_slice(&self.fixed[..2]);
            out.extend_from_slice(&Class::IN.to_int().to_be_bytes());
            out.extend_from_slice(&self.fixed[4..8]);
            out.extend_from_slice(&(data.len() as u16).to_be_bytes());
            out.extend_from_slice(&data);
        }
        out
    }

    fn word(&self, at: usize) -> u32 {
        u32::from_be_bytes([0, 1, 2, 3].map(|byte| self.fixed[at + byte]))
    }
}

/// Record data with its names in lower case, except in NSEC (RFC 6840 section 5.1).
pub(crate) fn canonical(rtype: Rtype, data: &[u8]) -> Data {
    let mut data = Data::from_slice(data);
    let mut rest = &mut data[..];
    for field in rdata::fields(rtype).iter().filter(|_| rtype != Rtype::NSEC) {
        let length = match *field {
            Field::Fixed(length) => Some(length),
            Field::Text => rest.first().map(|&length| 1 + usize::from(length)),
            Field::Name => Name::measure(rest),
            Field::Rest => None,
        };
        let Some((bytes, tail)) = length.and_then(|length| rest.split_at_mut_checked(length))
        else {
            break;
        };
        if *field == Field::Name {
            bytes.make_ascii_lowercase();
        }
        rest = tail;
    }
    data
}
