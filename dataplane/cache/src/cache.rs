//! The two forms of the cache under one size limit.

use std::sync::Arc;

use domain::base::iana::Rtype;

use crate::store::Store;
use crate::table::{Geometry, Key, Lifetime};
use crate::{Answer, Entry, Name, Outranked, Question, Rendered, Seconds, Table};

/// The share of the size that goes to the answer table. An A record costs about 150 bytes there
/// and 180 in the store, so both fill at about the same time.
const TABLE_PERCENT: usize = 44;

/// The RRset store and the answer table that is rendered from it.
pub struct Cache {
    store: Store,
    table: Arc<Table>,
    size: usize,
}

/// How full the cache is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// The limit on both forms together, in bytes.
    pub size: usize,
    /// RRsets and denials in the store, expired ones included.
    pub entries: usize,
    /// The bytes that those take.
    pub store_bytes: usize,
    /// Replies in the answer table, expired ones included.
    pub replies: usize,
    /// The table's fixed size in bytes.
    pub table_bytes: usize,
    /// Entries dropped to make room.
    pub evictions: u64,
}

impl Cache {
    /// A cache of `size` bytes in plain memory.
    pub fn new(size: usize) -> std::io::Result<Self> {
        let table = Table::new(Self::table_geometry(size))?;
        Ok(Self::with_table(size, Arc::new(table)))
    }

    /// The table that belongs in a cache of `size` bytes.
    pub fn table_geometry(size: usize) -> Geometry {
        Geometry::within(size / 100 * TABLE_PERCENT)
    }

    /// A cache of `size` bytes around a table whose memory the caller chose.
    pub fn with_table(size: usize, table: Arc<Table>) -> Self {
        Self {
            store: Store::new(size.saturating_sub(table.geometry().bytes())),
            table,
            size,
        }
    }

    /// The answer table, which is all that the workers need.
    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    /// The entry that says most about `rtype` at `name` and that a client may see: the RRset, a
    /// CNAME or a denial. It has expired only if no fresh one is there.
    ///
    /// For ANY that is one RRset (RFC 8482 section 4.1).
    pub fn find(
        &self,
        name: &Name,
        rtype: Rtype,
        checking_disabled: bool,
        now: Seconds,
    ) -> Option<Arc<Entry>> {
        let entry = self.store.at(name.as_wire(), |entries| {
            entries
                .filter(|entry| {
                    entry.rank().can_answer() && (checking_disabled || !entry.is_cd_only())
                })
                .filter_map(|entry| Some((entry, entry.relevance(rtype)?)))
                .min_by_key(|(entry, relevance)| {
                    // A CNAME or NXDOMAIN is newer than the data beside it, or that would have
                    // displaced it. So once all have expired, it counts first (RFC 8767 section 7).
                    let is_stale = !entry.is_fresh(now);
                    let order = if is_stale {
                        u8::MAX - relevance
                    } else {
                        *relevance
                    };
                    (is_stale, entry.is_cd_only(), order, entry.rtype())
                })
                .map(|(entry, _)| Arc::clone(entry))
        })?;
        entry.touch();
        Some(entry)
    }

    /// The fresh entry of the highest rank among those at the wire-form `name` that `suits` takes.
    /// Unlike [`Cache::find`], this sees data that may only steer resolution.
    pub fn best(
        &self,
        name: &[u8],
        now: Seconds,
        suits: impl Fn(&Entry) -> bool,
    ) -> Option<Arc<Entry>> {
        let entry = self.store.at(name, |entries| {
            let suitable = entries.filter(|entry| entry.is_fresh(now) && suits(entry));
            suitable.max_by_key(|entry| entry.rank()).cloned()
        })?;
        entry.touch();
        Some(entry)
    }

    /// Stores `entry`, which came for a query of type `asked`, unless fresh data of a higher rank
    /// contradicts it. On return, no tier serves a reply built from what it replaced.
    pub fn insert(&self, entry: &Arc<Entry>, asked: Rtype, now: Seconds) -> Result<(), Outranked> {
        self.store.insert(entry, asked, now, &self.table)
    }

    /// Makes sure that `entry` is not in the store, and that no reply is built from it.
    pub fn discard(&self, entry: &Entry) {
        let index = self.store.index(entry.wire_name());
        self.store
            .remove(index, &self.table, |stored| std::ptr::eq(stored, entry));
        entry.dependents.close(&self.table);
    }

    /// Offers the fast tiers a reply, rendered from entries that were inserted or discarded.
    /// The first hit from `refresh_at` on asks for a refresh.
    ///
    /// False if an entry has expired or left the store, or if the table has no room just now.
    pub fn publish(
        &self,
        key: &Key,
        answer: &Answer,
        rendered: &Rendered,
        refresh_at: Seconds,
    ) -> bool {
        let lifetime = Lifetime {
            expires: answer.expires(),
            refresh_at,
        };
        let entries = answer.entries();
        let popular = entries
            .first()
            .is_some_and(|first| first.is_popular(&self.table));
        rendered.at < lifetime.expires
            && rendered.body().additionals == 0
            && self
                .table
                .write(key, rendered, lifetime, answer.rank(), popular, |reply| {
                    let charge = |bytes| self.store.charge(bytes);
                    entries
                        .iter()
                        .all(|entry| entry.dependents.add(reply, &self.table, charge))
                })
    }

    /// Ties each reply that an earlier process left in the table to the entries that `find` gives for
    /// it. One that they do not explain is served until it expires, or until anything is flushed.
    pub fn claim_replies(&self, now: Seconds, find: impl Fn(&Question) -> Option<Answer>) {
        self.table.sweep(now, |reply, key, body| {
            let (question, charge) = (key.question(), |bytes| self.store.charge(bytes));
            let is_behind = |answer: &Answer| {
                Rendered::new(answer, &question.name, key.dnssec_ok(), now, 0).is_like(body)
            };
            match find(&question).filter(is_behind) {
                Some(answer) => answer
                    .entries()
                    .iter()
                    .all(|entry| entry.dependents.add(reply, &self.table, charge)),
                None => {
                    self.table.add_orphan(reply);
                    true
                }
            }
        });
    }

    /// Every entry at `name`, whatever its rank or age.
    pub fn entries_at(&self, name: &Name) -> Vec<Arc<Entry>> {
        self.store
            .at(name.as_wire(), |entries| entries.cloned().collect())
    }

    /// Every entry, a bucket at a time, so that writers go on meanwhile.
    pub fn entries(self: &Arc<Self>) -> impl Iterator<Item = Arc<Entry>> + Send + use<> {
        let cache = Arc::clone(self);
        (0..self.store.bucket_count()).flat_map(move |index| cache.store.bucket(index))
    }

    /// Removes the entries at `name`, with every reply built from them, and counts them.
    pub fn flush_name(&self, name: &Name) -> usize {
        let wire = name.as_wire();
        self.table.withdraw_orphans();
        self.store
            .remove(self.store.index(wire), &self.table, |entry| {
                entry.wire_name() == wire
            })
    }

    /// Removes the entries that `doomed` picks, with every reply built from them, and counts
    /// them. This walks the whole store.
    pub fn flush_where(&self, doomed: impl Fn(&Entry) -> bool) -> usize {
        self.table.withdraw_orphans();
        (0..self.store.bucket_count())
            .map(|index| self.store.remove(index, &self.table, &doomed))
            .sum()
    }

    /// How full the cache is.
    pub fn usage(&self) -> Usage {
        Usage {
            size: self.size,
            entries: self.store.len(),
            store_bytes: self.store.bytes(),
            replies: self.table.replies(),
            table_bytes: self.table.geometry().bytes(),
            evictions: self.store.evictions(),
        }
    }
}

#[cfg(test)]
mod tests;
