//! What the three channels have in common.

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use shrike_cache::{Name, Rtype};

/// A way that objects are published.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Channel {
    /// A signed reverse zone.
    Arpa,
    /// A signed index, and blocks.
    Ipfs,
    /// A registry contract.
    Ledger,
}

/// The network, for one look-up. Nothing may pass through the resolver that is being checked, and
/// each call ends in bounded time.
pub trait Reach: Sync {
    /// An RRset or denial of the reverse zone, validated under its anchor.
    fn proven(
        &self,
        name: &Name,
        rtype: Rtype,
    ) -> impl Future<Output = Result<Proven, Fault>> + Send;

    /// The addresses of the resolver that is being checked by name.
    fn addresses(&self, name: &Name) -> impl Future<Output = Result<Vec<IpAddr>, String>> + Send;

    /// The body of a successful HTTP response.
    fn fetch(&self, fetch: Fetch<'_>) -> impl Future<Output = Result<Vec<u8>, String>> + Send;
}

/// What DNSSEC has proven.
#[derive(Clone, Debug)]
pub struct Proven {
    /// The data of each record. A denial has none.
    pub records: Vec<Vec<u8>>,
    /// The Unix time at which the first signature ends.
    pub until: u64,
}

/// One HTTP request.
#[derive(Clone, Debug)]
pub struct Fetch<'a> {
    /// A URL of the configuration.
    pub url: &'a str,
    /// What follows its path.
    pub tail: String,
    /// The media type that is wanted, and that of the body.
    pub media_type: &'static str,
    /// With this it is a POST.
    pub body: Option<String>,
    /// The longest response.
    pub limit: usize,
}

/// Why a channel has no word.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fault {
    /// What came must not be believed.
    Invalid(String),
    /// What came is not the channel's word: a server that nobody vouches for is broken, behind or lying.
    Garbled(String),
    /// Nothing came.
    Unreachable(String),
}

/// A channel's word on one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Delivery {
    pub(crate) object: Option<Vec<u8>>,
    /// The channel's own mark.
    pub(crate) is_revoked: bool,
    /// The Unix time at which the channel's own signatures end.
    pub(crate) until: u64,
}

impl Fault {
    /// The one to report when all of several servers have failed.
    pub(crate) fn worst(faults: impl IntoIterator<Item = Self>) -> Self {
        let worst = faults
            .into_iter()
            .min_by_key(|fault| matches!(fault, Self::Unreachable(_)));
        worst.unwrap_or_else(|| Self::Unreachable("there is no server to ask".to_owned()))
    }
}

impl fmt::Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["arpa", "ipfs", "ledger"][*self as usize])
    }
}
