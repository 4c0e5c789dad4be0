//! The control socket: what commands ask the running daemon, and both ends of the line.
//!
//! Each line is one JSON object. A [`Request`] gets one `{"result": ...}` or `{"error": ...}`
//! line, and `cache-dump` sends an `{"entry": ...}` line for each entry before that.

mod client;
mod location;
mod protocol;
mod reports;
mod server;
mod socket_file;
#[cfg(test)]
pub(crate) mod tests;

pub use client::{Client, ClientError};
pub use location::default_path;
pub use protocol::{Failure, FailureKind, Request};
pub(crate) use protocol::{parse_name, parse_type};
pub use reports::{
    Answered, CacheEntry, CacheStats, EntryKind, Flushed, Interface, Latency, Reloaded, Stats,
    Status, Upstream, UpstreamState, UpstreamStats,
};
pub use server::{Flush, Handler, Server};
pub use socket_file::BindError;
