//! The one cache that both planes share, in its two forms.
//!
//! The RRset store holds ranked [`Entry`] values. The answer [`Table`] holds finished replies,
//! rendered from the store, in memory that the XDP program can read. [`Cache`] keeps the two in
//! step. Reads of either form take no lock.
//!
//! This crate opens no socket, and takes the time as an argument everywhere but in [`clock`].

mod answer;
mod cache;
pub mod clock;
mod dependents;
mod entry;
#[cfg(all(test, crossbeam_loom))]
mod model;
mod name;
mod portable;
mod rank;
pub mod rdata;
mod render;
#[cfg(any(test, feature = "samples"))]
pub mod samples;
mod store;
mod sync;
pub mod table;

pub use answer::{Answer, Question};
pub use cache::{Cache, Usage};
pub use clock::Seconds;
pub use domain::base::iana::{Rcode, Rtype};
pub use entry::{Entry, Facts, Kind, Record, Section, Source, follows_aliases};
pub use name::{Name, NameError};
pub use rank::{Rank, Security};
pub use render::{Body, Rendered, Ruled};
pub use store::Outranked;
pub use table::Table;
