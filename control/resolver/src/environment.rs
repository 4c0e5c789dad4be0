//! All that the resolver gets from outside.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use shrike_cache::Seconds;

use crate::adot::Credentials;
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
    /// The channel for TLS to an authority. A network that has none gives one that always fails.
    fn channel(&self, _server: SocketAddr, _credentials: &Credentials) -> Channel {
        Channel(u64::MAX)
    }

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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    /// Plain UDP.
    Udp,
    /// Plain TCP.
    Tcp,
    /// DoT.
    Tls(Channel),
    /// DoH.
    Https(Channel),
    /// DoQ.
    Quic(Channel),
}

/// The network's own number for an encrypted server, with all that it takes to authenticate it.
/// An exchange fails with [`io::ErrorKind::InvalidData`] if that fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Channel(pub u64);

impl Protocol {
    /// Its name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls(_) => "tls",
            Self::Https(_) => "https",
            Self::Quic(_) => "quic",
        }
    }

    /// The channel, if it is encrypted.
    pub fn channel(self) -> Option<Channel> {
        match self {
            Self::Udp | Self::Tcp => None,
            Self::Tls(channel) | Self::Https(channel) | Self::Quic(channel) => Some(channel),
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
