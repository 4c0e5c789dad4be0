//! The mnemonics of ADoT, whose numbers are configuration.

use shrike_cache::{Name, Rtype};

use super::data;
use crate::adot::{CodePoints, DOT, TCP, UDP};

/// The fields of a TLSA record by their numbers (RFC 7218 section 2).
const TLSA_FIELDS: [&[&str]; 3] = [
    &["PKIX-TA", "PKIX-EE", "DANE-TA", "DANE-EE"],
    &["Cert", "SPKI"],
    &["Full", "SHA2-256", "SHA2-512"],
];

pub(super) fn rtype(word: &str, codes: &CodePoints) -> Option<Rtype> {
    let mut known = [("DNST", codes.dnst), ("TLSADOT", codes.tlsadot)].into_iter();
    known
        .find(|(name, _)| word.eq_ignore_ascii_case(name))
        .map(|(_, rtype)| rtype)
}

/// Any record's data.
pub(super) fn parse(
    kind: Rtype,
    words: &[&str],
    origin: &Name,
    codes: &CodePoints,
) -> Result<Vec<u8>, String> {
    let with = |syntax, number: &dyn Fn(usize, &str) -> Option<String>| {
        let words: Vec<_> = words
            .iter()
            .enumerate()
            .map(|(at, &word)| number(at, word).unwrap_or_else(|| word.to_owned()))
            .collect();
        data::parse(
            syntax,
            &words.iter().map(String::as_str).collect::<Vec<_>>(),
            origin,
        )
    };
    let as_type = |word: &str| rtype(word, codes).map(|rtype| format!("TYPE{}", rtype.to_int()));
    match kind {
        _ if words.first().is_none_or(|&first| first == "\\#") => data::parse(kind, words, origin),
        _ if kind == codes.dnst => words
            .iter()
            .try_fold(0, |flags, word| Ok(flags | transport(word)?))
            .map(|flags| vec![flags]),
        _ if kind == codes.tlsadot || kind == Rtype::TLSA => with(Rtype::TLSA, &|at, word| {
            Some(
                TLSA_FIELDS
                    .get(at)?
                    .iter()
                    .position(|name| word.eq_ignore_ascii_case(name))?
                    .to_string(),
            )
        }),
        Rtype::DS => with(kind, &|at, word| {
            (at == 1 && word.eq_ignore_ascii_case("NSV")).then(|| codes.nsv.to_string())
        }),
        Rtype::RRSIG => with(kind, &|at, word| as_type(word).filter(|_| at == 0)),
        Rtype::NSEC | Rtype::NSEC3 => with(kind, &|at, word| as_type(word).filter(|_| at > 0)),
        _ => data::parse(kind, words, origin),
    }
}

fn transport(word: &str) -> Result<u8, String> {
    match word.to_ascii_uppercase().as_str() {
        "UDP" => Ok(UDP),
        "TCP" => Ok(TCP),
        "DOT" => Ok(DOT),
        _ => Err(format!(
            "bad DNST data: {:?} is not UDP, TCP or DOT",
            super::shorten(word)
        )),
    }
}
