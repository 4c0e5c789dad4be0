//! DNS over TCP (RFC 7766).

mod client;
#[cfg(test)]
mod tests;

pub use crate::server::{Bound, Server, bind};
pub use client::exchange;

pub use crate::stream::{Answer, Handler, Limits};
