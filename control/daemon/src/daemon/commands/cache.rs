//! `cache lookup`, `cache flush` and `cache dump`.

use std::cmp::Reverse;
use std::sync::Arc;

use shrike_cache::{Entry, Kind, Name, Rtype, clock, rdata};
use shrike_resolver::Scope;

use super::{Running, failed};
use crate::control::{CacheEntry, EntryKind, Failure, Flushed};

impl Running {
    /// Of each type, what clients get comes first.
    pub(super) fn lookup(&self, name: &Name, rtype: Option<Rtype>) -> Vec<CacheEntry> {
        let mut entries = self.answers.cache.entries_at(name);
        for local in self.answers.resolver.local_entries(name) {
            let is_same = |entry: &Arc<Entry>| {
                (entry.rtype(), entry.source()) == (local.rtype(), local.source())
            };
            if !entries.iter().any(is_same) {
                entries.push(local);
            }
        }
        entries.retain(|entry| {
            rtype.is_none_or(|rtype| entry.rtype() == rtype || entry.relevance(rtype).is_some())
        });
        entries.sort_by_key(|entry| {
            let is_aside = entry.is_cd_only() || !entry.kind().is_answer();
            (
                entry.rtype(),
                is_aside || !entry.rank().can_answer(),
                Reverse(entry.rank()),
            )
        });
        self.describe(entries.into_iter()).collect()
    }

    pub(super) fn flush(&self, scope: &Scope, is_for_fleet: bool) -> Result<Flushed, Failure> {
        self.fleet.flushes.note(scope);
        let flushed = self.flush_here(scope);
        let fleet = is_for_fleet.then(|| self.flush_fleet(scope)).transpose();
        Ok(Flushed {
            flushed,
            fleet: fleet.map_err(|cause| failed(format!("only this node is flushed: {cause}")))?,
        })
    }

    pub(in crate::daemon) fn flush_here(&self, scope: &Scope) -> u64 {
        let flushed = self.answers.resolver.flush(scope) as u64;
        self.note_flush();
        flushed
    }

    /// Describes the entries that could still be served, if only as stale.
    pub(super) fn describe<I: Iterator<Item = Arc<Entry>>>(
        &self,
        entries: I,
    ) -> impl Iterator<Item = CacheEntry> + use<I> {
        let grace = self.config().cache.serve_stale.as_secs();
        entries
            .filter(move |entry| u64::from(clock::now()) < u64::from(entry.expires()) + grace)
            .map(|entry| cache_entry(&entry))
    }
}

pub(super) fn cache_entry(entry: &Entry) -> CacheEntry {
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
            Kind::Referral => EntryKind::Referral,
            Kind::Proof => EntryKind::Proof,
        },
        stale: !entry.is_fresh(now),
        cd_only: entry.is_cd_only(),
    }
}
