//! The root key sentinel (RFC 8509), by which a client learns which root keys its resolver trusts.

use shrike_cache::{Answer, Name, Question, Rtype};

use super::TrustPoints;

/// Whether the sentinel turns `answer` into SERVFAIL.
pub(crate) fn objects(question: &Question, answer: &Answer, trust: &TrustPoints) -> bool {
    let Some(label) = question
        .name
        .first_label()
        .strip_prefix(b"root-key-sentinel-")
    else {
        return false;
    };
    let (expects_trust, digits) = match (
        label.strip_prefix(b"is-ta-"),
        label.strip_prefix(b"not-ta-"),
    ) {
        (Some(digits), _) => (true, digits),
        (_, Some(digits)) => (false, digits),
        _ => return false,
    };
    let applies = matches!(question.rtype, Rtype::A | Rtype::AAAA)
        && !question.checking_disabled
        && answer.is_secure();
    if !applies || digits.len() != 5 || !digits.iter().all(u8::is_ascii_digit) {
        return false;
    }
    let tag = digits
        .iter()
        .fold(0, |tag, digit| 10 * tag + u32::from(digit - b'0'));
    let root = trust.anchored(&Name::root(), Rtype::DNSKEY);
    let is_trusted = root.is_some_and(|root| {
        root.anchors
            .iter()
            .any(|anchor| anchor.tag().map(u32::from) == Some(tag))
    });
    is_trusted != expects_trust
}
