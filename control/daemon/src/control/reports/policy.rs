//! Reports on block lists, allow lists and local records.

use serde::{Deserialize, Serialize};

/// One list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PolicyList {
    /// Its file or zone.
    pub name: String,
    /// `local`, `allow` or `block`.
    pub role: String,
    /// The groups that it applies to. With none, it applies to all clients.
    pub groups: Vec<String>,
    /// Its rules.
    pub rules: usize,
    /// Its lines that cannot be used.
    pub unusable: usize,
    /// The first few of those.
    pub examples: Vec<String>,
}

/// The rule that counts for one name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PolicyRuling {
    /// The name that was asked about, or one that its cached aliases lead to.
    pub name: String,
    /// The client's group.
    pub group: String,
    /// What the rule does, if there is one.
    pub action: Option<String>,
    /// Its list.
    pub list: Option<String>,
}
