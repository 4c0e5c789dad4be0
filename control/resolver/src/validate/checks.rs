//! Rations signature checks, so that they starve neither other work nor each other.
//!
//! A check takes up to a millisecond, and never waits for anything. So each holds one of a few
//! places until the scheduler has gone round once. Queries that need many checks first queue for
//! a single place of their own, and leave the rest to ordinary queries.

use std::thread::available_parallelism;

use tokio::sync::Semaphore;

use crate::dnssec::Dnskey;
use crate::limits::{CHECKS_PER_TURN, LIGHT_CHECKS};
use crate::work::Work;
use crate::{Environment, Failure};

pub(crate) struct Checks {
    all: Semaphore,
    heavy: Semaphore,
}

impl Default for Checks {
    fn default() -> Self {
        let threads = available_parallelism().map_or(1, usize::from);
        Self {
            all: Semaphore::new(CHECKS_PER_TURN * threads),
            heavy: Semaphore::new(threads.div_ceil(4)),
        }
    }
}

impl<E: Environment> Work<'_, E> {
    /// Whether `signature` is `key`'s over `data`.
    pub(super) async fn check(
        &self,
        key: Dnskey<'_>,
        data: &[u8],
        signature: &[u8],
    ) -> Result<bool, Failure> {
        let checks = &self.resolver.checks;
        let _heavy = match self.budget.spend_signature()? {
            ..LIGHT_CHECKS => None,
            _ => Some(checks.heavy.acquire().await),
        };
        let _place = checks.all.acquire().await;
        if self.now() >= self.budget.deadline() {
            return Err(Failure::TimeLimit);
        }
        let is_good = self
            .resolver
            .environment
            .verifier()
            .verify(key, data, signature);
        tokio::task::yield_now().await;
        Ok(is_good)
    }
}
