//! Listens for clients on TCP, TLS, HTTPS and QUIC, all under one set of limits.

mod doh;
mod doq;
mod http2;
mod http3;
mod metered;
mod multiplex;
mod quic;
mod records;
mod tcp;

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};

use tokio::task::JoinSet;

use crate::stream::{Answer, Connections, Handler, Limits};
use crate::tls::Presented;
use crate::{lock, wire};
pub use quic::bind as bind_quic;
use tcp::{Acceptor, Layer};
pub use tcp::{Bound, bind};

/// What is carried inside TLS or QUIC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encrypted {
    /// DoT (RFC 7858) or DoQ (RFC 9250).
    Dns,
    /// DoH (RFC 8484), over HTTP/2 or HTTP/3.
    Https,
}

/// Serves any number of listeners under one set of limits. Dropping it closes them and their
/// connections.
pub struct Server {
    connections: Arc<Connections>,
    listeners: Mutex<JoinSet<()>>,
}

impl Server {
    /// Makes a server with no listener yet.
    pub fn new(limits: Limits) -> Self {
        Self {
            connections: Connections::new(limits),
            listeners: Mutex::default(),
        }
    }

    /// Starts to accept connections on `bound`, in a task of the current Tokio runtime.
    ///
    /// # Errors
    ///
    /// Another process began to listen on the port since it was bound.
    pub fn listen(&self, bound: Bound, handler: Arc<dyn Handler>) -> io::Result<()> {
        self.accept(bound, Layer::Plain, handler)
    }

    /// The same with TLS.
    ///
    /// # Errors
    ///
    /// As for [`Server::listen`].
    pub fn listen_tls(
        &self,
        bound: Bound,
        service: Encrypted,
        identity: &Arc<Presented>,
        handler: Arc<dyn Handler>,
    ) -> io::Result<()> {
        let config = identity.config(match service {
            Encrypted::Dns => "dot",
            Encrypted::Https => "h2",
        })?;
        self.accept(
            bound,
            Layer::Tls(service, config.into()),
            Arc::new(Padding(handler)),
        )
    }

    /// Starts to accept QUIC connections on a socket from [`bind_quic`].
    ///
    /// # Errors
    ///
    /// The socket does not take the options that QUIC needs.
    pub fn listen_quic(
        &self,
        socket: UdpSocket,
        service: Encrypted,
        identity: &Arc<Presented>,
        handler: Arc<dyn Handler>,
    ) -> io::Result<()> {
        let connections = Arc::clone(&self.connections);
        let listener = quic::Listener::new(
            socket,
            service,
            identity,
            Arc::new(Padding(handler)),
            connections,
        )?;
        lock(&self.listeners).spawn(listener.run());
        Ok(())
    }

    fn accept(&self, bound: Bound, layer: Layer, handler: Arc<dyn Handler>) -> io::Result<()> {
        let acceptor = Acceptor::new(bound, layer, handler, Arc::clone(&self.connections))?;
        lock(&self.listeners).spawn(acceptor.run());
        Ok(())
    }

    /// Replaces the limits. An open connection follows them from its next event on.
    pub fn set_limits(&self, limits: Limits) {
        self.connections.set_limits(limits);
    }

    /// How many connections of admitted clients are open.
    pub fn connections(&self) -> usize {
        self.connections.open()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.connections.close_all();
    }
}

/// Pads each reply to a client that has EDNS (RFC 7830 section 4).
struct Padding(Arc<dyn Handler>);

impl Handler for Padding {
    fn admit(&self, peer: SocketAddr) -> bool {
        self.0.admit(peer)
    }

    fn answer(&self, message: Vec<u8>, peer: SocketAddr) -> Answer {
        let padded = |mut reply| {
            wire::pad(&mut reply, wire::REPLY_BLOCK);
            reply
        };
        match self.0.answer(message, peer) {
            Answer::Now(reply) => Answer::Now(padded(reply)),
            Answer::Later(reply) => Answer::Later(Box::pin(async move { reply.await.map(padded) })),
            Answer::None => Answer::None,
        }
    }

    fn unframed(&self, peer: SocketAddr) {
        self.0.unframed(peer);
    }
}
