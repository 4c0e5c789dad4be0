//! The daemon's state and counters.

use std::collections::BTreeMap;

use bytesize::ByteSize;

use super::{count, join, span};
use crate::cli::table::{Table, escape};
use crate::control::{Interface, Latency, Stats, Status, Upstream, UpstreamState};

pub(in crate::cli) fn status(status: &Status) -> String {
    let cache = &status.cache;
    let used = ByteSize(cache.store_bytes + cache.table_bytes);
    let usage = format!(
        "{used} of {}, {} RRsets, {} answers",
        ByteSize(cache.size),
        cache.rrsets,
        cache.answers
    );
    let uptime = span(status.uptime_seconds);
    let mut table = Table::of_text();
    table.row(&[&"version", &status.version]);
    table.row(&[&"pid", &status.pid]);
    table.row(&[&"uptime", &uptime]);
    if status.drained {
        table.row(&[&"drained", &"until `shrike undrain`"]);
    }
    table.row(&[
        &"config file",
        &status.config_file.as_deref().unwrap_or("none"),
    ]);
    table.row(&[&"listen", &join(&status.listen)]);
    if let Some(encrypted) = &status.encrypted {
        for (title, addresses) in [
            ("DoT", &encrypted.dot),
            ("DoH", &encrypted.doh),
            ("DoQ", &encrypted.doq),
        ] {
            if !addresses.is_empty() {
                table.row(&[&title, &join(addresses)]);
            }
        }
        table.row(&[
            &"certificate",
            &encrypted.name.as_deref().unwrap_or("no name"),
        ]);
        table.row(&[&"  fingerprint", &encrypted.fingerprint]);
    }
    table.row(&[&"fast path", &status.mode]);
    for interface in &status.interfaces {
        table.row(&[&format!("  {}", interface.name), &attachment(interface)]);
        if let Some(note) = &interface.note {
            table.row(&[&"", note]);
        }
    }
    table.row(&[&"socket workers", &status.socket_workers]);
    table.row(&[&"TCP connections", &status.tcp_connections]);
    table.row(&[&"forward zones", &status.forward_zones]);
    table.row(&[
        &"DNSSEC",
        &if status.validating {
            "validating"
        } else {
            "off"
        },
    ]);
    table.row(&[&"cache", &usage]);
    table.to_string()
}

fn attachment(interface: &Interface) -> String {
    let Some(attach) = interface.attach else {
        return "not attached".to_owned();
    };
    let mut parts = vec![
        format!("{attach} XDP"),
        count(interface.queues as u64, "queue", "queues"),
        count(interface.workers as u64, "worker", "workers"),
        (if interface.zero_copy {
            "zero-copy"
        } else {
            "copy mode"
        })
        .to_owned(),
    ];
    if !interface.cores.is_empty() {
        parts.push(format!("pinned to {}", join(&interface.cores)));
    }
    parts.join(", ")
}

pub(in crate::cli) fn stats(stats: &Stats) -> String {
    let (answered, cache, upstream) = (&stats.answered, &stats.cache, &stats.upstream);
    let mut table = Table::with_numbers_from(1);
    table.row(&[&"queries", &stats.queries]);
    table.row(&[&"in flight", &stats.in_flight]);
    table.row(&[&"send errors", &stats.send_errors]);
    table.row(&[&"blocked", &stats.blocked]);
    table.row(&[&"truncated by rate limit", &stats.rate_truncated]);
    table.row(&[&"lost samples", &stats.lost_samples]);
    let tiers = [
        ("kernel", answered.kernel),
        ("af-xdp", answered.af_xdp),
        ("socket", answered.socket),
        ("control", answered.control),
    ];
    breakdown(&mut table, "answered", &tiers);
    breakdown(&mut table, "dropped", &occurred(&stats.dropped));
    breakdown(&mut table, "failures", &occurred(&stats.failures));
    table.row(&[&"cache", &ByteSize(cache.size)]);
    table.row(&[&"  store", &ByteSize(cache.store_bytes)]);
    table.row(&[&"  table", &ByteSize(cache.table_bytes)]);
    table.row(&[&"  RRsets", &cache.rrsets]);
    table.row(&[&"  answers", &cache.answers]);
    table.row(&[&"  evictions", &cache.evictions]);
    table.row(&[&"  prefetches", &cache.prefetches]);
    table.row(&[&"  stale answers", &cache.stale_answers]);
    table.row(&[&"  synthesised", &cache.synthesised]);
    table.row(&[&"upstream"]);
    table.row(&[&"  queries", &upstream.queries]);
    table.row(&[&"  timeouts", &upstream.timeouts]);
    table.row(&[&"  merged", &upstream.merged]);
    table.row(&[&"to authorities"]);
    table.row(&[&"  authenticated", &upstream.authorities.authenticated]);
    table.row(&[&"  opportunistic", &upstream.authorities.opportunistic]);
    table.row(&[&"  clear", &upstream.authorities.clear]);
    if let Some(fleet) = &stats.fleet {
        table.row(&[&"Redis", &if fleet.up { "up" } else { "cut off" }]);
        for (name, count) in [
            ("  look-ups", fleet.lookups),
            ("  hits", fleet.hits),
            ("  writes", fleet.writes),
            ("  rejected", fleet.rejected),
            ("  cut-offs", fleet.cut_offs),
        ] {
            table.row(&[&name, &count]);
        }
    }
    format!("{table}{}", latency(&stats.latency))
}

fn occurred(reasons: &BTreeMap<String, u64>) -> Vec<(&str, u64)> {
    let reasons = reasons
        .iter()
        .map(|(reason, &count)| (reason.as_str(), count));
    reasons.filter(|&(_, count)| count > 0).collect()
}

fn breakdown(table: &mut Table, title: &str, parts: &[(&str, u64)]) {
    let total: u64 = parts.iter().map(|(_, count)| count).sum();
    table.row(&[&title, &total]);
    for &(name, count) in parts {
        let share = 100.0 * count as f64 / total.max(1) as f64;
        table.row(&[&format!("  {name}"), &count, &format!("{share:.1}%")]);
    }
}

fn latency(tiers: &BTreeMap<String, Latency>) -> String {
    if tiers.values().all(|tier| tier.count == 0) {
        return String::new();
    }
    let mut table = Table::with_numbers_from(1);
    table.row(&[
        &"latency (us)",
        &"count",
        &"p50",
        &"p90",
        &"p99",
        &"p99.9",
        &"max",
    ]);
    for (name, tier) in tiers.iter().filter(|(_, tier)| tier.count > 0) {
        let times = [
            tier.p50_us,
            tier.p90_us,
            tier.p99_us,
            tier.p999_us,
            tier.max_us,
        ];
        let [p50, p90, p99, p999, max] = times.map(|time| format!("{time:.1}"));
        table.row(&[
            &format!("  {name}"),
            &tier.count,
            &p50,
            &p90,
            &p99,
            &p999,
            &max,
        ]);
    }
    format!("\n{table}")
}

pub(in crate::cli) fn upstreams(upstreams: &[Upstream]) -> String {
    if upstreams.is_empty() {
        return "No forward zone is configured.\n".to_owned();
    }
    let mut table = Table::with_numbers_from(3);
    table.row(&[
        &"ZONE",
        &"ADDRESS",
        &"STATE",
        &"RTT",
        &"QUERIES",
        &"REPLIES",
        &"TIMEOUTS",
        &"ERRORS",
    ]);
    for upstream in upstreams {
        let state = match upstream.state {
            UpstreamState::Up => "up",
            UpstreamState::Down => "down",
            UpstreamState::Untried => "untried",
        };
        table.row(&[
            &upstream.zone,
            &upstream.address,
            &state,
            &upstream
                .rtt_ms
                .map_or("-".to_owned(), |rtt| format!("{rtt:.2} ms")),
            &upstream.queries,
            &upstream.replies,
            &upstream.timeouts,
            &upstream.errors,
        ]);
    }
    let failure = |upstream: &Upstream| {
        Some(
            escape(&format!(
                "{}: {}",
                upstream.address,
                upstream.failure.as_ref()?
            )) + "\n",
        )
    };
    table.to_string() + &upstreams.iter().filter_map(failure).collect::<String>()
}
