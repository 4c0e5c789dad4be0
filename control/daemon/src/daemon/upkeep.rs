//! The tasks that follow what changes without a reload: time, transfers, and servers that have to be found.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout_at;

use super::running::Running;
use super::{lock, service};
use crate::config::Config;

/// How often the addresses behind a wildcard listener are looked at, for DDR and DNS-SD.
const ADDRESS_CHECK: Duration = Duration::from_secs(30);

impl Running {
    /// Does what has no event of its own, and tells the watchdog so. This never returns.
    pub(super) async fn keep_time(self: Arc<Self>) {
        let watchdog = service::watchdog();
        loop {
            tokio::time::sleep(
                watchdog.map_or(ADDRESS_CHECK, |limit| ADDRESS_CHECK.min(limit / 3)),
            )
            .await;
            let running = Arc::clone(&self);
            let _ = tokio::task::spawn_blocking(move || {
                running
                    .update_acl(false)
                    .inspect(|warning| tracing::warn!("{warning}"));
                running.restamp();
                if watchdog.is_some() && running.is_alive() {
                    service::notify("WATCHDOG=1");
                }
            })
            .await;
        }
    }

    async fn reconfigure_aside(self: &Arc<Self>) {
        let running = Arc::clone(self);
        let _ = tokio::task::spawn_blocking(move || running.reconfigure(false)).await;
    }

    /// Keeps up with transfers and expiries. This never returns.
    pub(super) async fn follow_zones(self: Arc<Self>) {
        loop {
            tokio::select! {
                () = self.answers.zones.changed.notified() => {}
                () = self.answers.lists.feeds.changed.notified() => {}
            }
            self.reconfigure_aside().await;
        }
    }

    async fn check_own(&self, config: &Config) -> Option<tokio::time::Instant> {
        let certificate = lock(&self.presence)
            .facts(config)
            .map(|facts| facts.fingerprint);
        self.answers
            .own
            .check(&self.forwarders.odar, config, &self.original, certificate)
            .await
    }

    /// Keeps up with the servers that are given by name or discovered, and with ODAR. This never returns.
    pub(super) async fn follow_forwarders(self: Arc<Self>) {
        loop {
            // What has lost its freshness goes before the channels are asked.
            self.reconfigure_aside().await;
            let config = self.config();
            let (due, own_due) =
                tokio::join!(self.forwarders.refresh(&config), self.check_own(&config));
            self.reconfigure_aside().await;
            let is_wild = self
                .original
                .encrypted
                .addresses()
                .any(|address| address.ip().is_unspecified());
            let due = due
                .into_iter()
                .chain(own_due)
                .chain(is_wild.then(|| tokio::time::Instant::now() + ADDRESS_CHECK))
                .min();
            match due {
                Some(due) => drop(timeout_at(due, self.searches.notified()).await),
                None => self.searches.notified().await,
            }
        }
    }
}
