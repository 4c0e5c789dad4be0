//! Ethernet, IP and UDP: wrapping a query, and unwrapping and verifying a reply.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use super::check::Fault;

const ETHERNET: usize = 14;
const IPV4: usize = 20;
const IPV6: usize = 40;
const UDP: usize = 8;
const PROTOCOL_UDP: u8 = 17;
const HOP_LIMIT: u8 = 64;

/// One end of the exchange. Behind a router, the MAC is the router's.
#[derive(Clone, Copy, Debug)]
pub(super) struct Endpoint {
    pub mac: [u8; 6],
    pub address: SocketAddr,
}

/// The headers of one flow, built once.
pub(super) struct Framing {
    outgoing: Vec<u8>,
    incoming: Vec<u8>,
    ipv4: bool,
    /// The part of the UDP checksum that is the same for every frame in either direction.
    pseudo_header_sum: u64,
}

impl Framing {
    /// Both ends must have the same address family.
    pub fn new(local: Endpoint, remote: Endpoint) -> Self {
        let addresses = [octets(local), octets(remote)].concat();
        Self {
            outgoing: headers(local, remote),
            incoming: headers(remote, local),
            ipv4: local.address.is_ipv4(),
            pseudo_header_sum: sum(&addresses) + sum(&[0, PROTOCOL_UDP]),
        }
    }

    /// Where the DNS message starts.
    pub fn header_len(&self) -> usize {
        self.outgoing.len()
    }

    /// Writes the headers in front of a message that is already in place.
    pub fn wrap(&self, frame: &mut [u8]) {
        frame[..self.header_len()].copy_from_slice(&self.outgoing);
        let udp = self.header_len() - UDP;
        let udp_len = (frame.len() - udp) as u16;
        if self.ipv4 {
            put(frame, ETHERNET + 2, (IPV4 as u16 + udp_len).to_be_bytes());
            put(frame, ETHERNET + 10, checksum(sum(&frame[ETHERNET..udp])));
        } else {
            put(frame, ETHERNET + 4, udp_len.to_be_bytes());
        }
        put(frame, udp + 4, udp_len.to_be_bytes());
        // Zero means "no checksum", so it is sent as its other form (RFC 768).
        let value = match self.udp_checksum(&frame[udp..]) {
            [0, 0] => [0xff, 0xff],
            value => value,
        };
        put(frame, udp + 6, value);
    }

    /// The DNS message of a reply, whose checksums are for [`Self::verify`] to judge.
    pub fn unwrap<'a>(&self, frame: &'a [u8]) -> Result<&'a [u8], Fault> {
        if frame.len() < self.header_len() {
            return Err(Fault::Framing);
        }
        let udp = self.header_len() - UDP;
        let udp_len = number(frame, udp + 4);
        let ip_agrees = match self.ipv4 {
            true => number(frame, ETHERNET + 2) == IPV4 + udp_len,
            false => number(frame, ETHERNET + 4) == udp_len,
        };
        let same = |range: Range<usize>| frame[range.clone()] == self.incoming[range];
        let addresses_and_ports = udp - if self.ipv4 { 8 } else { 32 }..udp + 4;
        if !(ip_agrees && same(0..6) && same(addresses_and_ports)) {
            return Err(Fault::Framing);
        }
        frame.get(udp + UDP..udp + udp_len).ok_or(Fault::Framing)
    }

    /// Verifies the checksums of a frame that [`Self::unwrap`] accepted. A missing UDP checksum
    /// is legal in IPv4, but refused here: skipping that work must not win a benchmark.
    pub fn verify(&self, frame: &[u8]) -> Result<(), Fault> {
        let udp = self.header_len() - UDP;
        let datagram = &frame[udp..udp + number(frame, udp + 4)];
        let ip_is_right = !self.ipv4 || checksum(sum(&frame[ETHERNET..udp])) == [0, 0];
        let udp_is_right = number(datagram, 6) != 0 && self.udp_checksum(datagram) == [0, 0];
        (ip_is_right && udp_is_right)
            .then_some(())
            .ok_or(Fault::Checksum)
    }

    fn udp_checksum(&self, datagram: &[u8]) -> [u8; 2] {
        checksum(self.pseudo_header_sum + sum(&datagram[4..6]) + sum(datagram))
    }
}

/// The headers with their lengths and checksums left zero.
fn headers(from: Endpoint, to: Endpoint) -> Vec<u8> {
    let ip: &[u8] = match from.address {
        // Don't Fragment is set, which makes a constant ID legal (RFC 6864 section 4.1).
        SocketAddr::V4(_) => &[
            0x08,
            0,
            0x45,
            0,
            0,
            0,
            0,
            0,
            0x40,
            0,
            HOP_LIMIT,
            PROTOCOL_UDP,
            0,
            0,
        ],
        SocketAddr::V6(_) => &[0x86, 0xdd, 0x60, 0, 0, 0, 0, 0, PROTOCOL_UDP, HOP_LIMIT],
    };
    let mut headers = [&to.mac, &from.mac, ip, &octets(from), &octets(to)].concat();
    debug_assert!([ETHERNET + IPV4, ETHERNET + IPV6].contains(&headers.len()));
    headers.extend(from.address.port().to_be_bytes());
    headers.extend(to.address.port().to_be_bytes());
    headers.extend([0; 4]);
    headers
}

fn octets(endpoint: Endpoint) -> Vec<u8> {
    match endpoint.address.ip() {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

/// The Internet checksum works in any word size and byte order (RFC 1071 section 2).
fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let last = rest
        .iter()
        .rev()
        .fold(0, |word, &byte| word << 8 | u64::from(byte));
    words
        .iter()
        .fold(last, |sum, &word| sum + u64::from(u32::from_le_bytes(word)))
}

fn checksum(mut sum: u64) -> [u8; 2] {
    while sum > 0xffff {
        sum = (sum >> 16) + (sum & 0xffff);
    }
    (!(sum as u16)).to_le_bytes()
}

fn number(bytes: &[u8], at: usize) -> usize {
    u16::from_be_bytes([bytes[at], bytes[at + 1]]).into()
}

fn put(bytes: &mut [u8], at: usize, value: [u8; 2]) {
    bytes[at..at + 2].copy_from_slice(&value);
}

#[cfg(test)]
mod tests {
    use super::*;

    const MESSAGE: &[u8] = b"an odd number of bytes.";

    /// A client's framing and a frame that its server sent, for each address family.
    fn exchanges() -> [(Framing, Vec<u8>); 2] {
        let v4 = ["192.0.2.1:4000", "192.0.2.2:53"];
        let v6 = ["[2001:db8::1]:4000", "[2001:db8::2]:53"];
        [v4, v6].map(|ends| {
            let [client, server] = [0, 1].map(|end| Endpoint {
                mac: [2, 0, 0, 0, 0, end as u8],
                address: ends[end].parse().unwrap(),
            });
            let framing = Framing::new(server, client);
            let mut frame = [&vec![0; framing.header_len()], MESSAGE].concat();
            framing.wrap(&mut frame);
            (Framing::new(client, server), frame)
        })
    }

    fn judge(framing: &Framing, frame: &[u8]) -> Result<(), Fault> {
        framing.unwrap(frame).and_then(|_| framing.verify(frame))
    }

    #[test]
    fn the_checksum_matches_the_example_of_rfc_1071() {
        let bytes = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
        assert_eq!(checksum(sum(&bytes)), [!0xdd, !0xf2]);
    }

    #[test]
    fn a_padded_frame_gives_back_its_message() {
        for (framing, mut frame) in exchanges() {
            frame.extend([0xaa; 7]);
            assert_eq!(framing.unwrap(&frame), Ok(MESSAGE));
            assert_eq!(framing.verify(&frame), Ok(()));
        }
    }

    #[test]
    fn a_changed_or_missing_byte_is_noticed() {
        for (framing, frame) in exchanges() {
            let covered = ETHERNET + if framing.ipv4 { 0 } else { 8 };
            for at in (0..6).chain(covered..frame.len()) {
                let mut changed = frame.clone();
                changed[at] ^= 0x10;
                assert!(judge(&framing, &changed).is_err(), "byte {at}");
                assert_eq!(judge(&framing, &frame[..at]), Err(Fault::Framing));
            }
        }
    }

    #[test]
    fn a_reply_without_a_udp_checksum_is_wrong() {
        for (framing, mut frame) in exchanges() {
            put(&mut frame, framing.header_len() - 2, [0, 0]);
            assert_eq!(judge(&framing, &frame), Err(Fault::Checksum));
        }
    }
}
