//! The `shrike-bench` command.

use std::process::ExitCode;

use clap::Parser;
use shrike_bench::{demo, load, race, replay, rules, scale, soak, zone};

/// Demo, load generator and benchmark for Shrike
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Start Shrike in a private network, query it and show which tier answered
    Demo(demo::Args),
    /// Send queries to a server through AF_XDP and check every reply
    Load(load::command::Args),
    /// Measure each of Shrike's tiers beside other servers, in private networks
    Race(race::Args),
    /// Run resolver scenarios in Deckard's format, on a simulated network
    Replay(replay::Args),
    /// Measure the time and memory that block lists take to load
    Rules(rules::Args),
    /// Measure how the time and memory to load each kind of file grow with its length
    Scale(scale::Args),
    /// Keep the daemon under a mixed load, with reloads and flushes, and check every answer
    Soak(soak::Args),
    /// Measure how long a zone file takes to load
    Zone(zone::Args),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Demo(args) => demo::run(&args),
        Command::Load(args) => load::command::run(&args),
        Command::Rules(args) => rules::run(&args),
        Command::Scale(args) => scale::run(&args),
        Command::Soak(args) => soak::run(&args),
        Command::Zone(args) => zone::run(&args),
        Command::Race(args) => race::run(&args),
        Command::Replay(args) => match replay::run(&args) {
            Ok(false) => return ExitCode::FAILURE,
            result => result.map(drop),
        },
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
