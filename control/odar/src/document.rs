//! Signed lines of `name: value`, which is what objects and indexes both are.

use std::collections::BTreeSet;
use std::str::FromStr;

use data_encoding::HEXLOWER;

use crate::keys::from_hex;
use crate::limits::SKEW;
use crate::{PublicKey, SigningKey};

const VERSION: &str = "1";

/// Fields in the order in which they are signed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Document(BTreeSet<(String, String)>);

impl Document {
    pub(crate) fn add<T: ToString>(&mut self, name: &str, values: impl IntoIterator<Item = T>) {
        self.0.extend(
            values
                .into_iter()
                .map(|value| (name.to_owned(), value.to_string())),
        );
    }

    /// The signed text. `context` says what kind of document it is.
    pub(crate) fn seal(mut self, context: &str, key: &SigningKey) -> String {
        self.add("version", [VERSION]);
        self.add("key", [key.public()]);
        let lines = self
            .0
            .iter()
            .map(|(name, value)| format!("{name}: {value}\n"));
        lines
            .chain([format!(
                "signature: {}\n",
                HEXLOWER.encode(&key.sign(&self.signed_bytes(context)))
            )])
            .collect()
    }

    /// The document, and the key whose signature it bears.
    pub(crate) fn open(
        bytes: &[u8],
        context: &str,
        limit: usize,
    ) -> Result<(Self, PublicKey), String> {
        if bytes.len() > limit {
            return Err(format!("it has more than {limit} bytes"));
        }
        let (mut document, mut signature) = (Self::default(), None);
        let text = str::from_utf8(bytes).map_err(|_| "it is not UTF-8 text")?;
        for (line, number) in text
            .trim_start_matches('\u{feff}')
            .lines()
            .zip(1..)
            .filter(|(line, _)| !line.trim_ascii().is_empty())
        {
            let (name, value) =
                field(line).ok_or_else(|| format!("line {number} is not like `name: value`"))?;
            let is_new = match name {
                "signature" => signature.replace(value).is_none(),
                _ => document.0.insert((name.to_owned(), value.to_owned())),
            };
            if !is_new {
                return Err(format!("line {number} repeats an earlier one"));
            }
        }
        if document.one::<String>("version")? != VERSION {
            return Err("its version is not known; a later Shrike may read it".to_owned());
        }
        let (key, signature): (PublicKey, _) = (
            document.one("key")?,
            signature
                .and_then(from_hex::<64>)
                .ok_or("it is not signed")?,
        );
        match key.verifies(&document.signed_bytes(context), &signature) {
            true => Ok((document, key)),
            false => Err("its signature does not match".to_owned()),
        }
    }

    fn signed_bytes(&self, context: &str) -> Vec<u8> {
        let fields = self
            .0
            .iter()
            .flat_map(|(name, value)| [name.as_str(), value]);
        [context]
            .into_iter()
            .chain(fields)
            .flat_map(|text| {
                (text.len() as u32)
                    .to_be_bytes()
                    .into_iter()
                    .chain(text.bytes())
            })
            .collect()
    }

    pub(crate) fn all<T: FromStr>(&self, name: &str) -> Result<Vec<T>, String> {
        let from = self.0.range((name.to_owned(), String::new())..);
        from.take_while(|(other, _)| other == name)
            .map(|(_, value)| {
                value
                    .parse()
                    .map_err(|_| format!("its {name} field is malformed"))
            })
            .collect()
    }

    pub(crate) fn one<T: FromStr>(&self, name: &str) -> Result<T, String> {
        let [value] = self
            .all(name)?
            .try_into()
            .map_err(|_| format!("it needs exactly one {name} field"))?;
        Ok(value)
    }

    /// The first field that is not `known`.
    ///
    /// # Errors
    ///
    /// Such a field is marked as mandatory.
    pub(crate) fn unknown(&self, known: &[&str]) -> Result<Option<String>, String> {
        let is_unknown = |name: &&String| {
            !known.contains(&name.as_str())
                && !["version", "key", "mandatory"].contains(&name.as_str())
        };
        match self.all::<String>("mandatory")?.iter().find(is_unknown) {
            Some(name) => Err(format!("its mandatory field {name:?} is not known")),
            None => Ok(self
                .0
                .iter()
                .map(|(name, _)| name)
                .find(is_unknown)
                .cloned()),
        }
    }
}

fn field(line: &str) -> Option<(&str, &str)> {
    let (name, value) = line
        .split_once(':')
        .map(|(name, value)| (name.trim_ascii(), value.trim_ascii()))?;
    let is_name = !name.is_empty()
        && name
            .bytes()
            .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    (is_name && !value.is_empty() && !value.contains(char::is_control)).then_some((name, value))
}

/// Whether `now` lies in a document's time.
pub(crate) fn check_time(issued: u64, expires: u64, now: u64) -> Result<(), String> {
    match now {
        _ if issued > now.saturating_add(SKEW) => {
            Err("it is from the future; check both clocks".to_owned())
        }
        _ if expires <= now => Err("it has expired".to_owned()),
        _ => Ok(()),
    }
}
