//! What is known of each server, and the order of asking that follows from it.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use shrike_cache::Name;

use super::Servers;
use crate::adot::probing::Probing;
use crate::limits::{
    FIRST_PATIENCE, PATIENCE, PROBE_INTERVAL, REMEASURE_INTERVAL, SILENCES_TO_SPARE,
};
use crate::stats::Counter;
use crate::work::lock;
use crate::{Forwarder, Protocol, ServerState, Upstream};

/// One query can fail three times for its name's sake, and that is no news.
const FAILURES_TO_LOG: u32 = 4;

/// Where a server is, and what it may be asked over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Way {
    pub(crate) address: SocketAddr,
    pub(crate) protocol: Protocol,
    pub(crate) has_tcp: bool,
    /// No DNST record rules TLS out.
    pub(crate) may_probe: bool,
}

pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    pub(crate) role: Role,
    /// How a query first goes to it.
    pub(crate) protocol: Protocol,
    /// TCP may follow UDP.
    pub(crate) has_tcp: bool,
    /// For a forwarder.
    pub(crate) forwarder: Option<Forwarder>,
    /// For an authority.
    pub(crate) probing: Mutex<Probing>,
    /// For a forwarder: its last ADOTA was Always or Upon Request.
    pub(crate) offers_adot: Mutex<bool>,
    health: Mutex<Health>,
    pub(super) queries: Counter,
    replies: Counter,
    timeouts: Counter,
    pub(crate) errors: Counter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The operator named it, and it recurses for us.
    Forwarder,
    /// A delegation named it.
    Authority,
}

#[derive(Default)]
struct Health {
    /// The smoothed round-trip time and its variation (RFC 6298 section 2).
    rtt: Option<(Duration, Duration)>,
    /// Failures since the last answer.
    failures: u32,
    /// Time-outs since the last reply.
    silences: u32,
    last_answer: Option<Duration>,
    /// For a forwarder.
    next_probe: Duration,
    /// For an authority.
    measure_at: Duration,
    spared_until: Duration,
}

/// Whom one query asks.
pub(crate) struct Plan<'a> {
    pub(crate) order: Servers,
    /// A server that gets a copy in the background, so that no client waits to learn whether it
    /// has recovered or become faster.
    pub(crate) probe: Option<&'a Arc<Server>>,
}

/// Puts working forwarders first, fastest first. A new server leads one query, which measures it.
/// A reserve goes before the others only when those are down.
pub(crate) fn plan(servers: &[Arc<Server>], now: Duration) -> Plan<'_> {
    let mut order: Servers = servers.iter().cloned().collect();
    if order.len() < 2 {
        return Plan { order, probe: None };
    }
    order.sort_by_cached_key(|server| {
        let health = server.health();
        let is_new = health.state() == ServerState::Untried && health.next_probe <= now;
        (
            !is_new || server.is_reserve(),
            health.failures >= FAILURES_TO_LOG,
            server.is_reserve(),
            health.failures,
            health.rtt.map_or(Duration::MAX, |(rtt, _)| rtt),
        )
    });
    order[0].health().postpone_probe(now);
    let probe = servers.iter().find(|server| {
        let mut health = server.health();
        let due = !server.is_reserve()
            && health.state() != ServerState::Untried
            && health.next_probe <= now;
        if due {
            health.postpone_probe(now);
        }
        due
    });
    Plan { order, probe }
}

impl Server {
    pub(crate) fn new(
        Way {
            address,
            protocol,
            has_tcp,
            may_probe,
        }: Way,
        role: Role,
    ) -> Self {
        Self {
            address,
            role,
            protocol,
            has_tcp,
            probing: Mutex::new(if may_probe {
                Probing::Unknown
            } else {
                Probing::Resting(Duration::MAX)
            }),
            forwarder: None,
            offers_adot: Mutex::default(),
            health: Mutex::default(),
            queries: Counter::default(),
            replies: Counter::default(),
            timeouts: Counter::default(),
            errors: Counter::default(),
        }
    }

    pub(crate) fn forwarder(settings: &Forwarder) -> Self {
        let way = Way {
            address: settings.address,
            protocol: settings.protocol,
            has_tcp: true,
            may_probe: false,
        };
        Self {
            forwarder: Some(settings.clone()),
            ..Self::new(way, Role::Forwarder)
        }
    }

    pub(crate) fn identity(&self) -> Option<&str> {
        self.forwarder.as_ref()?.identity.as_deref()
    }

    fn is_reserve(&self) -> bool {
        self.forwarder
            .as_ref()
            .is_some_and(|forwarder| forwarder.is_reserve)
    }

    /// Orders authorities: those that work by their latency, then the untried, then the failing.
    pub(crate) fn standing(&self) -> (u32, Duration) {
        let health = self.health();
        (
            health.failures,
            health.rtt.map_or(Duration::MAX, |(rtt, _)| rtt),
        )
    }

    /// Whether this authority should lead the next query, which measures it. It says so once.
    pub(crate) fn claim_measurement(&self, now: Duration) -> bool {
        let mut health = self.health();
        let is_due = health.measure_at <= now;
        if is_due {
            health.measure_at = now + REMEASURE_INTERVAL * (1 + health.failures.min(9));
        }
        is_due
    }

    /// Whether this authority has been silent for so long that it gets just one query a second
    /// (RFC 9520 section 3.2), and has had it.
    pub(crate) fn is_spared(&self, now: Duration) -> bool {
        let mut health = self.health();
        if health.silences < SILENCES_TO_SPARE {
            return false;
        }
        let is_spared = now < health.spared_until;
        if !is_spared {
            health.spared_until = now + PROBE_INTERVAL.0;
        }
        is_spared
    }

    /// How long to wait for this server before asking the next one too.
    pub(super) fn patience(&self) -> Duration {
        let measured = |(rtt, variation): (Duration, Duration)| {
            (rtt + 4 * variation).clamp(PATIENCE.0, PATIENCE.1)
        };
        self.health().rtt.map_or(FIRST_PATIENCE, measured)
    }

    /// Notes a reply, whatever it says. Each send has a port of its own, so the time is exact.
    pub(crate) fn replied(&self, sample: Duration) {
        self.replies.bump();
        let mut health = self.health();
        health.silences = 0;
        health.rtt = Some(match health.rtt {
            None => (sample, sample / 2),
            Some((rtt, variation)) => (
                (7 * rtt + sample) / 8,
                (3 * variation + rtt.abs_diff(sample)) / 4,
            ),
        });
    }

    /// Notes a reply that was of use.
    pub(crate) fn answered(&self, now: Duration) {
        let mut health = self.health();
        if std::mem::take(&mut health.failures) >= FAILURES_TO_LOG && self.role == Role::Forwarder {
            tracing::info!("upstream {} answers again", self.address);
        }
        health.last_answer = Some(now);
        health.postpone_probe(now);
    }

    pub(crate) fn timed_out(&self, sent: Duration, now: Duration) {
        self.timeouts.bump();
        let mut health = self.health();
        health.silences = health.silences.saturating_add(1);
        drop(health);
        self.failed(sent, now, "no reply");
    }

    /// Holds a failed query against the server, unless it has answered another since that was
    /// `sent`. Then the trouble is with the name.
    pub(crate) fn failed(&self, sent: Duration, now: Duration, reason: &str) {
        let mut health = self.health();
        if health.last_answer.is_some_and(|answer| answer > sent) {
            return;
        }
        health.failures = health.failures.saturating_add(1);
        health.postpone_probe(now);
        if health.failures == FAILURES_TO_LOG && self.role == Role::Forwarder {
            tracing::warn!("upstream {} is down: {reason}", self.address);
        }
    }

    pub(crate) fn report(&self, zone: &Name) -> Upstream {
        let health = self.health();
        Upstream {
            zone: zone.clone(),
            address: self.address,
            protocol: self.protocol,
            state: health.state(),
            rtt: health.rtt.map(|(rtt, _)| rtt),
            queries: self.queries.get(),
            replies: self.replies.get(),
            timeouts: self.timeouts.get(),
            errors: self.errors.get(),
        }
    }

    fn health(&self) -> MutexGuard<'_, Health> {
        lock(&self.health)
    }
}

impl Health {
    fn state(&self) -> ServerState {
        match (self.failures, self.rtt) {
            (0, Some(_)) => ServerState::Up,
            (0, None) => ServerState::Untried,
            _ => ServerState::Down,
        }
    }

    fn postpone_probe(&mut self, now: Duration) {
        let (shortest, longest) = PROBE_INTERVAL;
        self.next_probe = now
            + match self.failures {
                0 => longest,
                failures => (shortest * 2u32.pow(failures.min(16) - 1)).min(longest),
            };
    }
}
