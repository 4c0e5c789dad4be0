//! Checks our published identity against the configuration and the listeners (section 6.3.3).

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwapOption;
use futures_util::future::join_all;
use shrike_odar::{Claims, Key, Role};
use shrike_transport::client::Scheme;
use tokio::time::Instant;

use super::{Verifier, unix_time};
use crate::config::{Config, Place, Upstream};
use crate::daemon::lock;

/// The alarm comes this many seconds before the object expires, or in its last quarter if that is less.
const NOTICE: u64 = 7 * 86_400;

#[derive(Default)]
pub(in crate::daemon) struct Own {
    /// The option and our resolver-id, while what is published matches.
    pub(in crate::daemon) confirmed: ArcSwapOption<(u16, String)>,
    pub(in crate::daemon) alarm: Mutex<Option<String>>,
}

impl Own {
    /// Says when to check next. `certificate` is the fingerprint of the one that clients get.
    pub(in crate::daemon) async fn check(
        &self,
        verifier: &Arc<Verifier>,
        config: &Config,
        started_with: &Config,
        certificate: Option<[u8; 32]>,
    ) -> Option<Instant> {
        let keys = config
            .odar
            .id
            .as_ref()
            .map_or(Vec::new(), |_| config.own_keys());
        let due = join_all(
            keys.iter()
                .map(|key| verifier.watch(config, key, Role::Any)),
        )
        .await;
        let (now, mut alarm, mut id) = (unix_time(), None, config.odar.id.clone());
        for (key, standing) in keys
            .iter()
            .filter_map(|key| Some((key, verifier.standing(key)?)))
        {
            let claims = standing.object(now).map(|object| &object.claims);
            let mismatch = match claims {
                None => Some(format!(
                    "{key} is {}: {}",
                    standing.verdict, standing.reason
                )),
                Some(claims) if Some(&claims.id) != config.odar.id.as_ref() => {
                    Some(format!("{key} is published as {}", claims.id))
                }
                Some(claims) => mismatch(claims, key, started_with, certificate),
            };
            if mismatch.is_some() {
                (alarm, id) = (mismatch, None);
                break;
            }
            let is_ending = |claims: &&Claims| {
                claims.expires - now < NOTICE.min(claims.expires.saturating_sub(claims.issued) / 4)
            };
            alarm = alarm.or(claims
                .filter(is_ending)
                .map(|_| "the object expires soon; sign and publish a new one".to_owned()));
        }
        self.confirmed
            .store(id.map(|id| Arc::new((config.odar.identifier.code, id))));
        match (
            std::mem::replace(&mut *lock(&self.alarm), alarm.clone()),
            alarm,
        ) {
            (old, Some(new)) if old.as_ref() != Some(&new) => {
                tracing::error!("ALARM: our own ODAR identity: {}", new.escape_debug())
            }
            (Some(_), None) => tracing::info!("our own ODAR identity is sound again"),
            _ => {}
        }
        due.into_iter().min()
    }
}

/// Only the endpoints at `key` or under our name are ours to judge, since the nodes of a cluster share an object.
fn mismatch(
    claims: &Claims,
    key: &Key,
    config: &Config,
    certificate: Option<[u8; 32]>,
) -> Option<String> {
    let endpoints = claims
        .endpoints
        .iter()
        .filter_map(|text| Upstream::parse(text).ok());
    endpoints
        .filter(|endpoint| {
            endpoint.key() == *key
                || config.encrypted.name.clone().map(Key::Name) == Some(endpoint.key())
        })
        .find_map(|endpoint| {
            let (listeners, port) = match &endpoint {
                Upstream::Plain(address) => (&config.server.listen, address.port()),
                Upstream::Encrypted { scheme, place, .. } => (
                    match scheme {
                        Scheme::Tls => &config.encrypted.dot,
                        Scheme::Https(_) => &config.encrypted.doh,
                        Scheme::Quic => &config.encrypted.doq,
                    },
                    match place {
                        Place::Address(address) => address.port(),
                        Place::Named(_, port) => *port,
                    },
                ),
            };
            let is_pinned =
                claims.pins.is_empty() || certificate.is_some_and(|own| claims.pins.contains(&own));
            // With `published-as`, the address may be that of a balancer or a NAT.
            let address = endpoint
                .address()
                .filter(|_| config.odar.published_as.is_empty());
            let serves = |listener: &SocketAddr| {
                listener.port() == port
                    && (listener.ip().is_unspecified()
                        || address.is_none_or(|address| address.ip() == listener.ip()))
            };
            match endpoint {
                _ if !listeners.iter().any(serves) => {
                    Some(format!("nothing listens for its endpoint {endpoint}"))
                }
                Upstream::Encrypted { .. } if !is_pinned => {
                    Some("our certificate is not among its pins".to_owned())
                }
                _ => None,
            }
        })
}
