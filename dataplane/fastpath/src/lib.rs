//! The tiers that answer from the table: frame and query parsing, replies, and the workers.
//!
//! [`FastPath`] runs them. What they cannot answer comes out of [`FastPath::jobs`]; this crate
//! knows nothing of who takes it from there. Once started, a worker does not allocate, wait for
//! a lock or block on anything but its own sockets.

mod acl;
mod af_xdp;
pub mod allocator;
mod cookie;
mod counters;
pub mod frame;
pub mod host;
mod job;
mod meter;
mod netlink;
mod plane;
pub mod privileges;
mod query;
mod queue;
mod reply;
mod responder;
mod socket;
mod tap;
mod worker;

pub use acl::{Acl, Signalling};
pub use af_xdp::WakeUp;
pub use cookie::Cookies;
pub use counters::{Counters, Dropped, Mark, Tier, Totals};
pub use job::{Job, Miss, Request};
pub use meter::RateLimit;
pub use plane::{Error, FastPath, InterfaceStatus, Mode, Settings};
pub use query::Query;
pub use queue::Queue;
pub use reply::{Ede, Reply};
pub use responder::{Action, Responder};
pub use shrike_xdp::{Hook, Pins};
pub use tap::{Sample, Tap, Transport};
