//! UDP datagrams in Ethernet frames, for framings and addresses that no socket would send.

use std::net::{IpAddr, SocketAddr};

const ETHER_IPV4: u16 = 0x0800;
const ETHER_IPV6: u16 = 0x86dd;
const ETHER_VLAN: u16 = 0x8100;
const ETHER_SERVICE_VLAN: u16 = 0x88a8;
const UDP: u8 = 17;
const DESTINATION_OPTIONS: u8 = 60;
const HOP_LIMIT: u8 = 64;

/// One UDP datagram with all that is around it on the wire.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    /// The sender's Ethernet address.
    pub source_mac: [u8; 6],
    /// The receiver's Ethernet address.
    pub destination_mac: [u8; 6],
    /// The control field (priority and ID) of each VLAN tag, outermost first.
    pub vlans: Vec<u16>,
    /// The sender's address and port.
    pub source: SocketAddr,
    /// The receiver's address and port, of the same family.
    pub destination: SocketAddr,
    /// Whether there are IPv4 options or an IPv6 destination options header, which say nothing.
    pub ip_options: bool,
    /// The datagram's data.
    pub payload: Vec<u8>,
    /// Bytes that follow the IP packet.
    pub padding: Vec<u8>,
}

impl Frame {
    /// The wire form, with right checksums.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = [self.destination_mac, self.source_mac].concat();
        for (index, tag) in self.vlans.iter().enumerate() {
            let is_outer = index + 1 < self.vlans.len();
            bytes.extend(
                if is_outer {
                    ETHER_SERVICE_VLAN
                } else {
                    ETHER_VLAN
                }
                .to_be_bytes(),
            );
            bytes.extend(tag.to_be_bytes());
        }
        let datagram = self.datagram();
        let (ether_type, header) = match self.source {
            SocketAddr::V4(_) => (ETHER_IPV4, self.ipv4_header(datagram.len())),
            SocketAddr::V6(_) => (ETHER_IPV6, self.ipv6_header(datagram.len())),
        };
        [
            &bytes,
            &ether_type.to_be_bytes()[..],
            &header,
            &datagram,
            &self.padding,
        ]
        .concat()
    }

    /// Reads a frame. `None` unless it holds a whole UDP datagram, without IP options, whose
    /// lengths and checksums are right.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (destination_mac, rest) = bytes.split_first_chunk()?;
        let (source_mac, mut rest) = rest.split_first_chunk()?;
        let mut vlans = Vec::new();
        while matches!(word(rest, 0)?, ETHER_VLAN | ETHER_SERVICE_VLAN) {
            vlans.push(word(rest, 2)?);
            rest = &rest[4..];
        }
        let packet = match word(rest, 0)? {
            ETHER_IPV4 => Packet::parse_ipv4(&rest[2..])?,
            ETHER_IPV6 => Packet::parse_ipv6(&rest[2..])?,
            _ => return None,
        };
        let frame = Self {
            source_mac: *source_mac,
            destination_mac: *destination_mac,
            vlans,
            source: SocketAddr::new(packet.source, word(packet.datagram, 0)?),
            destination: SocketAddr::new(packet.destination, word(packet.datagram, 2)?),
            ip_options: false,
            payload: packet.datagram.get(8..)?.to_vec(),
            padding: packet.padding.to_vec(),
        };
        (frame.datagram() == packet.datagram).then_some(frame)
    }

    fn datagram(&self) -> Vec<u8> {
        let length = length_field(8 + self.payload.len());
        let ports = [self.source.port(), self.destination.port()]
            .map(u16::to_be_bytes)
            .concat();
        let mut datagram = [&ports, &length[..], &[0, 0], &self.payload].concat();
        // The pseudo-headers of both families add up to the same sum.
        let covered = [&self.addresses(), &[0, UDP][..], &length, &datagram].concat();
        let sum = match checksum(&covered) {
            0 => u16::MAX,
            sum => sum,
        };
        datagram[6..8].copy_from_slice(&sum.to_be_bytes());
        datagram
    }

    fn ipv4_header(&self, datagram: usize) -> Vec<u8> {
        const NO_OPERATIONS: &[u8] = &[1, 1, 1, 0];
        let (first, options) = if self.ip_options {
            (0x46, NO_OPERATIONS)
        } else {
            (0x45, &[][..])
        };
        let [high, low] = length_field(20 + options.len() + datagram);
        let fixed = [first, 0, high, low, 0, 0, 0, 0, HOP_LIMIT, UDP, 0, 0];
        let mut header = [&fixed[..], &self.addresses(), options].concat();
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum.to_be_bytes());
        header
    }

    fn ipv6_header(&self, datagram: usize) -> Vec<u8> {
        const ONLY_PADDING: &[u8] = &[UDP, 0, 1, 4, 0, 0, 0, 0];
        let (next, options) = if self.ip_options {
            (DESTINATION_OPTIONS, ONLY_PADDING)
        } else {
            (UDP, &[][..])
        };
        let [high, low] = length_field(options.len() + datagram);
        [
            &[0x60, 0, 0, 0, high, low, next, HOP_LIMIT][..],
            &self.addresses(),
            options,
        ]
        .concat()
    }

    fn addresses(&self) -> Vec<u8> {
        let octets = |address: SocketAddr| match address {
            SocketAddr::V4(address) => address.ip().octets().to_vec(),
            SocketAddr::V6(address) => address.ip().octets().to_vec(),
        };
        [self.source, self.destination].map(octets).concat()
    }
}

struct Packet<'a> {
    source: IpAddr,
    destination: IpAddr,
    datagram: &'a [u8],
    padding: &'a [u8],
}

impl<'a> Packet<'a> {
    fn parse_ipv4(bytes: &'a [u8]) -> Option<Self> {
        let (packet, padding) = bytes.split_at_checked(word(bytes, 2)?.into())?;
        let (header, datagram) = packet.split_first_chunk::<20>()?;
        let is_plain_udp = header[0] == 0x45 && header[9] == UDP && checksum(header) == 0;
        is_plain_udp.then_some(Self {
            source: (*header[12..].first_chunk::<4>()?).into(),
            destination: (*header.last_chunk::<4>()?).into(),
            datagram,
            padding,
        })
    }

    fn parse_ipv6(bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) = bytes.split_first_chunk::<40>()?;
        let (datagram, padding) = rest.split_at_checked(word(header, 4)?.into())?;
        (header[6] == UDP).then_some(Self {
            source: (*header[8..].first_chunk::<16>()?).into(),
            destination: (*header.last_chunk::<16>()?).into(),
            datagram,
            padding,
        })
    }
}

fn word(bytes: &[u8], at: usize) -> Option<u16> {
    bytes
        .get(at..)?
        .first_chunk()
        .copied()
        .map(u16::from_be_bytes)
}

fn length_field(length: usize) -> [u8; 2] {
    u16::try_from(length)
        .expect("the payload fits one packet")
        .to_be_bytes()
}

/// The Internet checksum of RFC 1071.
fn checksum(bytes: &[u8]) -> u16 {
    !bytes.chunks(2).fold(0, |sum: u16, pair| {
        let word = u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]);
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    })
}
