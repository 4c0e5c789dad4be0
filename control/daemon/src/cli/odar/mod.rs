//! `shrike odar`.

mod publish;
mod sign;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use shrike_odar::{Key, Role, Secret, SigningKey, Verdict};

use super::output::Output;
use super::table::{Table, escape};
use super::{ask, block_on};
use crate::config::{self, Source, text_file};
use crate::control::{OdarResult, OdarStatus, Request};
use crate::daemon::odar::Verifier;
use crate::state;

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Make a signing key, and print its public half
    Keygen {
        /// The new file
        file: PathBuf,
        /// Make a secret that encrypts IPFS blocks instead
        #[arg(long)]
        secret: bool,
    },
    /// Write a signed authenticity object
    Sign(sign::Args),
    /// Make what a channel needs to carry an object
    Publish(publish::Args),
    /// Make what a channel needs to mark an object as revoked
    Revoke(publish::Args),
    /// Look a resolver up on each configured channel
    Verify {
        /// Its address or name
        resolver: Key,
        /// The configuration file with the channels and trusted keys
        #[arg(short, long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Show the daemon's verdicts, and the state of its own identity
    Status,
}

pub(super) fn run(command: Command, socket: Option<&Path>, out: &mut Output<'_>) -> Result<()> {
    match command {
        Command::Keygen { file, secret } => {
            ensure!(
                !file.exists(),
                "{} exists already; move it away first",
                file.display()
            );
            let key = SigningKey::random();
            write(
                &file,
                if secret {
                    Secret::random().to_file()
                } else {
                    key.to_file()
                }
                .as_bytes(),
                state::PRIVATE,
            )?;
            let public = (!secret).then(|| key.public());
            out.print(&serde_json::json!({"public-key": public}), |_| {
                public.map_or(String::new(), |key| format!("{key}\n"))
            })
        }
        Command::Sign(args) => args.run(out),
        Command::Publish(args) => args.run(false, out),
        Command::Revoke(args) => args.run(true, out),
        Command::Verify { resolver, config } => {
            let config = Source {
                file: Some(config),
                ..Source::default()
            }
            .load()?;
            let found = block_on(async {
                Ok(Verifier::new(&config, false)?
                    .look_up(&config, &resolver, Role::Any)
                    .await)
            })?;
            let verdict = found
                .first()
                .ok_or_else(|| {
                    config::Error::new("there is no channel to ask; configure one under [odar]")
                })?
                .verdict;
            out.print(
                &found
                    .iter()
                    .map(|standing| OdarResult::new(&resolver, standing))
                    .collect::<Vec<_>>()[..],
                results,
            )?;
            ensure!(
                verdict == Verdict::Authentic,
                "{resolver} is not authentic: {verdict}"
            );
            Ok(())
        }
        Command::Status => out.print(&ask(socket, &Request::OdarStatus {})?, status),
    }
}

/// What `parse` makes of a text file.
fn read<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, config::Error> {
    let text = text_file::read(path, 2 * shrike_odar::limits::INDEX_SIZE as u64)?;
    parse(&text).map_err(|cause| config::Error::new(format!("{}: {cause}", path.display())))
}

fn write(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    state::write(path, bytes, mode).with_context(|| format!("cannot write {}", path.display()))
}

fn results(results: &[OdarResult]) -> String {
    let mut table = Table::of_text();
    table.row(&[&"RESOLVER", &"VERDICT", &"CHANNEL", &"DETAIL"]);
    for result in results {
        let detail = match (&result.resolver_id, &result.operator, &result.fresh_until) {
            (Some(id), Some(operator), Some(until)) => {
                format!("{id} of {operator}, fresh until {until}")
            }
            _ => result.reason.clone(),
        };
        table.row(&[&result.resolver, &result.verdict, &result.channel, &detail]);
    }
    table.to_string()
}

fn status(status: &OdarStatus) -> String {
    let sent = if status.sending { "sent" } else { "not sent" };
    let own = status
        .resolver_id
        .iter()
        .map(|id| format!("This resolver is {id}, which is {sent} upstream."));
    let lines = own
        .chain(status.alarm.iter().map(|alarm| format!("ALARM: {alarm}")))
        .map(|line| escape(&line) + "\n");
    lines
        .chain([if status.resolvers.is_empty() {
            "No resolver is checked by ODAR.\n".to_owned()
        } else {
            results(&status.resolvers)
        }])
        .collect()
}
