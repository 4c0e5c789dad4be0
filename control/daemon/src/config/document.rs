//! Walks the TOML tree and keeps each value's place, so that any later check can name its line.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt::Display;
use std::hash::Hash;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use shrike_resolver::zonefile;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::keys::{self, Keys};
use super::{Error, text_file};

/// Room for the longest allow list several times over.
const MAX_FILE_SIZE: u64 = 16 << 20;

/// The text of a configuration file. The default is an empty one.
#[derive(Default)]
pub(super) struct Document {
    path: PathBuf,
    text: String,
}

impl Document {
    pub(super) fn read(path: &Path) -> Result<Self, Error> {
        Ok(Self {
            path: path.to_owned(),
            text: text_file::read(path, MAX_FILE_SIZE)?,
        })
    }

    pub(super) fn parse(&self) -> Result<Root<'_>, Error> {
        let table = DeTable::parse(&self.text).map_err(|error| self.syntax_error(&error))?;
        for (key, value) in table.get_ref() {
            if keys::SECTIONS
                .iter()
                .all(|keys| keys.section != key.get_ref())
            {
                let value = value.get_ref();
                let is_table = value.get(0).map_or(value, Spanned::get_ref).is_table();
                let message = keys::unknown_section(key.get_ref(), is_table);
                return Err(self.error(key.span().start, message));
            }
        }
        Ok(Root {
            document: self,
            table: table.into_inner(),
        })
    }

    fn syntax_error(&self, error: &toml::de::Error) -> Error {
        let offset = error.span().map_or(0, |span| span.start);
        let before = self.text.get(..offset).unwrap_or_default();
        let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
        let line = self.text[line_start..].lines().next().unwrap_or_default();
        let shown: String = line
            .trim()
            .chars()
            .filter(|c| !c.is_control())
            .take(80)
            .collect();
        let remedy = if error.message().contains("duplicate") {
            "write each key and [section] once"
        } else if line.contains(['“', '”', '‘', '’', '\u{a0}']) {
            "replace typographic quotes and no-break spaces with plain ones"
        } else {
            "write key = \"text\", key = [\"a\", \"b\"], key = 1 or key = true"
        };
        let cause = error.message().trim_end();
        self.error(
            offset,
            format!("invalid TOML in `{shown}`: {cause}; {remedy}"),
        )
    }

    fn error(&self, offset: usize, message: impl Display) -> Error {
        let before = &self.text.as_bytes()[..offset.min(self.text.len())];
        Error::after(&self.path, before, message)
    }
}

/// The top level of a file, whose section names are all known.
pub(super) struct Root<'a> {
    document: &'a Document,
    table: DeTable<'a>,
}

impl Root<'_> {
    /// The section of `keys`. One that is absent is empty.
    pub(super) fn section(&self, keys: &'static Keys) -> Result<Section<'_>, Error> {
        Section::new(self.document, keys, self.table.get(keys.section))
    }

    /// Every `[[section]]` of `keys`.
    pub(super) fn sections(&self, keys: &'static Keys) -> Result<Vec<Section<'_>>, Error> {
        let Some(value) = self.table.get(keys.section) else {
            return Ok(Vec::new());
        };
        let tables = value.get_ref().as_array();
        (tables
            .ok_or_else(|| wrong_header(self.document, keys, value))?
            .iter())
        .map(|table| Section::new(self.document, keys, Some(table)))
        .collect()
    }
}

fn wrong_header(document: &Document, keys: &Keys, value: &Spanned<DeValue<'_>>) -> Error {
    let message = format!(
        "\"{}\" is a section; write {keys} on a line of its own, and below it its keys: {}",
        keys.section,
        keys.names.join(", ")
    );
    document.error(value.span().start, message)
}

/// One section, whose keys are all known.
pub(super) struct Section<'a> {
    document: &'a Document,
    keys: &'static Keys,
    table: Option<&'a DeTable<'a>>,
    offset: usize,
}

impl<'a> Section<'a> {
    fn new(
        document: &'a Document,
        keys: &'static Keys,
        value: Option<&'a Spanned<DeValue<'a>>>,
    ) -> Result<Self, Error> {
        let table = value
            .map(|value| {
                (value.get_ref().as_table()).ok_or_else(|| wrong_header(document, keys, value))
            })
            .transpose()?;
        for (key, _) in table.into_iter().flatten() {
            if !keys.names.contains(&key.get_ref().as_ref()) {
                let message = keys::unknown_key(key.get_ref(), keys);
                return Err(document.error(key.span().start, message));
            }
        }
        let offset = value.map_or(0, |value| value.span().start);
        Ok(Self {
            document,
            keys,
            table,
            offset,
        })
    }

    pub(super) fn get(&self, key: &'static str) -> Option<Value<'a>> {
        debug_assert!(self.keys.names.contains(&key), "{key} is not listed");
        let value = self.table?.get(key)?;
        Some(Value::in_file(self.document, self.keys.section, key, value))
    }

    /// The value of `key` as `read` takes it, or `default`.
    pub(super) fn get_or<T>(
        &self,
        key: &'static str,
        default: T,
        read: impl FnOnce(&Value<'a>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.get(key).as_ref().map_or(Ok(default), read)
    }

    /// The value of `key` as `read` takes it, if it is given.
    pub(super) fn optional<T>(
        &self,
        key: &'static str,
        read: impl FnOnce(&Value<'a>) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        self.get(key).as_ref().map(read).transpose()
    }

    /// The texts of the list `key` as `parse` takes them. None may repeat.
    pub(super) fn each<T: Clone + Display + Eq + Hash>(
        &self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Vec<T>, Error> {
        distinct(&self.list(key).unwrap_or_default(), |item| {
            item.parse(&parse)
        })
    }

    /// The items of the list `key`, if it is given.
    pub(super) fn list(&self, key: &'static str) -> Option<Vec<Value<'a>>> {
        self.get(key).map(|value| value.items())
    }

    /// An error at the line of `key`, or at the section's header if the key is absent.
    pub(super) fn error(&self, key: &'static str, message: impl Display) -> Error {
        match self.get(key) {
            Some(value) => value.error(message),
            None => (self.document).error(self.offset, format!("{}: {message}", self.keys)),
        }
    }
}

/// A value from the file or from a flag.
#[derive(Clone)]
pub(super) struct Value<'a> {
    value: Cow<'a, DeValue<'a>>,
    place: Place<'a>,
}

#[derive(Clone, Copy)]
enum Place<'a> {
    File {
        document: &'a Document,
        section: &'static str,
        key: &'static str,
        offset: usize,
    },
    Flag(&'static str),
}

impl<'a> Value<'a> {
    fn in_file(
        document: &'a Document,
        section: &'static str,
        key: &'static str,
        value: &'a Spanned<DeValue<'a>>,
    ) -> Self {
        let offset = value.span().start;
        Self {
            value: Cow::Borrowed(value.get_ref()),
            place: Place::File {
                document,
                section,
                key,
                offset,
            },
        }
    }

    /// The values of a flag that may repeat, if it was given.
    pub(super) fn of_flag(flag: &'static str, texts: &'a [String]) -> Option<Vec<Self>> {
        let value = |text: &'a String| Self {
            value: Cow::Owned(DeValue::String(text.into())),
            place: Place::Flag(flag),
        };
        (!texts.is_empty()).then(|| texts.iter().map(value).collect())
    }

    /// The items of a list. A lone value is a list of one.
    pub(super) fn items(&self) -> Vec<Self> {
        match (&self.value, self.place) {
            (
                Cow::Borrowed(DeValue::Array(items)),
                Place::File {
                    document,
                    section,
                    key,
                    ..
                },
            ) => (items
                .iter()
                .map(|item| Self::in_file(document, section, key, item)))
            .collect(),
            _ => vec![self.clone()],
        }
    }

    /// Reads a string with `parse`, whose error says what to write instead.
    pub(super) fn parse<T>(&self, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, Error> {
        let result = match &*self.value {
            DeValue::String(text) => parse(text.trim()),
            // The parser knows best what a bare number lacks.
            DeValue::Integer(number) => parse(&number.to_string()),
            other => Err(format!(
                "found a TOML {}; write text in quotes",
                other.type_str()
            )),
        };
        result.map_err(|message| self.error(message))
    }

    /// A path, which if relative starts at the configuration file.
    pub(super) fn path(&self) -> Result<PathBuf, Error> {
        let path = self.parse(|text| match text.is_empty() || text.contains('\0') {
            true => Err(format!(
                "{text:?} is not a path; name a file or remove the key"
            )),
            false => Ok(PathBuf::from(text)),
        })?;
        Ok(match self.place {
            Place::File { document, .. } => document.path.with_file_name("").join(path),
            Place::Flag(_) => path,
        })
    }

    /// What `read` makes of the small text file at this path.
    pub(super) fn file<T>(
        &self,
        read: impl FnOnce(&str) -> Result<T, zonefile::Error>,
    ) -> Result<T, Error> {
        let path = self.path()?;
        text_file::read(&path, MAX_FILE_SIZE)
            .and_then(|text| read(&text).map_err(|error| Error::in_records(&path, &error)))
            .map_err(|error| self.error(error))
    }

    /// The same for a file whose mistakes have no line.
    pub(super) fn pem<T>(&self, read: impl FnOnce(&str) -> Result<T, String>) -> Result<T, Error> {
        self.file(|text| read(text).map_err(zonefile::Error::whole))
    }

    pub(super) fn boolean(&self) -> Result<bool, Error> {
        (self.value.as_bool()).ok_or_else(|| self.error("write true or false, without quotes"))
    }

    pub(super) fn integer(&self, range: RangeInclusive<usize>) -> Result<usize, Error> {
        (self.value.as_integer())
            .and_then(|number| usize::from_str_radix(number.as_str(), number.radix()).ok())
            .filter(|number| range.contains(number))
            .ok_or_else(|| {
                let (min, max) = range.into_inner();
                self.error(format!(
                    "write a whole number from {min} to {max}, without quotes"
                ))
            })
    }

    pub(super) fn error(&self, message: impl Display) -> Error {
        match self.place {
            Place::File {
                document,
                section,
                key,
                offset,
            } => document.error(offset, format!("{section}.{key}: {message}")),
            Place::Flag(flag) => Error::new(format!("{flag}: {message}")),
        }
    }
}

/// Reads each of `items`, and refuses one that repeats another.
pub(super) fn distinct<'a, T: Clone + Display + Eq + Hash>(
    items: &[Value<'a>],
    read: impl Fn(&Value<'a>) -> Result<T, Error>,
) -> Result<Vec<T>, Error> {
    let mut seen = HashSet::new();
    (items.iter())
        .map(|item| match read(item)? {
            value if seen.insert(value.clone()) => Ok(value),
            value => Err(item.error(format!("{value} is given twice; remove one"))),
        })
        .collect()
}
