//! The addresses and control data that a `msghdr` points to.

use std::mem;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use libc::{cmsghdr, in_pktinfo, in6_pktinfo, iovec, msghdr, sockaddr_in, sockaddr_in6};

use super::Route;

/// Plain C data, for which every bit pattern is valid. That is why its unions can be read.
pub(super) struct Addressing {
    peer: Peer,
    control: Control,
}

#[repr(C)]
union Peer {
    v4: sockaddr_in,
    v6: sockaddr_in6,
}

/// The one control message that our sockets receive or send.
#[repr(C)]
struct Control {
    header: cmsghdr,
    info: PacketInfo,
}

#[repr(C)]
union PacketInfo {
    v4: in_pktinfo,
    v6: in6_pktinfo,
}

impl Default for Addressing {
    fn default() -> Self {
        // SAFETY: all zeros is a valid value of plain C data.
        unsafe { mem::zeroed() }
    }
}

impl Addressing {
    /// A header for the kernel to fill. It points into `self` and `data`.
    pub(super) fn for_receiving(&mut self, data: &mut iovec) -> msghdr {
        // SAFETY: all zeros is a valid `msghdr`.
        let mut header: msghdr = unsafe { mem::zeroed() };
        header.msg_name = (&raw mut self.peer).cast();
        header.msg_namelen = size_of::<Peer>() as _;
        header.msg_iov = data;
        header.msg_iovlen = 1;
        header.msg_control = (&raw mut self.control).cast();
        header.msg_controllen = size_of::<Control>() as _;
        header
    }

    /// The way back for a datagram that came with `header`. `None` if it may not be answered:
    /// from port 0, or from or to a group, for which one forged query would draw many replies.
    pub(super) fn route(&self, header: &msghdr) -> Option<Route> {
        // SAFETY: see the comment on the type.
        let (peer_v4, peer_v6, info_v4, info_v6) = unsafe {
            (
                self.peer.v4,
                self.peer.v6,
                self.control.info.v4,
                self.control.info.v6,
            )
        };
        let has_info = header.msg_controllen != 0;
        let v4 = |address: libc::in_addr| Ipv4Addr::from(address.s_addr.to_ne_bytes());
        let (client, local) = if i32::from(peer_v4.sin_family) == libc::AF_INET {
            // For a broadcast, the kernel names the interface's address as the one to reply from.
            if has_info && info_v4.ipi_addr.s_addr != info_v4.ipi_spec_dst.s_addr {
                return None;
            }
            let client = SocketAddr::from((v4(peer_v4.sin_addr), u16::from_be(peer_v4.sin_port)));
            (
                client,
                (v4(info_v4.ipi_addr).into(), info_v4.ipi_ifindex as u32),
            )
        } else {
            let (address, port) = (
                peer_v6.sin6_addr.s6_addr.into(),
                u16::from_be(peer_v6.sin6_port),
            );
            let client = SocketAddrV6::new(address, port, 0, peer_v6.sin6_scope_id);
            (
                client.into(),
                (
                    IpAddr::from(Ipv6Addr::from(info_v6.ipi6_addr.s6_addr)),
                    info_v6.ipi6_ifindex,
                ),
            )
        };
        let local = has_info.then_some(local);
        let is_unicast =
            |ip: IpAddr| !ip.is_multicast() && !ip.is_unspecified() && ip != Ipv4Addr::BROADCAST;
        (client.port() != 0
            && is_unicast(client.ip())
            && local.is_none_or(|(ip, _)| is_unicast(ip)))
        .then_some(Route { client, local })
    }

    /// A header that sends `data` along `route`. It points into `self` and `data`.
    pub(super) fn for_sending(&mut self, route: &Route, data: &mut iovec) -> msghdr {
        let v4 = |address: Ipv4Addr| libc::in_addr {
            s_addr: u32::from_ne_bytes(address.octets()),
        };
        let v6 = |address: Ipv6Addr| libc::in6_addr {
            s6_addr: address.octets(),
        };
        match route.client {
            SocketAddr::V4(client) => {
                self.peer.v4 = sockaddr_in {
                    sin_family: libc::AF_INET as _,
                    sin_port: client.port().to_be(),
                    sin_addr: v4(*client.ip()),
                    sin_zero: [0; 8],
                };
            }
            SocketAddr::V6(client) => {
                self.peer.v6 = sockaddr_in6 {
                    sin6_family: libc::AF_INET6 as _,
                    sin6_port: client.port().to_be(),
                    sin6_flowinfo: 0,
                    sin6_addr: v6(*client.ip()),
                    sin6_scope_id: client.scope_id(),
                };
            }
        }
        // Routing picks the interface, except for a link-local source, which has no meaning without.
        let length = match route.local {
            None => 0,
            Some((IpAddr::V4(local), _)) => {
                self.control.info.v4 = in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: v4(local),
                    ipi_addr: v4(local),
                };
                self.label(libc::IPPROTO_IP, libc::IP_PKTINFO, size_of::<in_pktinfo>())
            }
            Some((IpAddr::V6(local), ifindex)) => {
                self.control.info.v6 = in6_pktinfo {
                    ipi6_addr: v6(local),
                    ipi6_ifindex: if local.is_unicast_link_local() {
                        ifindex
                    } else {
                        0
                    },
                };
                self.label(
                    libc::IPPROTO_IPV6,
                    libc::IPV6_PKTINFO,
                    size_of::<in6_pktinfo>(),
                )
            }
        };
        let mut header = self.for_receiving(data);
        header.msg_controllen = length as _;
        header
    }

    /// Fills in the control message's header, and returns its whole length.
    fn label(&mut self, level: libc::c_int, kind: libc::c_int, data: usize) -> usize {
        let length = size_of::<cmsghdr>() + data;
        let header = &mut self.control.header;
        (header.cmsg_level, header.cmsg_type, header.cmsg_len) = (level, kind, length as _);
        length
    }
}
