//! One connection, and whether it is still worth using.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::BoxFuture;
use rustls::HandshakeKind;
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::{Scheme, Target, doh, doq, dot};
use crate::{lock, tls};

/// The kind of error after which a query is worth sending again on another connection.
pub(super) const BROKEN: io::ErrorKind = io::ErrorKind::ConnectionAborted;

/// A connection that nothing uses is closed after this.
const IDLE_TIME: Duration = Duration::from_secs(25);
/// One that has had a query and sent nothing for this long may have been cut off without a word,
/// so new queries take another.
const SILENCE: Duration = Duration::from_millis(1900);

/// What moves a connection's bytes. It ends when the connection does.
pub(super) type Driver = BoxFuture<'static, ()>;

pub(super) struct Link {
    sender: Sender,
    driver: JoinHandle<()>,
    usage: Arc<Mutex<Usage>>,
}

enum Sender {
    Tls(dot::Sender),
    Https(doh::Sender),
    Quic(doq::Sender),
}

struct Usage {
    waiting: usize,
    last_query: Instant,
    /// When the first query went out that no reply has followed.
    silent_since: Option<Instant>,
    is_broken: bool,
}

impl Link {
    pub(super) async fn open(target: &Target) -> io::Result<Self> {
        let (sender, driver) = match &target.peer.scheme {
            Scheme::Tls => {
                let (sender, driver) = dot::start(secure(target).await?);
                (Sender::Tls(sender), driver)
            }
            Scheme::Https(path) => {
                let (sender, driver) =
                    doh::start(secure(target).await?, &target.peer, path).await?;
                (Sender::Https(sender), driver)
            }
            Scheme::Quic => {
                let (sender, driver) = doq::start(target).await?;
                (Sender::Quic(sender), driver)
            }
        };
        let usage = Arc::new(Mutex::new(Usage {
            waiting: 0,
            last_query: Instant::now(),
            silent_since: None,
            is_broken: false,
        }));
        let idleness = idleness(Arc::clone(&usage));
        let driver = tokio::spawn(async {
            tokio::select! {
                () = driver => {}
                () = idleness => {}
            }
        });
        Ok(Self {
            sender,
            driver,
            usage,
        })
    }

    pub(super) async fn exchange(&self, query: &[u8]) -> io::Result<Vec<u8>> {
        let _waiting = Waiting::new(&self.usage);
        let result = match &self.sender {
            Sender::Tls(sender) => sender.exchange(query).await,
            Sender::Https(sender) => sender.exchange(query).await,
            Sender::Quic(sender) => sender.exchange(query).await,
        };
        let mut usage = lock(&self.usage);
        usage.silent_since = None;
        usage.is_broken |= result.as_ref().is_err_and(|error| error.kind() == BROKEN);
        result
    }

    pub(super) fn is_usable(&self) -> bool {
        let usage = lock(&self.usage);
        let is_silent = usage
            .silent_since
            .is_some_and(|since| since.elapsed() > SILENCE);
        !(is_silent || usage.is_broken || self.driver.is_finished())
    }

    pub(super) fn waiting(&self) -> usize {
        lock(&self.usage).waiting
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

struct Waiting<'a>(&'a Mutex<Usage>);

impl<'a> Waiting<'a> {
    fn new(usage: &'a Mutex<Usage>) -> Self {
        let (mut state, now) = (lock(usage), Instant::now());
        (state.waiting, state.last_query) = (state.waiting + 1, now);
        state.silent_since.get_or_insert(now);
        Self(usage)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        lock(self.0).waiting -= 1;
    }
}

async fn idleness(usage: Arc<Mutex<Usage>>) {
    let end = || lock(&usage).last_query + IDLE_TIME;
    while Instant::now() < end() {
        sleep_until(end()).await;
    }
}

async fn secure(target: &Target) -> io::Result<TlsStream<TcpStream>> {
    let socket = TcpStream::connect(target.peer.address).await?;
    socket.set_nodelay(true)?;
    let handshake = TlsConnector::from(target.config()).connect(target.peer.name.clone(), socket);
    let stream = handshake.await.map_err(|error| tls::explain(&error))?;
    let is_resumed = stream.get_ref().1.handshake_kind() == Some(HandshakeKind::Resumed);
    if is_resumed {
        target.recheck(stream.get_ref().1.peer_certificates())?;
        target.resumed.fetch_add(1, Relaxed);
    }
    Ok(stream)
}

pub(super) fn broken(error: impl std::error::Error) -> io::Error {
    io::Error::new(BROKEN, tls::explain(&error))
}
