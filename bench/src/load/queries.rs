//! The questions to ask, and the dnsperf files that they come from.

use std::fs;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use domain::base::iana::Class;
use domain::base::{Name, Rtype};

/// A list of questions in wire format, each with its right answer where that is known.
///
/// They are packed into one buffer and read in order, so that the generator takes little of the
/// processor's cache from a server on the same core.
#[derive(Default)]
pub struct Queries {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
}

struct Entry {
    start: usize,
    question_len: u16,
    data_len: u16,
    max_ttl: Option<u32>,
}

/// One question, borrowed from [`Queries`].
#[derive(Clone, Copy)]
pub(super) struct Query<'a> {
    /// Name, type and class.
    pub question: &'a [u8],
    pub expected: Option<Expected<'a>>,
}

/// The one record that answers a question.
#[derive(Clone, Copy)]
pub struct Expected<'a> {
    /// The record's data in wire format.
    pub data: &'a [u8],
    /// The zone's TTL, which a cache may only lower.
    pub max_ttl: u32,
}

impl Queries {
    /// Reads a dnsperf file: a name and a type on each line.
    pub fn read(path: &Path) -> Result<Self> {
        let file = path.display().to_string();
        let bytes = fs::read(path).with_context(|| format!("cannot read the query file {file}"))?;
        Self::parse(&bytes, &file)
    }

    /// Adds a question of class IN. The name is lower-cased.
    pub fn push(&mut self, name: &str, rtype: Rtype, expected: Option<Expected<'_>>) -> Result<()> {
        ensure!(
            name.is_ascii(),
            "`{name}` is not ASCII; write it in its xn-- form"
        );
        let mut wire = Name::vec_from_str(name)
            .map_err(|error| anyhow!("`{name}` is not a domain name: {error}"))?;
        wire.make_canonical();
        let data = expected.map_or(&[][..], |expected| expected.data);
        self.entries.push(Entry {
            start: self.bytes.len(),
            question_len: wire.len() as u16 + 4,
            data_len: data.len().try_into().context("the record is too long")?,
            max_ttl: expected.map(|expected| expected.max_ttl),
        });
        self.bytes.extend(wire.as_slice());
        self.bytes.extend(rtype.to_int().to_be_bytes());
        self.bytes.extend(Class::IN.to_int().to_be_bytes());
        self.bytes.extend(data);
        Ok(())
    }

    /// The number of questions.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether there is nothing to ask.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn get(&self, index: usize) -> Query<'_> {
        let entry = &self.entries[index];
        let (question, rest) = self.bytes[entry.start..].split_at(entry.question_len.into());
        let data = &rest[..entry.data_len.into()];
        let expected = entry.max_ttl.map(|max_ttl| Expected { data, max_ttl });
        Query { question, expected }
    }

    fn parse(bytes: &[u8], file: &str) -> Result<Self> {
        let mut queries = Self::default();
        for (index, line) in decode(bytes).lines().enumerate() {
            // Joining files leaves a byte order mark at the start of a later line too.
            queries
                .push_line(line.trim_start_matches('\u{feff}'))
                .with_context(|| format!("{file}:{}", index + 1))?;
        }
        ensure!(
            !queries.is_empty(),
            "{file} holds no queries; write lines like `example.org A`"
        );
        Ok(queries)
    }

    fn push_line(&mut self, line: &str) -> Result<()> {
        let mut words = line
            .split_whitespace()
            .take_while(|word| !word.starts_with([';', '#']));
        match (words.next(), words.next(), words.next()) {
            (None, ..) => Ok(()),
            (Some(name), None, _) => bail!("`{name}` has no type; write `{name} A`"),
            (Some(name), Some(rtype), None) => self.push(name, parse_type(rtype)?, None),
            (.., Some(extra)) => bail!("unexpected `{extra}`; write only a name and a type"),
        }
    }
}

fn parse_type(word: &str) -> Result<Rtype> {
    Rtype::from_str(&word.to_ascii_uppercase())
        .map_err(|_| anyhow!("`{word}` is not a record type; use one like AAAA or TYPE65"))
}

/// Bytes that are not text become U+FFFD, which is harmless in a comment and fails elsewhere
/// with a line number. UTF-16 without a mark shows by the zero half of its first character.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let unit = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    let units = bytes
        .chunks(2)
        .map(|pair| pair.try_into().map_or(0xfffd, unit));
    String::from_utf16_lossy(&units.collect::<Vec<_>>())
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "example.org A\n. NS\na.example HTTPS\na.example ANY\n";

    fn questions(bytes: &[u8]) -> Vec<Vec<u8>> {
        let queries = Queries::parse(bytes, "q.txt").unwrap();
        (0..queries.len())
            .map(|index| queries.get(index).question.to_vec())
            .collect()
    }

    fn error(bytes: &[u8]) -> String {
        format!("{:#}", Queries::parse(bytes, "q.txt").err().unwrap())
    }

    #[test]
    fn a_line_becomes_a_question_in_wire_format() {
        let questions = questions(CLEAN.as_bytes());
        assert_eq!(questions[0], b"\x07example\x03org\0\0\x01\0\x01");
        assert_eq!(questions[1], b"\0\0\x02\0\x01");
        assert_eq!(questions.len(), 4);
    }

    #[test]
    fn encoding_line_ends_comments_and_case_make_no_difference() {
        let messy =
            "; caf\u{e9}\r\n ExAmPlE.ORG.\ta # x\r\n\r\n. ns\r\na.example type65\r\nA.example any";
        for text in [messy.to_owned(), format!("\u{feff}{messy}")] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.into_bytes(), little, big] {
                assert_eq!(questions(&bytes), questions(CLEAN.as_bytes()));
            }
        }
    }

    #[test]
    fn a_bad_line_is_reported_with_file_line_and_cause() {
        let long_label = format!("{}.example A", "a".repeat(64));
        for (line, cause) in [
            (&b"example.org"[..], "has no type"),
            (b"example.org AAA", "not a record type"),
            (b"example.org A IN", "unexpected `IN`"),
            (b"a..example A", "not a domain name"),
            (long_label.as_bytes(), "not a domain name"),
            (b"caf\xe9.example A", "not ASCII"),
        ] {
            let message = error(&[b"ok.example A\n\n", line].concat());
            assert!(message.starts_with("q.txt:3: "), "{message}");
            assert!(message.contains(cause), "{message}");
        }
    }

    #[test]
    fn a_file_without_queries_is_refused() {
        assert!(error(b"").contains("holds no queries"));
        assert!(error(b"; nothing\n").contains("holds no queries"));
    }
}
