//! Raw Ethernet frames into and out of an interface, through AF_PACKET.

use std::io::IoSliceMut;
use std::mem::offset_of;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use libc::tpacket_auxdata;
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{
    AddressFamily, ControlMessageOwned, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType, bind,
    recvmsg, send, setsockopt, socket,
};
use nix::{cmsg_space, setsockopt_impl};
use socket2::SockRef;

use super::{Frame, Interface};

#[derive(Clone, Copy)]
struct AuxiliaryData;

setsockopt_impl!(
    AuxiliaryData,
    libc::SOL_PACKET,
    libc::PACKET_AUXDATA,
    bool,
    nix::sys::socket::sockopt::SetBool
);

/// A tap that sends frames out of an interface and sees those that reach its network stack.
pub struct Wire(OwnedFd);

impl Wire {
    /// Starts listening on `interface`.
    pub fn open(interface: &Interface) -> Result<Self> {
        let open = || -> Result<Self> {
            let (flags, protocol) = (SockFlag::SOCK_CLOEXEC, SockProtocol::EthAll);
            let socket = socket(AddressFamily::Packet, SockType::Raw, flags, protocol)?;
            bind(socket.as_raw_fd(), &link_address(&interface.name)?)?;
            setsockopt(&socket, AuxiliaryData, &true)?;
            SockRef::from(&socket).set_read_timeout(Some(Duration::from_millis(20)))?;
            Ok(Self(socket))
        };
        let wire = interface.namespace.run(open);
        wire.with_context(|| format!("cannot open a packet socket on {}", interface.name))
    }

    /// Sends one frame as it is.
    pub fn send(&self, frame: &[u8]) -> Result<()> {
        send(self.0.as_raw_fd(), frame, MsgFlags::empty()).context("cannot send the frame")?;
        Ok(())
    }

    /// The next incoming frame that is a valid UDP datagram, or `None` after `limit`.
    pub fn receive(&self, limit: Duration) -> Result<Option<Frame>> {
        let deadline = Instant::now() + limit;
        loop {
            match self.next_incoming()? {
                Some(bytes) if let Some(frame) = Frame::parse(&bytes) => return Ok(Some(frame)),
                None if Instant::now() >= deadline => return Ok(None),
                _ => {}
            }
        }
    }

    fn next_incoming(&self) -> Result<Option<Vec<u8>>> {
        let mut frame = vec![0; usize::from(u16::MAX)];
        let mut control = cmsg_space!(tpacket_auxdata);
        let (length, tag) = loop {
            let mut parts = [IoSliceMut::new(&mut frame)];
            let (socket, flags) = (self.0.as_raw_fd(), MsgFlags::empty());
            match recvmsg::<LinkAddr>(socket, &mut parts, Some(&mut control), flags) {
                Ok(message) if message.address.is_some_and(is_outgoing) => {}
                Ok(message) => break (message.bytes, message.cmsgs()?.find_map(stripped_tag)),
                Err(Errno::EAGAIN | Errno::EINTR) => return Ok(None),
                Err(error) => return Err(error).context("cannot receive a frame"),
            }
        };
        frame.truncate(length);
        frame.splice(12..12, tag.into_iter().flatten());
        Ok(Some(frame))
    }
}

fn link_address(name: &str) -> Result<LinkAddr> {
    getifaddrs()?
        .filter(|entry| entry.interface_name == name)
        .find_map(|entry| entry.address?.as_link_addr().copied())
        .context("there is no such interface")
}

fn is_outgoing(address: LinkAddr) -> bool {
    address.pkttype() == libc::PACKET_OUTGOING
}

/// The kernel takes the outer VLAN tag out of a frame and reports it on the side.
fn stripped_tag(message: ControlMessageOwned) -> Option<[u8; 4]> {
    let ControlMessageOwned::Unknown(message) = message else {
        return None;
    };
    let data = message.data_bytes;
    let half = |offset: usize| {
        data[offset..]
            .first_chunk()
            .copied()
            .map(u16::from_ne_bytes)
    };
    let status = u32::from_ne_bytes(*data.first_chunk()?);
    let [a, b] = half(offset_of!(tpacket_auxdata, tp_vlan_tpid))?.to_be_bytes();
    let [c, d] = half(offset_of!(tpacket_auxdata, tp_vlan_tci))?.to_be_bytes();
    (status & libc::TP_STATUS_VLAN_VALID != 0).then_some([a, b, c, d])
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;
    use crate::lab::Lab;
    use crate::lab::process::PATIENCE;

    #[test]
    fn a_frame_crosses_the_link_with_its_tags_and_padding() {
        let lab = Lab::new().unwrap();
        let (near, far) = (
            Wire::open(&lab.client).unwrap(),
            Wire::open(&lab.server).unwrap(),
        );
        for vlans in [vec![], vec![7], vec![0xa007, 9]] {
            let frame = lab.frame((lab.server.ipv6, 53).into(), b"odd");
            let frame = Frame {
                vlans,
                padding: vec![0xee; 5],
                ..frame
            };
            near.send(&frame.to_bytes()).unwrap();
            assert_eq!(far.receive(PATIENCE).unwrap(), Some(frame));
        }
    }

    #[test]
    fn the_kernel_accepts_the_checksums_and_options_of_a_frame() {
        let lab = Lab::new().unwrap();
        let wire = Wire::open(&lab.client).unwrap();
        for address in [(lab.server.ipv4, 53).into(), (lab.server.ipv6, 53).into()] {
            let socket = lab
                .server
                .namespace
                .run(|| UdpSocket::bind(address))
                .unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            for ip_options in [false, true] {
                let frame = Frame {
                    ip_options,
                    ..lab.frame(address, b"odd")
                };
                wire.send(&frame.to_bytes()).unwrap();
                assert_eq!(socket.recv_from(&mut [0; 8]).unwrap(), (3, frame.source));
            }
        }
    }
}
