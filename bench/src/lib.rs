//! Load generator, benchmark, demo and the test lab for Shrike.

pub mod demo;
pub mod lab;
pub mod load;
pub mod race;
pub mod replay;
pub mod rules;
pub mod scale;
pub mod soak;
pub mod zone;
