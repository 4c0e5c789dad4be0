//! The work that one client query may cause.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use crate::{Failure, limits};

/// Shared by everything that is done for one query.
pub(crate) struct Budget {
    deadline: Duration,
    queries: AtomicU32,
}

impl Budget {
    pub(crate) fn starting(now: Duration) -> Self {
        Self {
            deadline: now + limits::RESOLUTION_TIME,
            queries: AtomicU32::new(0),
        }
    }

    pub(crate) fn deadline(&self) -> Duration {
        self.deadline
    }

    /// Pays for one upstream query.
    pub(crate) fn spend_query(&self) -> Result<(), Failure> {
        if self.queries.fetch_add(1, Relaxed) < limits::UPSTREAM_QUERIES {
            Ok(())
        } else {
            Err(Failure::QueryLimit)
        }
    }
}
