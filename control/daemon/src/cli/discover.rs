//! `shrike discover`.

use std::fmt::Write;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Serialize;
use shrike_cache::Name;
use shrike_discovery::{Refusal, browse, browse_unicast};
use shrike_transport::tls::{Pin, Roots, Trust, certificates};

use super::output::Output;
use super::table::{Table, escape};
use crate::config::{self, Discovery, text_file, values};
use crate::discover::{BROWSE_TIME, Candidate, Status, verify_all};

const MAX_CA_FILE: u64 = 16 << 20;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// Search on this interface; may repeat [default: all]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    interface: Vec<String>,
    /// Search this domain by unicast DNS-SD, instead of the link
    #[arg(long, value_parser = values::host_name, requires = "server", conflicts_with = "interface")]
    domain: Option<Name>,
    /// The resolver to ask for --domain
    #[arg(long, value_name = "ADDR", value_parser = values::socket_address, requires = "domain")]
    server: Option<SocketAddr>,
    /// Trust the certificate with this SHA-256 fingerprint; may repeat
    #[arg(long, value_name = "HEX")]
    pin: Vec<Pin>,
    /// Trust the certificates that this CA issued
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Trust a public CA for this name; may repeat
    #[arg(long, value_parser = values::host_name)]
    name: Vec<Name>,
    /// Print a [[forward]] block instead of the table
    #[arg(long, conflicts_with = "json")]
    toml: bool,
}

#[derive(Serialize)]
struct Row {
    instance: String,
    protocol: Option<String>,
    /// As the configuration writes it.
    server: Option<String>,
    source: String,
    priority: Option<u16>,
    fingerprint: Option<String>,
    status: Status,
    detail: String,
}

pub(super) fn run(args: &Args, out: &mut Output<'_>) -> Result<()> {
    let read = |path: &PathBuf| {
        let found = certificates(&text_file::read(path, MAX_CA_FILE)?);
        found
            .map(Roots::new)
            .map_err(|error| config::Error::new(format!("{}: {error}", path.display())))
    };
    let terms = Discovery {
        trust: Trust {
            roots: args.ca_file.as_ref().map(read).transpose()?,
            pins: args.pin.clone(),
        },
        names: args.name.clone(),
        interfaces: args.interface.clone(),
    };
    let (candidates, refused) = super::block_on(async {
        let found = match (&args.domain, args.server) {
            (Some(domain), Some(server)) => browse_unicast(domain, server, 2 * BROWSE_TIME).await?,
            _ => browse(&terms.interfaces, BROWSE_TIME).await?,
        };
        Ok((verify_all(found.services, &terms).await, found.refused))
    })?;
    let rows: Vec<_> = candidates
        .iter()
        .map(row)
        .chain(refused.into_iter().map(refusal))
        .collect();
    out.print(&rows[..], |rows| match args.toml {
        true => block(args, &terms, &candidates),
        false => table(rows),
    })?;
    let is_any = candidates
        .iter()
        .any(|candidate| candidate.status == Status::Verified);
    ensure!(
        is_any || !args.toml,
        "no resolver is verified; pass --pin, --ca-file or --name"
    );
    Ok(())
}

fn url(candidate: &Candidate) -> Option<String> {
    candidate
        .peer
        .as_ref()
        .map(|peer| config::url(&peer.scheme, &peer.address, &peer.name))
}

fn row(candidate: &Candidate) -> Row {
    let service = &candidate.service;
    Row {
        instance: service.instance.clone(),
        protocol: Some(service.kind.to_string()),
        server: url(candidate),
        source: service.source.to_string(),
        priority: service.priority,
        fingerprint: candidate.fingerprint.map(|pin| pin.to_string()),
        status: candidate.status,
        detail: candidate.detail.clone(),
    }
}

fn refusal(refusal: Refusal) -> Row {
    Row {
        instance: refusal.instance,
        protocol: None,
        server: None,
        source: refusal.source.to_string(),
        priority: None,
        fingerprint: None,
        status: Status::Refused,
        detail: refusal.reason,
    }
}

fn table(rows: &[Row]) -> String {
    if rows.is_empty() {
        return "No encrypted resolver was found.\n".to_owned();
    }
    let mut table = Table::of_text();
    table.row(&[&"INSTANCE", &"SERVER", &"PRI", &"TRUST"]);
    for row in rows {
        let priority = row
            .priority
            .map_or("-".to_owned(), |priority| priority.to_string());
        let trust = format!("{:?}", row.status).to_lowercase() + ": " + &row.detail;
        table.row(&[
            &row.instance,
            row.server.as_ref().unwrap_or(&row.source),
            &priority,
            &trust,
        ]);
    }
    table.to_string()
}

/// A block has one kind of trust, so it takes the best verified resolver and those like it.
fn block(args: &Args, terms: &Discovery, candidates: &[Candidate]) -> String {
    let quoted = |text: String| toml::Value::String(text).to_string();
    let list = |items: Vec<String>| items.into_iter().map(quoted).collect::<Vec<_>>().join(", ");
    let mut text = String::new();
    for candidate in candidates
        .iter()
        .filter(|candidate| candidate.status == Status::Unverified)
    {
        if let (Some(url), Some(pin)) = (url(candidate), candidate.fingerprint) {
            let _ = writeln!(
                text,
                "# {} is unverified. If its owner confirms it, pass --pin {pin}",
                escape(&url)
            );
        }
    }
    let Some(trust) = candidates
        .iter()
        .find_map(|candidate| candidate.trust.as_ref())
    else {
        return text;
    };
    let alike = candidates
        .iter()
        .filter(|candidate| candidate.trust.as_ref() == Some(trust));
    text += &format!(
        "[[forward]]\nzone = \".\"\nservers = [{}]\n",
        list(alike.filter_map(url).collect())
    );
    if !trust.pins.is_empty() {
        text += &format!(
            "pins = [{}]\n",
            list(trust.pins.iter().map(Pin::to_string).collect())
        );
    } else if let Some(path) = args
        .ca_file
        .as_ref()
        .filter(|_| trust.roots == terms.trust.roots)
    {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.clone());
        text += &format!("ca-file = {}\n", quoted(path.display().to_string()));
    }
    text
}
