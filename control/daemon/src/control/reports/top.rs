//! What `shrike top` shows.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Latency, Upstream};

/// The last second. Rates are per second.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Top {
    /// The seconds for which someone has been watching. With 0, the rest is empty.
    pub seconds: u64,
    /// Replies, by tier.
    pub answered: BTreeMap<String, f64>,
    /// Queries that got no reply.
    pub dropped: f64,
    /// Replies that withheld the answer.
    pub blocked: f64,
    /// The share of replies that did not need the control plane, if there were any.
    pub hit_rate: Option<f64>,
    /// Time to answer, by tier.
    pub latency: BTreeMap<String, Latency>,
    /// One query in this many is sampled.
    pub sampling: u32,
    /// The names that are asked most of late, each with its share of the queries.
    pub names: Vec<(String, f64)>,
    /// The same for clients.
    pub clients: Vec<(String, f64)>,
    /// The servers of the forward zones.
    pub upstreams: Vec<Upstream>,
}
