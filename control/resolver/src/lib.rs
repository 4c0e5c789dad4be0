//! Turns cache misses into answers.
//!
//! This crate opens no socket and reads no clock. It gets both through [`Network`] and [`Clock`],
//! so tests run it on a simulated network where waiting takes no time.
//!
//! `resolver` takes a question in, and `chain` follows its aliases. Each name that the cache lacks
//! is one `step`: `routes` says who answers for it, `forward` or `iterate` has `ask` get a reply,
//! `scrub` cuts that down to what was asked, `validate` proves it, and only then is it stored.

#![forbid(unsafe_code)]

pub mod adot;
mod ask;
mod budget;
mod chain;
mod context;
pub mod dnssec;
mod environment;
mod errands;
mod failure;
mod finding;
mod flights;
mod forward;
mod generations;
mod iterate;
pub mod keeper;
pub mod limits;
mod local;
mod message;
mod recent_failures;
mod resolver;
mod routes;
mod scrub;
mod settings;
mod setup;
pub mod shared;
mod special;
mod stats;
mod step;
#[cfg(test)]
mod tests;
pub mod trace;
mod validate;
mod work;
pub mod zonefile;

pub use context::Contexts;
pub use environment::{Channel, Clock, Environment, Network, Protocol};
pub use failure::Failure;
pub use forward::{ServerState, Upstream};
pub use iterate::{Hint, RootHints};
pub use local::{LocalZone, Soa, ZoneBuilder, ZoneRecord};
pub use resolver::{Asker, Outcome, Resolver};
pub use settings::{Dnssec, ForwardZone, Forwarder, Identifier, OwnRecord, Recursion, Settings};
pub use setup::{NegativeAnchor, Scope};
pub use stats::Stats;
