//! Requests, and the envelope of replies.

use serde::{Deserialize, Serialize};
use shrike_cache::{Name, Rtype};

use super::CacheEntry;

/// One request, such as `{"command": "cache-lookup", "name": "a.example", "type": "A"}`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Request {
    /// Gives a [`Status`](super::Status).
    Status {},
    /// Gives [`Stats`](super::Stats).
    Stats {},
    /// Gives a list of [`Upstream`](super::Upstream).
    Upstreams {},
    /// Gives [`Reloaded`](super::Reloaded).
    Reload {},
    /// Gives a list of [`CacheEntry`].
    CacheLookup {
        /// The owner name.
        name: String,
        /// One type, or else all.
        #[serde(rename = "type", default, skip_serializing_if = "Option::is_none")]
        rtype: Option<String>,
    },
    /// Gives [`Flushed`](super::Flushed).
    CacheFlush {
        /// The owner name.
        name: String,
        /// Also every name below it.
        #[serde(default)]
        tree: bool,
    },
    /// Gives [`Flushed`](super::Flushed).
    CacheFlushAll {},
    /// Streams every [`CacheEntry`], then gives their number.
    CacheDump {},
}

/// One line from the daemon.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Reply<T> {
    Entry(CacheEntry),
    Result(T),
    Error(Failure),
}

/// Why the daemon did not do what was asked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// Whose fault it is.
    pub kind: FailureKind,
    /// Cause and remedy, for people.
    pub message: String,
}

/// The kinds of [`Failure`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FailureKind {
    /// The request was not understood.
    BadRequest,
    /// The new configuration was refused, and the old one stays.
    Config,
    /// Too many control connections are open.
    Busy,
}

impl Failure {
    pub(super) fn new(kind: FailureKind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { kind, message }
    }
}

pub(super) fn bad_request(message: String) -> Failure {
    Failure::new(FailureKind::BadRequest, message)
}

/// Reads the name of a request.
pub(crate) fn parse_name(text: &str) -> Result<Name, Failure> {
    // An unset shell variable must not turn `flush --tree` into a flush of everything.
    if text.is_empty() {
        return Err(bad_request(
            "the name is empty; write one like www.example.org, or . for the root".into(),
        ));
    }
    text.parse()
        .map_err(|error| bad_request(format!("{error}; a name looks like www.example.org")))
}

/// Reads the record type of a request.
pub(crate) fn parse_type(text: &str) -> Result<Rtype, Failure> {
    let rtype = text
        .is_ascii()
        .then_some(text)
        .and_then(|text| text.parse().ok());
    rtype.ok_or_else(|| {
        bad_request(format!(
            "{text:?} is not a record type; write it like AAAA or TYPE65"
        ))
    })
}

/// Appends `value` to `out` as one line.
pub(super) fn append_line(out: &mut Vec<u8>, value: &impl Serialize) {
    serde_json::to_writer(&mut *out, value).expect("our types have only string keys and values");
    out.push(b'\n');
}
