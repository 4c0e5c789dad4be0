//! The resolver's counters.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use crate::Failure;

/// Counts since the start.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Queries sent upstream.
    pub upstream_queries: u64,
    /// Those that were given up on, or sent again.
    pub upstream_timeouts: u64,
    /// Client queries that joined an equal one in flight.
    pub merged: u64,
    /// Refreshes started before expiry.
    pub prefetches: u64,
    /// Answers made from cached proofs, without asking (RFC 8198).
    pub synthesised: u64,
    /// Queries to authorities over authenticated TLS.
    pub authenticated: u64,
    /// The same over TLS without authentication.
    pub opportunistic: u64,
    /// The same in clear text.
    pub clear: u64,
    /// Client queries answered with expired data.
    pub stale_answers: u64,
    /// Client queries that failed, by [`Failure::name`].
    pub failures: BTreeMap<&'static str, u64>,
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn bump(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) upstream_timeouts: Counter,
    pub(crate) merged: Counter,
    pub(crate) prefetches: Counter,
    pub(crate) synthesised: Counter,
    pub(crate) authenticated: Counter,
    pub(crate) opportunistic: Counter,
    pub(crate) clear: Counter,
    pub(crate) forwarded: Counter,
    pub(crate) stale_answers: Counter,
    failures: Mutex<BTreeMap<&'static str, u64>>,
}

impl Counters {
    pub(crate) fn failed(&self, failure: Failure) {
        let mut failures = self.failures.lock().unwrap_or_else(PoisonError::into_inner);
        *failures.entry(failure.name()).or_default() += 1;
    }

    pub(crate) fn read(&self) -> Stats {
        Stats {
            upstream_queries: [
                &self.authenticated,
                &self.opportunistic,
                &self.clear,
                &self.forwarded,
            ]
            .map(Counter::get)
            .iter()
            .sum(),
            upstream_timeouts: self.upstream_timeouts.get(),
            merged: self.merged.get(),
            prefetches: self.prefetches.get(),
            synthesised: self.synthesised.get(),
            authenticated: self.authenticated.get(),
            opportunistic: self.opportunistic.get(),
            clear: self.clear.get(),
            stale_answers: self.stale_answers.get(),
            failures: self
                .failures
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .clone(),
        }
    }
}
