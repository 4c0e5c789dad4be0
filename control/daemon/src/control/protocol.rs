//! Requests, and the envelope of replies.

use serde::{Deserialize, Serialize};

use super::{CacheEntry, Domain, RecordType};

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
    /// Gives [`Top`](super::Top), and keeps the daemon sampling for a few seconds.
    Top {},
    /// Gives a list of [`PolicyList`](super::PolicyList).
    PolicyList {},
    /// Gives a [`PolicyRuling`](super::PolicyRuling).
    PolicyWhy {
        /// The name.
        name: Domain,
        /// Who asks, or else a client of no group.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        client: Option<std::net::IpAddr>,
    },
    /// Gives [`Reloaded`](super::Reloaded).
    Reload {},
    /// Gives a list of [`CacheEntry`].
    CacheLookup {
        /// The owner name.
        name: Domain,
        /// One type, or else all.
        #[serde(rename = "type", default, skip_serializing_if = "Option::is_none")]
        rtype: Option<RecordType>,
    },
    /// Gives [`Flushed`](super::Flushed).
    CacheFlush {
        /// The owner name.
        name: Domain,
        /// Also every name below it.
        #[serde(default)]
        tree: bool,
        /// Also in Redis and on every other node.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        fleet: bool,
    },
    /// Gives [`Flushed`](super::Flushed).
    CacheFlushAll {
        /// Also in Redis and on every other node.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        fleet: bool,
    },
    /// Gives [`Health`](super::Health).
    Health {
        /// From whoever keeps the route: whether it is announced now.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        announced: Option<bool>,
    },
    /// Gives [`Drained`](super::Drained), once queries have stopped or that has been waited for.
    Drain {},
    /// Gives [`Drained`](super::Drained).
    Undrain {},
    /// Streams every [`CacheEntry`], then gives their number.
    CacheDump {},
    /// Gives a [`Trace`](super::Trace).
    Trace {
        /// The name to resolve.
        name: Domain,
        /// The type, or else A.
        #[serde(rename = "type", default, skip_serializing_if = "Option::is_none")]
        rtype: Option<RecordType>,
        /// Resolve as for a client that disables checking.
        #[serde(default)]
        cd: bool,
        /// Resolve as for a client with this value of ADOTD.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        adotd: Option<u8>,
    },
    /// Gives [`AdotStatus`](super::AdotStatus).
    AdotStatus {},
    /// Gives [`OdarStatus`](super::OdarStatus).
    OdarStatus {},
    /// Gives a list of [`AnchorStatus`](super::AnchorStatus).
    AnchorsList {},
    /// Gives a list of [`HintStatus`](super::HintStatus).
    HintsList {},
    /// Gives a [`HintSurvey`](super::HintSurvey).
    HintsSurvey {
        /// The zone to look at.
        zone: Domain,
    },
    /// Gives a list of [`ZoneStatus`](super::ZoneStatus).
    ZonesList {},
    /// Gives a list of [`NegativeAnchor`](super::NegativeAnchor).
    NtaList {},
    /// Gives the [`NegativeAnchor`](super::NegativeAnchor).
    NtaAdd {
        /// The name at and below which nothing is validated.
        name: Domain,
        /// For how long, or else an hour.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        seconds: Option<u64>,
    },
    /// Gives the [`NegativeAnchor`](super::NegativeAnchor) as it was.
    NtaRemove {
        /// Its name.
        name: Domain,
    },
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
    /// The request was understood, and could not be carried out.
    Failed,
}

impl Failure {
    pub(crate) fn new(kind: FailureKind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { kind, message }
    }
}

pub(crate) fn bad_request(message: String) -> Failure {
    Failure::new(FailureKind::BadRequest, message)
}

/// Appends `value` to `out` as one line.
pub(super) fn append_line(out: &mut Vec<u8>, value: &impl Serialize) {
    serde_json::to_writer(&mut *out, value).expect("our types have only string keys and values");
    out.push(b'\n');
}
