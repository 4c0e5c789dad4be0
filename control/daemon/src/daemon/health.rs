//! Whether clients should be sent to this node, and draining it.
//!
//! Upstream servers have no say in that. Their outage would withdraw every node at once, though
//! cached, local and hinted names still work.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use shrike_fastpath::host;
use shrike_resolver::limits::RESOLUTION_TIME;

use super::lock;
use super::running::Running;
use crate::control::{Drained, Failure, FailureKind, Health};
use crate::state;

/// How long a worker, or the task that takes the jobs, may take to show that it runs.
const PATIENCE: Duration = Duration::from_secs(1);
/// `shrike anycast` counts as gone after this, and is given as long to change the route.
const ROUTE_TIME: Duration = Duration::from_secs(2);
/// Queries have stopped when none has come for this long.
const QUIET: Duration = Duration::from_millis(300);
/// How long a drain, and an exit, wait for that.
const DRAIN_TIME: Duration = Duration::from_secs(5);
const EXIT_TIME: Duration = Duration::from_secs(1);

pub(super) struct Route {
    /// While this exists, the node is drained, also after a restart.
    marker: PathBuf,
    is_drained: AtomicBool,
    is_ending: AtomicBool,
    /// When `shrike anycast` last spoke, and whether it had the route announced.
    heard: Mutex<Option<(Instant, bool)>>,
}

impl Route {
    pub(super) fn new(state_dir: &Path) -> Self {
        let marker = state_dir.join("drained");
        let is_drained = marker.exists();
        if is_drained {
            tracing::warn!("this node is drained, until `shrike undrain`");
        }
        Self {
            marker,
            is_drained: is_drained.into(),
            is_ending: false.into(),
            heard: Mutex::default(),
        }
    }

    pub(super) fn is_drained(&self) -> bool {
        self.is_drained.load(Relaxed)
    }

    fn is_announced(&self) -> Option<bool> {
        lock(&self.heard)
            .filter(|(when, _)| when.elapsed() < ROUTE_TIME)
            .map(|(_, is_announced)| is_announced)
    }
}

impl Running {
    /// This blocks, as do the others here.
    pub(super) fn health(&self, announced: Option<bool>) -> Health {
        announced.inspect(|&is_announced| {
            *lock(&self.route.heard) = Some((Instant::now(), is_announced))
        });
        let reason = match self
            .listen
            .iter()
            .find(|&&address| !host::has_address(address))
        {
            _ if self.route.is_ending.load(Relaxed) => Some("the daemon is stopping".to_owned()),
            _ if self.route.is_drained() => Some("the node is drained".to_owned()),
            Some(address) => Some(format!(
                "this host does not have the address {}",
                address.ip()
            )),
            None => (!self.is_alive()).then(|| "a worker or the control plane is stuck".to_owned()),
        };
        Health {
            ready: reason.is_none(),
            reason,
            addresses: host::served_addresses(&self.listen).unwrap_or_default(),
        }
    }

    pub(super) fn is_alive(&self) -> bool {
        let (answers, turns) = (&self.answers, self.answers.turns.load(Relaxed));
        answers.fast_path.jobs().ring();
        answers.fast_path.is_alive(PATIENCE)
            && wait(PATIENCE, || answers.turns.load(Relaxed) != turns)
    }

    /// A drained node goes on answering whatever still comes.
    pub(super) fn set_drained(&self, drained: bool) -> Result<Drained, Failure> {
        let route = &self.route;
        route.is_drained.store(drained, Relaxed);
        tracing::info!("{}", if drained { "draining" } else { "undrained" });
        let marked = match drained {
            true => state::write(&route.marker, b"", state::PUBLIC),
            false => std::fs::remove_file(&route.marker).or_else(|error| {
                if state::is_absent(&error) {
                    Ok(())
                } else {
                    Err(error)
                }
            }),
        };
        if let Err(error) = marked {
            tracing::warn!(
                "a restart will undo this, since {} cannot be changed: {error}",
                route.marker.display()
            );
        }
        if !wait(ROUTE_TIME, || route.is_announced() != Some(drained)) && drained {
            return Err(Failure::new(
                FailureKind::Failed,
                "the route is still announced; see the log of `shrike anycast`",
            ));
        }
        let quiet = drained && self.settle(DRAIN_TIME, RESOLUTION_TIME);
        Ok(Drained {
            drained,
            announced: route.is_announced(),
            quiet,
            in_flight: self.answers.fast_path.totals().in_flight(),
        })
    }

    /// Lets the route go before the daemon does.
    pub(super) fn leave(&self) {
        self.route.is_ending.store(true, Relaxed);
        if self.route.is_announced() == Some(true)
            && wait(ROUTE_TIME, || self.route.is_announced() != Some(true))
        {
            self.settle(EXIT_TIME, EXIT_TIME);
        }
    }

    /// Waits for queries to stop, and then for those that have come to be answered. True if they have stopped.
    fn settle(&self, for_quiet: Duration, for_replies: Duration) -> bool {
        let (totals, mut last) = (|| self.answers.fast_path.totals(), (Instant::now(), 0));
        let is_quiet = wait(for_quiet, || {
            let queries = totals().queries;
            if queries != last.1 {
                last = (Instant::now(), queries);
            }
            last.0.elapsed() >= QUIET
        });
        wait(for_replies, || totals().in_flight() == 0);
        is_quiet
    }
}

fn wait(limit: Duration, mut is_done: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !is_done() {
        if started.elapsed() >= limit {
            return false;
        }
        sleep(Duration::from_millis(10));
    }
    true
}
