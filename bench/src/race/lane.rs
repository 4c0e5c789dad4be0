//! One contestant with a network and an upstream server of its own.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::Race;
use super::contestant::{Contestant, Server};
use super::host::{self, THIS_THREAD};
use super::peers::{Extras, Setup};
use crate::lab::{Certificate, Internet, Lab, Nsd, NsdSettings, Pki, Shrike, Site, Stats, Zone};
use crate::load::{Load, Outcome, Queries};

const UPSTREAM: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 5300);

/// dnsperf's default. Misses queue in the upstream sockets too, whose buffers are small.
pub(super) const MISSES_IN_FLIGHT: usize = 100;

/// A pass over all names fails if the server forwards fewer than this many a second.
const SLOWEST_RATE: u64 = 500;

/// A pass that loses a query is repeated, this many times in all.
const PASS_ATTEMPTS: usize = 3;

/// One answer in this many may come from somewhere else than its row says. Hash collisions in a
/// packet cache cause a few.
const TOLERANCE: u64 = 200;

/// The network of a lane. It can be reused, with a fresh server each time.
pub(super) struct Track {
    pub lab: Lab,
    upstream: Upstream,
    certificate: Option<(Certificate, Pki)>,
}

enum Upstream {
    Forwarder { _nsd: Box<Nsd> },
    Internet(Internet),
}

pub(super) struct Lane<'a> {
    pub contestant: Contestant,
    pub server: Server,
    pub lab: Lab,
    race: &'a Race,
}

impl Track {
    pub fn new(race: &Race) -> Result<Self> {
        Self::serving(race, &race.workload.zone)
    }

    /// A track whose upstream has this zone.
    pub fn serving(race: &Race, zone: &Zone) -> Result<Self> {
        let lab = Lab::new()?;
        let zones = std::slice::from_ref(zone);
        let settings = beside_the_generator(race);
        let _nsd = Box::new(Nsd::start_with(
            &lab.server.namespace,
            &[UPSTREAM],
            zones,
            &settings,
        )?);
        let upstream = Upstream::Forwarder { _nsd };
        Ok(Self {
            lab,
            upstream,
            certificate: None,
        })
    }

    /// A track whose contestants serve DoT and DoH too.
    pub fn encrypted(race: &Race) -> Result<Self> {
        let pki = Pki::new()?;
        Ok(Self {
            certificate: Some((pki.issue("dns.example")?, pki)),
            ..Self::new(race)?
        })
    }

    /// A track whose contestants resolve from the root of `sites`, which may serve TLS too.
    pub fn with_internet(
        race: &Race,
        sites: Vec<Site>,
        certificate: Option<Certificate>,
    ) -> Result<Self> {
        let lab = Lab::new()?;
        let settings = sites
            .iter()
            .map(|site| {
                (
                    site.server,
                    NsdSettings {
                        certificate: certificate.clone(),
                        ..beside_the_generator(race)
                    },
                )
            })
            .collect();
        let internet = Internet::start_with(&lab.server.namespace, sites, settings)?;
        let upstream = Upstream::Internet(internet);
        Ok(Self {
            lab,
            upstream,
            certificate: None,
        })
    }

    /// Starts a contestant whose cache has ample room for every name.
    pub fn start<'a>(&self, race: &'a Race, contestant: Contestant) -> Result<Lane<'a>> {
        self.start_with(race, contestant, &Extras::default())
    }

    pub fn start_with<'a>(
        &self,
        race: &'a Race,
        contestant: Contestant,
        extras: &Extras,
    ) -> Result<Lane<'a>> {
        let lab = self.lab.clone();
        let ports = if extras.has_all_ports {
            "1024 65535"
        } else {
            "32768 60999"
        };
        lab.server
            .namespace
            .sysctl("net/ipv4/ip_local_port_range", ports)?;
        let setup = Setup {
            listen: (lab.server.ipv4, 53).into(),
            client: lab.client.ipv4,
            upstream: UPSTREAM,
            internet: match &self.upstream {
                Upstream::Internet(internet) => Some(internet),
                Upstream::Forwarder { .. } => None,
            },
            certificate: self
                .certificate
                .as_ref()
                .map(|(certificate, _)| certificate),
            cache_mib: extras
                .cache_mib
                .unwrap_or((race.workload.names() / 1024).max(256)),
            extras,
            cache_entries: 4 * race.workload.names(),
        };
        let server = contestant.start(race, &lab.server, &setup);
        let server = server.with_context(|| format!("cannot start {contestant}"))?;
        Ok(Lane {
            contestant,
            server,
            lab,
            race,
        })
    }
}

fn beside_the_generator(race: &Race) -> NsdSettings {
    NsdSettings {
        cpus: vec![race.cores.other],
        ..NsdSettings::default()
    }
}

impl Lane<'_> {
    /// The load of one round.
    pub fn round(&self) -> Load {
        let mut load = Load::new((self.lab.server.ipv4, 53).into(), self.race.round_time);
        load.dialect.echo = self.contestant == Contestant::Reflector;
        load
    }

    /// Runs the generator on `core`. A run without a right reply has no rate, and is an error.
    pub fn generate(&self, load: &Load, queries: &Queries, core: usize) -> Result<Outcome> {
        let outcome = self.lab.client.namespace.run(|| {
            host::pin(THIS_THREAD, core)?;
            host::stop_preempting()?;
            load.run(queries)
        })?;
        ensure!(
            outcome.rate > 0.0,
            "{} gave no right reply:\n{outcome}\n{}",
            self.contestant,
            self.server.log()
        );
        Ok(outcome)
    }

    /// Asks for every name, and insists on the right answer to each.
    pub fn pass(&self, queries: &Queries) -> Result<()> {
        let names = queries.len() as u64;
        let load = Load {
            duration: Duration::from_secs(10 + names / SLOWEST_RATE),
            once: true,
            in_flight: MISSES_IN_FLIGHT,
            ..self.round()
        };
        let mut attempts = 0;
        loop {
            let outcome = self.generate(&load, queries, self.race.cores.other)?;
            attempts += 1;
            if outcome.right == names {
                return Ok(());
            }
            if attempts == PASS_ATTEMPTS {
                let (who, log) = (self.contestant, self.server.log());
                bail!("{who} does not answer all {names} names rightly:\n{outcome}\n{log}");
            }
        }
    }

    /// How many answers of such a pass came from Shrike's control plane.
    pub fn misses_in(&self, queries: &Queries) -> Result<u64> {
        let ((), stats) = self.counting(|| self.pass(queries))?;
        Ok(stats
            .context("only Shrike has counters that show its misses")?
            .answered_by("control"))
    }

    /// One round of cached answers, with the generator on `core`.
    pub fn hits(&self, queries: &Queries, core: usize, rate: Option<f64>) -> Result<Outcome> {
        let load = Load {
            spin: core != self.race.cores.server,
            rate,
            ..self.round()
        };
        self.confirm_hits(
            false,
            || self.generate(&load, queries, core),
            |run| run.right,
        )
    }

    pub fn shrike(&self) -> Result<&Shrike> {
        match &self.server {
            Server::Shrike(shrike) => Ok(shrike),
            _ => bail!("{} is not Shrike", self.contestant),
        }
    }

    /// The process's resident size in MiB: `VmRSS` now, or `VmHWM` at its peak.
    pub fn memory(&self, figure: &str) -> Result<f64> {
        self.server
            .process()
            .context("the reflector has no process")?
            .memory(figure)
    }

    /// Runs a measurement, and confirms that its answers were cache hits, of the intended tier
    /// in Shrike's case. `answers` says how many there were.
    pub fn confirm_hits<T>(
        &self,
        is_on_streams: bool,
        measure: impl FnOnce() -> Result<T>,
        answers: impl FnOnce(&T) -> u64,
    ) -> Result<T> {
        let before = self.upstream_exchanges()?;
        let (result, stats) = self.counting(measure)?;
        let (answers, forwarded) = (answers(&result), self.upstream_exchanges()? - before);
        ensure!(
            forwarded <= answers / TOLERANCE,
            "{} forwarded {forwarded} queries for {answers} answers, so its cache is not warm",
            self.contestant
        );
        if let Some((tier, stats)) = self.contestant.tier().zip(stats) {
            confirm_tier(
                &stats,
                if is_on_streams {
                    "control"
                } else {
                    tier.counter
                },
                answers,
            )
            .context(self.contestant)?;
        }
        Ok(result)
    }

    /// Runs `work`, and returns how it moved the counters if the contestant is Shrike.
    pub fn counting<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(T, Option<Stats>)> {
        let Server::Shrike(shrike) = &self.server else {
            return Ok((work()?, None));
        };
        let before = shrike.settled_stats()?;
        let result = work()?;
        Ok((result, Some(shrike.settled_stats()?.since(&before))))
    }

    /// Only the upstream is on loopback, which sees each query and its reply.
    fn upstream_exchanges(&self) -> Result<u64> {
        const PATH: &str = "/sys/class/net/lo/statistics/rx_packets";
        let text = self.lab.server.namespace.run(|| fs::read_to_string(PATH));
        let text = text.with_context(|| format!("cannot read {PATH}"))?;
        Ok(text.trim().parse::<u64>()? / 2)
    }
}

/// Fails unless Shrike's own counters credit `tier` with the answers that the client saw.
pub(super) fn confirm_tier(stats: &Stats, tier: &str, answers: u64) -> Result<()> {
    ensure!(
        stats.answered_by(tier) >= answers - answers / TOLERANCE,
        "tier {tier} should have given all {answers} answers, but `shrike stats` counts {:?}",
        stats.answered
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_is_refused_when_another_tier_did_the_work() {
        let stats = |kernel: u64| Stats {
            queries: 1000,
            answered: [("kernel".into(), kernel), ("af-xdp".into(), 1000 - kernel)].into(),
            dropped: [].into(),
        };
        assert!(confirm_tier(&stats(999), "kernel", 1000).is_ok());
        assert!(confirm_tier(&stats(900), "kernel", 1000).is_err());
        assert!(confirm_tier(&stats(1000), "socket", 1000).is_err());
    }
}
