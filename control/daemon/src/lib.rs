//! The Shrike daemon and its commands.
//!
//! This is the one crate that knows all the others. [`cli`] parses the command line, [`config`]
//! loads what the daemon is to do, [`daemon`] wires the parts together and runs them, and
//! [`control`] carries commands to the running daemon.

#![forbid(unsafe_code)]

pub mod cli;
pub mod config;
pub mod control;
pub mod daemon;
mod discover;
mod state;
