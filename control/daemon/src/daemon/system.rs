//! The real clock and network, for the resolver.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, UNIX_EPOCH};

use shrike_cache::{Seconds, clock};
use shrike_resolver::{Clock, Environment, Network, Protocol};
use shrike_transport::{tcp, udp};
use tokio::time::Instant;

pub(super) struct System {
    started: Instant,
}

impl System {
    pub(super) fn new() -> Self {
        Self {
            started: Instant::now(),
        }
    }
}

impl Clock for System {
    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn seconds(&self) -> Seconds {
        clock::now()
    }

    fn unix_time(&self) -> u64 {
        UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs())
    }

    fn sleep_until(&self, deadline: Duration) -> impl Future<Output = ()> + Send {
        tokio::time::sleep_until(self.started + deadline)
    }
}

impl Environment for System {}

impl Network for System {
    async fn exchange<T: Send>(
        &self,
        server: SocketAddr,
        protocol: Protocol,
        query: &[u8],
        accept: impl FnMut(&[u8]) -> Option<T> + Send,
    ) -> io::Result<T> {
        match protocol {
            Protocol::Udp => udp::exchange(server, query, accept).await,
            // Boxed, so that the rare case does not enlarge every query's future.
            Protocol::Tcp => Box::pin(tcp::exchange(server, query, accept)).await,
        }
    }
}
