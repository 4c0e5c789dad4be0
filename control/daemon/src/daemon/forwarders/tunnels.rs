//! The clients for encrypted servers, under the numbers that the resolver knows them by.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use shrike_resolver::{Channel, Forwarder, Protocol};
use shrike_transport::client::{Client, Peer, Report, Scheme};
use shrike_transport::tls::Trust;

use crate::config;
use crate::daemon::lock;

/// An encrypted server, and what its certificate must meet.
pub(in crate::daemon) type Target = (Peer, Trust);

#[derive(Default)]
pub(in crate::daemon) struct Tunnels {
    open: ArcSwap<HashMap<Channel, Arc<Tunnel>>>,
    last: AtomicU64,
}

struct Tunnel {
    target: Target,
    client: Client,
    /// The failure that the log has already.
    logged: Mutex<Option<String>>,
}

impl Tunnels {
    /// The forwarder for `target`. An equal one keeps its connections.
    pub(in crate::daemon) fn open(&self, target: &Target) -> Forwarder {
        let known = self
            .open
            .load()
            .iter()
            .find(|(_, tunnel)| tunnel.target == *target)
            .map(|(&channel, _)| channel);
        let channel = known.unwrap_or_else(|| {
            let channel = Channel(self.last.fetch_add(1, Relaxed));
            let tunnel = Arc::new(Tunnel {
                client: Client::new(target.0.clone(), Arc::new(target.1.clone())),
                target: target.clone(),
                logged: Mutex::default(),
            });
            self.edit(|open| drop(open.insert(channel, Arc::clone(&tunnel))));
            channel
        });
        Forwarder {
            protocol: match target.0.scheme {
                Scheme::Tls => Protocol::Tls(channel),
                Scheme::Https(_) => Protocol::Https(channel),
                Scheme::Quic => Protocol::Quic(channel),
            },
            ..target.0.address.into()
        }
    }

    /// Closes all but these.
    pub(in crate::daemon) fn keep(&self, channels: &[Channel]) {
        self.edit(|open| open.retain(|channel, _| channels.contains(channel)));
    }

    fn edit(&self, edit: impl Fn(&mut HashMap<Channel, Arc<Tunnel>>)) {
        self.open.rcu(|open| {
            let mut open = HashMap::clone(open);
            edit(&mut open);
            open
        });
    }

    pub(in crate::daemon) async fn exchange(
        &self,
        channel: Channel,
        query: &[u8],
    ) -> io::Result<Vec<u8>> {
        let tunnel = self.open.load().get(&channel).cloned();
        let tunnel =
            tunnel.ok_or_else(|| io::Error::other("the server is no longer configured"))?;
        let result = tunnel.client.exchange(query).await;
        let failure = result
            .as_ref()
            .err()
            .and_then(|_| tunnel.client.report().failure);
        let mut logged = lock(&tunnel.logged);
        if *logged != failure {
            *logged =
                failure.inspect(|cause| tracing::warn!("cannot use {}: {cause}", tunnel.url()));
        }
        result
    }

    /// The server as the configuration writes it, and how its connections fare.
    pub(in crate::daemon) fn report(&self, channel: Channel) -> Option<(String, Report)> {
        self.open
            .load()
            .get(&channel)
            .map(|tunnel| (tunnel.url(), tunnel.client.report()))
    }
}

impl Tunnel {
    fn url(&self) -> String {
        let Peer {
            scheme,
            address,
            name,
        } = &self.target.0;
        config::url(scheme, address, name)
    }
}
