//! Keys that are trusted without proof.

use domain::utils::base16;
use shrike_cache::{Name, Rtype};

use super::{Dnskey, Ds};

/// KSK-2017 and KSK-2024 as IANA publishes them: key tag and SHA-256 digest, both for algorithm 8.
const ROOT_KEYS: [(u16, &str); 2] = [
    (
        20326,
        "E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D",
    ),
    (
        38696,
        "683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16",
    ),
];

/// A DS or DNSKEY record from which validation starts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TrustAnchor {
    /// The zone whose key it is.
    pub zone: Name,
    /// DS or DNSKEY.
    pub rtype: Rtype,
    /// The record's data.
    pub data: Vec<u8>,
}

impl TrustAnchor {
    /// The root keys that are built in.
    pub fn root() -> Vec<Self> {
        let anchor = |(tag, digest): (u16, &str)| {
            let digest: Vec<u8> = base16::decode(digest).expect("the digests above are hex");
            Self {
                zone: Name::root(),
                rtype: Rtype::DS,
                data: [&tag.to_be_bytes()[..], &[8, 2], &digest].concat(),
            }
        };
        ROOT_KEYS.map(anchor).into()
    }

    /// The key's tag, unless the data is malformed.
    pub fn tag(&self) -> Option<u16> {
        self.ds().map(Ds::tag).or(self.key().map(Dnskey::tag))
    }

    /// Whether it is this key, or its digest.
    pub fn is_for(&self, key: Dnskey<'_>) -> bool {
        self.key() == Some(key) || self.ds().is_some_and(|ds| ds.matches(&self.zone, key))
    }

    /// The data, if it is a DS.
    pub fn ds(&self) -> Option<Ds<'_>> {
        Ds::new(&self.data).filter(|_| self.rtype == Rtype::DS)
    }

    /// The data, if it is a DNSKEY.
    pub fn key(&self) -> Option<Dnskey<'_>> {
        Dnskey::new(&self.data).filter(|_| self.rtype == Rtype::DNSKEY)
    }
}
