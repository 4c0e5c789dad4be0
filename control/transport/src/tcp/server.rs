//! Listens for TCP clients and gives each a session.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::stream::{self, Connections, Handler, Limits};

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 4096;

/// Left to itself, the kernel would hold megabytes for each client that does not read.
const SEND_BUFFER: usize = 128 * 1024;

/// A failed `accept` leaves the listener readable, so retrying at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// A TCP port that is ours but refuses connections until [`Server::listen`] takes it.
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
}

/// Binds `address` without listening. With `free_bind` the host need not have the address yet.
///
/// # Errors
///
/// The port is in use or privileged, or the address is not the host's.
pub fn bind(address: SocketAddr, free_bind: bool) -> io::Result<Bound> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::STREAM.nonblocking(),
        None,
    )?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    match address {
        SocketAddr::V4(_) if free_bind => socket.set_freebind_v4(true)?,
        SocketAddr::V6(_) if free_bind => socket.set_freebind_v6(true)?,
        _ => {}
    }
    // Accepted sockets inherit both options. Sessions coalesce replies themselves.
    socket.set_tcp_nodelay(true)?;
    socket.set_send_buffer_size(SEND_BUFFER)?;
    socket.bind(&address.into())?;
    let address = socket.local_addr()?.as_socket().unwrap_or(address);
    Ok(Bound { socket, address })
}

/// Serves any number of listeners under one set of limits. Dropping it closes them and their
/// connections.
pub struct Server {
    handler: Arc<dyn Handler>,
    connections: Arc<Connections>,
    listeners: Mutex<JoinSet<()>>,
}

impl Server {
    /// Makes a server with no listener yet.
    pub fn new(handler: Arc<dyn Handler>, limits: Limits) -> Self {
        Self {
            handler,
            connections: Connections::new(limits),
            listeners: Mutex::default(),
        }
    }

    /// Starts to accept connections on `bound`, in a task of the current Tokio runtime.
    ///
    /// # Errors
    ///
    /// Another process began to listen on the port since it was bound.
    pub fn listen(&self, bound: Bound) -> io::Result<()> {
        bound.socket.listen(BACKLOG)?;
        let acceptor = Acceptor {
            listener: TcpListener::from_std(bound.socket.into())?,
            address: bound.address,
            handler: self.handler.clone(),
            connections: self.connections.clone(),
            warned_at: None,
        };
        let mut listeners = self
            .listeners
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        listeners.spawn(acceptor.run());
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

struct Acceptor {
    listener: TcpListener,
    address: SocketAddr,
    handler: Arc<dyn Handler>,
    connections: Arc<Connections>,
    warned_at: Option<Instant>,
}

impl Acceptor {
    async fn run(mut self) {
        loop {
            match self.listener.accept().await {
                Ok((socket, peer)) => {
                    if let Some(slot) = self.connections.enter(peer, self.handler.admit(peer)) {
                        tokio::spawn(stream::serve(socket, slot, self.handler.clone()));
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
