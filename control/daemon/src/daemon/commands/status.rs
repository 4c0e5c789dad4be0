//! `status`, `stats` and `upstreams`.

use hdrhistogram::Histogram;
use shrike_fastpath::{Dropped, Hook, InterfaceStatus, Mark, Mode, Tier};
use shrike_resolver::ServerState;

use shrike_discovery::{Facts, Kind};
use shrike_transport::tls::Pin;

use super::Running;
use crate::config::{self, Attach};
use crate::control::{
    self, AdotStatus, Answered, CacheStats, EncryptedStatus, Latency, Stats, Status, Transports,
    Upstream, UpstreamState, UpstreamStats,
};
use crate::daemon::forwarders::Tunnels;
use crate::daemon::lock;

impl Running {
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
            synthesised: resolver.synthesised,
        }
    }

    pub(in crate::daemon) fn status(&self) -> Status {
        let (fast_path, config) = (&self.answers.fast_path, self.config());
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
            encrypted: lock(&self.presence).facts(&config).as_ref().map(encrypted),
            mode: match fast_path.mode() {
                Mode::Auto | Mode::Kernel => config::Mode::Kernel,
                Mode::AfXdp => config::Mode::AfXdp,
                Mode::Off => config::Mode::Off,
            },
            interfaces: fast_path.interfaces().into_iter().map(interface).collect(),
            socket_workers: fast_path.socket_workers(),
            tcp_connections: self.tcp.connections(),
            forward_zones: config.forward.len(),
            drained: self.route.is_drained(),
            validating: config.dnssec.validate,
            cache: self.cache_stats(&self.answers.resolver.stats()),
        }
    }

    pub(in crate::daemon) fn stats(&self) -> Stats {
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
            blocked: totals.marked(Mark::Blocked),
            rate_truncated: totals.marked(Mark::Truncated),
            lost_samples: totals.lost_samples + self.observer.lost(),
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
                authorities: transports(&resolver),
            },
            fleet: self.fleet.stats(),
            latency: measured
                .map(|tier| (tier.name().to_owned(), latency(totals.latency(tier))))
                .collect(),
        }
    }

    pub(in crate::daemon) fn adot(&self) -> AdotStatus {
        let (resolver, config) = (&self.answers.resolver, self.config());
        AdotStatus {
            mode: config.adot.mode.to_string(),
            probe: config.adot.probe,
            queries: transports(&resolver.stats()),
            servers: resolver.environment().authorities.report(),
        }
    }

    pub(in crate::daemon) fn odar(&self) -> control::OdarStatus {
        control::OdarStatus {
            resolver_id: self.config().odar.id.clone(),
            sending: self.answers.resolver.settings().identifier.own.is_some(),
            alarm: lock(&self.answers.own.alarm).clone(),
            resolvers: self.forwarders.odar.report(),
        }
    }

    pub(in crate::daemon) fn upstreams(&self) -> Vec<Upstream> {
        self.answers
            .resolver
            .upstreams()
            .into_iter()
            .map(|server| upstream(&server, &self.forwarders.tunnels))
            .collect()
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

pub(in crate::daemon) fn latency(nanoseconds: &Histogram<u64>) -> Latency {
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

fn transports(stats: &shrike_resolver::Stats) -> Transports {
    Transports {
        authenticated: stats.authenticated,
        opportunistic: stats.opportunistic,
        clear: stats.clear,
    }
}

fn encrypted(facts: &Facts) -> EncryptedStatus {
    let addresses = |kind| {
        let listeners = facts
            .listeners
            .iter()
            .filter(|listener| listener.kind == kind);
        listeners.map(|listener| listener.address).collect()
    };
    EncryptedStatus {
        dot: addresses(Kind::Dot),
        doh: addresses(Kind::Doh),
        doq: addresses(Kind::Doq),
        name: facts.name.as_ref().map(ToString::to_string),
        fingerprint: Pin(facts.fingerprint).to_string(),
    }
}

fn upstream(server: &shrike_resolver::Upstream, tunnels: &Tunnels) -> Upstream {
    let (url, report) = server
        .protocol
        .channel()
        .and_then(|channel| tunnels.report(channel))
        .unzip();
    Upstream {
        zone: server.zone.to_string(),
        address: url.unwrap_or_else(|| server.address.to_string()),
        handshakes: report.as_ref().map(|report| report.handshakes),
        failure: report.and_then(|report| report.failure),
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
