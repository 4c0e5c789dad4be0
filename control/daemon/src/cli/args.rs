//! The command line's grammar. The doc comments are the help text.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueEnum};

use crate::config::{Source, values};
use crate::control::{Domain, RecordType};

/// A validating DNS resolver and forwarder that answers from the kernel
#[derive(Debug, Parser)]
#[command(
    name = "shrike",
    version,
    after_help = "Exit codes: 0 fine, 1 failed, 2 bad usage or configuration, 3 daemon not running."
)]
pub(super) struct Cli {
    /// The daemon's control socket [default: /run/shrike/control.sock for root, else per user]
    #[arg(long, global = true, value_name = "PATH", display_order = 100)]
    pub(super) socket: Option<PathBuf>,

    /// Print the result as JSON
    #[arg(long, global = true, display_order = 101)]
    pub(super) json: bool,

    #[command(subcommand)]
    pub(super) command: Command,
}

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Run the daemon in the foreground
    Run {
        #[command(flatten)]
        settings: Settings,
        /// The least severe messages to log
        #[arg(long, value_name = "LEVEL", default_value = "info", ignore_case = true)]
        log_level: LogLevel,
    },
    /// Check the configuration that `run` would use
    Check(Settings),
    /// Show what is running, and on which tier
    Status,
    /// Show counters and latency
    Stats,
    /// Show each upstream server's health
    Upstreams,
    /// Watch rates, latency, and the busiest names and clients
    Top,
    /// Check whether the fast path will work here, and say what to change
    Doctor {
        /// The interface to check [default: every Ethernet interface]
        interface: Option<String>,
    },
    /// Remove the program and table that keep-answering has left in the kernel
    Detach(super::detach::Args),
    /// Show the lists, or which rule applies to a name
    #[command(subcommand)]
    Policy(super::policy::Command),
    /// Write manual pages and shell completions, for a package
    #[command(hide = true)]
    Manual {
        /// The directory that stands for /usr/share
        directory: PathBuf,
    },
    /// Apply the configuration file again, and keep the cache
    Reload,
    /// Withdraw the anycast route, and wait until queries have stopped
    Drain,
    /// Announce the route again
    Undrain,
    /// Have BIRD announce a route for as long as the daemon can answer
    Anycast(super::anycast::Args),
    /// Read or flush the cache
    #[command(subcommand)]
    Cache(CacheCommand),
    /// Resolve a name from an empty cache, and show each step
    Trace {
        /// The domain name
        name: Domain,
        /// The record type [default: A]
        #[arg(value_name = "TYPE")]
        rtype: Option<RecordType>,
        /// Do not validate, as for a client that sets the CD flag
        #[arg(long)]
        cd: bool,
        /// Ask for ADoT, as a client can
        #[arg(long, value_name = "DESIRE", ignore_case = true)]
        adot: Option<Desire>,
    },
    /// Stop validating a broken zone for a time
    #[command(subcommand)]
    Nta(NtaCommand),
    /// Show the trust anchors
    #[command(subcommand)]
    Anchors(List),
    /// Show, make and check in-tree hints
    #[command(subcommand)]
    Hints(super::hints::Command),
    /// Show or publish TLS to authoritative servers
    #[command(subcommand)]
    Adot(super::adot::Command),
    /// Authenticate resolvers out of band, or publish an identity
    #[command(subcommand)]
    Odar(super::odar::Command),
    /// Show the local zones
    #[command(subcommand)]
    Zones(List),
    /// Find encrypted resolvers by DNS-SD, and verify them
    Discover(super::discover::Args),
}

#[derive(Debug, Args)]
pub(super) struct Settings {
    /// The configuration file. Flags replace its values
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Serve UDP and TCP on ADDR or ADDR:PORT; may repeat [default: loopback, port 53]
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    listen: Vec<String>,

    /// Forward zone "." to an address, or a tls://, https:// or quic:// URL; may repeat
    #[arg(long, value_name = "SERVER", value_delimiter = ',')]
    forward: Vec<String>,

    /// Attach the fast path to this interface; may repeat
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    interface: Vec<String>,
}

impl Settings {
    pub(super) fn into_source(self, socket: Option<PathBuf>) -> Source {
        Source {
            file: self.config,
            listen: self.listen,
            forward: self.forward,
            interfaces: self.interface,
            socket,
        }
    }
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(super) enum LogLevel {
    Error,
    #[value(alias = "warning")]
    Warn,
    Info,
    Debug,
    Trace,
}

#[derive(Debug, Subcommand)]
pub(super) enum CacheCommand {
    /// Show what is cached for a name
    Lookup {
        /// The domain name
        name: Domain,
        /// The record type, like AAAA or TYPE65 [default: all]
        #[arg(value_name = "TYPE")]
        rtype: Option<RecordType>,
    },
    /// Remove a name, a tree of names or everything
    ///
    /// With --fleet and no name, everything is removed.
    Flush {
        /// The domain name
        #[arg(required_unless_present_any = ["all", "fleet"])]
        name: Option<Domain>,
        /// Also remove every name below it
        #[arg(long, requires = "name")]
        tree: bool,
        /// Remove everything
        #[arg(long, conflicts_with_all = ["name", "tree"])]
        all: bool,
        /// Also in Redis and on every other node
        #[arg(long)]
        fleet: bool,
    },
    /// Show every entry
    Dump,
}

/// Its number is the value of ADOTD.
#[derive(Clone, Copy, Debug, ValueEnum)]
pub(super) enum Desire {
    IfAvailable = 1,
    Force = 2,
}

#[derive(Debug, Subcommand)]
pub(super) enum List {
    /// Show each, with its state and what comes next
    List,
}

#[derive(Debug, Subcommand)]
pub(super) enum NtaCommand {
    /// Add a negative trust anchor, or set the time that one has left
    Add {
        /// The name at and below which nothing is validated
        name: Domain,
        /// How long it lasts, up to 7d [default: 1h]
        #[arg(long = "for", value_name = "TIME", value_parser = anchor_time)]
        time: Option<Duration>,
    },
    /// Remove one, and validate its names again
    Remove {
        /// Its name
        name: Domain,
    },
    /// Show them all
    List,
}

fn anchor_time(text: &str) -> Result<Duration, String> {
    let (_, longest) = shrike_resolver::limits::NEGATIVE_ANCHOR_TIME;
    values::duration(text, Duration::from_secs(1), longest)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Cli, clap::Error> {
        Cli::try_parse_from(line.split(' '))
    }

    #[test]
    fn socket_and_json_may_stand_anywhere() {
        for line in [
            "shrike --json --socket s cache dump",
            "shrike cache --socket s dump --json",
            "shrike stats --socket s --json",
        ] {
            let cli = parse(line).unwrap();
            assert_eq!((cli.socket, cli.json), (Some("s".into()), true), "{line}");
        }
    }

    #[test]
    fn unclear_cache_commands_are_bad_usage() {
        for line in [
            "shrike cache flush",
            "shrike cache flush --tree",
            "shrike cache flush --tree ",
            "shrike cache flush a.example --all",
            "shrike cache flush --all --tree",
            "shrike cache lookup a..example",
            "shrike cache lookup a.example NOTATYPE",
            "shrike cache lookup a.example TYPé1",
        ] {
            assert_eq!(parse(line).unwrap_err().exit_code(), 2, "{line}");
        }
    }
}
