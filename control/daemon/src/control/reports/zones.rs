//! Reports on trust anchors, in-tree hints and local zones. Times are in the form of RFC 3339.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use shrike_resolver::keeper::{Agreement, Practice, Sides};

/// One key of a trust point.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct AnchorStatus {
    /// Its zone.
    pub zone: String,
    /// Its tag, without the REVOKE bit.
    pub key_tag: u16,
    /// Its state in RFC 5011, or `static` if it is not maintained.
    pub state: String,
    /// When it got that state.
    pub since: Option<String>,
    /// `refresh`, `trusted` or `removed`.
    pub next_event: Option<String>,
    /// When that is due, if that is known.
    pub next_event_at: Option<String>,
    /// Why the last refresh failed.
    pub failure: Option<String>,
}

/// One in-tree hint.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct HintStatus {
    /// Its zone.
    pub zone: String,
    /// Whether it decides how its names are resolved.
    pub active: bool,
    /// The same in more detail.
    pub state: String,
    /// The graver of the states in `ns` and `ds`, once the parent has been asked.
    pub parent: Option<Agreement>,
    /// The servers of both sides.
    pub ns: Option<Sides>,
    /// The keys of both sides.
    pub ds: Option<Sides>,
    /// The servers in use, each with its addresses.
    pub servers: Vec<String>,
    /// The time in its `_in-tree` record.
    pub signal_expires: Option<String>,
    /// When it is disabled, if it requires that record and none is renewed.
    pub grace_ends: Option<String>,
    /// Why the last check of its signal or servers failed.
    pub failure: Option<String>,
}

/// What a zone offers for a hint today.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct HintSurvey {
    /// The zone.
    pub zone: String,
    /// The text of a hints file.
    pub hints: String,
    /// The text of a trust-anchor file.
    pub trust_anchor: String,
    /// Whether it has an `_in-tree` record that validates and has not expired.
    pub has_signal: bool,
    /// What the draft asks of it.
    pub practices: Vec<Practice>,
}

/// One local zone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct ZoneStatus {
    /// Its name.
    pub zone: String,
    /// Where it is transferred from. A zone from a file has none.
    pub primaries: Vec<SocketAddr>,
    /// Whether there is a good copy.
    pub active: bool,
    /// The serial of the last copy.
    pub serial: Option<u32>,
    /// Its records.
    pub records: usize,
    /// The time until it expires, if it does.
    pub seconds_left: Option<u64>,
    /// Why the last load or transfer failed.
    pub failure: Option<String>,
}
