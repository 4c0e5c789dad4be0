//! The resolver on a simulated network, with a clock that jumps to the next deadline.

mod expiry;
mod scrubbing;
mod servers;
mod world;
