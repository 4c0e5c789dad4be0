//! The work that one client query may cause.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use crate::{Failure, limits};

/// Shared by everything that is done for one query.
pub(crate) struct Budget {
    deadline: Duration,
    queries: AtomicU32,
    failed_lookups: AtomicU32,
    signatures: AtomicU32,
    hashes: AtomicU32,
    /// Microseconds spent waiting for the shared cache.
    shared_wait: AtomicU32,
}

impl Budget {
    pub(crate) fn starting(now: Duration) -> Self {
        Self {
            deadline: now + limits::RESOLUTION_TIME,
            queries: AtomicU32::new(0),
            failed_lookups: AtomicU32::new(0),
            signatures: AtomicU32::new(0),
            hashes: AtomicU32::new(0),
            shared_wait: AtomicU32::new(0),
        }
    }

    pub(crate) fn deadline(&self) -> Duration {
        self.deadline
    }

    /// Gives what is left of the budget to work that no client waits for.
    pub(crate) fn restart_clock(&mut self, now: Duration) {
        self.deadline = now + limits::RESOLUTION_TIME;
    }

    /// Pays for one upstream query.
    pub(crate) fn spend_query(&self) -> Result<(), Failure> {
        spend(&self.queries, limits::UPSTREAM_QUERIES, Failure::QueryLimit).map(drop)
    }

    /// Pays for one signature check, and says how many went before it.
    pub(crate) fn spend_signature(&self) -> Result<u32, Failure> {
        spend(
            &self.signatures,
            limits::SIGNATURES_PER_QUERY,
            Failure::SignatureLimit,
        )
    }

    /// Pays for the NSEC3 hash of one name.
    pub(crate) fn spend_hash(&self) -> Result<(), Failure> {
        spend(&self.hashes, limits::NSEC3_HASHES, Failure::HashLimit).map(drop)
    }

    /// Pays for the look-up of a name server's address. Only those that fail are charged in the end.
    pub(crate) fn spend_lookup(&self) -> Result<(), Failure> {
        match self.failed_lookups.load(Relaxed) {
            ..limits::FAILED_LOOKUPS => Ok(()),
            _ => Err(Failure::LookupLimit),
        }
    }

    pub(crate) fn may_wait_for_shared(&self) -> bool {
        u128::from(self.shared_wait.load(Relaxed)) < limits::SHARED_WAIT.as_micros()
    }

    pub(crate) fn note_shared_wait(&self, time: Duration) {
        self.shared_wait.fetch_add(time.as_micros() as u32, Relaxed);
    }

    pub(crate) fn note_failed_lookup(&self) {
        self.failed_lookups.fetch_add(1, Relaxed);
    }
}

fn spend(used: &AtomicU32, limit: u32, failure: Failure) -> Result<u32, Failure> {
    let before = used.fetch_add(1, Relaxed);
    if before < limit {
        Ok(before)
    } else {
        Err(failure)
    }
}
