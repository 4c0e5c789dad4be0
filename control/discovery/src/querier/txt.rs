//! The TXT keys of section 4.3 of the draft.

use shrike_cache::Name;

use super::Service;
use crate::{Kind, wire};

/// Fills in `service` from TXT data, or says what is wrong with it.
pub fn read(mut data: &[u8], service: &mut Service) -> Result<(), String> {
    let mut pairs = Vec::new();
    while !data.is_empty() {
        let (pair, rest) = wire::split_string(data).ok_or("its TXT record is cut short")?;
        let mut parts = pair.splitn(2, |&byte| byte == b'=');
        pairs.push((parts.next(), parts.next()));
        data = rest;
    }
    let pairs = Pairs(pairs);
    service.priority = pairs.get("pri", "a number from 0 to 65535", number)?;
    service.fingerprint = pairs.get("fp_sha256", "64 hexadecimal digits", fingerprint)?;
    service.domain = pairs.get("domain", "a host name", host_name)?;
    service.path = pairs.get("path", "a URL path that starts with /", path)?;
    let alpn = pairs.get("alpn", "a list of protocol names", protocols)?;
    service.alpn = alpn.unwrap_or_default();
    if service.kind == Kind::Doh && service.path.is_none() {
        return Err("it offers DoH without the TXT key path".to_owned());
    }
    Ok(())
}

type Part<'a> = Option<&'a [u8]>;

struct Pairs<'a>(Vec<(Part<'a>, Part<'a>)>);

impl Pairs<'_> {
    /// Keys have no case, and only the first of each counts (RFC 6763 section 6.4).
    fn get<T>(
        &self,
        key: &str,
        expected: &str,
        parse: fn(&str) -> Option<T>,
    ) -> Result<Option<T>, String> {
        let is_key = |name: &[u8]| name.eq_ignore_ascii_case(key.as_bytes());
        let Some((_, value)) = self.0.iter().find(|(name, _)| name.is_some_and(is_key)) else {
            return Ok(None);
        };
        match value.and_then(|value| parse(str::from_utf8(value).ok()?)) {
            None => Err(format!("its TXT key {key} is not {expected}")),
            value => Ok(value),
        }
    }
}

fn is_made_of(text: &str, punctuation: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphanumeric() || punctuation.contains(c);
    !text.is_empty() && text.chars().all(allowed)
}

fn number(text: &str) -> Option<u16> {
    text.parse().ok().filter(|_| is_made_of(text, ""))
}

fn fingerprint(text: &str) -> Option<[u8; 32]> {
    if text.len() != 64 || !is_made_of(text, "") {
        return None;
    }
    let mut bytes = [0; 32];
    for (at, byte) in bytes.iter_mut().enumerate() {
        *byte = u8::from_str_radix(&text[2 * at..][..2], 16).ok()?;
    }
    Some(bytes)
}

fn host_name(text: &str) -> Option<Name> {
    let name: Name = is_made_of(text, "-_.").then(|| text.parse().ok())??;
    (!name.is_root()).then_some(name)
}

/// The path characters of RFC 3986 section 3.3, but for the apostrophe, which ends quotations.
fn path(text: &str) -> Option<String> {
    let is_hex = |digits: &str| digits.bytes().all(|byte| byte.is_ascii_hexdigit());
    let mut escapes = text.split('%').skip(1);
    let valid = text.starts_with('/')
        && is_made_of(text, "/-._~%!$&()*+,;=:@")
        && escapes.all(|rest| rest.get(..2).is_some_and(is_hex));
    valid.then(|| text.to_owned())
}

fn protocols(text: &str) -> Option<Vec<String>> {
    let names = text.split(',').map(|name| name.trim_matches(' '));
    let checked = |name: &str| is_made_of(name, "-_./").then(|| name.to_owned());
    names.map(checked).collect()
}
