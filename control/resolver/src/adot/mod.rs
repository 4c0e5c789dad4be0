//! Authenticated TLS to authoritative servers (draft-dickson-dprive-adot-auth).
//!
//! `delegation` says which names of a zone's servers are proven, `signals` what each server says of
//! itself, and `plan` whom a query may therefore go to, and how. `probing` is RFC 9539.

mod delegation;
mod forwarding;
mod plan;
pub(crate) mod probing;
mod signals;

use ring::digest::{SHA256, digest};
use shrike_cache::{Name, Rtype};

use crate::dnssec::records::tag_of;
pub(crate) use plan::Protection;

/// The flags of a DNST record.
pub const UDP: u8 = 0x80;
/// See [`UDP`].
pub const TCP: u8 = 0x40;
/// See [`UDP`].
pub const DOT: u8 = 0x20;

/// RFC 7858 section 3.1.
const PORT: u16 = 853;

/// The `[adot]` settings.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Adot {
    /// When servers' signals are looked for.
    pub mode: Mode,
    /// Try TLS without authentication where nothing is signalled (RFC 9539).
    pub probe: bool,
    /// Zones whose servers are always asked over TLS, whatever the mode.
    pub pinned: Vec<(Name, Credentials)>,
    /// The numbers that the draft leaves open.
    pub codes: CodePoints,
}

/// When signals are looked for. Its number is the value of ADOTA.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// For no query.
    #[default]
    Never = 0,
    /// For a query whose ADOTD asks for it.
    UponRequest = 1,
    /// For every query.
    Always = 2,
}

/// None is assigned, so the defaults are for private use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CodePoints {
    /// The type of DNST.
    pub dnst: Rtype,
    /// The type of TLSADOT.
    pub tlsadot: Rtype,
    /// The DS algorithm of NSV.
    pub nsv: u8,
    /// The option of ADOTD.
    pub adotd: u16,
    /// The option of ADOTA.
    pub adota: u16,
    /// The option of NSECD.
    pub nsecd: u16,
}

/// What a query asks of its transport. Work for one desire is never shared with another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Desire {
    /// Signals are not looked at.
    #[default]
    Plain,
    /// It fetches signals, and so goes by those that are known already.
    Learning,
    /// TLS wherever it is signalled.
    IfAvailable,
    /// The same, and the zone that holds the answer must have it.
    Force,
}

/// How an authority's certificate is judged.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Credentials {
    /// It matches one of these TLSA records, and where their usage says so is for this name.
    Dane(Name, Vec<Vec<u8>>),
    /// The same, by the operator's word, so that no signal replaces it.
    Pinned(Name, Vec<Vec<u8>>),
    /// It is for this name, from a public CA.
    Public(Name),
    /// It is not.
    None,
}

/// Why a query that needs ADoT has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// Force, and the zone's servers or the forwarders do not offer it.
    NotOffered,
    /// No NS name matches an NSV record.
    NoMatchingName,
    /// An NSV record has no NS name, and that may have been the one with TLS.
    MissingName,
    /// The signals are bogus, or cannot be fetched.
    NoSignal,
    /// The certificates were refused.
    Certificate,
    /// No server that signals TLS answers over it.
    NoConnection,
    /// A parent did not answer for the shortened name, and must not see the whole one.
    NotMinimised,
}

impl Default for CodePoints {
    fn default() -> Self {
        Self {
            dnst: Rtype::from_int(65_400),
            tlsadot: Rtype::from_int(65_401),
            nsv: 253,
            adotd: 65_400,
            adota: 65_401,
            nsecd: 65_402,
        }
    }
}

impl Mode {
    /// The desire of a query with this value of ADOTD. Force stands in any mode, so that it fails
    /// rather than go in clear text.
    pub fn desire(self, option: Option<u8>) -> Desire {
        match (self, option) {
            (_, Some(2)) => Desire::Force,
            (Self::Always, _) | (Self::UponRequest, Some(1)) => Desire::IfAvailable,
            _ => Desire::Plain,
        }
    }
}

impl Obstacle {
    pub(crate) fn text(self) -> &'static str {
        match self {
            Self::NotOffered => "ADoT is required, and the servers do not offer it",
            Self::NoMatchingName => "no name server of the zone matches its NSV records",
            Self::MissingName => "a name server that NSV lists is missing from the NS set",
            Self::NoSignal => "the servers' ADoT signals are bogus or cannot be fetched",
            Self::Certificate => "the certificates of the zone's ADoT servers were refused",
            Self::NoConnection => "no ADoT server of the zone answers over TLS",
            Self::NotMinimised => "a parent zone gave no proven answer for the minimised name",
        }
    }
}

impl std::fmt::Display for Mode {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(["never", "upon-request", "always"][*self as usize])
    }
}

/// The data of the NSV record for a server's name (draft-dickson-dnsop-ds-hack-02), with SHA-256.
pub fn nsv(name: &Name, algorithm: u8) -> Vec<u8> {
    let wire = name.as_wire();
    [
        &tag_of(wire).to_be_bytes(),
        &[algorithm, 2],
        digest(&SHA256, wire).as_ref(),
    ]
    .concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nsv_matches_its_test_vector() {
        let text =
            shrike_cache::rdata::to_text(Rtype::DS, &nsv(&"ns1.Example.Net".parse().unwrap(), 253));
        assert_eq!(
            text.to_lowercase(),
            "14622 253 2 9238fa5718ed14398864548849e72c5913cca0c6962d8cf30cbdc6e362eb8426"
        );
    }
}
