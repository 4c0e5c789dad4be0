//! Why data is bogus.

use domain::base::iana::ExtendedErrorCode as Code;

/// What is wrong with data that should be provable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// The zone is signed, and the data is not.
    Unsigned,
    /// The data is unsigned, and the signed public tree does not delegate its forward zone.
    NotDelegated,
    /// The signer is not the zone that holds the data.
    WrongSigner,
    /// A signature's label count does not fit its owner or signer.
    WrongLabels,
    /// The zone has no key for any signature.
    UnknownKey,
    /// The signature has expired.
    Expired,
    /// The signature's validity has not begun.
    NotYetValid,
    /// The signature does not match the data.
    BadSignature,
    /// No key of the zone matches its DS set or trust anchor.
    NoMatchingKey,
    /// The key that matches is not a zone key, or is revoked.
    NotZoneKey,
    /// The key that matches did not sign the zone's keys.
    KeysNotSigned,
    /// The CNAME beside a signed DNAME is not the one that the DNAME makes.
    WrongAlias,
    /// NSEC or NSEC3 records do not prove the denial.
    NoProof,
    /// Nothing proves that a wildcard applies.
    NoWildcardProof,
}

impl Flaw {
    /// The Extended DNS Error (RFC 8914 section 4), and the reason in words.
    pub(crate) fn describe(self) -> (Code, &'static str) {
        match self {
            Self::Unsigned => (
                Code::RRSIGS_MISSING,
                "the zone is signed, but the data has no signature",
            ),
            Self::NotDelegated => (
                Code::RRSIGS_MISSING,
                "the signed public tree does not delegate this forward zone",
            ),
            Self::WrongSigner => (
                Code::DNSSEC_BOGUS,
                "the signer is not the zone that holds the data",
            ),
            Self::WrongLabels => (
                Code::DNSSEC_BOGUS,
                "the signature's label count is impossible",
            ),
            Self::UnknownKey => (
                Code::DNSKEY_MISSING,
                "the zone has no usable key for the signature",
            ),
            Self::Expired => (Code::SIGNATURE_EXPIRED, "the signature has expired"),
            Self::NotYetValid => (
                Code::SIGNATURE_NOT_YET_VALID,
                "the signature is not yet valid",
            ),
            Self::BadSignature => (Code::DNSSEC_BOGUS, "the signature does not match the data"),
            Self::NoMatchingKey => (
                Code::DNSKEY_MISSING,
                "no key of the zone matches its DS set or trust anchor",
            ),
            Self::NotZoneKey => (
                Code::NO_ZONE_KEY_BIT_SET,
                "the trusted key is not a zone key, or is revoked",
            ),
            Self::KeysNotSigned => (
                Code::DNSSEC_BOGUS,
                "the trusted key did not sign the zone's keys",
            ),
            Self::WrongAlias => (
                Code::DNSSEC_BOGUS,
                "the CNAME is not the one that its DNAME makes",
            ),
            Self::NoProof => (
                Code::NSEC_MISSING,
                "no NSEC or NSEC3 record proves the denial",
            ),
            Self::NoWildcardProof => (
                Code::NSEC_MISSING,
                "no NSEC or NSEC3 record proves that the wildcard applies",
            ),
        }
    }
}
