//! The names and types in a request, which are valid once they are read.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use shrike_cache::{Name, Rtype};

/// A domain name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Domain(pub Name);

/// A record type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct RecordType(pub Rtype);

impl FromStr for Domain {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // An unset shell variable must not turn `flush --tree` into a flush of everything.
        if text.is_empty() {
            return Err(
                "the name is empty; write one like www.example.org, or . for the root".into(),
            );
        }
        let name = text.parse().map(Self);
        name.map_err(|error| format!("{error}; a name looks like www.example.org"))
    }
}

impl FromStr for RecordType {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rtype = text.is_ascii().then(|| text.parse().ok()).flatten();
        (rtype.map(Self))
            .ok_or_else(|| format!("{text:?} is not a record type; write it like AAAA or TYPE65"))
    }
}

macro_rules! as_text {
    ($($argument:ty),+) => {$(
        impl TryFrom<String> for $argument {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                text.parse()
            }
        }

        impl From<$argument> for String {
            fn from(argument: $argument) -> Self {
                argument.0.to_string()
            }
        }
    )+};
}

as_text!(Domain, RecordType);
