//! Lists with a rule to a line: hosts files, plain names and adblock's rules for domains, in any mix.

use std::net::IpAddr;

use smallvec::SmallVec;

use crate::names::Reach;
use crate::rules::Builder;
use crate::{Action, Rules, rpz};

pub(crate) type Wire = SmallVec<[u8; 256]>;

const TREE: &[Reach] = &[Reach::Name, Reach::Below];

impl Rules {
    /// Reads a list in any of the forms. With `subdomains`, a bare name also covers all below it.
    pub fn read(text: &str, subdomains: bool) -> Self {
        if rpz::is_zone(text) {
            return Self::read_zone(text);
        }
        let (mut builder, bare) = (
            Builder::for_text(text),
            if subdomains { TREE } else { &[Reach::Name] },
        );
        for (index, line) in text
            .lines()
            .map(str::trim)
            .enumerate()
            .filter(|(_, line)| !is_comment(line))
        {
            if let Err(cause) = read_line(&mut builder, line, bare) {
                builder.refuse(
                    format_args!("line {}", index + 1),
                    format_args!("{cause} in \"{line:.60}\""),
                );
            }
        }
        builder.finish()
    }
}

pub(crate) fn is_comment(line: &str) -> bool {
    line.is_empty()
        || line.starts_with(['#', '!', ';'])
        || line.starts_with("//")
        || line.starts_with('[') && line.ends_with(']')
}

fn read_line(builder: &mut Builder, line: &str, bare: &[Reach]) -> Result<(), &'static str> {
    let mut block = |wire: Wire, reaches| {
        builder
            .add(&wire, reaches, &Action::Block)
            .map_err(|_| "a conflict")
    };
    if let Some((_, names)) = hosts_line(line) {
        let results = names.map(|name| {
            if is_boilerplate(name) {
                Ok(())
            } else {
                block(host(name)?, bare)
            }
        });
        return results.reduce(Result::and).unwrap_or(Err("no name"));
    }
    let mut words = line.split_ascii_whitespace();
    let word = words
        .next()
        .filter(|_| words.next().is_none_or(is_comment))
        .ok_or("more than one word")?;
    let (is_exception, rule) = word
        .strip_prefix("@@")
        .map_or((false, word), |rule| (true, rule));
    let (wire, reaches) = if rule.starts_with('|') {
        adblock(rule)?
    } else if let Some(parent) = rule.strip_prefix("*.") {
        (host(parent)?, &[Reach::Below][..])
    } else if let Some(top) = rule.strip_prefix('.') {
        (host(top)?, TREE)
    } else if rule.trim_end_matches('.').contains('.') {
        (host(rule)?, bare)
    } else {
        return Err("no domain name");
    };
    if !is_exception {
        return block(wire, reaches);
    }
    builder.add_exception(&wire, reaches);
    Ok(())
}

fn adblock(rule: &str) -> Result<(Wire, &'static [Reach]), &'static str> {
    let (pattern, options) = rule.split_once('$').unwrap_or((rule, ""));
    if !["", "important", "all"]
        .iter()
        .any(|known| known.eq_ignore_ascii_case(options))
    {
        return Err("an option that DNS cannot tell");
    }
    let name = pattern
        .trim_start_matches('|')
        .trim_end_matches('|')
        .strip_suffix('^')
        .ok_or("a rule for less than a domain")?;
    match name.strip_prefix("*.") {
        Some(parent) => Ok((host(parent)?, &[Reach::Below])),
        None => Ok((
            host(name)?,
            if pattern.starts_with("||") {
                TREE
            } else {
                &[Reach::Name]
            },
        )),
    }
}

/// The address that a line starts with, and the names after it.
pub(crate) fn hosts_line(line: &str) -> Option<(IpAddr, impl Iterator<Item = &str>)> {
    let (address, rest) = line.split_once([' ', '\t'])?;
    Some((
        address.split('%').next()?.parse().ok()?,
        rest.split('#')
            .next()?
            .split_ascii_whitespace()
            .take_while(|word| !is_comment(word)),
    ))
}

/// The names at the top of every hosts file.
pub(crate) fn is_boilerplate(name: &str) -> bool {
    [
        "localhost",
        "localhost.localdomain",
        "local",
        "broadcasthost",
        "0.0.0.0",
    ]
    .iter()
    .any(|known| known.eq_ignore_ascii_case(name))
        || name
            .get(..4)
            .is_some_and(|start| start.eq_ignore_ascii_case("ip6-"))
            && !name.contains('.')
}

/// A host name in lower-case wire form.
pub(crate) fn host(text: &str) -> Result<Wire, &'static str> {
    let (text, mut wire) = (text.strip_suffix('.').unwrap_or(text), Wire::new());
    if !text.is_ascii() {
        return Err("a name that is not in its xn-- form");
    }
    let is_plain = text
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    if !is_plain
        || text.len() > 253
        || text
            .bytes()
            .all(|byte| byte.is_ascii_digit() || byte == b'.')
    {
        return Err("no domain name");
    }
    for label in text.as_bytes().split(|&byte| byte == b'.') {
        if !(1..=63).contains(&label.len()) {
            return Err("an empty or overlong label");
        }
        wire.push(label.len() as u8);
        wire.extend_from_slice(label);
    }
    wire.push(0);
    wire.make_ascii_lowercase();
    Ok(wire)
}
