//! DNS over UDP and TCP, as client and as server.
//!
//! This crate moves messages and bounds what a peer can make us hold. Of a message it reads only
//! the ID. It knows nothing of the resolver or the cache, and its limits come from the caller.

#![forbid(unsafe_code)]

mod query;
pub mod stream;
pub mod tcp;
pub mod udp;
