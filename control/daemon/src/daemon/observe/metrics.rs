//! The page for Prometheus. Every label's value is a word of our own, so none needs escaping, and
//! the number of series does not grow with traffic.

use std::fmt::{Display, Write};

use shrike_fastpath::Tier;

use crate::control::{Stats, UpstreamState};
use crate::daemon::running::Running;

/// The histogram's bounds, in nanoseconds.
const BOUNDS: [u64; 13] = [
    10_000,
    25_000,
    100_000,
    250_000,
    1_000_000,
    5_000_000,
    10_000_000,
    25_000_000,
    100_000_000,
    250_000_000,
    1_000_000_000,
    2_500_000_000,
    10_000_000_000,
];

#[derive(Default)]
pub(super) struct Page(String);

impl Page {
    fn head(&mut self, name: &str, help: &str) {
        let kind = match name.rsplit('_').next() {
            Some("total") => "counter",
            _ if name.ends_with("duration_seconds") => "histogram",
            _ => "gauge",
        };
        let _ = writeln!(
            self.0,
            "# HELP shrike_{name} {help}\n# TYPE shrike_{name} {kind}"
        );
    }

    fn line(&mut self, series: impl Display, value: impl Display) {
        let _ = writeln!(self.0, "shrike_{series} {value}");
    }

    pub(super) fn one(&mut self, name: &str, help: &str, value: u64) {
        self.head(name, help);
        self.line(name, value);
    }

    pub(super) fn by(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (impl Display, u64)>,
    ) {
        self.head(name, help);
        for (text, value) in values {
            self.line(format_args!("{name}{{{label}=\"{text}\"}}"), value);
        }
    }

    fn clients(&mut self, stats: Stats) {
        let answered = [
            stats.answered.kernel,
            stats.answered.af_xdp,
            stats.answered.socket,
            stats.answered.control,
        ];
        self.one(
            "queries_total",
            "Messages received from clients.",
            stats.queries,
        );
        self.by(
            "answered_total",
            "Replies, by the tier that sent them.",
            "tier",
            Tier::ALL.map(Tier::name).into_iter().zip(answered),
        );
        self.by(
            "dropped_total",
            "Queries that got no reply. ring-full counts the drops of AF_XDP rings.",
            "reason",
            stats.dropped,
        );
        self.one(
            "queries_in_flight",
            "Queries that wait for their reply.",
            stats.in_flight,
        );
        self.one(
            "send_errors_total",
            "Replies that the kernel would not send.",
            stats.send_errors,
        );
        self.one(
            "blocked_total",
            "Replies that withheld the answer, by policy.",
            stats.blocked,
        );
        self.one(
            "rate_truncated_total",
            "Replies that the rate limit truncated.",
            stats.rate_truncated,
        );
        self.one(
            "lost_samples_total",
            "Messages that did not reach dnstap or top.",
            stats.lost_samples,
        );
        // The reasons that alerts look for are there from the start, so that their first rise shows.
        let mut failures = stats.failures;
        for reason in ["timeout", "bogus", "adot", "zone-limit"] {
            failures.entry(reason.to_owned()).or_default();
        }
        self.by(
            "failures_total",
            "Replies that report a failure.",
            "reason",
            failures,
        );
    }

    fn resolution(
        &mut self,
        Stats {
            cache, upstream, ..
        }: &Stats,
    ) {
        self.one("cache_size_bytes", "The limit on the cache.", cache.size);
        self.by(
            "cache_used_bytes",
            "What each form of the cache takes.",
            "form",
            [("store", cache.store_bytes), ("table", cache.table_bytes)],
        );
        self.one("cache_rrsets", "Entries of the RRset store.", cache.rrsets);
        self.one(
            "cache_answers",
            "Replies in the answer table.",
            cache.answers,
        );
        self.one(
            "cache_evictions_total",
            "Entries pushed out for room.",
            cache.evictions,
        );
        self.one(
            "prefetches_total",
            "Refreshes ahead of expiry.",
            cache.prefetches,
        );
        self.one(
            "stale_answers_total",
            "Replies made from expired data.",
            cache.stale_answers,
        );
        self.one(
            "synthesised_total",
            "Answers made from cached proofs.",
            cache.synthesised,
        );
        self.one(
            "upstream_queries_total",
            "Queries sent to forwarders and authorities.",
            upstream.queries,
        );
        self.one(
            "upstream_timeouts_total",
            "Those that got no reply in time.",
            upstream.timeouts,
        );
        let to = upstream.authorities;
        self.by(
            "authority_queries_total",
            "Queries to authoritative servers.",
            "transport",
            [
                ("authenticated", to.authenticated),
                ("opportunistic", to.opportunistic),
                ("clear", to.clear),
            ],
        );
    }

    fn latency(&mut self, totals: &shrike_fastpath::Totals) {
        self.head(
            "answer_duration_seconds",
            "Time from reading a query to having its reply. The kernel tier is not timed.",
        );
        for (tier, times) in Tier::ALL[1..]
            .iter()
            .map(|&tier| (tier.name(), totals.latency(tier)))
        {
            let buckets = BOUNDS.map(|bound| {
                (
                    (bound as f64 / 1e9).to_string(),
                    times.count_between(0, bound),
                )
            });
            for (bound, count) in buckets
                .into_iter()
                .chain([("+Inf".to_owned(), times.len())])
            {
                self.line(
                    format_args!(
                        "answer_duration_seconds_bucket{{tier=\"{tier}\",le=\"{bound}\"}}"
                    ),
                    count,
                );
            }
            self.line(
                format_args!("answer_duration_seconds_sum{{tier=\"{tier}\"}}"),
                times.mean() * times.len() as f64 / 1e9,
            );
            self.line(
                format_args!("answer_duration_seconds_count{{tier=\"{tier}\"}}"),
                times.len(),
            );
        }
    }
}

impl Running {
    pub(super) fn metrics(&self) -> String {
        let (mut page, stats, totals, upstreams) = (
            Page::default(),
            self.stats(),
            self.answers.fast_path.totals(),
            self.upstreams(),
        );
        page.by(
            "build_info",
            "Always 1.",
            "version",
            [(env!("CARGO_PKG_VERSION"), 1)],
        );
        page.one(
            "uptime_seconds",
            "Time since the daemon started.",
            self.started.elapsed().as_secs(),
        );
        page.resolution(&stats);
        let fleet = stats.fleet.clone().unwrap_or_default();
        page.by(
            "fleet_operations_total",
            "Uses of the shared cache in Redis.",
            "kind",
            [
                ("lookup", fleet.lookups),
                ("hit", fleet.hits),
                ("write", fleet.writes),
                ("rejected", fleet.rejected),
                ("cut-off", fleet.cut_offs),
            ],
        );
        page.one(
            "drained",
            "1 while the node is drained.",
            self.route.is_drained().into(),
        );
        page.clients(stats);
        page.latency(&totals);
        let count = |state| {
            upstreams
                .iter()
                .filter(|server| server.state == state)
                .count() as u64
        };
        page.by(
            "upstream_servers",
            "The servers of the forward zones.",
            "state",
            [
                ("up", count(UpstreamState::Up)),
                ("down", count(UpstreamState::Down)),
                ("untried", count(UpstreamState::Untried)),
            ],
        );
        page.one(
            "connections",
            "Open connections of clients, on TCP and QUIC.",
            self.tcp.connections() as u64,
        );
        page.one(
            "policy_rules",
            "Rules in all lists.",
            self.policy_lists()
                .iter()
                .map(|list| list.rules as u64)
                .sum(),
        );
        self.alarms(&mut page);
        page.0
    }
}
