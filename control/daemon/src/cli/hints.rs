//! `shrike hints`.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Subcommand;

use super::output::Output;
use super::table::escape;
use super::{ask, text};
use crate::control::{Domain, HintSurvey, Request};
use crate::state;

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Show each hint, and how its parent compares
    List,
    /// Write a hint's two files from today's validated chain, and print its section
    Add {
        /// The zone
        zone: Domain,
        /// Where to write the files
        #[arg(long, value_name = "DIR", default_value = ".")]
        dir: PathBuf,
    },
    /// Show which of the practices for in-tree hints a zone follows
    Check {
        /// The zone
        zone: Domain,
    },
}

pub(super) fn run(command: Command, socket: Option<&Path>, out: &mut Output<'_>) -> Result<()> {
    match command {
        Command::List => super::list(socket, &Request::HintsList {}, out, text::hints),
        Command::Check { zone } => {
            let survey: HintSurvey = ask(socket, &Request::HintsSurvey { zone })?;
            out.print(&survey.practices[..], text::practices)?;
            confirm(&survey)
        }
        Command::Add { zone, dir } => {
            let survey: HintSurvey = ask(socket, &Request::HintsSurvey { zone: zone.clone() })?;
            confirm(&survey)?;
            let dir = std::path::absolute(dir)?;
            let files = [("hints", &survey.hints), ("key", &survey.trust_anchor)];
            let [hints, anchor] = files
                .map(|(extension, text)| (dir.join(state::file_name(&zone.0, extension)), text));
            for (path, text) in [&hints, &anchor] {
                match state::read(path) {
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    old => ensure!(
                        old.is_ok_and(|old| old == text.as_bytes()),
                        "{} exists and differs; move it away first",
                        path.display()
                    ),
                }
            }
            for (path, text) in [&hints, &anchor] {
                state::write(path, text.as_bytes(), state::PUBLIC)
                    .with_context(|| format!("cannot write {}", path.display()))?;
            }
            let section = section(&survey, &hints.0, &anchor.0);
            let result =
                serde_json::json!({"hints": hints.0, "trust-anchor": anchor.0, "config": section});
            out.print(&result, |_| section.clone())
        }
    }
}

fn confirm(survey: &HintSurvey) -> Result<()> {
    match survey
        .practices
        .iter()
        .find(|practice| practice.required && practice.met == Some(false))
    {
        Some(unmet) => bail!(
            "{} cannot have an in-tree hint: {}",
            escape(&survey.zone),
            escape(&unmet.detail)
        ),
        None => Ok(()),
    }
}

fn section(survey: &HintSurvey, hints: &Path, anchor: &Path) -> String {
    let [zone, hints, anchor] = [
        survey.zone.clone(),
        hints.display().to_string(),
        anchor.display().to_string(),
    ]
    .map(toml::Value::String);
    let mut text =
        format!("[[in-tree]]\nzone = {zone}\nhints = {hints}\ntrust-anchor = {anchor}\n");
    if !survey.has_signal {
        text += "# The zone has no current _in-tree record, so the hint stays inactive.\n\
                 # If its owner consents by other means, add: require-signal = false\n";
    }
    text
}
