//! The real clock and network, for the resolver.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use shrike_cache::{Seconds, clock};
use shrike_resolver::adot::Credentials;
use shrike_resolver::{Channel, Clock, Environment, Network, Protocol};
use shrike_transport::{tcp, udp};
use tokio::time::Instant;

use super::authorities::Authorities;
use super::forwarders::Tunnels;

pub(super) struct System {
    started: Instant,
    udp: udp::Client,
    tunnels: Arc<Tunnels>,
    pub(super) authorities: Authorities,
}

impl System {
    pub(super) fn new(tunnels: Arc<Tunnels>) -> Self {
        Self {
            started: Instant::now(),
            udp: udp::Client::default(),
            tunnels,
            authorities: Authorities::default(),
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
    fn channel(&self, server: SocketAddr, credentials: &Credentials) -> Channel {
        self.authorities.channel(server, credentials)
    }

    async fn exchange<T: Send>(
        &self,
        server: SocketAddr,
        protocol: Protocol,
        query: &[u8],
        mut accept: impl FnMut(&[u8]) -> Option<T> + Send,
    ) -> io::Result<T> {
        match protocol {
            Protocol::Udp => self.udp.exchange(server, query, accept).await,
            // Boxed, so that the rare case does not enlarge every query's future.
            Protocol::Tcp => Box::pin(tcp::exchange(server, query, accept)).await,
            Protocol::Tls(channel) | Protocol::Https(channel) | Protocol::Quic(channel) => {
                let reply = match Authorities::has(channel) {
                    true => Box::pin(self.authorities.exchange(channel, query)).await?,
                    false => Box::pin(self.tunnels.exchange(channel, query)).await?,
                };
                accept(&reply).ok_or_else(|| io::Error::other("the reply is not for the question"))
            }
        }
    }
}
