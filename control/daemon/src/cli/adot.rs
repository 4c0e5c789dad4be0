//! `shrike adot`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Subcommand, ValueEnum};
use serde::Serialize;
use shrike_cache::{Name, Rtype, rdata};
use shrike_resolver::adot::{self, CodePoints};
use shrike_transport::tls::{certificates, tlsa};

use super::ask;
use super::output::Output;
use super::table::{Table, escape};
use crate::config::{self, Source, text_file, values};
use crate::control::{AdotStatus, Domain, Request};

const MAX_CHAIN_FILE: u64 = 1 << 20;

#[derive(Debug, Subcommand)]
pub(super) enum Command {
    /// Show the authoritative servers that are asked over TLS
    Status,
    /// Print the DNST, TLSADOT and NSV records for a zone's servers
    Records(Records),
}

#[derive(Debug, clap::Args)]
pub(super) struct Records {
    /// The servers' certificate in PEM, and after it its chain
    #[arg(long, value_name = "FILE")]
    certificate: PathBuf,
    /// A server's name; may repeat
    #[arg(long, value_name = "NAME", required = true, value_delimiter = ',', value_parser = values::host_name)]
    ns: Vec<Name>,
    /// A zone that they serve, whose parent gets the NSV records; may repeat
    #[arg(long, value_delimiter = ',')]
    zone: Vec<Domain>,
    /// Whose key the TLSADOT record names: the server's own, or the last one's in the file
    #[arg(long, default_value = "dane-ee", ignore_case = true)]
    usage: Usage,
    /// The transports that the servers have besides TLS
    #[arg(
        long,
        default_value = "udp,tcp",
        value_delimiter = ',',
        ignore_case = true
    )]
    also: Vec<Transport>,
    /// Take the code points from this configuration file
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Usage {
    PkixTa = 0,
    PkixEe = 1,
    DaneTa = 2,
    DaneEe = 3,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
#[repr(u8)]
enum Transport {
    Udp = adot::UDP,
    Tcp = adot::TCP,
    None = 0,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct Lines {
    /// For the zone that holds the servers' names.
    servers: Vec<String>,
    /// For the parents.
    parents: Vec<String>,
}

pub(super) fn run(command: Command, socket: Option<&Path>, out: &mut Output<'_>) -> Result<()> {
    match command {
        Command::Status => out.print(&ask(socket, &Request::AdotStatus {})?, status),
        Command::Records(records) => out.print(&records.lines()?, |Lines { servers, parents }| {
            let (servers, parents) = (servers.join("\n"), parents.join("\n"));
            match parents.is_empty() {
                true => format!("{SERVERS}\n{servers}\n; Pass --zone for the NSV records that make these count.\n"),
                false => format!("{SERVERS}\n{servers}\n{PARENTS}\n{parents}\n"),
            }
        }),
    }
}

const SERVERS: &str = "; DNST and TLSADOT, for the signed zone that holds these names. Its own delegation needs NSV too.";
const PARENTS: &str =
    "; NSV, for the parent, beside any other DS records. Every NS name needs one.";

impl Records {
    fn lines(&self) -> Result<Lines, config::Error> {
        let codes = match &self.config {
            Some(file) => {
                Source {
                    file: Some(file.clone()),
                    ..Source::default()
                }
                .load()?
                .adot
                .codes
            }
            None => CodePoints::default(),
        };
        let refuse =
            |cause: &str| config::Error::new(format!("{}: {cause}", self.certificate.display()));
        let chain = certificates(&text_file::read(&self.certificate, MAX_CHAIN_FILE)?)
            .map_err(|cause| refuse(&cause))?;
        let named = match self.usage {
            Usage::DaneEe | Usage::PkixEe => &chain[0],
            _ => chain[1..].last().ok_or_else(|| {
                refuse("this usage names an issuer, so add the chain that the servers send")
            })?,
        };
        let tlsadot =
            tlsa(self.usage as u8, named).ok_or_else(|| refuse("the certificate has no key"))?;
        let flags = [self
            .also
            .iter()
            .fold(adot::DOT, |flags, &transport| flags | transport as u8)];
        let generic = |name, rtype: Rtype, data: &[u8]| {
            format!(
                "{name} IN TYPE{} {}",
                rtype.to_int(),
                rdata::generic_text(data)
            )
        };
        let nsv = |zone: &Name, name| {
            format!(
                "{zone} IN DS {}",
                rdata::to_text(Rtype::DS, &adot::nsv(name, codes.nsv))
            )
        };
        Ok(Lines {
            servers: self
                .ns
                .iter()
                .flat_map(|name| {
                    [
                        generic(name, codes.dnst, &flags),
                        generic(name, codes.tlsadot, &tlsadot),
                    ]
                })
                .collect(),
            parents: self
                .zone
                .iter()
                .flat_map(|zone| self.ns.iter().map(|name| nsv(&zone.0, name)))
                .collect(),
        })
    }
}

fn status(status: &AdotStatus) -> String {
    let (mut summary, queries) = (Table::of_text(), &status.queries);
    summary.row(&[&"mode", &status.mode]);
    summary.row(&[&"probing", &if status.probe { "on" } else { "off" }]);
    summary.row(&[
        &"queries",
        &format!(
            "{} authenticated, {} opportunistic, {} clear",
            queries.authenticated, queries.opportunistic, queries.clear
        ),
    ]);
    let mut table = Table::with_numbers_from(3);
    table.row(&[
        &"ADDRESS",
        &"NAME",
        &"TRUST",
        &"SESSIONS",
        &"HANDSHAKES",
        &"RESUMED",
        &"QUERIES",
    ]);
    let mut failures = String::new();
    for server in &status.servers {
        let trust = if server.authenticated {
            "authenticated"
        } else {
            "opportunistic"
        };
        let name = server.name.as_deref().unwrap_or("-");
        table.row(&[
            &server.address,
            &name,
            &trust,
            &server.sessions,
            &server.handshakes,
            &server.resumed,
            &server.queries,
        ]);
        failures.extend(
            server
                .failure
                .iter()
                .map(|failure| escape(&format!("{}: {failure}", server.address)) + "\n"),
        );
    }
    match status.servers.is_empty() {
        true => summary.to_string(),
        false => format!("{summary}\n{table}{failures}"),
    }
}
