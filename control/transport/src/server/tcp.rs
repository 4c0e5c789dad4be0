//! Accepts TCP connections, and gives each its handshake and session.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use super::{Encrypted, http2};
use crate::stream::{self, Connections, Handler, Slot};

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 4096;

/// Left to itself, the kernel would hold megabytes for each client that does not read.
const SEND_BUFFER: usize = 128 * 1024;

/// A failed `accept` leaves the listener readable, so retrying at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// A TCP port that is ours but refuses connections until [`Server::listen`](super::Server::listen) takes it.
#[derive(Debug)]
pub struct Bound {
    socket: Socket,
    address: SocketAddr,
}

impl Bound {
    /// The address, with the port that the kernel chose if port 0 was asked for.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Starts to queue connections, inside a Tokio runtime.
    ///
    /// # Errors
    ///
    /// Another process began to listen on the port since it was bound.
    pub fn listen(self) -> io::Result<TcpListener> {
        self.socket.listen(BACKLOG)?;
        TcpListener::from_std(self.socket.into())
    }
}

/// Binds `address` without listening. With `free_bind` the host need not have the address yet.
///
/// # Errors
///
/// The port is in use or privileged, or the address is not the host's.
pub fn bind(address: SocketAddr, free_bind: bool) -> io::Result<Bound> {
    let socket = unbound(address, Type::STREAM, free_bind)?;
    socket.set_reuse_address(true)?;
    // Accepted sockets inherit both options. Sessions coalesce replies themselves.
    socket.set_tcp_nodelay(true)?;
    socket.set_send_buffer_size(SEND_BUFFER)?;
    socket.bind(&address.into())?;
    let address = socket.local_addr()?.as_socket().unwrap_or(address);
    Ok(Bound { socket, address })
}

pub(super) fn unbound(address: SocketAddr, kind: Type, free_bind: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    match address {
        SocketAddr::V4(_) if free_bind => socket.set_freebind_v4(true)?,
        SocketAddr::V6(_) if free_bind => socket.set_freebind_v6(true)?,
        _ => {}
    }
    Ok(socket)
}

/// What is spoken on a listener's connections.
#[derive(Clone)]
pub(super) enum Layer {
    Plain,
    Tls(Encrypted, TlsAcceptor),
}

impl Layer {
    async fn serve(self, socket: TcpStream, slot: Slot, handler: Arc<dyn Handler>) {
        let Self::Tls(service, acceptor) = self else {
            return stream::serve(socket, slot, handler).await;
        };
        // Boxed, so that a plain connection's task does not have the size of a TLS session.
        Box::pin(async move {
            let Some(socket) = slot.handshake(acceptor.accept(socket)).await else {
                return;
            };
            match service {
                Encrypted::Https => http2::serve(socket, slot, handler).await,
                Encrypted::Dns => stream::serve(socket, slot, handler).await,
            }
        })
        .await;
    }
}

pub(super) struct Acceptor {
    layer: Layer,
    listener: TcpListener,
    address: SocketAddr,
    handler: Arc<dyn Handler>,
    connections: Arc<Connections>,
    warned_at: Option<Instant>,
}

impl Acceptor {
    pub(super) fn new(
        bound: Bound,
        layer: Layer,
        handler: Arc<dyn Handler>,
        connections: Arc<Connections>,
    ) -> io::Result<Self> {
        Ok(Self {
            layer,
            address: bound.address,
            listener: bound.listen()?,
            handler,
            connections,
            warned_at: None,
        })
    }

    pub(super) async fn run(mut self) {
        loop {
            match self.listener.accept().await {
                Ok((socket, peer)) => {
                    if let Some(slot) = self.connections.enter(peer, self.handler.admit(peer)) {
                        tokio::spawn(self.layer.clone().serve(socket, slot, self.handler.clone()));
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => self.recover(&error).await,
            }
        }
    }

    /// Descriptors or memory ran out. An idle connection has the weakest claim on either.
    async fn recover(&mut self, error: &io::Error) {
        if self
            .warned_at
            .is_none_or(|at| at.elapsed() > WARNING_INTERVAL)
        {
            self.warned_at = Some(Instant::now());
            tracing::warn!(
                "cannot accept TCP connections on {}: {error}; closing idle ones. \
                 Raise the limit on open files, or allow fewer connections",
                self.address
            );
        }
        // The pause comes first, so that a client accepted just now gets to send its query.
        tokio::time::sleep(ACCEPT_PAUSE).await;
        if self.has_waiting_client() {
            self.connections.close_longest_idle();
            tokio::time::sleep(ACCEPT_PAUSE).await;
        }
    }

    /// Without a free descriptor, `accept` fails even when nobody is waiting.
    fn has_waiting_client(&self) -> bool {
        let listener = PollFd::new(self.listener.as_fd(), PollFlags::POLLIN);
        poll(&mut [listener], PollTimeout::ZERO) == Ok(1)
    }
}
