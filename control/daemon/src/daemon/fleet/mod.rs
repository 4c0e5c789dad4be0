//! The fleet's second-level cache in Redis. Only misses come here, and nothing in Redis is believed without its tag.

mod flushes;
mod format;
mod history;
mod link;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::UNIX_EPOCH;

use arc_swap::ArcSwapOption;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use shrike_cache::{Entry, Seconds, clock};
use shrike_resolver::shared::{Place, SharedCache};
use shrike_transport::redis::Connection;
use tokio::task::AbortHandle;

use super::lock;
use super::running::Running;
use crate::config::{self, Redis};
use crate::control::FleetStats;
use format::Format;
use history::Flushes;

/// A longer entry is rare, and not worth holding in a queue.
const ENTRY_BYTES: usize = 16 << 10;

/// This node's place in a fleet, if it has one. It outlasts reloads.
pub(super) struct Membership {
    current: Mutex<Option<(config::Fleet, Arc<Fleet>, AbortHandle)>>,
    pub(super) flushes: Arc<Flushes>,
}

/// One Redis under one secret.
struct Fleet {
    redis: Redis,
    format: Format,
    max_ttl: Seconds,
    /// There is none while Redis is cut off.
    connection: ArcSwapOption<Connection>,
    failure: Mutex<Option<String>>,
    flushes: Arc<Flushes>,
    daemon: Weak<Running>,
    lookups: AtomicU64,
    hits: AtomicU64,
    writes: AtomicU64,
    rejected: AtomicU64,
    cut_offs: AtomicU64,
}

impl Membership {
    pub(super) fn new() -> Self {
        Self {
            current: Mutex::default(),
            flushes: Arc::new(Flushes::new()),
        }
    }

    fn fleet(&self) -> Option<Arc<Fleet>> {
        lock(&self.current)
            .as_ref()
            .map(|(_, fleet, _)| Arc::clone(fleet))
    }

    pub(super) fn stats(&self) -> Option<FleetStats> {
        let fleet = self.fleet()?;
        let [lookups, hits, writes, rejected, cut_offs] = [
            &fleet.lookups,
            &fleet.hits,
            &fleet.writes,
            &fleet.rejected,
            &fleet.cut_offs,
        ]
        .map(|count| count.load(Relaxed));
        Some(FleetStats {
            up: fleet.is_up(),
            failure: lock(&fleet.failure).clone(),
            lookups,
            hits,
            writes,
            rejected,
            cut_offs,
        })
    }
}

impl Running {
    /// Follows the configuration. The future ends once Redis has been tried.
    pub(super) fn join_fleet(self: &Arc<Self>) -> impl Future<Output = ()> + use<> {
        let (mut current, config, max_ttl) = (
            lock(&self.fleet.current),
            self.config(),
            self.answers.resolver.settings().max_ttl,
        );
        let (tried, has_tried) = tokio::sync::oneshot::channel();
        if current
            .as_ref()
            .map(|(config, fleet, _)| (config, fleet.max_ttl))
            != config.fleet.as_ref().map(|fleet| (fleet, max_ttl))
        {
            current.take().inspect(|(.., task)| task.abort());
            *current = config.fleet.as_ref().and_then(|config| {
                let fleet = Arc::new(Fleet {
                    redis: config.redis.clone()?,
                    format: Format::new(config),
                    max_ttl,
                    connection: ArcSwapOption::empty(),
                    failure: Mutex::default(),
                    flushes: Arc::clone(&self.fleet.flushes),
                    daemon: Arc::downgrade(self),
                    lookups: 0.into(),
                    hits: 0.into(),
                    writes: 0.into(),
                    rejected: 0.into(),
                    cut_offs: 0.into(),
                });
                Some((
                    config.clone(),
                    Arc::clone(&fleet),
                    tokio::spawn(fleet.tend(tried)).abort_handle(),
                ))
            });
            self.answers.resolver.share(
                current
                    .as_ref()
                    .map(|(_, fleet, _)| Box::new(Handle(Arc::clone(fleet))) as _),
            );
        }
        has_tried.map(drop)
    }
}

impl Fleet {
    fn is_up(&self) -> bool {
        self.connection.load().is_some()
    }

    async fn recall(&self, places: Vec<Place>) -> Option<Vec<Entry>> {
        let keys: Vec<_> = places.iter().map(|place| self.format.key(place)).collect();
        let words: Vec<_> = [&b"MGET"[..]]
            .into_iter()
            .chain(keys.iter().map(String::as_bytes))
            .collect();
        let connection = self.connection.load_full().filter(|_| !keys.is_empty())?;
        self.lookups.fetch_add(1, Relaxed);
        let values = self
            .call(&connection, &words)
            .await
            .inspect_err(|error| self.cut_off(error))
            .ok()?;
        // Both clocks are rounded down, and an entry must not gain from that.
        let (now, unix) = (clock::now(), microseconds() / 1_000_000 + 1);
        let mut entries = Vec::new();
        for ((place, key), value) in places
            .iter()
            .zip(&keys)
            .zip(values.items())
            .filter(|(_, value)| !value.bytes().is_empty())
        {
            match self.format.open(key, value.bytes()) {
                Some((time, _)) if self.flushes.covers(&place.name, time) => {}
                Some((_, payload)) => {
                    entries.extend(Entry::import(payload, now, unix, self.max_ttl))
                }
                None => {
                    if self.rejected.fetch_add(1, Relaxed) == 0 {
                        tracing::warn!(
                            "Redis at {} holds entries that no node of this fleet wrote",
                            self.redis
                        );
                    }
                }
            }
        }
        self.hits.fetch_add((!entries.is_empty()).into(), Relaxed);
        Some(entries)
    }

    fn offer(&self, place: &Place, entry: &Entry) -> Option<()> {
        let (now, time, mut payload) = (clock::now(), microseconds(), Vec::new());
        entry
            .export(now, time / 1_000_000, &mut payload)
            .filter(|()| payload.len() <= ENTRY_BYTES)?;
        let (key, left) = (
            self.format.key(place),
            entry
                .expires()
                .checked_sub(now)
                .filter(|&left| left > 1)?
                .to_string(),
        );
        let polled = lock(&self.flushes.0).polled;
        let is_sent = self.connection.load().as_ref()?.post(&[
            b"SET",
            key.as_bytes(),
            &self.format.seal(&key, polled, &payload),
            b"EX",
            left.as_bytes(),
        ]);
        self.writes.fetch_add(is_sent.into(), Relaxed);
        Some(())
    }
}

struct Handle(Arc<Fleet>);

impl SharedCache for Handle {
    fn is_up(&self) -> bool {
        self.0.is_up()
    }

    fn recall(&self, places: Vec<Place>) -> BoxFuture<'_, Vec<Entry>> {
        self.0.recall(places).map(Option::unwrap_or_default).boxed()
    }

    fn offer(&self, place: &Place, entry: &Entry) {
        self.0.offer(place, entry);
    }
}

fn microseconds() -> u64 {
    UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_micros() as u64)
}
