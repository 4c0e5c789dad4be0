//! Record data from its text form. `domain` knows most types; this adds what people also write.

use std::fmt::Write;
use std::net::{Ipv4Addr, Ipv6Addr};

use domain::base::iana::SecurityAlgorithm;
use domain::base::rdata::ComposeRecordData;
use domain::dep::octseq::Parser;
use domain::utils::base16;
use domain::zonefile::inplace::{Entry, Zonefile};
use shrike_cache::{Name, Rtype};

use super::lines::Lines;
use super::{name, seconds, shorten};
use crate::message;

/// The wire form of one record's data. Every name in `text` counts as absolute.
///
/// # Errors
///
/// The text does not fit the type.
pub fn record_data(rtype: Rtype, text: &str) -> Result<Vec<u8>, String> {
    let line = Lines::new(text).next().transpose();
    let words = line.map_err(|error| error.message)?.map(|line| line.words);
    parse(rtype, &words.unwrap_or_default(), &Name::root())
}

pub(super) fn parse(rtype: Rtype, words: &[&str], origin: &Name) -> Result<Vec<u8>, String> {
    let not_an = |what, word| format!("{:?} is not an {what} address", shorten(word));
    match (rtype, words) {
        (_, []) => Err("there is none".to_owned()),
        (_, ["\\#", length, hex @ ..]) => generic(rtype, length, hex),
        (Rtype::A, [word]) => (word.parse::<Ipv4Addr>())
            .map(|address| address.octets().into())
            .map_err(|_| not_an("IPv4", word)),
        (Rtype::AAAA, [word]) => (word.parse::<Ipv6Addr>())
            .map(|address| address.octets().into())
            .map_err(|_| not_an("IPv6", word)),
        (Rtype::NS | Rtype::CNAME | Rtype::PTR | Rtype::DNAME, [word]) => {
            name(word, origin).map(|name| name.as_wire().into())
        }
        _ => scan(same_syntax(rtype), words, origin),
    }
    .map_err(|why| format!("bad {rtype} data: {why}"))
}

/// RFC 3597 section 5.
fn generic(rtype: Rtype, length: &str, hex: &[&str]) -> Result<Vec<u8>, String> {
    let data: Vec<u8> = base16::decode(&hex.concat()).map_err(|_| "it is not hexadecimal")?;
    if length.parse() != Ok(data.len()) {
        return Err(format!(
            "it has {} bytes, not {}",
            data.len(),
            shorten(length)
        ));
    }
    match message::expand(rtype, &mut Parser::from_ref(&data[..])) {
        Some(expanded) if expanded[..] == data => Ok(data),
        _ => Err("the bytes do not fit the type".to_owned()),
    }
}

fn same_syntax(rtype: Rtype) -> Rtype {
    match rtype {
        Rtype::SPF => Rtype::TXT,
        Rtype::AFSDB | Rtype::KX | Rtype::RT => Rtype::MX,
        Rtype::SMIMEA => Rtype::TLSA,
        Rtype::KEY => Rtype::DNSKEY,
        other => other,
    }
}

fn scan(rtype: Rtype, words: &[&str], origin: &Name) -> Result<Vec<u8>, String> {
    let mut text = format!("$ORIGIN {origin}\n. 1 IN {rtype}");
    for word in tidy(rtype, words, origin) {
        text.push(' ');
        for byte in word.bytes() {
            match byte {
                b' '..=b'~' => text.push(byte.into()),
                _ => drop(write!(text, "\\{byte:03}")),
            }
        }
    }
    text.push('\n');
    let record = match Zonefile::from(text.as_str()).next_entry() {
        Ok(Some(Entry::Record(record))) => record,
        Ok(_) => return Err("there is none".to_owned()),
        // Its place is one in the text above.
        Err(error) => {
            let error = error.to_string();
            let why = error.split_once(": ").map_or(&*error, |(_, why)| why);
            return Err(match why.contains("unknown record type") {
                true => "write this type in the form of RFC 3597, as \\# LENGTH HEX".to_owned(),
                false => why.to_owned(),
            });
        }
    };
    let mut data = Vec::new();
    let Ok(()) = record.data().compose_rdata(&mut data);
    match data.len() {
        ..=65_535 => Ok(data),
        _ => Err("it is longer than 65,535 bytes".to_owned()),
    }
}

/// Rewrites what other parsers take and `domain` does not: `@` in data, times with units, an
/// algorithm's mnemonic, and Base64 with the wrong padding.
fn tidy(rtype: Rtype, words: &[&str], origin: &Name) -> Vec<String> {
    let has_names =
        shrike_cache::rdata::fields(rtype).len() > 1 || matches!(rtype, Rtype::SVCB | Rtype::HTTPS);
    let word = |&word: &&str| match word {
        "@" if has_names => origin.to_string(),
        _ => word.to_owned(),
    };
    let mut words: Vec<_> = words.iter().map(word).collect();
    let (algorithm, base64) = match rtype {
        Rtype::DS | Rtype::CDS => (1, usize::MAX),
        Rtype::DNSKEY | Rtype::CDNSKEY => (2, 3),
        Rtype::RRSIG => (1, 8),
        Rtype::SOA => {
            for word in words.iter_mut().skip(3) {
                *word = seconds(word).map_or(std::mem::take(word), |time| time.to_string());
            }
            return words;
        }
        _ => return words,
    };
    if let Some(word) = words.get_mut(algorithm)
        && let Some(known) = SecurityAlgorithm::from_mnemonic(word.as_bytes())
    {
        *word = known.to_int().to_string();
    }
    if base64 < words.len() {
        let digits = words.split_off(base64).concat().replace('=', "");
        let padding = "=".repeat(digits.len().next_multiple_of(4) - digits.len());
        words.push(digits + &padding);
    }
    words
}
