//! The cache's entries.

use shrike_cache::{Name, Rtype};

use super::count;
use crate::cli::table::escape;
use crate::control::{CacheEntry, EntryKind, Flushed};

pub(in crate::cli) fn lookup(name: &Name, rtype: Option<Rtype>, entries: &[CacheEntry]) -> String {
    match (entries, rtype) {
        ([], None) => format!("{name} is not in the cache.\n"),
        ([], Some(rtype)) => format!("{name} {rtype} is not in the cache.\n"),
        _ => entries.iter().map(entry).collect(),
    }
}

/// A line for each record, so that `grep` finds whole facts. The widths are fixed, because a dump
/// is printed before its longest name is known.
pub(in crate::cli) fn entry(entry: &CacheEntry) -> String {
    let data = match entry.kind {
        EntryKind::Data | EntryKind::Referral | EntryKind::Proof => &entry.records[..],
        EntryKind::NoData => &["(no data)".to_owned()],
        EntryKind::NxDomain => &["(no such name)".to_owned()],
    };
    let mut facts = format!("rank {}, {}, {}", entry.rank, entry.security, entry.source);
    facts.extend((entry.kind == EntryKind::Referral).then_some(", referral"));
    facts.extend((entry.kind == EntryKind::Proof).then_some(", proof"));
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

pub(in crate::cli) fn flushed(result: &Flushed) -> String {
    let fleet = result.fleet.map(|fleet| {
        format!(
            "Removed {} from Redis. {} of {} nodes have confirmed.\n",
            fleet.removed, fleet.confirmed, fleet.nodes
        )
    });
    let own = format!("Flushed {}.\n", count(result.flushed, "entry", "entries"));
    own + &fleet.unwrap_or_default()
}
