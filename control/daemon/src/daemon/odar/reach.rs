//! The network for one look-up. It has resolvers and caches of its own, which never ask the resolver
//! that is being checked.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, OnceLock};

use shrike_cache::{Kind, Name, Rtype, Security};
use shrike_odar::limits::FETCH_TIME;
use shrike_odar::{Fault, Fetch, Key, Proven, Reach};
use shrike_resolver::dnssec::Rrsig;
use shrike_resolver::{Dnssec, Failure, ForwardZone, Settings};
use shrike_transport::client::Peer;
use shrike_transport::tls::{Check, Roots, Trust};
use shrike_transport::web;
use tokio::time::timeout;

use super::unix_time;
use crate::config::{Config, Place, Upstream, WebUrl};
use crate::daemon::forwarders::Tunnels;
use crate::daemon::private::Private;
use crate::daemon::{lock, settings};

const IS_SUBJECT: &str = "the only server for this is the resolver that is being checked";
const LATE: &str = "no answer in time";

pub(super) struct Outside<'a> {
    config: &'a Config,
    /// The resolver that is being checked, by every key that is known of it.
    subject: Mutex<Vec<Key>>,
    tunnels: Arc<Tunnels>,
    arpa: OnceLock<Result<Private, String>>,
}

impl<'a> Outside<'a> {
    pub(super) fn new(config: &'a Config, subject: Vec<Key>) -> Self {
        Self {
            config,
            subject: Mutex::new(subject),
            tunnels: Arc::default(),
            arpa: OnceLock::new(),
        }
    }

    fn trust(&self) -> Trust {
        Trust {
            roots: self.config.odar.roots.clone().or_else(Roots::system),
            pins: Vec::new(),
        }
    }

    fn is_subject(&self, server: &Upstream) -> bool {
        let name = match server {
            Upstream::Encrypted { name, .. } => name.to_str().parse().ok(),
            Upstream::Plain(_) => None,
        };
        name.into_iter()
            .chain([server.key()])
            .any(|key| lock(&self.subject).contains(&key))
    }

    /// A resolver that forwards to `servers`, or with none resolves from the root.
    fn resolver(&self, servers: &[Upstream], mut settings: Settings) -> Result<Private, String> {
        let forwarder = |server: &Upstream| match (server.clone(), server.address()?) {
            (Upstream::Encrypted { scheme, name, .. }, address) => Some(self.tunnels.open(&(
                Peer {
                    scheme,
                    address,
                    name,
                },
                self.trust(),
            ))),
            (Upstream::Plain(_), address) => Some(address.into()),
        };
        match servers
            .iter()
            .filter(|server| !self.is_subject(server))
            .filter_map(forwarder)
            .collect::<Vec<_>>()
        {
            _ if servers.is_empty() => {}
            others if others.is_empty() => return Err(IS_SUBJECT.to_owned()),
            servers => {
                settings.forward = vec![ForwardZone {
                    terms: Vec::new(),
                    zone: Name::root(),
                    servers,
                }]
            }
        }
        Private::new(Arc::clone(&self.tunnels), settings).map_err(|error| error.to_string())
    }

    async fn resolve(&self, name: &Name) -> Result<Vec<IpAddr>, String> {
        let resolver =
            self.resolver(&self.config.odar.resolvers, settings::resolver(self.config))?;
        let found = timeout(2 * FETCH_TIME, resolver.addresses(name))
            .await
            .map_err(|_| LATE)?;
        Ok(found.map_err(|error| error.to_string())?.0)
    }
}

impl Reach for Outside<'_> {
    async fn proven(&self, name: &Name, rtype: Rtype) -> Result<Proven, Fault> {
        let odar = &self.config.odar;
        let settings = || Settings {
            dnssec: Dnssec {
                anchors: odar.arpa_anchors.clone(),
                ..Dnssec::default()
            },
            special_use: false,
            ..Settings::default()
        };
        let resolver = self
            .arpa
            .get_or_init(|| self.resolver(&odar.arpa_servers, settings()));
        let asking = timeout(
            FETCH_TIME,
            resolver
                .as_ref()
                .map_err(|cause| Fault::Unreachable(cause.clone()))?
                .ask(name, rtype),
        );
        let about = |cause: &str| format!("{name} {rtype}: {cause}");
        let answer = asking
            .await
            .map_err(|_| Fault::Unreachable(about(LATE)))?
            .map_err(|failure| match failure {
                Failure::Bogus(_) => Fault::Invalid(about(failure.text())),
                _ => Fault::Unreachable(about(failure.text())),
            })?;
        match answer.entries() {
            [entry]
                if entry.security() == Security::Secure
                    && (entry.kind() != Kind::Data || entry.rtype() == rtype) =>
            {
                let (now, signatures) = (
                    unix_time(),
                    entry
                        .records()
                        .filter(|record| record.rtype == Rtype::RRSIG),
                );
                let left = signatures
                    .filter_map(|record| Rrsig::new(record.data)?.time_left(now).ok())
                    .min();
                Ok(Proven {
                    records: entry.rdata().map(<[u8]>::to_vec).collect(),
                    until: now + u64::from(left.unwrap_or(0)),
                })
            }
            _ => Err(Fault::Invalid(about("it is unsigned, or an alias"))),
        }
    }

    async fn addresses(&self, name: &Name) -> Result<Vec<IpAddr>, String> {
        let before = self
            .config
            .odar
            .resolvers
            .iter()
            .filter(|server| self.is_subject(server))
            .count();
        let addresses = self.resolve(name).await?;
        lock(&self.subject).extend(addresses.iter().copied().map(Key::Address));
        // One of the trusted resolvers has turned out to be the subject, so the others are asked.
        match self
            .config
            .odar
            .resolvers
            .iter()
            .filter(|server| self.is_subject(server))
            .count()
        {
            count if count > before => self.resolve(name).await,
            _ => Ok(addresses),
        }
    }

    async fn fetch(&self, fetch: Fetch<'_>) -> Result<Vec<u8>, String> {
        let url = WebUrl::parse(fetch.url)?;
        let servers = match &url.place {
            Place::Address(address) => vec![*address],
            Place::Named(name, port) => self
                .resolve(name)
                .await?
                .into_iter()
                .map(|ip| SocketAddr::new(ip, *port))
                .collect(),
        };
        let request = web::Request {
            tls: url
                .is_encrypted
                .then(|| (url.name.clone(), Arc::new(self.trust()) as Arc<dyn Check>)),
            host: url.host_header(),
            path: if fetch.tail.is_empty() {
                url.path
            } else {
                url.path.trim_end_matches('/').to_owned() + &fetch.tail
            },
            media_type: fetch.media_type,
            body: fetch.body,
            limit: fetch.limit,
        };
        let attempts = servers.iter().map(|&server| Box::pin(request.send(server)));
        let first = timeout(FETCH_TIME, futures_util::future::select_ok(attempts))
            .await
            .map_err(|_| LATE)?;
        Ok(first.map_err(|error| error.to_string())?.0)
    }
}
