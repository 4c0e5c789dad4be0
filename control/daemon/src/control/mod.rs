//! The control socket: what commands ask the running daemon, and both ends of the line.
//!
//! Each line is one JSON object. A [`Request`] gets one `{"result": ...}` or `{"error": ...}`
//! line, and `cache-dump` sends an `{"entry": ...}` line for each entry before that.

mod arguments;
mod client;
mod location;
mod protocol;
mod reports;
mod server;
mod socket_file;
#[cfg(test)]
pub(crate) mod tests;

pub use arguments::{Domain, RecordType};
pub use client::{Client, ClientError};
pub use location::default_path;
pub(crate) use protocol::bad_request;
pub use protocol::{Failure, FailureKind, Request};
pub use reports::*;
pub use server::{Handler, Response, Server};
pub use socket_file::BindError;
