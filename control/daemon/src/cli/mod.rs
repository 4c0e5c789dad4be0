//! The command line: parses it, runs the command and picks the exit code.

mod adot;
mod anycast;
mod args;
mod detach;
mod discover;
mod doctor;
mod hints;
mod manual;
mod odar;
mod output;
mod policy;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod top;

use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, bail, ensure};
use clap::Parser;
use tracing::Level;

use self::args::{CacheCommand, Cli, Command, List, LogLevel, NtaCommand};
use self::output::{Output, OutputError};
use crate::config::{self, Source};
use crate::control::{CacheEntry, Client, ClientError, FailureKind, Flushed, Request, Trace};

const FAILED: u8 = 1;
const BAD_USAGE: u8 = 2;
const NOT_RUNNING: u8 = 3;

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    match execute(cli, &mut BufWriter::new(io::stdout())) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has seen enough, as with `| head`.
        Err(error)
            if error
                .downcast_ref()
                .is_some_and(OutputError::is_closed_pipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            // If stderr is closed too, the exit code is all that can be said.
            let _ = writeln!(io::stderr(), "shrike: {error:#}");
            ExitCode::from(exit_code(&error))
        }
    }
}

fn execute(cli: Cli, writer: &mut dyn Write) -> Result<()> {
    let mut out = Output::new(writer, cli.json);
    let socket = cli.socket.as_deref();
    match cli.command {
        Command::Run { .. } if cli.json => {
            Err(config::Error::new("`run` prints no result; leave out --json").into())
        }
        Command::Run {
            settings,
            log_level,
        } => {
            start_logging(log_level);
            run(settings.into_source(cli.socket))
        }
        Command::Check(settings) => check(&settings.into_source(cli.socket), &mut out),
        Command::Status => out.print(&ask(socket, &Request::Status {})?, text::status),
        Command::Stats => out.print(&ask(socket, &Request::Stats {})?, text::stats),
        Command::Upstreams => list(socket, &Request::Upstreams {}, &mut out, text::upstreams),
        Command::Top => top::run(socket, cli.json, &mut out),
        Command::Doctor { interface } => doctor::run(interface, &mut out),
        Command::Detach(args) => detach::run(args, &mut out),
        Command::Policy(command) => policy::run(command, socket, &mut out),
        Command::Manual { directory } => manual::write(&directory),
        Command::Reload => out.print(&ask(socket, &Request::Reload {})?, text::reloaded),
        Command::Drain => out.print(&ask(socket, &Request::Drain {})?, text::drained),
        Command::Undrain => out.print(&ask(socket, &Request::Undrain {})?, text::drained),
        Command::Anycast(args) => {
            start_logging(LogLevel::Info);
            block_on(anycast::run(args, cli.socket))
        }
        Command::Cache(command) => cache(command, socket, &mut out),
        Command::Trace {
            name,
            rtype,
            cd,
            adot,
        } => {
            let adotd = adot.map(|desire| desire as u8);
            let trace: Trace = ask(
                socket,
                &Request::Trace {
                    name,
                    rtype,
                    cd,
                    adotd,
                },
            )?;
            out.print(&trace, text::trace)?;
            match trace.error {
                Some(error) => bail!("the name does not resolve: {}", table::escape(&error.text)),
                None => Ok(()),
            }
        }
        Command::Discover(args) => discover::run(&args, &mut out),
        Command::Anchors(List::List) => {
            list(socket, &Request::AnchorsList {}, &mut out, text::anchors)
        }
        Command::Zones(List::List) => list(socket, &Request::ZonesList {}, &mut out, text::zones),
        Command::Adot(command) => adot::run(command, socket, &mut out),
        Command::Odar(command) => odar::run(command, socket, &mut out),
        Command::Hints(command) => hints::run(command, socket, &mut out),
        Command::Nta(command) => nta(command, socket, &mut out),
    }
}

fn run(source: Source) -> Result<()> {
    let config = source.load()?;
    for warning in config.warnings() {
        tracing::warn!("{warning}");
    }
    crate::daemon::run(source, config)
}

fn check(source: &Source, out: &mut Output<'_>) -> Result<()> {
    let config = source.load()?;
    let report = serde_json::json!({ "warnings": config.warnings() });
    out.print(&report, |_| text::checked(&config))
}

fn cache(command: CacheCommand, socket: Option<&Path>, out: &mut Output<'_>) -> Result<()> {
    match command {
        CacheCommand::Lookup { name, rtype } => {
            let request = Request::CacheLookup {
                name: name.clone(),
                rtype,
            };
            let entries: Vec<CacheEntry> = ask(socket, &request)?;
            out.print(&entries[..], |entries| {
                text::lookup(&name.0, rtype.map(|rtype| rtype.0), entries)
            })
        }
        CacheCommand::Flush {
            name,
            tree,
            all,
            fleet,
        } => {
            let request = match name.filter(|_| !all) {
                Some(name) => Request::CacheFlush { name, tree, fleet },
                None => Request::CacheFlushAll { fleet },
            };
            let flushed: Flushed = ask(socket, &request)?;
            out.print(&flushed, text::flushed)?;
            ensure!(
                flushed
                    .fleet
                    .is_none_or(|fleet| fleet.confirmed >= fleet.nodes.max(1)),
                "not every node has confirmed; the others flush when they next reach Redis"
            );
            Ok(())
        }
        CacheCommand::Dump => {
            let client = Client::connect(socket)?;
            let mut list = out.list();
            client.dump(|entry| list.push(&entry, text::entry))?;
            list.finish("The cache is empty.\n")
        }
    }
}

fn nta(command: NtaCommand, socket: Option<&Path>, out: &mut Output<'_>) -> Result<()> {
    match command {
        NtaCommand::Add { name, time } => {
            let seconds = time.map(|time| time.as_secs());
            out.print(
                &ask(socket, &Request::NtaAdd { name, seconds })?,
                text::nta_added,
            )
        }
        NtaCommand::Remove { name } => out.print(
            &ask(socket, &Request::NtaRemove { name })?,
            text::nta_removed,
        ),
        NtaCommand::List => list(socket, &Request::NtaList {}, out, text::nta_list),
    }
}

/// Prints the result of a request that gives a list.
fn list<T: serde::Serialize + serde::de::DeserializeOwned>(
    socket: Option<&Path>,
    request: &Request,
    out: &mut Output<'_>,
    as_text: fn(&[T]) -> String,
) -> Result<()> {
    out.print(&ask::<Vec<T>>(socket, request)?[..], as_text)
}

fn ask<T: serde::de::DeserializeOwned>(socket: Option<&Path>, request: &Request) -> Result<T> {
    match Client::connect(socket)?.call(request) {
        Err(ClientError::Refused(failure)) if failure.kind == FailureKind::Config => {
            let message = format!("{failure}\nThe daemon keeps its old configuration.");
            Err(config::Error::new(message).into())
        }
        result => Ok(result?),
    }
}

/// For the few commands that use the network themselves.
fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(work)
}

fn exit_code(error: &anyhow::Error) -> u8 {
    match error.downcast_ref() {
        Some(ClientError::NotRunning(_)) => NOT_RUNNING,
        Some(ClientError::Refused(failure)) if failure.kind == FailureKind::BadRequest => BAD_USAGE,
        _ if error.is::<config::Error>() => BAD_USAGE,
        _ => FAILED,
    }
}

fn start_logging(level: LogLevel) {
    let no_color = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    tracing_subscriber::fmt()
        .with_max_level(match level {
            LogLevel::Error => Level::ERROR,
            LogLevel::Warn => Level::WARN,
            LogLevel::Info => Level::INFO,
            LogLevel::Debug => Level::DEBUG,
            LogLevel::Trace => Level::TRACE,
        })
        .with_ansi(io::stderr().is_terminal() && !no_color)
        .with_target(false)
        // Otherwise a closed stderr is reported on stderr, which panics.
        .log_internal_errors(false)
        .with_writer(io::stderr)
        .init();
}
