//! Small blocking DNS clients. They use ordinary sockets, so the kernel checks every checksum.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use socket2::{Domain, Socket, Type};

use super::{Message, Namespace};

/// Longer than a resolver takes to give up, so that silence means a lost reply.
const REPLY_TIMEOUT: Duration = Duration::from_secs(15);

/// A UDP socket that hears only the server's address and port, and never retransmits.
pub struct UdpClient {
    socket: UdpSocket,
    server: SocketAddr,
}

impl UdpClient {
    /// A client of `server` on a fresh port in `namespace`.
    pub fn connect(namespace: &Namespace, server: SocketAddr) -> Result<Self> {
        Self::connect_from(namespace, any_address(server), server)
    }

    /// Like [`connect`](Self::connect), from a chosen address.
    pub fn connect_from(namespace: &Namespace, source: IpAddr, server: SocketAddr) -> Result<Self> {
        let socket = namespace
            .run(|| UdpSocket::bind((source, 0)))
            .with_context(|| format!("cannot bind a UDP client to {source}"))?;
        socket
            .connect(server)
            .with_context(|| format!("cannot reach {server}"))?;
        socket.set_read_timeout(Some(REPLY_TIMEOUT))?;
        Ok(Self { socket, server })
    }

    /// Sends `query` and returns the next datagram, which must be a reply with its ID.
    pub fn ask(&self, query: &Message) -> Result<Message> {
        self.send(&query.to_bytes())?;
        reply_to(query, self.receive()?)
    }

    /// Sends one datagram.
    pub fn send(&self, bytes: &[u8]) -> Result<()> {
        self.socket.send(bytes)?;
        Ok(())
    }

    /// Waits for the next message.
    pub fn receive(&self) -> Result<Message> {
        Message::parse(&self.receive_bytes()?)
    }

    /// Waits for the next datagram.
    pub fn receive_bytes(&self) -> Result<Vec<u8>> {
        let mut datagram = vec![0; usize::from(u16::MAX)];
        let length = self.socket.recv(&mut datagram);
        datagram.truncate(length.with_context(|| format!("no UDP reply from {}", self.server))?);
        Ok(datagram)
    }
}

/// One TCP connection to a DNS server.
pub struct TcpClient(TcpStream);

impl TcpClient {
    /// Connects to `server` from `namespace`.
    pub fn connect(namespace: &Namespace, server: SocketAddr) -> Result<Self> {
        Self::connect_from(namespace, any_address(server), server)
    }

    /// Like [`connect`](Self::connect), from a chosen address.
    pub fn connect_from(namespace: &Namespace, source: IpAddr, server: SocketAddr) -> Result<Self> {
        let socket =
            namespace.run(|| Socket::new(Domain::for_address(server), Type::STREAM, None))?;
        socket.bind(&SocketAddr::new(source, 0).into())?;
        socket
            .connect_timeout(&server.into(), REPLY_TIMEOUT)
            .with_context(|| format!("cannot connect to {server}"))?;
        socket.set_read_timeout(Some(REPLY_TIMEOUT))?;
        socket.set_tcp_nodelay(true)?;
        Ok(Self(socket.into()))
    }

    /// Sends `query` and returns the next message, which must be a reply with its ID.
    pub fn ask(&self, query: &Message) -> Result<Message> {
        self.send(&query.to_bytes())?;
        reply_to(query, self.receive()?)
    }

    /// Sends one message behind its length.
    pub fn send(&self, bytes: &[u8]) -> Result<()> {
        Ok(write_framed(&self.0, bytes)?)
    }

    /// Waits for the next message.
    pub fn receive(&self) -> Result<Message> {
        Message::parse(&read_framed(&self.0).context("no TCP reply")?)
    }

    /// Waits for the server to hang up. False if it sends data or keeps the connection open.
    pub fn is_closed_by_server(&self) -> bool {
        match self.stream().read(&mut [0]) {
            Ok(length) => length == 0,
            Err(error) => error.kind() == ErrorKind::ConnectionReset,
        }
    }

    /// The connection, for sending parts of a message or closing one direction.
    pub fn stream(&self) -> &TcpStream {
        &self.0
    }
}

fn any_address(server: SocketAddr) -> IpAddr {
    match server {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

fn reply_to(query: &Message, reply: Message) -> Result<Message> {
    let matches = reply.header.qr() && reply.header.id() == query.header.id();
    ensure!(matches, "{reply:?} is no reply to {query:?}");
    Ok(reply)
}

pub(super) fn write_framed(mut stream: &TcpStream, message: &[u8]) -> io::Result<()> {
    let length = u16::try_from(message.len()).map_err(io::Error::other)?;
    stream.write_all(&[&length.to_be_bytes(), message].concat())
}

pub(super) fn read_framed(mut stream: &TcpStream) -> io::Result<Vec<u8>> {
    let mut length = [0; 2];
    stream.read_exact(&mut length)?;
    let mut message = vec![0; u16::from_be_bytes(length).into()];
    stream.read_exact(&mut message)?;
    Ok(message)
}
