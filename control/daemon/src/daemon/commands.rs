//! What the running daemon does for each command of the control socket.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use hdrhistogram::Histogram;
use shrike_cache::{Entry, Kind, Name, Rtype, clock, rdata};
use shrike_fastpath::{Acl, Dropped, Hook, InterfaceStatus, Mode, Tier};
use shrike_resolver::{Scope, ServerState};
use shrike_transport::tcp;

use super::answers::Answers;
use super::settings;
use crate::config::{self, Attach, Config, Source};
use crate::control::{
    self, Answered, CacheEntry, CacheStats, EntryKind, Flush, Latency, Reloaded, Stats, Status,
    Upstream, UpstreamState, UpstreamStats,
};

pub(super) struct Commands {
    source: Source,
    /// What the daemon started with. Keys that need a restart still have these values.
    original: Config,
    /// What was applied last. The lock makes reloads take turns.
    applied: Mutex<Config>,
    listen: Vec<SocketAddr>,
    answers: Arc<Answers>,
    tcp: tcp::Server,
    started: Instant,
}

impl Commands {
    pub(super) fn new(
        source: Source,
        config: Config,
        listen: Vec<SocketAddr>,
        answers: Arc<Answers>,
        tcp: tcp::Server,
    ) -> Self {
        Self {
            source,
            original: config.clone(),
            applied: Mutex::new(config),
            listen,
            answers,
            tcp,
            started: Instant::now(),
        }
    }

    fn apply(&self) -> Result<Reloaded, config::Error> {
        let mut applied = self.applied.lock().unwrap_or_else(PoisonError::into_inner);
        let config = self.source.load()?;
        let mut warnings = config.warnings();
        if let Err(error) = self
            .answers
            .fast_path
            .set_acl(Acl::new(&config.server.allow))
        {
            warnings.push(format!(
                "only sockets answer until the next reload: {error}"
            ));
        }
        self.answers
            .resolver
            .reconfigure(settings::resolver(&config));
        self.tcp.set_limits(settings::tcp(&config));
        let needs_restart = self
            .original
            .needs_restart(&config)
            .into_iter()
            .map(str::to_owned)
            .collect();
        *applied = config;
        Ok(Reloaded {
            needs_restart,
            warnings,
        })
    }

    fn cache_stats(&self, resolver: &shrike_resolver::Stats) -> CacheStats {
        let usage = self.answers.cache.usage();
        CacheStats {
            size: usage.size as u64,
            rrsets: usage.entries as u64,
            store_bytes: usage.store_bytes as u64,
            table_bytes: usage.table_bytes as u64,
            answers: usage.replies as u64,
            evictions: usage.evictions,
            prefetches: resolver.prefetches,
            stale_answers: resolver.stale_answers,
        }
    }

    /// Describes the entries that could still be served, if only as stale.
    fn describe<I: Iterator<Item = Arc<Entry>>>(
        &self,
        entries: I,
    ) -> impl Iterator<Item = CacheEntry> + use<I> {
        let grace = self
            .applied
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .cache
            .serve_stale
            .as_secs();
        entries
            .filter(move |entry| u64::from(clock::now()) < u64::from(entry.expires()) + grace)
            .map(|entry| cache_entry(&entry))
    }
}

impl control::Handler for Commands {
    fn status(&self) -> Status {
        let fast_path = &self.answers.fast_path;
        Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            uptime_seconds: self.started.elapsed().as_secs(),
            config_file: self
                .source
                .file
                .as_ref()
                .map(|path| path.display().to_string()),
            listen: self.listen.clone(),
            mode: match fast_path.mode() {
                Mode::Auto | Mode::Kernel => config::Mode::Kernel,
                Mode::AfXdp => config::Mode::AfXdp,
                Mode::Off => config::Mode::Off,
            },
            interfaces: fast_path.interfaces().into_iter().map(interface).collect(),
            socket_workers: fast_path.socket_workers(),
            tcp_connections: self.tcp.connections(),
            forward_zones: self
                .applied
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .forward
                .len(),
            cache: self.cache_stats(&self.answers.resolver.stats()),
        }
    }

    fn stats(&self) -> Stats {
        let (totals, resolver) = (
            self.answers.fast_path.totals(),
            self.answers.resolver.stats(),
        );
        let measured = Tier::ALL.into_iter().filter(|&tier| tier != Tier::Kernel);
        Stats {
            queries: totals.queries,
            answered: Answered {
                kernel: totals.answered(Tier::Kernel),
                af_xdp: totals.answered(Tier::AfXdp),
                socket: totals.answered(Tier::Socket),
                control: totals.answered(Tier::Control),
            },
            dropped: Dropped::ALL
                .map(|reason| (reason.name().to_owned(), totals.dropped(reason)))
                .into(),
            in_flight: totals.in_flight(),
            send_errors: totals.send_errors,
            failures: resolver
                .failures
                .iter()
                .map(|(&name, &count)| (name.to_owned(), count))
                .collect(),
            cache: self.cache_stats(&resolver),
            upstream: UpstreamStats {
                queries: resolver.upstream_queries,
                timeouts: resolver.upstream_timeouts,
                merged: resolver.merged,
            },
            latency: measured
                .map(|tier| (tier.name().to_owned(), latency(totals.latency(tier))))
                .collect(),
        }
    }

    fn upstreams(&self) -> Vec<Upstream> {
        self.answers
            .resolver
            .upstreams()
            .into_iter()
            .map(upstream)
            .collect()
    }

    fn reload(&self) -> Result<Reloaded, config::Error> {
        let reloaded = self
            .apply()
            .inspect_err(|error| tracing::error!("keeping the old configuration: {error}"))?;
        tracing::info!("reloaded the configuration");
        for key in &reloaded.needs_restart {
            tracing::warn!("{key} changes at the next restart");
        }
        for warning in &reloaded.warnings {
            tracing::warn!("{warning}");
        }
        Ok(reloaded)
    }

    fn lookup(&self, name: &Name, rtype: Option<Rtype>) -> Vec<CacheEntry> {
        let mut entries = self.answers.cache.entries_at(name);
        entries.retain(|entry| rtype.is_none_or(|rtype| entry.relevance(rtype).is_some()));
        entries.sort_by_key(|entry| (entry.rtype(), entry.is_cd_only()));
        self.describe(entries.into_iter()).collect()
    }

    fn flush(&self, what: &Flush) -> u64 {
        let scope = match what {
            Flush::Name(name) => Scope::Name(name.clone()),
            Flush::Tree(name) => Scope::Tree(name.clone()),
            Flush::All => Scope::Tree(Name::root()),
        };
        self.answers.resolver.flush(&scope) as u64
    }

    fn dump(&self) -> Box<dyn Iterator<Item = CacheEntry> + '_> {
        Box::new(self.describe(self.answers.cache.entries()))
    }
}

fn interface(status: InterfaceStatus) -> control::Interface {
    control::Interface {
        name: status.name,
        attach: status.hook.map(|hook| match hook {
            Hook::Native => Attach::Native,
            Hook::Generic => Attach::Generic,
        }),
        queues: status.queues as usize,
        workers: status.cores.len(),
        zero_copy: status.zero_copy,
        cores: status.cores,
        note: status.note,
    }
}

fn latency(nanoseconds: &Histogram<u64>) -> Latency {
    let at = |quantile| nanoseconds.value_at_quantile(quantile) as f64 / 1e3;
    Latency {
        count: nanoseconds.len(),
        p50_us: at(0.5),
        p90_us: at(0.9),
        p99_us: at(0.99),
        p999_us: at(0.999),
        max_us: at(1.0),
    }
}

fn upstream(server: shrike_resolver::Upstream) -> Upstream {
    Upstream {
        zone: server.zone.to_string(),
        address: server.address.to_string(),
        state: match server.state {
            ServerState::Up => UpstreamState::Up,
            ServerState::Untried => UpstreamState::Untried,
            ServerState::Down => UpstreamState::Down,
        },
        rtt_ms: server.rtt.map(|rtt| rtt.as_micros() as f64 / 1e3),
        queries: server.queries,
        replies: server.replies,
        timeouts: server.timeouts,
        errors: server.errors,
    }
}

fn cache_entry(entry: &Entry) -> CacheEntry {
    let now = clock::now();
    CacheEntry {
        name: entry.name().to_string(),
        rtype: entry.rtype().to_string(),
        ttl: entry.expires().saturating_sub(now),
        rank: entry.rank().to_string(),
        security: entry.security().to_string(),
        source: entry.source().to_string(),
        records: entry
            .rdata()
            .map(|data| rdata::to_text(entry.rtype(), data))
            .collect(),
        kind: match entry.kind() {
            Kind::Data => EntryKind::Data,
            Kind::NoData => EntryKind::NoData,
            Kind::NxDomain => EntryKind::NxDomain,
        },
        stale: !entry.is_fresh(now),
        cd_only: entry.is_cd_only(),
    }
}
