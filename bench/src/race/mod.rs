//! `shrike-bench race`: each of Shrike's tiers beside other servers and a bare reflector.
//!
//! Every contestant runs in a [`lane`] of its own, so all stay warm and rounds can interleave.
//! A new row is a variant of [`Contestant`]; a new table is a variant of [`Section`].

mod chart;
mod contestant;
mod host;
mod lane;
mod napi;
mod peers;
mod reflector;
mod report;
mod sections;
mod stats;
mod workload;

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{ValueEnum, value_parser};

use crate::load::command::run_time;
use contestant::Contestant;
use host::Cores;
use report::{Report, Settings};
use sections::{Runner, Section};
use workload::Workload;

pub use reflector::Reflector;

/// The cache size and number of rounds that the targets are set for.
const STANDARD_NAMES: u32 = 100_000;
const STANDARD_ROUNDS: u32 = 5;

/// The flags of `shrike-bench race`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Run only these sections [default: all]
    #[arg(long, value_delimiter = ',')]
    section: Vec<Section>,
    /// Run only these contestants [default: all]
    #[arg(long, value_name = "CONTESTANT", value_delimiter = ',')]
    only: Vec<Contestant>,
    /// How many interleaved rounds to run
    #[arg(long, default_value_t = STANDARD_ROUNDS, value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// How long each contestant runs in each round
    #[arg(long, default_value = "1.5", value_parser = run_time)]
    seconds: Duration,
    /// How many names are asked and cached
    #[arg(long, default_value_t = STANDARD_NAMES)]
    #[arg(value_parser = value_parser!(u32).range(1000..=4_000_000))]
    names: u32,
    /// The daemon to race [default: `shrike` beside this program]
    #[arg(long, value_name = "PATH")]
    shrike: Option<PathBuf>,
    /// Domains by rank, one to a line, for section `realistic` [default: made-up ones]
    #[arg(long, value_name = "FILE")]
    domains: Option<PathBuf>,
    /// Draw the first table as a bar chart, in SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Print the results as JSON, with every round's rate
    #[arg(long)]
    json: bool,
}

/// What all sections share.
struct Race {
    contestants: Vec<Contestant>,
    rounds: u32,
    round_time: Duration,
    workload: Workload,
    domains: Option<Vec<String>>,
    cores: Cores,
    shrike: PathBuf,
}

/// Runs the race. Results go to standard output, and progress to standard error.
///
/// A missed target is a result. A contestant that is missing, or that did not answer in the way
/// its row claims, is an error.
pub fn run(args: &Args) -> Result<()> {
    let race = Race {
        contestants: chosen(&args.only),
        rounds: args.rounds,
        round_time: args.seconds,
        workload: Workload::new(args.names)?,
        domains: args
            .domains
            .as_deref()
            .map(workload::read_domains)
            .transpose()?,
        cores: Cores::pick()?,
        shrike: args.shrike.clone().map_or_else(shrike_beside_us, Ok)?,
    };
    let sections = runnable_sections(args, &race)?;
    let mut report = Report {
        machine: host::describe()?,
        versions: host::versions(&race, &sections)?,
        settings: Settings {
            names: args.names,
            rounds: args.rounds,
            seconds: args.seconds.as_secs_f64(),
        },
        warnings: warnings(args),
        sections: Vec::new(),
    };
    report
        .warnings
        .iter()
        .for_each(|warning| eprintln!("warning: {warning}"));
    let mut runner = Runner::new(&race);
    for section in sections {
        report.sections.push(runner.run(section)?);
    }
    if args.json {
        println!("{}", serde_json::to_string(&report)?);
    } else {
        print!("{report}");
    }
    if let Some((path, table)) = args.chart.as_ref().zip(report.sections.first()) {
        std::fs::write(path, chart::draw(table)?)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

/// The variants that were asked for, each once and in their usual order. None means all.
fn chosen<T: ValueEnum + PartialEq>(asked: &[T]) -> Vec<T> {
    let all = T::value_variants().iter();
    all.filter(|variant| asked.is_empty() || asked.contains(variant))
        .cloned()
        .collect()
}

/// Finds out before any work whether the sections can run.
fn runnable_sections(args: &Args, race: &Race) -> Result<Vec<Section>> {
    let mut sections = chosen(&args.section);
    if args.section.is_empty() {
        sections.retain(|section| race.contestants.iter().any(|&one| section.admits(one)));
    }
    for section in &sections {
        ensure!(
            race.contestants.iter().any(|&one| section.admits(one)),
            "none of the chosen contestants runs in section {section}; change --only or --section"
        );
        ensure!(
            !section.needs_two_cores() || race.cores.other != race.cores.server,
            "section {section} needs two cores and only one is allowed; use --section one-core,memory"
        );
    }
    Ok(sections)
}

fn shrike_beside_us() -> Result<PathBuf> {
    let us = env::current_exe().context("cannot find this program's directory; pass --shrike")?;
    Ok(us.with_file_name("shrike"))
}

fn warnings(args: &Args) -> Vec<String> {
    let mut warnings = Vec::new();
    if cfg!(debug_assertions) {
        warnings.push(
            "This is a debug build, so the figures mean little. Build with --release.".into(),
        );
    }
    if args.names != STANDARD_NAMES || args.rounds < STANDARD_ROUNDS {
        warnings.push(format!(
            "The targets are set for {STANDARD_NAMES} names and at least {STANDARD_ROUNDS} rounds."
        ));
    }
    warnings
}
