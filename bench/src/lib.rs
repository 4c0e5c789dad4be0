//! Load generator, benchmark, demo and the test lab for Shrike.

pub mod lab;
