//! Turns cache misses into answers.
//!
//! This crate opens no socket and reads no clock. It gets both through [`Network`] and [`Clock`],
//! so tests run it on a simulated network where waiting takes no time.
//!
//! A reply is parsed (`message`), cut down to what was asked (`scrub`), and only then stored.

#![forbid(unsafe_code)]

mod budget;
mod chain;
mod environment;
mod failure;
mod flights;
mod forward;
pub mod limits;
mod message;
mod recent_failures;
mod resolver;
mod scrub;
mod settings;
mod stats;
#[cfg(test)]
mod tests;

pub use environment::{Clock, Environment, Network, Protocol};
pub use failure::Failure;
pub use forward::{ServerState, Upstream};
pub use resolver::{Outcome, Resolver, Scope};
pub use settings::{ForwardZone, Settings};
pub use stats::Stats;
