//! `shrike-bench replay`: runs resolver scenarios in Deckard's format on the real resolver, with a
//! simulated network and clock. No packet leaves the process.

mod entry;
mod play;
mod records;
mod scenario;
mod settings;
mod small_rsa;
mod stage;

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use scenario::Scenario;

/// The flags of `shrike-bench replay`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A folder of .rpl files, or one such file
    #[arg(value_name = "DIR", required = true)]
    paths: Vec<PathBuf>,
    /// Print every message
    #[arg(long)]
    verbose: bool,
}

/// One run of one scenario.
#[derive(Debug)]
pub struct Run {
    /// The scenario's file name.
    pub file: String,
    /// Whether QNAME minimisation was on.
    pub minimisation: bool,
    /// Why it failed, if it did.
    pub fault: Option<Fault>,
}

/// Why a run failed.
#[derive(Debug, PartialEq, Eq)]
pub enum Fault {
    /// The file is not a scenario.
    Unreadable(String),
    /// A client got something other than what the scenario expects.
    WrongAnswer(String),
    /// All answers were right, but the resolver sent a query that the scenario does not provide for.
    NoEntry(String),
}

/// Prints a line for each failed run and then the totals. False if any failed.
///
/// # Errors
///
/// A path cannot be read or holds no scenario.
pub fn run(args: &Args) -> Result<bool> {
    let (mut passed, mut failed) = (0, 0);
    for path in &args.paths {
        for run in replay(path, args.verbose)? {
            match &run.fault {
                None => passed += 1,
                Some(fault) => {
                    failed += 1;
                    let minimisation = if run.minimisation { "on" } else { "off" };
                    println!(
                        "{} (minimisation {minimisation}): {fault}",
                        run.file.escape_debug()
                    );
                }
            }
        }
    }
    println!("{passed} passed, {failed} failed");
    Ok(failed == 0)
}

/// Runs the scenario at `path`, or each in that folder, in the order of their names.
///
/// # Errors
///
/// As for [`run`].
pub fn replay(path: &Path, verbose: bool) -> Result<Vec<Run>> {
    let mut files = vec![path.to_owned()];
    if !path.is_file() {
        let entries = path
            .read_dir()
            .with_context(|| format!("cannot read {}", path.display()))?;
        files = entries
            .map(|entry| Ok(entry?.path()))
            .collect::<Result<_>>()?;
        files.retain(|file| {
            file.extension()
                .is_some_and(|extension| extension.eq_ignore_ascii_case("rpl"))
        });
        files.sort();
    }
    ensure!(!files.is_empty(), "{} holds no .rpl file", path.display());
    let mut runs = Vec::new();
    for path in files {
        let file = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned();
        let scenario = match Scenario::read(&path) {
            Ok(scenario) => std::sync::Arc::new(scenario),
            Err(error) => {
                runs.push(Run {
                    file,
                    minimisation: false,
                    fault: Some(Fault::Unreadable(format!("{error:#}"))),
                });
                continue;
            }
        };
        for minimisation in scenario
            .settings
            .minimisation
            .map_or(vec![true, false], |one| vec![one])
        {
            let fault = play::play(&scenario, minimisation, verbose)?;
            runs.push(Run {
                file: file.clone(),
                minimisation,
                fault,
            });
        }
    }
    Ok(runs)
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreadable(text) => write!(f, "unreadable: {text}"),
            Self::WrongAnswer(text) => write!(f, "wrong answer: {text}"),
            Self::NoEntry(text) => write!(f, "no entry: {text}"),
        }
    }
}
