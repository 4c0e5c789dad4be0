//! Asks one server over TLS, HTTPS or QUIC, on a few connections that all queries share.

mod doh;
mod doq;
mod dot;
mod link;

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use rustls::ClientConfig;
use tokio::time::{Instant, timeout};

use crate::tls::{self, CertificateDer, Check, ServerName, UnixTime};
use crate::{lock, wire};
use link::Link;

/// Connections to one server. Another opens only when each has [`BUSY`] queries waiting.
const LINKS: usize = 4;
const BUSY: usize = 100;
const CONNECT_TIME: Duration = Duration::from_secs(4);
/// After a failed handshake, queries fail at once for this long.
const PAUSE: Duration = Duration::from_secs(1);
/// A server may close a connection just as a query goes out, and its next one too.
const ATTEMPTS: usize = 3;

/// How a server is spoken to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Scheme {
    /// DoT.
    Tls,
    /// DoH over HTTP/2, at this path.
    Https(String),
    /// DoQ.
    Quic,
}

/// A server.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Peer {
    /// How it is spoken to.
    pub scheme: Scheme,
    /// Where it listens.
    pub address: SocketAddr,
    /// What its certificate should be for.
    pub name: ServerName<'static>,
}

/// The connections to one server. They close when this is dropped, or when they have been idle.
pub struct Client {
    target: Arc<Target>,
    links: Mutex<Vec<Opening>>,
}

struct Target {
    peer: Peer,
    check: Arc<dyn Check>,
    /// It holds the tickets for resumption.
    config: Mutex<Arc<ClientConfig>>,
    handshakes: AtomicU64,
    resumed: AtomicU64,
    /// The last failure to connect, until a connection succeeds.
    failure: Mutex<Option<(Instant, Arc<io::Error>)>>,
}

type Opening = Shared<BoxFuture<'static, Result<Arc<Link>, Arc<io::Error>>>>;

/// What a [`Client`] has done.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// Connections that are open.
    pub connections: usize,
    /// Handshakes that succeeded.
    pub handshakes: u64,
    /// Those of them that resumed a session, as far as that is known.
    pub resumed: u64,
    /// Why the last attempt to connect failed, if it did.
    pub failure: Option<String>,
}

impl Client {
    /// A client that connects at its first query, to a server that `check` accepts.
    pub fn new(peer: Peer, check: Arc<dyn Check>) -> Self {
        let target = Target {
            config: Mutex::new(tls::client_config(Arc::clone(&check), peer.scheme.alpn())),
            check,
            peer,
            handshakes: AtomicU64::new(0),
            resumed: AtomicU64::new(0),
            failure: Mutex::default(),
        };
        Self {
            target: Arc::new(target),
            links: Mutex::default(),
        }
    }

    /// Sends `query`, padded, and returns the reply. Drop the future to give up.
    ///
    /// # Errors
    ///
    /// There is no connection to be had. The kind is `InvalidData` if the certificate was refused.
    pub async fn exchange(&self, query: &[u8]) -> io::Result<Vec<u8>> {
        let mut query = query.to_vec();
        // HTTP caches and DoQ both want an ID of zero, and DoT puts in its own.
        query.iter_mut().take(2).for_each(|byte| *byte = 0);
        wire::pad(&mut query, wire::QUERY_BLOCK);
        let mut attempts = 1;
        loop {
            match self.link().await?.exchange(&query).await {
                Err(error) if error.kind() == link::BROKEN && attempts < ATTEMPTS => attempts += 1,
                result => return result,
            }
        }
    }

    /// Connects, if there is no connection.
    ///
    /// # Errors
    ///
    /// As for [`Client::exchange`].
    pub async fn connect(&self) -> io::Result<()> {
        self.link().await.map(drop)
    }

    /// What it has done so far.
    pub fn report(&self) -> Report {
        let is_open =
            |opening: &&Opening| matches!(opening.peek(), Some(Ok(link)) if link.is_usable());
        Report {
            connections: lock(&self.links).iter().filter(is_open).count(),
            handshakes: self.target.handshakes.load(Relaxed),
            resumed: self.target.resumed.load(Relaxed),
            failure: lock(&self.target.failure)
                .as_ref()
                .map(|(_, error)| error.to_string()),
        }
    }

    async fn link(&self) -> io::Result<Arc<Link>> {
        let link = async { self.choose()?.await }.await;
        link.map_err(|error| io::Error::new(error.kind(), error))
    }

    fn choose(&self) -> Result<Opening, Arc<io::Error>> {
        let mut links = lock(&self.links);
        // A handshake may have ended after all who waited for it gave up.
        links.retain(|opening| {
            match opening
                .peek()
                .cloned()
                .or_else(|| opening.clone().now_or_never())
            {
                Some(result) => result.is_ok_and(|link| link.is_usable()),
                None => true,
            }
        });
        let load = |opening: &Opening| match opening.peek() {
            Some(Ok(link)) => link.waiting(),
            _ => usize::MAX,
        };
        let least = links.iter().min_by_key(|opening| load(opening)).cloned();
        let failure = lock(&self.target.failure)
            .clone()
            .filter(|(at, _)| at.elapsed() < PAUSE);
        let are_all_busy = links
            .iter()
            .all(|opening| (BUSY..usize::MAX).contains(&load(opening)));
        if are_all_busy && links.len() < LINKS && failure.is_none() {
            // A task of its own, so that it goes on whether or not a query waits for it.
            let task = tokio::spawn(Arc::clone(&self.target).open());
            let ended = |error| Err(Arc::new(io::Error::other(error)));
            links.push(
                task.map(move |result| result.unwrap_or_else(ended))
                    .boxed()
                    .shared(),
            );
        }
        let refusal = || {
            failure.map_or_else(
                || Arc::new(io::ErrorKind::NotConnected.into()),
                |(_, error)| error,
            )
        };
        least.or_else(|| links.last().cloned()).ok_or_else(refusal)
    }
}

impl Scheme {
    /// Its name in a handshake.
    pub fn alpn(&self) -> &'static str {
        match self {
            Self::Tls => "dot",
            Self::Https(_) => "h2",
            Self::Quic => "doq",
        }
    }
}

impl Target {
    fn config(&self) -> Arc<ClientConfig> {
        Arc::clone(&lock(&self.config))
    }

    /// A resumed session shows no certificate, and the old one may have expired since. Then the
    /// tickets are dropped, so that the next handshake is a full one.
    fn recheck(&self, chain: Option<&[CertificateDer<'_>]>) -> io::Result<()> {
        let chain = chain
            .filter(|chain| !chain.is_empty())
            .ok_or_else(|| "there is no certificate".to_owned());
        chain
            .and_then(|chain| self.check.check(chain, &self.peer.name, UnixTime::now()))
            .map_err(|reason| {
                *lock(&self.config) =
                    tls::client_config(Arc::clone(&self.check), self.peer.scheme.alpn());
                io::Error::new(link::BROKEN, reason)
            })
    }

    async fn open(self: Arc<Self>) -> Result<Arc<Link>, Arc<io::Error>> {
        let late = |_| {
            Err(io::Error::new(
                io::ErrorKind::TimedOut,
                "no handshake in time",
            ))
        };
        let attempts = async {
            match Link::open(&self).await {
                Err(error) if error.kind() == link::BROKEN => Link::open(&self).await,
                result => result,
            }
        };
        let result = timeout(CONNECT_TIME, attempts).await.unwrap_or_else(late);
        let result = result.map(Arc::new).map_err(Arc::new);
        self.handshakes.fetch_add(result.is_ok().into(), Relaxed);
        *lock(&self.failure) = result
            .as_ref()
            .err()
            .map(|error| (Instant::now(), Arc::clone(error)));
        result
    }
}
