//! What the kernel says of this host's interfaces and addresses.
//!
//! It all comes from sockets, which follow the network namespace where `/sys` may not.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};
use std::{io, mem};

use nix::ifaddrs::getifaddrs;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{
    self, AddressFamily, NetlinkAddr, SockFlag, SockProtocol, SockType, SockaddrStorage,
};

use crate::netlink;

const ETHTOOL_GDRVINFO: u32 = 0x03;
const ETHTOOL_GFLAGS: u32 = 0x25;
const ETHTOOL_GCHANNELS: u32 = 0x3c;
const ETH_FLAG_RXVLAN: u32 = 1 << 8;
const ETH_FLAG_LRO: u32 = 1 << 15;

/// As long as `struct ethtool_drvinfo`, the longest reply to those commands.
type EthtoolData = [u32; 49];

/// Whether the host can receive on `address`: it is a wildcard or assigned, if only tentatively.
pub fn has_address(mut address: SocketAddr) -> bool {
    address.set_port(0);
    UdpSocket::bind(address).is_ok()
        || addresses().is_ok_and(|all| all.iter().any(|own| own.ip == address.ip()))
}

/// The host's addresses that a socket on one of `listen` receives on.
pub fn served_addresses(listen: &[SocketAddr]) -> io::Result<Vec<IpAddr>> {
    let is_served = |own: &IpAddr| {
        listen.iter().any(|listen| {
            listen.ip() == *own || listen.ip().is_unspecified() && listen.is_ipv6() == own.is_ipv6()
        })
    };
    Ok(addresses()?
        .into_iter()
        .map(|own| own.ip)
        .filter(is_served)
        .collect())
}

/// An address of this host.
pub(crate) struct Address {
    pub(crate) ip: IpAddr,
    pub(crate) interface: String,
    /// The addresses that reach every host of its IPv4 subnet.
    pub(crate) broadcasts: Vec<IpAddr>,
}

pub(crate) fn addresses() -> io::Result<Vec<Address>> {
    let ip = |address: Option<SockaddrStorage>| {
        let address = address?;
        let v4 = address.as_sockaddr_in().map(|v4| IpAddr::from(v4.ip()));
        v4.or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))
    };
    let all = getifaddrs()?.filter_map(|entry| {
        let own = ip(entry.address)?;
        let subnet = match (own, ip(entry.netmask)) {
            // RFC 3021: a /31 has no broadcast address.
            (IpAddr::V4(own), Some(IpAddr::V4(mask))) if mask.to_bits().count_ones() < 31 => {
                Some((own | !mask).into())
            }
            _ => None,
        };
        Some(Address {
            ip: own,
            interface: entry.interface_name,
            broadcasts: subnet.into_iter().chain(ip(entry.broadcast)).collect(),
        })
    });
    Ok(all.collect())
}

/// A network interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Link {
    /// Its number.
    pub index: u32,
    /// Its Ethernet address.
    pub mac: [u8; 6],
    /// Its MTU.
    pub mtu: u32,
    /// Its receive queues.
    pub queues: u32,
    /// Whether its frames are Ethernet's.
    pub is_ethernet: bool,
    /// Whether it is one end of a veth pair.
    pub is_veth: bool,
    /// VLAN devices sit on it, and it takes their tags off before XDP sees a frame.
    pub hides_tags: bool,
}

/// What only a diagnosis needs to know of an interface.
#[derive(Clone, Debug)]
pub struct Details {
    /// Its driver's name.
    pub driver: String,
    /// The receive queues that it could have.
    pub max_queues: u32,
    /// Whether it merges received frames.
    pub has_lro: bool,
    /// The attached XDP program's ID, and its name if that can be read.
    pub xdp: Option<(u32, Option<String>)>,
}

impl Details {
    /// Those of the interface with this name and number.
    pub fn of(name: &str, index: u32) -> io::Result<Self> {
        let socket = UdpSocket::bind("0.0.0.0:0")?.into();
        let ([_, rx, _, _, combined, ..], [_, flags, ..]) = (
            ethtool(&socket, name, ETHTOOL_GCHANNELS),
            ethtool(&socket, name, ETHTOOL_GFLAGS),
        );
        let driver = ethtool(&socket, name, ETHTOOL_GDRVINFO).map(u32::to_ne_bytes)[1..9].concat();
        Ok(Self {
            driver: driver
                .into_iter()
                .take_while(|&byte| byte != 0)
                .map(char::from)
                .collect(),
            max_queues: rx.max(combined),
            has_lro: flags & ETH_FLAG_LRO != 0,
            xdp: netlink::xdp_program(index)?.map(|id| (id, shrike_xdp::program_name(id))),
        })
    }
}

impl Link {
    /// The interface with this name.
    pub fn named(name: &str) -> io::Result<Self> {
        let index = if_nametoindex(name)?;
        let socket = socket::socket(
            AddressFamily::Inet,
            SockType::Datagram,
            SockFlag::SOCK_CLOEXEC,
            None,
        )?;
        let mtu = ask(&socket, name, libc::SIOCGIFMTU, None)?;
        let hardware = ask(&socket, name, libc::SIOCGIFHWADDR, None)?;
        // SAFETY: each of the two requests fills the field that is read here.
        let (mtu, hardware) = unsafe { (mtu.ifr_ifru.ifru_mtu, hardware.ifr_ifru.ifru_hwaddr) };
        // A driver that answers none of these has one queue and no offload.
        let [_, _, _, _, _, rx, _, _, combined, ..] = ethtool(&socket, name, ETHTOOL_GCHANNELS);
        let [_, flags, ..] = ethtool(&socket, name, ETHTOOL_GFLAGS);
        let [_, d0, d1, ..] = ethtool(&socket, name, ETHTOOL_GDRVINFO);

        Ok(Self {
            index,
            mac: std::array::from_fn(|index| hardware.sa_data[index].to_ne_bytes()[0]),
            mtu: mtu as u32,
            queues: (rx + combined).max(1),
            is_ethernet: hardware.sa_family == libc::ARPHRD_ETHER,
            is_veth: [d0, d1]
                .map(u32::to_ne_bytes)
                .as_flattened()
                .starts_with(b"veth\0"),
            hides_tags: flags & ETH_FLAG_RXVLAN != 0 && netlink::carries_vlans(index)?,
        })
    }
}

/// The reply to one of the commands above, or zeros.
fn ethtool(socket: &OwnedFd, name: &str, command: u32) -> EthtoolData {
    let mut words = [0; _];
    words[0] = command;
    ask(socket, name, libc::SIOCETHTOOL, Some(&mut words)).map_or([0; _], |_| words)
}

fn ask(
    socket: &OwnedFd,
    name: &str,
    code: libc::c_ulong,
    data: Option<&mut EthtoolData>,
) -> io::Result<libc::ifreq> {
    // SAFETY: all zeros is a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { mem::zeroed() };
    for (to, byte) in request.ifr_name[..libc::IFNAMSIZ - 1]
        .iter_mut()
        .zip(name.bytes())
    {
        *to = byte as libc::c_char;
    }
    if let Some(data) = data {
        request.ifr_ifru.ifru_data = data.as_mut_ptr().cast();
    }
    // SAFETY: the requests in this file write only to the `ifreq`, and within `data`.
    match unsafe { libc::ioctl(socket.as_raw_fd(), code as _, &mut request) } {
        0 => Ok(request),
        _ => Err(io::Error::last_os_error()),
    }
}

/// A socket that becomes readable when a link or an address changes.
pub(crate) struct Changes(pub(crate) OwnedFd);

impl Changes {
    pub(crate) fn subscribe() -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket = socket::socket(
            AddressFamily::Netlink,
            SockType::Raw,
            flags,
            SockProtocol::NetlinkRoute,
        )?;
        let groups = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;
        socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
        Ok(Self(socket))
    }

    /// Discards the news. The caller reads the whole state anew, so an overrun loses nothing.
    pub(crate) fn drain(&self) {
        while matches!(
            nix::unistd::read(&self.0, &mut [0; 64]),
            Ok(_) | Err(nix::Error::ENOBUFS)
        ) {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loopback_is_no_ethernet_link() {
        let link = Link::named("lo").unwrap();
        assert_eq!((link.is_ethernet, link.queues), (false, 1));
        assert!(Link::named("no-such-link").is_err());
    }
}
