//! Asks a server one question over UDP.

use std::cell::RefCell;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::Mutex;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::query::{self, Id};

/// RFC 5452 section 9.2 asks for every port there is. The kernel's own choice has under half.
const SOURCE_PORTS: RangeInclusive<u16> = 1024..=u16::MAX;

/// With half of all ports taken, this many tries fail once in four billion queries.
const BIND_ATTEMPTS: usize = 32;

/// Sockets kept for each address family.
const IDLE_SOCKETS: usize = 256;
const MAX_DATAGRAM: usize = 65_536;

thread_local! {
    /// Borrowed only between awaits, so that a waiting query holds no buffer.
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_DATAGRAM]);
}

/// Sends `query` to `server` from a random port under a random ID, and waits for the reply.
///
/// `accept` sees each datagram from `server` that carries that ID, and the wait goes on until it
/// returns a value. There is no time-out and no retransmission: drop the future to give up.
///
/// # Errors
///
/// The socket could not be opened, or the network reported the server unreachable.
pub async fn exchange<T>(
    server: SocketAddr,
    query: &[u8],
    mut accept: impl FnMut(&[u8]) -> Option<T> + Send,
) -> io::Result<T> {
    exchange_on(&open(server, None, query)?, server, &mut accept).await
}

/// Makes such exchanges, and uses sockets again where that changes nothing for a forger.
///
/// Opening and closing a socket is a quarter of a miss's cost. A socket that the kernel gave its port
/// gets a new random one with each `connect`, but only from `ip_local_port_range`. So such sockets take
/// that range's share of the queries, and every port stays as likely as any other.
pub struct Client {
    kernel_ports: Option<RangeInclusive<u16>>,
    /// For IPv4 and IPv6. They have no port, and nothing to read.
    idle: [Mutex<Vec<UdpSocket>>; 2],
}

impl Default for Client {
    fn default() -> Self {
        let text =
            std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").unwrap_or_default();
        let mut bounds = text.split_whitespace().filter_map(|word| word.parse().ok());
        Self {
            kernel_ports: bounds
                .next()
                .zip(bounds.next())
                .map(|(low, high)| low..=high),
            idle: Default::default(),
        }
    }
}

impl Client {
    /// See [`exchange`].
    ///
    /// # Errors
    ///
    /// The same.
    pub async fn exchange<T>(
        &self,
        server: SocketAddr,
        query: &[u8],
        mut accept: impl FnMut(&[u8]) -> Option<T> + Send,
    ) -> io::Result<T> {
        let port = rand::random_range(SOURCE_PORTS);
        if !self
            .kernel_ports
            .as_ref()
            .is_some_and(|ports| ports.contains(&port))
        {
            return exchange_on(&open(server, Some(port), query)?, server, &mut accept).await;
        }
        let idle = || crate::lock(&self.idle[usize::from(server.is_ipv6())]);
        let socket = idle()
            .pop()
            .map_or_else(|| UdpSocket::from_std(new_socket(server)?.into()), Ok)?;
        match SockRef::from(&socket).connect(&server.into()) {
            // The kernel's range is used up.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                return exchange(server, query, accept).await;
            }
            result => result?,
        }
        let sent = (send(&SockRef::from(&socket), query)?, socket);
        let (reply, (_, socket)) = (exchange_on(&sent, server, &mut accept).await?, sent);
        // What came to the old port must not be read at the next one.
        let is_empty = || {
            socket
                .try_recv(&mut [])
                .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        };
        if rustix::net::connect_unspec(&socket).is_ok()
            && is_empty()
            && let mut idle = idle()
            && idle.len() < IDLE_SOCKETS
        {
            idle.push(socket);
        }
        Ok(reply)
    }
}

/// Sends the query from a new socket, on the port that is `wanted` if that is free.
fn open(server: SocketAddr, mut wanted: Option<u16>, query: &[u8]) -> io::Result<(Id, UdpSocket)> {
    let socket = new_socket(server)?;
    bind_free_port(&socket, server, || {
        wanted
            .take()
            .unwrap_or_else(|| rand::random_range(SOURCE_PORTS))
    })?;
    socket.connect(&server.into())?;
    // A new socket always has room, so the query leaves without a trip through the reactor.
    Ok((send(&socket, query)?, UdpSocket::from_std(socket.into())?))
}

async fn exchange_on<T>(
    (id, socket): &(Id, UdpSocket),
    server: SocketAddr,
    accept: &mut impl FnMut(&[u8]) -> Option<T>,
) -> io::Result<T> {
    loop {
        // ICMP errors arrive as error readiness. Each round spends the task's budget, so a flood
        // of forgeries yields to other tasks.
        let interest = Interest::READABLE | Interest::ERROR;
        if let Some(reply) = socket
            .async_io(interest, || receive(socket, server, *id, accept))
            .await?
        {
            return Ok(reply);
        }
    }
}

fn new_socket(server: SocketAddr) -> io::Result<Socket> {
    Socket::new(Domain::for_address(server), Type::DGRAM.nonblocking(), None)
}

fn bind_free_port(
    socket: &Socket,
    server: SocketAddr,
    mut draw: impl FnMut() -> u16,
) -> io::Result<()> {
    let any: IpAddr = match server {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    for _ in 0..BIND_ATTEMPTS {
        let port = draw();
        // On the port of a local server that is down, the socket would talk to itself.
        if port == server.port() {
            continue;
        }
        match socket.bind(&SocketAddr::new(any, port).into()) {
            Err(error) if is_taken(&error) => {}
            result => return result,
        }
    }
    Err(io::Error::new(
        io::ErrorKind::AddrInUse,
        format!("no free UDP source port in {BIND_ATTEMPTS} tries; the host is short of ports"),
    ))
}

/// A host may reserve ports above 1023 too, by `ip_unprivileged_port_start` or SELinux.
fn is_taken(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::AddrInUse | io::ErrorKind::PermissionDenied
    )
}

fn send(socket: &Socket, query: &[u8]) -> io::Result<Id> {
    let mut message = Vec::with_capacity(query.len());
    let id = query::append_with_fresh_id(&mut message, query)?;
    socket.send(&message)?;
    Ok(id)
}

fn receive<T>(
    socket: &UdpSocket,
    server: SocketAddr,
    id: Id,
    accept: &mut impl FnMut(&[u8]) -> Option<T>,
) -> io::Result<Option<T>> {
    BUFFER.with_borrow_mut(|buffer| {
        let (len, source) = match socket.try_recv_from(buffer) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                return Err(socket.take_error()?.unwrap_or(error));
            }
            result => result?,
        };
        // The kernel filters by source only from `connect` on, and the port was open before that.
        let from_server = source.ip() == server.ip() && source.port() == server.port();
        let datagram = &buffer[..len];
        Ok((from_server && datagram.starts_with(&id))
            .then(|| accept(datagram))
            .flatten())
    })
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    const QUERY: &[u8] = b"\0\0 0123456789";

    async fn server() -> (UdpSocket, SocketAddr) {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let address = socket.local_addr().unwrap();
        (socket, address)
    }

    async fn next_query(server: &UdpSocket) -> (Id, SocketAddr) {
        let mut query = [0; 512];
        let (len, client) = server.recv_from(&mut query).await.unwrap();
        assert_eq!(query[2..len], QUERY[2..]);
        ([query[0], query[1]], client)
    }

    #[tokio::test]
    async fn forged_and_rejected_datagrams_do_not_end_the_wait() {
        let (stranger, _) = server().await;
        let (server, address) = server().await;
        let serve = async {
            let (id, client) = next_query(&server).await;
            stranger.send_to(&[id[0], id[1], 1], client).await.unwrap();
            let (other_id, rejected) = ([!id[0], id[1], 2], [id[0], id[1], 0]);
            for datagram in [&[][..], &id[..1], &other_id, &rejected, &[id[0], id[1], 3]] {
                server.send_to(datagram, client).await.unwrap();
            }
        };
        let ask = exchange(address, QUERY, |reply| (reply[2] != 0).then_some(reply[2]));
        assert_eq!(tokio::join!(ask, serve).0.unwrap(), 3);
    }

    #[tokio::test]
    async fn the_largest_datagram_arrives_whole() {
        let (server, address) = server().await;
        let serve = async {
            let (id, client) = next_query(&server).await;
            let reply = [&id[..], &vec![7; 65_505]].concat();
            server.send_to(&reply, client).await.unwrap();
        };
        let ask = exchange(address, QUERY, |reply| Some(reply.len()));
        assert_eq!(tokio::join!(ask, serve).0.unwrap(), 65_507);
    }

    #[tokio::test]
    async fn ports_and_ids_spread_over_their_whole_range() {
        let (server, address) = server().await;
        let (client, mut ports, mut ids) = (Client::default(), HashSet::new(), HashSet::new());
        for _ in 0..400 {
            let serve = async {
                let (id, client) = next_query(&server).await;
                server.send_to(&id, client).await.unwrap();
                (id, client.port())
            };
            let (reply, (id, port)) =
                tokio::join!(client.exchange(address, QUERY, |_| Some(())), serve);
            reply.unwrap();
            assert!(port >= 1024);
            ports.insert(port >> 13);
            ids.insert(id[0] >> 5);
        }
        // By chance an eighth of either range stays empty once in 10^20 runs.
        assert_eq!((ports.len(), ids.len()), (8, 8));
    }

    #[tokio::test]
    async fn a_closed_port_fails_without_a_time_out() {
        // Connected elsewhere, the socket keeps its port from other tests yet takes no query.
        let (closed, address) = server().await;
        closed.connect(address).await.unwrap();
        let error = exchange(address, QUERY, |_| Some(())).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::ConnectionRefused);
    }

    #[tokio::test]
    async fn a_taken_port_is_retried_a_bounded_number_of_times() {
        let (_taken, taken) = server().await;
        let (_server, address) = server().await;
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
        let error = bind_free_port(&socket, address, || taken.port()).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::AddrInUse);

        let mut draws = [taken.port(), address.port(), 0].into_iter();
        bind_free_port(&socket, address, || draws.next().unwrap()).unwrap();
        assert_eq!(draws.len(), 0);
    }
}
