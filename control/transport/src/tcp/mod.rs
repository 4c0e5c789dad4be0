//! DNS over TCP (RFC 7766).

mod client;
mod server;
#[cfg(test)]
mod tests;

pub use client::exchange;
pub use server::{Bound, Server, bind};

pub use crate::stream::{Answer, Handler, Limits};
