//! How far cached data is trusted.

use std::fmt;

/// The ranks of draft-toorop-dnsop-ranking-dns-data-01, lowest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Rank {
    /// Built-in root servers.
    Cc,
    /// Root servers from a hints file.
    Ccc,
    /// Additional data, and the authority section of a non-authoritative reply.
    B,
    /// Answer data for which the server did not claim authority.
    Bb,
    /// Occluded data from a zone file or transfer.
    Bbb,
    /// The authority section of an authoritative answer.
    AMinus,
    /// Authoritative data in the answer section of an authoritative reply.
    A,
    /// Data from a zone transfer.
    Aa,
    /// Data from a primary zone file, and all data that DNSSEC proves.
    Aaa,
}

impl Rank {
    /// Every rank, lowest first.
    pub const ALL: [Rank; 9] = [
        Self::Cc,
        Self::Ccc,
        Self::B,
        Self::Bb,
        Self::Bbb,
        Self::AMinus,
        Self::A,
        Self::Aa,
        Self::Aaa,
    ];

    /// Whether a client may be given data of this rank. The others only steer resolution.
    pub fn can_answer(self) -> bool {
        !matches!(self, Self::Cc | Self::Ccc | Self::B | Self::Bbb)
    }
}

impl fmt::Display for Rank {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Cc => "CC",
            Self::Ccc => "CCC",
            Self::B => "B",
            Self::Bb => "BB",
            Self::Bbb => "BBB",
            Self::AMinus => "A-",
            Self::A => "A",
            Self::Aa => "AA",
            Self::Aaa => "AAA",
        })
    }
}

/// The DNSSEC states of RFC 4035 section 4.3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Security {
    /// Not validated, because no trust anchor covers it.
    Indeterminate,
    /// Proven to be unsigned.
    Insecure,
    /// Proven by a chain of signatures.
    Secure,
    /// Should be provable, and is not.
    Bogus,
}

impl fmt::Display for Security {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Indeterminate => "indeterminate",
            Self::Insecure => "insecure",
            Self::Secure => "secure",
            Self::Bogus => "bogus",
        })
    }
}
