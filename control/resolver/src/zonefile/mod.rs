//! Reads records in the text form of RFC 1035 section 5: zones, hints, anchors and dig's output.
//!
//! It takes text and opens no file, so `$INCLUDE` is handed to the caller.

mod adot;
mod data;
mod lines;
#[cfg(test)]
mod tests;

use std::fmt::Display;

use shrike_cache::{Name, Rtype, Seconds};

use crate::adot::CodePoints;
pub use data::record_data;
use lines::{Line, Lines, Words};

/// A mistake in a file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// Its line, counted from 1, unless it concerns the whole file.
    pub line: Option<usize>,
    /// Cause and remedy.
    pub message: String,
}

impl Error {
    /// A mistake on one line.
    pub fn at(line: usize, message: impl Display) -> Self {
        Self {
            line: Some(line),
            message: message.to_string(),
        }
    }

    /// A mistake in the file as a whole.
    pub fn whole(message: impl Display) -> Self {
        Self {
            line: None,
            message: message.to_string(),
        }
    }
}

/// What a file holds, apart from comments and directives that the reader follows by itself.
#[derive(Debug)]
#[expect(
    clippy::large_enum_variant,
    reason = "nearly every item is a record, and none is kept"
)]
pub enum Item<'a> {
    /// A record.
    Record(Record<'a>),
    /// `$INCLUDE`.
    Include {
        /// Where it stands.
        line: usize,
        /// The file that it names.
        path: &'a str,
        /// The origin for that file.
        origin: Name,
    },
}

/// A record of class IN, whose data is read on demand.
#[derive(Debug)]
pub struct Record<'a> {
    /// Where it starts.
    pub line: usize,
    /// Its owner.
    pub owner: Name,
    /// Its own TTL, or else that of `$TTL`, or else the last one given.
    pub ttl: Option<Seconds>,
    /// Its type.
    pub rtype: Rtype,
    /// The comment after it, from the semicolon on.
    pub comment: &'a str,
    words: Words<'a>,
    origin: Name,
    codes: CodePoints,
}

impl Record<'_> {
    /// The data in wire form, with no name compressed.
    ///
    /// # Errors
    ///
    /// The text does not fit the type.
    pub fn data(&self) -> Result<Vec<u8>, Error> {
        let parsed = adot::parse(self.rtype, &self.words, &self.origin, &self.codes);
        parsed.map_err(|why| Error::at(self.line, why))
    }
}

/// The items of one file, in order.
pub struct Reader<'a> {
    lines: Lines<'a>,
    origin: Name,
    last_owner: Option<Name>,
    default_ttl: Option<Seconds>,
    last_ttl: Option<Seconds>,
    codes: CodePoints,
}

impl<'a> Reader<'a> {
    /// Names without a final dot are relative to `origin`.
    pub fn new(text: &'a str, origin: Name) -> Self {
        Self {
            lines: Lines::new(text),
            origin,
            last_owner: None,
            default_ttl: None,
            last_ttl: None,
            codes: CodePoints::default(),
        }
    }

    /// Reads the mnemonics of ADoT as these numbers.
    pub fn with_codes(self, codes: CodePoints) -> Self {
        Self { codes, ..self }
    }

    /// The records of a file that must stand alone.
    pub fn records(self) -> impl Iterator<Item = Result<Record<'a>, Error>> {
        self.map(|item| match item? {
            Item::Record(record) => Ok(record),
            Item::Include { line, .. } => Err(Error::at(
                line,
                "$INCLUDE is for zone files only; put the records here",
            )),
        })
    }

    fn directive(&mut self, line: &Line<'a>) -> Result<Option<Item<'a>>, String> {
        match (
            line.words[0].to_ascii_uppercase().as_str(),
            &line.words[1..],
        ) {
            ("$ORIGIN", [origin]) => self.origin = name(origin, &self.origin)?,
            ("$TTL", [ttl]) => {
                let invalid = || format!("{ttl:?} is not a TTL; write it like 3600 or 1h");
                self.default_ttl = Some(seconds(ttl).ok_or_else(invalid)?);
            }
            ("$INCLUDE", [path, origin @ ..]) if origin.len() <= 1 => {
                return Ok(Some(Item::Include {
                    line: line.number,
                    path: path.trim_matches('"'),
                    origin: name(origin.first().unwrap_or(&"@"), &self.origin)?,
                }));
            }
            (known @ ("$ORIGIN" | "$TTL" | "$INCLUDE"), _) => {
                return Err(format!("{known} takes one value"));
            }
            _ => {
                return Err(format!(
                    "{:?} is not supported; the directives are $ORIGIN, $TTL and $INCLUDE",
                    line.words[0]
                ));
            }
        }
        Ok(None)
    }

    fn record(&mut self, line: Line<'a>) -> Result<Record<'a>, String> {
        let mut words = &line.words[..];
        // Pasted text is often indented as a whole, so only a word that cannot be a name is none.
        if !line.is_indented || !follows_owner(words[0]) {
            self.last_owner = Some(name(words[0], &self.origin)?);
            words = &words[1..];
        }
        let owner = (self.last_owner.clone()).ok_or("the first record has no owner name")?;
        let mut ttl = None;
        let rtype = loop {
            let word = *words.split_off_first().ok_or(NOT_A_RECORD)?;
            match seconds(word) {
                Some(seconds) if ttl.is_none() => ttl = Some(seconds),
                _ if is_class_in(word) => {}
                _ => {
                    break adot::rtype(word, &self.codes)
                        .or_else(|| rtype(word))
                        .ok_or_else(|| not_a_type(word))?;
                }
            }
        };
        self.last_ttl = ttl.or(self.last_ttl);
        Ok(Record {
            line: line.number,
            owner,
            ttl: ttl.or(self.default_ttl).or(self.last_ttl),
            rtype,
            comment: line.comment,
            words: words.into(),
            origin: self.origin.clone(),
            codes: self.codes,
        })
    }
}

impl<'a> Iterator for Reader<'a> {
    type Item = Result<Item<'a>, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let line = match self.lines.next()? {
                Ok(line) => line,
                Err(error) => return Some(Err(error)),
            };
            let number = line.number;
            let item = match line.words[0].starts_with('$') {
                true => self.directive(&line),
                false => self.record(line).map(|record| Some(Item::Record(record))),
            };
            if let Some(item) = item.map_err(|why| Error::at(number, why)).transpose() {
                return Some(item);
            }
        }
    }
}

const NOT_A_RECORD: &str = "this is not a record; one has a name, a type and data";

fn not_a_type(word: &str) -> String {
    match word.to_ascii_uppercase().as_str() {
        "CH" | "HS" => format!("class {word} is not supported, only IN"),
        _ => format!(
            "{:?} is not a record type, so {NOT_A_RECORD}",
            shorten(word)
        ),
    }
}

/// The start of a word from a file that may be anything.
fn shorten(word: &str) -> &str {
    &word[..word.floor_char_boundary(40)]
}

fn follows_owner(word: &str) -> bool {
    seconds(word).is_some()
        || is_class_in(word)
        || rtype(word).is_some()
        || adot::rtype(word, &CodePoints::default()).is_some()
}

fn is_class_in(word: &str) -> bool {
    word.eq_ignore_ascii_case("IN") || word.eq_ignore_ascii_case("CLASS1")
}

fn rtype(word: &str) -> Option<Rtype> {
    word.is_ascii().then(|| word.parse().ok()).flatten()
}

fn name(text: &str, origin: &Name) -> Result<Name, String> {
    if text == "@" {
        return Ok(origin.clone());
    }
    let name: Name = text.parse().map_err(|error| format!("{error}"))?;
    let escapes = |text: &str| text.bytes().rev().take_while(|&byte| byte == b'\\').count();
    if text
        .strip_suffix('.')
        .is_some_and(|rest| escapes(rest) % 2 == 0)
    {
        return Ok(name);
    }
    name.rebase(&Name::root(), origin)
        .ok_or_else(|| format!("{text:?} is too long once {origin} is added"))
}

/// A time like `3600` or `1h30m`.
fn seconds(text: &str) -> Option<Seconds> {
    let (mut total, mut number) = (0 as Seconds, None::<Seconds>);
    for byte in text.bytes() {
        let unit = match byte.to_ascii_lowercase() {
            digit @ b'0'..=b'9' => {
                let tens = number.unwrap_or(0).checked_mul(10)?;
                number = Some(tens.checked_add((digit - b'0').into())?);
                continue;
            }
            b's' => 1,
            b'm' => 60,
            b'h' => 3600,
            b'd' => 86_400,
            b'w' => 604_800,
            _ => return None,
        };
        total = total.checked_add(number.take()?.checked_mul(unit)?)?;
    }
    total.checked_add(number.unwrap_or(0))
}
