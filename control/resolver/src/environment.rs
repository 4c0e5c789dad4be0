//! All that the resolver gets from outside.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use shrike_cache::Seconds;

use crate::dnssec::{Ring, Verifier};

/// Time.
pub trait Clock {
    /// The time since some fixed moment. It never goes back.
    fn now(&self) -> Duration;

    /// The time that the cache ages by.
    fn seconds(&self) -> Seconds;

    /// Seconds since 1970, which signatures are dated in. It may jump.
    fn unix_time(&self) -> u64;

    /// Completes when [`Clock::now`] has reached `deadline`.
    fn sleep_until(&self, deadline: Duration) -> impl Future<Output = ()> + Send;
}

/// The way to other servers.
pub trait Network {
    /// Sends `query` under an ID of the network's choosing, and offers `accept` each message that
    /// comes back from `server` with that ID, until it takes one. Dropping the future cancels it.
    fn exchange<T: Send>(
        &self,
        server: SocketAddr,
        protocol: Protocol,
        query: &[u8],
        accept: impl FnMut(&[u8]) -> Option<T> + Send,
    ) -> impl Future<Output = io::Result<T>> + Send;
}

/// How a query travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// Plain UDP.
    Udp,
    /// Plain TCP.
    Tcp,
}

impl Protocol {
    /// Its name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
        }
    }
}

/// A clock and a network that tasks can share.
pub trait Environment: Clock + Network + Send + Sync + 'static {
    /// What checks signatures.
    fn verifier(&self) -> &dyn Verifier {
        &Ring
    }
}
