//! The socket tier, which needs no privileges and takes whatever XDP passes.

mod batch;
mod header;
mod worker;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Type};

pub(crate) use worker::spawn;

use header::Addressing;

/// Holds a burst of a few thousand queries.
const BUFFER_BYTES: usize = 4 << 20;

/// One worker's UDP socket for one listen address.
pub(crate) struct Socket {
    socket: socket2::Socket,
    pub(crate) address: SocketAddr,
}

/// Where a reply goes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Route {
    pub(crate) client: SocketAddr,
    /// The address that was asked and the interface, where the socket's own does not say.
    pub(crate) local: Option<(IpAddr, u32)>,
}

impl Socket {
    /// Binds one of the sockets that share `address`, which the host need not have yet.
    pub(crate) fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = socket2::Socket::new(
            Domain::for_address(address),
            Type::DGRAM.nonblocking(),
            None,
        )?;
        socket.set_reuse_port(true)?;
        let wildcard = address.ip().is_unspecified();
        // Path MTU messages are easy to forge, and forced fragments help to poison a client's
        // cache. So fragment by the interface's MTU only.
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
            socket.set_freebind_v6(true)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &wildcard)?;
            set_option(
                &socket,
                libc::IPPROTO_IPV6,
                libc::IPV6_MTU_DISCOVER,
                libc::IPV6_PMTUDISC_OMIT,
            )?;
        } else {
            socket.set_freebind_v4(true)?;
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &wildcard)?;
            set_option(
                &socket,
                libc::IPPROTO_IP,
                libc::IP_MTU_DISCOVER,
                libc::IP_PMTUDISC_OMIT,
            )?;
        }
        // Only a privileged process may exceed the system's limit on buffers.
        if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).is_err() {
            socket.set_recv_buffer_size(BUFFER_BYTES)?;
        }
        if setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES).is_err() {
            socket.set_send_buffer_size(BUFFER_BYTES)?;
        }
        socket.bind(&address.into())?;
        Ok(Self { socket, address })
    }

    /// Whether queries to `server` belong to this socket.
    pub(crate) fn serves(&self, server: SocketAddr) -> bool {
        let own = self.address;
        own.port() == server.port()
            && (own.ip() == server.ip()
                || own.ip().is_unspecified() && own.is_ipv6() == server.is_ipv6())
    }

    /// Sends one reply, unless that would mean waiting.
    pub(crate) fn send(&self, message: &[u8], route: &Route) -> bool {
        let mut addressing = Addressing::default();
        let mut data = libc::iovec {
            iov_base: message.as_ptr().cast_mut().cast(),
            iov_len: message.len(),
        };
        let header = addressing.for_sending(route, &mut data);
        // SAFETY: the header points into `addressing`, `data` and `message`, which outlive the
        // call, and the kernel only reads them.
        unsafe { libc::sendmsg(self.as_raw_fd(), &header, 0) >= 0 }
    }

    /// Datagrams that the kernel dropped on their way into this socket.
    pub(crate) fn drops(&self) -> u64 {
        let mut info = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
        let mut length = size_of_val(&info) as libc::socklen_t;
        // SAFETY: the kernel writes at most `length` bytes, which is the size of `info`.
        unsafe {
            libc::getsockopt(
                self.as_raw_fd(),
                libc::SOL_SOCKET,
                libc::SO_MEMINFO,
                info.as_mut_ptr().cast(),
                &mut length,
            )
        };
        info[libc::SK_MEMINFO_DROPS as usize].into()
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

fn set_option(
    socket: &socket2::Socket,
    level: libc::c_int,
    name: libc::c_int,
    value: libc::c_int,
) -> io::Result<()> {
    let length = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the pointer and length describe `value`.
    match unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            name,
            (&raw const value).cast(),
            length,
        )
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
