//! Out-of-band authentication of resolvers (draft-author-out-of-band-authentic-resolvers).
//!
//! An [`Object`] binds a resolver's identity to its endpoints. [`arpa`], [`ipfs`] and [`ledger`] each
//! publish and fetch one, [`Terms::look_up`] judges what they bring, and [`Memory`] keeps what must
//! outlast a restart. `docs/odar-formats.md` has every encoding.
//!
//! This crate opens no socket and reads no clock. It gets the network through [`Reach`].

#![forbid(unsafe_code)]

pub mod arpa;
mod channel;
mod document;
pub mod ipfs;
mod judge;
mod keys;
pub mod ledger;
pub mod limits;
mod memory;
mod object;
#[cfg(test)]
mod tests;

pub use channel::{Channel, Fault, Fetch, Proven, Reach};
pub use judge::{Role, Standing, Terms, Trusted, Verdict};
pub use keys::{PublicKey, Secret, SigningKey};
pub use memory::Memory;
pub use object::{Claims, Key, Object, check_id};
