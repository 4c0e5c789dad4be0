//! The host's interfaces, and mDNS sockets on them.

use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::AsRawFd;

use ipnet::IpNet;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::net::if_::{InterfaceFlags, if_nametoindex};
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

use crate::Error;
use crate::facts::{is_reachable, needs_scope};

pub const PORT: u16 = 5353;
const GROUP_V4: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 251);
const GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb);
/// RFC 6762 section 11.
const HOPS: u32 = 255;

/// The addresses of this host's interfaces that are up, without loopback addresses.
pub fn own_addresses() -> Vec<IpAddr> {
    let entries = getifaddrs().into_iter().flatten();
    let up = entries.filter(|entry| entry.flags.contains(InterfaceFlags::IFF_UP));
    let mut addresses: Vec<_> = up.filter_map(|entry| ip(entry.address?)).collect();
    addresses.retain(|&address| is_reachable(address));
    addresses.sort();
    addresses.dedup();
    addresses
}

/// An interface that can carry mDNS.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub name: String,
    pub index: u32,
    /// Its addresses, each with the length of its subnet.
    pub networks: Vec<IpNet>,
}

impl Link {
    /// Fails if one of the interfaces does not exist.
    pub fn check_names(names: &[String]) -> Result<(), Error> {
        match names.iter().find(|n| if_nametoindex(n.as_str()).is_err()) {
            Some(name) => Err(Error::UnknownInterface(name.clone())),
            None => Ok(()),
        }
    }

    /// The usable interfaces among `names`, or among all if there are no names.
    pub fn list(names: &[String]) -> io::Result<Vec<Self>> {
        let needed =
            InterfaceFlags::IFF_UP | InterfaceFlags::IFF_RUNNING | InterfaceFlags::IFF_MULTICAST;
        let mut links = Vec::<Self>::new();
        for entry in getifaddrs()? {
            // An IPv4 address may be listed under a label such as `eth0:1`.
            let name = entry.interface_name.split(':').next().unwrap_or_default();
            let usable = entry.flags.contains(needed)
                && !entry.flags.contains(InterfaceFlags::IFF_LOOPBACK)
                && (names.is_empty() || names.iter().any(|wanted| wanted == name));
            let Some(network) = network(&entry).filter(|_| usable) else {
                continue;
            };
            if let Some(link) = links.iter_mut().find(|link| link.name == name) {
                link.networks.push(network);
            } else if let Ok(index) = if_nametoindex(name) {
                links.push(Self {
                    name: name.to_owned(),
                    index,
                    networks: vec![network],
                });
            }
        }
        Ok(links)
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.networks.iter().map(IpNet::addr)
    }

    /// Whether `address` is on this link (RFC 6762 section 11).
    pub fn holds(&self, address: IpAddr) -> bool {
        needs_scope(address)
            || matches!(address, IpAddr::V4(v4) if v4.is_link_local())
            || self.networks.iter().any(|net| net.contains(&address))
    }

    pub fn group(&self, ipv6: bool) -> SocketAddr {
        if ipv6 {
            SocketAddrV6::new(GROUP_V6, PORT, 0, self.index).into()
        } else {
            (GROUP_V4, PORT).into()
        }
    }

    /// Opens a non-blocking socket that hears the mDNS group on this link alone.
    ///
    /// It is bound to the group and not to the wildcard. Every responder on the host gets a copy
    /// of a multicast, but a unicast goes to one, and we must not take Avahi's (RFC 6762
    /// section 15.1).
    pub fn open(&self, ipv6: bool) -> Result<UdpSocket, Error> {
        self.join(ipv6).map_err(|cause| Error::Port {
            interface: self.name.clone(),
            cause,
        })
    }

    fn join(&self, ipv6: bool) -> io::Result<UdpSocket> {
        let group = self.group(ipv6);
        let socket = Socket::new(Domain::for_address(group), Type::DGRAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        socket.set_reuse_port(true)?;
        socket.bind_device(Some(self.name.as_bytes()))?;
        socket.bind(&group.into())?;
        if ipv6 {
            socket.join_multicast_v6(&GROUP_V6, self.index)?;
            socket.set_multicast_hops_v6(HOPS)?;
            socket.set_unicast_hops_v6(HOPS)?;
        } else {
            socket.join_multicast_v4_n(&GROUP_V4, &InterfaceIndexOrAddress::Index(self.index))?;
            socket.set_multicast_ttl_v4(HOPS)?;
            socket.set_ttl_v4(HOPS)?;
        }
        Ok(socket.into())
    }

    /// Sends from a chosen address, since clients check that it is one of the service's.
    pub fn send(
        &self,
        socket: &UdpSocket,
        packet: &[u8],
        from: IpAddr,
        to: SocketAddr,
    ) -> io::Result<()> {
        let (v4, v6);
        let source = match from {
            IpAddr::V4(from) => {
                let s_addr = u32::from_ne_bytes(from.octets());
                v4 = in_pktinfo {
                    ipi_ifindex: self.index.cast_signed(),
                    ipi_spec_dst: in_addr { s_addr },
                    ipi_addr: in_addr { s_addr: 0 },
                };
                ControlMessage::Ipv4PacketInfo(&v4)
            }
            IpAddr::V6(from) => {
                let s6_addr = from.octets();
                v6 = in6_pktinfo {
                    ipi6_ifindex: self.index,
                    ipi6_addr: in6_addr { s6_addr },
                };
                ControlMessage::Ipv6PacketInfo(&v6)
            }
        };
        let (parts, to) = ([IoSlice::new(packet)], SockaddrStorage::from(to));
        let descriptor = socket.as_raw_fd();
        sendmsg(descriptor, &parts, &[source], MsgFlags::empty(), Some(&to))?;
        Ok(())
    }
}

fn network(entry: &InterfaceAddress) -> Option<IpNet> {
    IpNet::with_netmask(ip(entry.address?)?, ip(entry.netmask?)?).ok()
}

fn ip(address: SockaddrStorage) -> Option<IpAddr> {
    let v4 = address.as_sockaddr_in().map(|v4| v4.ip().into());
    v4.or_else(|| address.as_sockaddr_in6().map(|v6| v6.ip().into()))
}
