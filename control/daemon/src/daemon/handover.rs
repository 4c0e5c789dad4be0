//! What one daemon leaves for the next: the snapshot of its cache, and a pinned answer table.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use shrike_cache::clock;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::running::Running;
use super::{lock, snapshot};

/// The least time between two snapshots, however many flushes come.
const PAUSE: Duration = Duration::from_secs(1);
/// The file beside the snapshot that says what a fleet's node has flushed.
const FLUSHES: &str = "flushes";

impl Running {
    fn snapshot_path(&self) -> PathBuf {
        self.original.server.state_dir.join("cache")
    }

    /// Takes up both. `stamp` is the one that the table came with.
    pub(super) fn take_over(&self, stamp: Option<u64>) {
        let (answers, path) = (&self.answers, self.snapshot_path());
        let restored = self
            .config()
            .cache
            .save_every
            .map(|_| snapshot::restore(&path, &answers.resolver));
        if self.config().fleet.is_some() {
            self.fleet.flushes.restore(
                &path.with_file_name(FLUSHES),
                matches!(restored, Some(Ok(_))) || answers.cache.usage().replies > 0,
            );
        }
        match restored {
            Some(Ok(restored)) if restored.distrusted > 0 => tracing::info!(
                "restored {} cache entries, and left out {} that rest on other trust anchors or servers",
                restored.taken,
                restored.distrusted
            ),
            Some(Ok(restored)) => tracing::info!("restored {} cache entries", restored.taken),
            Some(Err(error)) if !crate::state::is_absent(&error) => {
                tracing::warn!(
                    "starting with a cold cache: the snapshot {} is damaged or unreadable: {error}",
                    path.display()
                )
            }
            _ => {}
        }
        let (table, found) = (answers.cache.table(), answers.cache.usage().replies);
        if found > 0 {
            let is_trusted = stamp == Some(self.stamp());
            // A local zone may have changed, and its answers cost nothing to make again.
            table.retain(clock::now(), |key, body| {
                (body.ruled != shrike_cache::Ruled::No || is_trusted && !body.authoritative)
                    && answers.lists.upholds(key, body)
            });
            answers
                .cache
                .claim_replies(clock::now(), |question| answers.resolver.fresh(question));
            tracing::info!(
                "adopted {} of the {found} replies that the kernel was answering with",
                answers.cache.usage().replies
            );
        }
        self.restamp();
    }

    /// A digest of the settings that the table's replies rest on, apart from policy.
    fn stamp(&self) -> u64 {
        let config = self.config();
        let guarded = config
            .zones
            .iter()
            .filter(|zone| zone.odar_rate.is_some())
            .count() as u64;
        self.answers.resolver.contexts().of_all() ^ config.cache.max_ttl.as_secs() ^ guarded << 32
    }

    /// Call this after those settings may have changed.
    pub(super) fn restamp(&self) {
        if self.original.fast_path.keep_answering {
            self.answers.fast_path.swap_stamp(self.stamp());
        }
    }

    /// Call this when the snapshot may have what the cache no longer should.
    pub(super) fn note_flush(&self) {
        self.is_flush_unsaved.store(true, Relaxed);
        self.unsaved.notify_one();
    }

    /// Writes the snapshot, if one is wanted. This blocks.
    pub(super) fn save(&self) {
        let (_turn, answers, path) = (lock(&self.saving), &self.answers, self.snapshot_path());
        let is_idle = answers.resolver.stats().upstream_queries == 0 && !path.exists();
        let flushes = self
            .config()
            .fleet
            .as_ref()
            .map(|_| self.fleet.flushes.to_save());
        let was_flushed = self.is_flush_unsaved.swap(false, Relaxed);
        let result = match self.config().cache.save_every {
            // It would bring back what has been flushed since.
            None if path.exists() => std::fs::remove_file(&path),
            Some(_) if !is_idle => {
                snapshot::save(&path, &answers.resolver, &answers.cache).map(drop)
            }
            _ => Ok(()),
        };
        if was_flushed && result.is_err() {
            // If this fails too, the warning below has the cause.
            let _ = std::fs::remove_file(&path);
        }
        let result = result.and_then(|()| {
            flushes.map_or(Ok(()), |flushes| {
                flushes.write(&path.with_file_name(FLUSHES))
            })
        });
        let has_failed = result
            .as_ref()
            .is_err_and(|error| error.kind() != ErrorKind::Interrupted);
        if let (false, Err(error)) = (self.snapshot_failed.swap(has_failed, Relaxed), result) {
            tracing::warn!("cannot save the cache to {}: {error}", path.display());
        }
    }

    /// Saves from time to time, and soon after a flush. This never returns.
    pub(super) async fn keep_saving(self: Arc<Self>) {
        loop {
            let every = self.config().cache.save_every.unwrap_or(Duration::MAX);
            let _ = timeout(every.saturating_sub(PAUSE), self.unsaved.notified()).await;
            sleep(PAUSE).await;
            let running = Arc::clone(&self);
            let _ = spawn_blocking(move || running.save()).await;
        }
    }
}
