//! The resolver on a simulated network, with a clock that jumps to the next deadline.

mod adot;
mod authority;
mod bounded_work;
mod expiry;
mod forgeries;
mod odd_servers;
mod scrubbing;
mod servers;
mod signer;
mod tree;
mod upkeep;
mod world;
