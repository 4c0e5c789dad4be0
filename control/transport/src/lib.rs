//! DNS over UDP, TCP, TLS, HTTPS and QUIC, as client and as server.
//!
//! This crate moves messages and bounds what a peer can make us hold. Of a message it reads only
//! the ID, the TTLs and the OPT record. It knows nothing of the resolver or the cache, and its
//! limits come from the caller.

#![forbid(unsafe_code)]

pub mod client;
pub mod pages;
mod query;
pub mod redis;
pub mod server;
pub mod stream;
pub mod tcp;
pub mod tls;
pub mod udp;
pub mod web;
pub mod wire;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Where DoH is served, and where it is asked for unless a path is given.
pub const DOH_PATH: &str = "/dns-query";

const DNS_MESSAGE: &str = "application/dns-message";

/// The error codes of DoQ (RFC 9250 section 4.3).
mod doq {
    pub(crate) const NO_ERROR: u32 = 0;
    pub(crate) const INTERNAL_ERROR: u32 = 1;
    pub(crate) const PROTOCOL_ERROR: u32 = 2;
    pub(crate) const EXCESSIVE_LOAD: u32 = 4;
}

/// A panic ends the daemon, so no one sees what a poisoned lock guards.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
