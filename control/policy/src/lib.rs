//! The operator's say over answers: block lists, allow lists and local records.
//!
//! [`Rules`] is one list, in whatever form it was written. A [`Policy`] orders the lists, and an
//! [`Inquiry`] takes one question through it. Only misses come here: what is decided goes into the
//! answer table like any other reply, so the number of rules adds nothing to the cost of a hit.

#![forbid(unsafe_code)]

mod inquiry;
mod lines;
mod local;
mod names;
mod policy;
mod rpz;
mod rules;
#[cfg(test)]
mod tests;

pub use inquiry::{Inquiry, State};
pub use policy::{List, Policy, Role, Ruling};
pub use rules::{Action, Datum, Rules};
