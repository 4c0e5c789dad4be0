//! Each result as text for people.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use bytesize::ByteSize;
use shrike_cache::{Name, Rtype};

use super::table::{Table, escape};
use crate::config::{Config, Mode};
use crate::control::{
    CacheEntry, EntryKind, Flushed, Interface, Latency, Reloaded, Stats, Status, Upstream,
    UpstreamState,
};

/// A list in the summary of `check` is cut after this many items.
const MAX_LISTED: usize = 10;

pub(super) fn checked(config: &Config) -> String {
    let mut table = Table::of_text();
    table.row(&[&"listen", &summarise(&config.server.listen)]);
    table.row(&[&"allow", &summarise(&config.server.allow)]);
    let fast_path = &config.fast_path;
    match fast_path.mode == Mode::Off || fast_path.interfaces.is_empty() {
        true => table.row(&[&"fast path", &"off"]),
        false => {
            let interfaces = summarise(&fast_path.interfaces);
            table.row(&[&"fast path", &format!("{} on {interfaces}", fast_path.mode)]);
        }
    }
    table.row(&[&"cache", &ByteSize(config.cache.size)]);
    for forward in &config.forward {
        let servers = summarise(&forward.servers);
        table.row(&[&"forward", &format!("{} to {servers}", forward.zone)]);
    }
    format!(
        "{table}{}The configuration is valid.\n",
        warnings(&config.warnings())
    )
}

pub(super) fn status(status: &Status) -> String {
    let cache = &status.cache;
    let used = ByteSize(cache.store_bytes + cache.table_bytes);
    let usage = format!(
        "{used} of {}, {} RRsets, {} answers",
        ByteSize(cache.size),
        cache.rrsets,
        cache.answers
    );
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let mut table = Table::of_text();
    table.row(&[&"version", &status.version]);
    table.row(&[&"pid", &status.pid]);
    table.row(&[&"uptime", &uptime]);
    table.row(&[
        &"config file",
        &status.config_file.as_deref().unwrap_or("none"),
    ]);
    table.row(&[&"listen", &join(&status.listen)]);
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

pub(super) fn stats(stats: &Stats) -> String {
    let (answered, cache, upstream) = (&stats.answered, &stats.cache, &stats.upstream);
    let mut table = Table::with_numbers_from(1);
    table.row(&[&"queries", &stats.queries]);
    table.row(&[&"in flight", &stats.in_flight]);
    table.row(&[&"send errors", &stats.send_errors]);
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
    table.row(&[&"upstream"]);
    table.row(&[&"  queries", &upstream.queries]);
    table.row(&[&"  timeouts", &upstream.timeouts]);
    table.row(&[&"  merged", &upstream.merged]);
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

pub(super) fn upstreams(upstreams: &[Upstream]) -> String {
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
    table.to_string()
}

pub(super) fn lookup(name: &Name, rtype: Option<Rtype>, entries: &[CacheEntry]) -> String {
    match (entries, rtype) {
        ([], None) => format!("{name} is not in the cache.\n"),
        ([], Some(rtype)) => format!("{name} {rtype} is not in the cache.\n"),
        _ => entries.iter().map(entry).collect(),
    }
}

/// A line for each record, so that `grep` finds whole facts. The widths are fixed, because a dump
/// is printed before its longest name is known.
pub(super) fn entry(entry: &CacheEntry) -> String {
    let data = match entry.kind {
        EntryKind::Data => &entry.records[..],
        EntryKind::NoData => &["(no data)".to_owned()],
        EntryKind::NxDomain => &["(no such name)".to_owned()],
    };
    let mut facts = format!("rank {}, {}, {}", entry.rank, entry.security, entry.source);
    facts.extend(entry.stale.then_some(", stale"));
    facts.extend(entry.cd_only.then_some(", CD only"));
    let CacheEntry {
        name, ttl, rtype, ..
    } = entry;
    (data.iter())
        .map(|data| {
            escape(&format!(
                "{name:<31} {ttl:>6} {rtype:<6} {data:<24} ; {facts}"
            )) + "\n"
        })
        .collect()
}

pub(super) fn flushed(result: &Flushed) -> String {
    format!("Flushed {}.\n", count(result.flushed, "entry", "entries"))
}

pub(super) fn reloaded(result: &Reloaded) -> String {
    let mut text = warnings(&result.warnings) + "Reloaded.\n";
    if !result.needs_restart.is_empty() {
        text += &format!(
            "Restart the daemon to apply {}.\n",
            join(&result.needs_restart)
        );
    }
    text
}

fn warnings(warnings: &[String]) -> String {
    warnings
        .iter()
        .map(|warning| format!("warning: {}\n", escape(warning)))
        .collect()
}

fn count(number: u64, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

fn summarise(items: &[impl Display]) -> String {
    match items.split_at_checked(MAX_LISTED) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", join(shown), rest.len()),
        _ => join(items),
    }
}

fn join(items: &[impl Display]) -> String {
    items
        .iter()
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(", ")
}
