//! Who runs in the race, and how each is started.

use std::fmt;

use anyhow::Result;
use serde::Serialize;

use super::peers::{self, Extras, Peer, Setup};
use super::{Race, Reflector};
use crate::lab::{Certificate, Interface, Process, Scratch, Shrike};

/// One row of the tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Contestant {
    Reflector,
    ShrikeKernel,
    ShrikeAfXdp,
    ShrikeSocket,
    Unbound,
    Dnsdist,
    PdnsRecursor,
    KnotResolver,
}

pub(super) enum Kind {
    Reflector,
    Shrike(Tier),
    Peer(&'static Peer),
}

/// The setting that makes one of Shrike's tiers answer every hit.
#[derive(Clone, Copy)]
pub(super) struct Tier {
    label: &'static str,
    mode: &'static str,
    /// The tier's name in `shrike stats`.
    pub counter: &'static str,
    /// How many times lower than the fastest peer's its net cost should be.
    pub target: f64,
}

/// A contestant that is ready for queries, and stops when dropped.
pub(super) enum Server {
    Reflector {
        _program: Box<Reflector>,
    },
    Shrike(Box<Shrike>),
    Peer {
        process: Box<Process>,
        _files: Scratch,
    },
}

impl Contestant {
    pub fn kind(self) -> Kind {
        let shrike = |label, mode, counter, target| {
            Kind::Shrike(Tier {
                label,
                mode,
                counter,
                target,
            })
        };
        match self {
            Self::Reflector => Kind::Reflector,
            Self::ShrikeKernel => shrike("Shrike, kernel", "kernel", "kernel", 20.0),
            Self::ShrikeAfXdp => shrike("Shrike, AF_XDP", "af-xdp", "af-xdp", 4.0),
            Self::ShrikeSocket => shrike("Shrike, sockets", "off", "socket", 1.3),
            Self::Unbound => Kind::Peer(&peers::UNBOUND),
            Self::Dnsdist => Kind::Peer(&peers::DNSDIST),
            Self::PdnsRecursor => Kind::Peer(&peers::PDNS_RECURSOR),
            Self::KnotResolver => Kind::Peer(&peers::KNOT_RESOLVER),
        }
    }

    pub fn tier(self) -> Option<Tier> {
        match self.kind() {
            Kind::Shrike(tier) => Some(tier),
            _ => None,
        }
    }

    pub fn is_peer(self) -> bool {
        matches!(self.kind(), Kind::Peer(_))
    }

    /// Starts the contestant with an empty cache, confined to the server's core.
    pub fn start(self, race: &Race, host: &Interface, setup: &Setup<'_>) -> Result<Server> {
        let (namespace, cpus) = (&host.namespace, [race.cores.server]);
        match self.kind() {
            Kind::Reflector => {
                let _program = Box::new(Reflector::attach(host)?);
                Ok(Server::Reflector { _program })
            }
            Kind::Shrike(tier) => {
                let config = shrike_config(tier, &host.name, race.cores.server, setup);
                let launcher = namespace.command(&race.shrike).cpus(&cpus);
                let mut shrike = Shrike::spawn(&race.shrike, namespace, &config, launcher)?;
                shrike.process().wait_for_tcp(setup.listen)?;
                Ok(Server::Shrike(Box::new(shrike)))
            }
            Kind::Peer(peer) => {
                let files = Scratch::new()?;
                let command = (peer.prepare)(namespace, &files, setup)?;
                let mut process = Box::new(command.current_dir(files.path()).cpus(&cpus).spawn()?);
                process.wait_for_tcp(setup.listen)?;
                Ok(Server::Peer {
                    process,
                    _files: files,
                })
            }
        }
    }
}

impl fmt::Display for Contestant {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self.kind() {
            Kind::Reflector => "Reflector",
            Kind::Shrike(tier) => tier.label,
            Kind::Peer(peer) => peer.label,
        })
    }
}

impl Server {
    pub fn process(&self) -> Option<&Process> {
        match self {
            Self::Reflector { .. } => None,
            Self::Shrike(shrike) => Some(shrike.observed()),
            Self::Peer { process, .. } => Some(process),
        }
    }

    pub fn log(&self) -> String {
        self.process().map(Process::log).unwrap_or_default()
    }
}

fn shrike_config(tier: Tier, interface: &str, core: usize, setup: &Setup<'_>) -> String {
    let Setup {
        listen,
        client,
        upstream,
        cache_mib,
        extras,
        ..
    } = setup;
    let Extras {
        listen: more_listen,
        allow,
        config,
        ..
    } = extras;
    let route = match setup.internet {
        Some(internet) => internet.shrike_config(),
        None => format!("[dnssec]\nvalidate = false\n[[forward]]\nservers = [\"{upstream}\"]\n"),
    };
    let encrypted = setup.certificate.map_or(String::new(), |Certificate { path, key }| {
        let ip = listen.ip();
        format!("[encrypted]\ndot = \"{ip}\"\ndoh = \"{ip}\"\ncertificate = {path:?}\nkey = {key:?}\n")
    });
    let mode = tier.mode;
    let placement = match mode {
        "off" => String::new(),
        _ => format!("interfaces = [\"{interface}\"]\ncores = [{core}]\n"),
    };
    format!(
        r#"[server]
listen = ["{listen}"{more_listen}]
allow = ["{client}/32"{allow}]
{config}

[fast-path]
mode = "{mode}"
{placement}
[cache]
size = "{cache_mib}MiB"

{encrypted}{route}"#
    )
}
