//! veth pairs, and the two-host network that most experiments use.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Context, Result, ensure};

use super::process::PATIENCE;
use super::{Frame, Namespace, wait_until};

/// A client host and a server host joined by one veth pair. Upstream servers usually run on the
/// server's loopback, which keeps their traffic off the link.
#[derive(Clone, Debug)]
pub struct Lab {
    /// `client0`, with 10.53.0.1/24 and fd53::1/64.
    pub client: Interface,
    /// `server0`, with 10.53.0.2/24 and fd53::2/64.
    pub server: Interface,
}

impl Lab {
    /// A lab whose link has one queue and an MTU of 1500. Needs root.
    pub fn new() -> Result<Self> {
        Self::with(Veth::default())
    }

    /// A lab with the given link. Needs root.
    pub fn with(veth: Veth) -> Result<Self> {
        let Link { client, server } = veth.connect(&Namespace::new()?, &Namespace::new()?, 0)?;
        Ok(Self { client, server })
    }

    /// A plain frame from the client's port 40000 to `destination` at the server's end.
    pub fn frame(&self, destination: SocketAddr, payload: &[u8]) -> Frame {
        const PORT: u16 = 40_000;
        Frame {
            source_mac: self.client.mac,
            destination_mac: self.server.mac,
            vlans: Vec::new(),
            source: match destination {
                SocketAddr::V4(_) => (self.client.ipv4, PORT).into(),
                SocketAddr::V6(_) => (self.client.ipv6, PORT).into(),
            },
            destination,
            ip_options: false,
            payload: payload.to_vec(),
            padding: Vec::new(),
        }
    }
}

/// The settings of a veth pair.
#[derive(Clone, Copy, Debug)]
pub struct Veth {
    /// Receive and transmit queues on each end.
    pub queues: u32,
    /// The MTU of both ends. Below 1280 the link carries no IPv6.
    pub mtu: u32,
}

impl Default for Veth {
    fn default() -> Self {
        Self {
            queues: 1,
            mtu: 1500,
        }
    }
}

/// Both ends of a veth pair.
#[derive(Clone, Debug)]
pub struct Link {
    /// `clientN`, host 1 of the subnet.
    pub client: Interface,
    /// `serverN`, host 2 of the subnet.
    pub server: Interface,
}

impl Veth {
    /// Joins two namespaces. Subnet N is 10.53.N.0/24 and fd53:0:0:N::/64, which are private
    /// ranges and so pass the default access list of most servers.
    pub fn connect(self, client: &Namespace, server: &Namespace, subnet: u8) -> Result<Link> {
        let link = Link {
            client: Interface::plan(client, "client", subnet, 1),
            server: Interface::plan(server, "server", subnet, 2),
        };
        let (near, far) = (self.describe(&link.client)?, self.describe(&link.server)?);
        client.ip(&format!("link add {near} type veth peer {far}"))?;
        link.client.configure(self.mtu)?;
        link.server.configure(self.mtu)?;
        link.client.wait_until_up()?;
        link.server.wait_until_up()?;
        Ok(link)
    }

    fn describe(self, end: &Interface) -> Result<String> {
        let Self { queues, mtu } = self;
        let mac = end.mac.map(|byte| format!("{byte:02x}")).join(":");
        Ok(format!(
            "name {} netns {} address {mac} mtu {mtu} numrxqueues {queues} numtxqueues {queues}",
            end.name,
            end.namespace.path()?,
        ))
    }
}

/// One end of a veth pair.
#[derive(Clone, Debug)]
pub struct Interface {
    /// The host that it belongs to.
    pub namespace: Namespace,
    /// The device name.
    pub name: String,
    /// The Ethernet address.
    pub mac: [u8; 6],
    /// The IPv4 address.
    pub ipv4: Ipv4Addr,
    /// The IPv6 address.
    pub ipv6: Ipv6Addr,
}

impl Interface {
    /// The kernel's index for the device.
    pub fn index(&self) -> Result<u32> {
        self.namespace
            .run(|| nix::net::if_::if_nametoindex(self.name.as_str()))
            .with_context(|| format!("cannot find {} in its namespace", self.name))
    }

    /// Waits until the link carries frames, which is a moment after its carrier comes.
    pub fn wait_until_up(&self) -> Result<()> {
        let show = format!("link show {}", self.name);
        let is_up = || {
            self.namespace
                .ip(&show)
                .is_ok_and(|link| link.contains("state UP"))
        };
        ensure!(
            wait_until(PATIENCE, is_up),
            "{} does not come up",
            self.name
        );
        Ok(())
    }

    fn plan(namespace: &Namespace, role: &str, subnet: u8, host: u8) -> Self {
        Self {
            namespace: namespace.clone(),
            name: format!("{role}{subnet}"),
            mac: [0x02, 0x53, 0, 0, subnet, host],
            ipv4: Ipv4Addr::new(10, 53, subnet, host),
            ipv6: Ipv6Addr::new(0xfd53, 0, 0, subnet.into(), 0, 0, 0, host.into()),
        }
    }

    fn configure(&self, mtu: u32) -> Result<()> {
        const IPV6_MIN_MTU: u32 = 1280;
        let Self {
            namespace,
            name,
            ipv4,
            ipv6,
            ..
        } = self;
        // Without GRO on the peer, XDP_TX frames vanish. With checksum offload, frames reach XDP
        // with unfinished checksums.
        let offloads = format!("-K {name} tx off tso off gro on");
        namespace.command("ethtool").words(&offloads).run()?;
        namespace.ip(&format!("address add {ipv4}/24 brd + dev {name}"))?;
        if mtu >= IPV6_MIN_MTU {
            namespace.ip(&format!("address add {ipv6}/64 dev {name} nodad"))?;
        }
        namespace.ip(&format!("link set {name} up"))?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, UdpSocket};

    use super::*;

    #[test]
    fn both_families_cross_a_new_link() {
        let Lab { client, server } = Lab::with(Veth {
            queues: 2,
            mtu: 1400,
        })
        .unwrap();
        let pairs: [(IpAddr, IpAddr); 2] = [
            (client.ipv4.into(), server.ipv4.into()),
            (client.ipv6.into(), server.ipv6.into()),
        ];
        for (from, to) in pairs {
            let receiver = server.namespace.run(|| UdpSocket::bind((to, 53))).unwrap();
            let sender = client.namespace.run(|| UdpSocket::bind((from, 0))).unwrap();
            sender.send_to(b"ping", (to, 53)).unwrap();
            receiver.set_read_timeout(Some(PATIENCE)).unwrap();
            let received = receiver.recv_from(&mut [0; 8]).unwrap();
            assert_eq!(received, (4, sender.local_addr().unwrap()));
        }
    }
}
