//! BIND's `trust-anchors` statement, and the older `managed-keys` and `trusted-keys`.

use shrike_cache::Rtype;

use super::Candidate;
use crate::dnssec::TrustAnchor;
use crate::zonefile::{Error, record_data};

const STATEMENTS: [&str; 3] = ["trust-anchors", "managed-keys", "trusted-keys"];

/// A word, a quoted string without its quotes, or one of `{`, `}` and `;`, after its line.
type Token<'a> = (usize, &'a str);

pub(super) fn is_config(text: &str) -> bool {
    text.lines().any(|line| {
        let first = line.trim_start().split([' ', '\t', '{']).next();
        first.is_some_and(is_statement)
    })
}

fn is_statement(word: &str) -> bool {
    STATEMENTS
        .iter()
        .any(|name| word.eq_ignore_ascii_case(name))
}

pub(super) fn read(text: &str) -> Result<Vec<Candidate>, Error> {
    let tokens = tokens(text)?;
    let mut candidates = Vec::new();
    for (at, pair) in tokens.windows(2).enumerate() {
        if !is_statement(pair[0].1) || pair[1].1 != "{" {
            continue;
        }
        let rest = &tokens[at + 2..];
        let end = (rest.iter().position(|token| token.1 == "}"))
            .ok_or_else(|| Error::at(pair[1].0, "this \"{\" is never closed"))?;
        for entry in rest[..end].split(|token| token.1 == ";") {
            if let Some(&(line, _)) = entry.first() {
                let words: Vec<_> = entry.iter().map(|token| token.1).collect();
                candidates.push(Candidate {
                    line,
                    anchor: anchor(&words).map_err(|why| Error::at(line, why))?,
                    objection: None,
                });
            }
        }
    }
    Ok(candidates)
}

fn anchor(words: &[&str]) -> Result<TrustAnchor, String> {
    let kind = words.get(1).map(|kind| kind.to_ascii_lowercase());
    let (rtype, data) = match (kind.as_deref(), words.len()) {
        (Some("initial-key" | "static-key"), 6) => (Rtype::DNSKEY, &words[2..]),
        (Some("initial-ds" | "static-ds"), 6) => (Rtype::DS, &words[2..]),
        (_, 5) => (Rtype::DNSKEY, &words[1..]),
        _ => return Err("an anchor looks like `. initial-ds 20326 8 2 \"E06D...\";`".to_owned()),
    };
    Ok(TrustAnchor {
        zone: words[0].parse().map_err(|error| format!("{error}"))?,
        rtype,
        data: record_data(rtype, &data.join(" ").replace('\n', " "))?,
    })
}

fn tokens(text: &str) -> Result<Vec<Token<'_>>, Error> {
    let (mut tokens, mut line, mut rest) = (Vec::new(), 1, text);
    while let Some(first) = rest.chars().next() {
        let through = |from: usize, end: &str| {
            let found = rest[from..].find(end).map(|at| from + at + end.len());
            found.ok_or_else(|| Error::at(line, format!("the closing {end} is missing")))
        };
        let (length, token) = match first {
            _ if first.is_whitespace() => (first.len_utf8(), None),
            _ if first == '#' || rest.starts_with("//") => {
                (through(1, "\n").unwrap_or(rest.len()), None)
            }
            _ if rest.starts_with("/*") => (through(2, "*/")?, None),
            '"' => through(1, "\"").map(|length| (length, Some(&rest[1..length - 1])))?,
            '{' | '}' | ';' => (1, Some(&rest[..1])),
            _ => {
                let ends = |next: char| next.is_whitespace() || "{};\"".contains(next);
                let length = rest.find(ends).unwrap_or(rest.len());
                (length, Some(&rest[..length]))
            }
        };
        tokens.extend(token.map(|token| (line, token)));
        line += rest[..length].matches('\n').count();
        rest = &rest[length..];
    }
    Ok(tokens)
}
