//! What the daemon and `odar verify` report of ODAR.

use serde::{Deserialize, Serialize};
use shrike_odar::{Channel, Key, Standing, Verdict};

use super::time;

/// The verdicts in use, and our own identity.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct OdarStatus {
    /// Our resolver-id, if we have one.
    pub resolver_id: Option<String>,
    /// Whether it is sent upstream just now.
    pub sending: bool,
    /// What is wrong with what is published of it.
    pub alarm: Option<String>,
    /// Each address or name that is watched.
    pub resolvers: Vec<OdarResult>,
}

/// A verdict on one address or name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct OdarResult {
    /// The address or name.
    pub resolver: String,
    /// The verdict.
    pub verdict: Verdict,
    /// Whose it is.
    pub channel: Channel,
    /// Why, in words.
    pub reason: String,
    /// If it is authentic, its identity.
    pub resolver_id: Option<String>,
    /// Who runs it.
    pub operator: Option<String>,
    /// How it is reached.
    pub endpoints: Vec<String>,
    /// When the verdict ends, unless it is confirmed.
    pub fresh_until: Option<String>,
}

impl OdarResult {
    pub(crate) fn new(key: &Key, standing: &Standing) -> Self {
        let claims = standing.proof.as_ref().map(|(object, _)| &object.claims);
        Self {
            resolver: key.to_string(),
            verdict: standing.verdict,
            channel: standing.channel,
            reason: standing.reason.clone(),
            resolver_id: claims.map(|claims| claims.id.clone()),
            operator: claims.map(|claims| claims.operator.clone()),
            endpoints: claims.map_or(Vec::new(), |claims| claims.endpoints.clone()),
            fresh_until: standing
                .proof
                .as_ref()
                .map(|(_, until)| time(until.cast_signed())),
        }
    }
}
