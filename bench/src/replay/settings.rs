//! The lines before `CONFIG_END`.

use std::net::{IpAddr, SocketAddr};
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, bail};
use domain::rdata::dnssec::Timestamp;
use shrike_cache::Name;
use shrike_resolver::dnssec::TrustAnchor;
use shrike_resolver::{Dnssec, ForwardZone, RootHints};

use super::records::Record;

pub(super) struct Settings {
    resolver: shrike_resolver::Settings,
    root: (Name, Vec<IpAddr>),
    /// `None` runs the scenario both ways.
    pub minimisation: Option<bool>,
    /// The Unix time at the start.
    pub start: u64,
}

impl Settings {
    /// What a scenario does not ask for is off, since it would send queries of its own.
    pub fn new() -> Self {
        let mut resolver = shrike_resolver::Settings {
            dnssec: Dnssec::default(),
            special_use: false,
            serve_stale: 0,
            prefetch: false,
            ..Default::default()
        };
        resolver.recursion.upgrades = false;
        Self {
            resolver,
            root: (
                "k.root-servers.net".parse().expect("the name is valid"),
                Vec::new(),
            ),
            minimisation: None,
            start: UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs()),
        }
    }

    pub fn read(&mut self, line: &str) -> Result<()> {
        let (key, value) = line
            .split_once(':')
            .context("expected \"key: value\" or CONFIG_END")?;
        let value = value.trim().trim_matches(['"', '\'']).trim();
        let resolver = &mut self.resolver;
        match key.trim() {
            "stub-addr" => {
                let address: IpAddr = value.parse()?;
                resolver.recursion.allow_loopback_servers |= address.is_loopback();
                self.root.1.push(address);
            }
            "stub-name" => self.root.0 = value.parse()?,
            "forward-addr" => {
                resolver.forward = vec![ForwardZone {
                    terms: Vec::new(),
                    zone: Name::root(),
                    servers: vec![SocketAddr::new(value.parse()?, 53).into()],
                }]
            }
            "trust-anchor" => {
                let Record {
                    owner, rtype, data, ..
                } = Record::parse(value)?;
                resolver.dnssec.anchors.push(TrustAnchor {
                    zone: owner,
                    rtype,
                    data,
                });
            }
            "domain-insecure" => resolver.dnssec.negative_anchors.push(value.parse()?),
            "val-override-date" => self.start = value.parse::<Timestamp>()?.into_int().into(),
            "val-override-timestamp" => self.start = value.parse()?,
            "query-minimization" => self.minimisation = Some(switch(value)?),
            "do-ip4" => resolver.recursion.ipv4 = switch(value)?,
            "do-ip6" => resolver.recursion.ipv6 = switch(value)?,
            "do-not-query-localhost" => resolver.recursion.allow_loopback_servers = !switch(value)?,
            // Shrike never takes glue from outside the bailiwick.
            "harden-glue" if switch(value)? => {}
            "features" => match value
                .split_once('=')
                .map(|(name, number)| (name.trim(), number.trim()))
            {
                Some(("min_ttl", seconds)) => resolver.min_ttl = seconds.parse()?,
                Some(("max_ttl", seconds)) => resolver.max_ttl = seconds.parse()?,
                _ => bail!("unknown feature {value:?}"),
            },
            // The project's own scenarios turn on what Deckard's cannot have.
            "background-upgrades" => resolver.recursion.upgrades = switch(value)?,
            "forward-zone" => {
                let (zone, server) = value
                    .split_once(' ')
                    .context("expected a zone and an address")?;
                resolver.forward.push(ForwardZone {
                    terms: Vec::new(),
                    zone: zone.parse()?,
                    servers: vec![SocketAddr::new(server.trim().parse()?, 53).into()],
                });
            }
            other => bail!("unknown setting {other:?}"),
        }
        Ok(())
    }

    pub fn resolver(&self, minimisation: bool) -> shrike_resolver::Settings {
        let mut settings = self.resolver.clone();
        settings.recursion.qname_minimisation = minimisation;
        if !self.root.1.is_empty() {
            settings.recursion.root_hints = RootHints::from_file(vec![self.root.clone()]);
        }
        settings
    }
}

fn switch(value: &str) -> Result<bool> {
    match value.to_ascii_lowercase().as_str() {
        "on" | "yes" | "true" | "1" => Ok(true),
        "off" | "no" | "false" | "0" => Ok(false),
        _ => bail!("{value:?} is neither on nor off"),
    }
}
