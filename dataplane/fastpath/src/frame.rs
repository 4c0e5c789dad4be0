//! The Ethernet, IP and UDP headers around a query, and around its reply.
//!
//! Workers see only frames that the XDP program found to be plain, intact UDP for one of our
//! addresses. This file checks no more than it needs to be safe without that promise.

use std::net::{IpAddr, SocketAddr};

use shrike_cache::table::MAX_UDP_REPLY;

const ETHERNET: usize = 14;
const MAX_TAGS: usize = 2;
const IPV4: usize = 20;
const IPV6: usize = 40;
const UDP: usize = 8;
const MAX_HEADERS: usize = ETHERNET + 4 * MAX_TAGS + IPV6 + UDP;
/// Not every driver pads a short frame that comes from AF_XDP.
const MIN_FRAME: usize = 60;
const PROTOCOL_UDP: u8 = 17;
const HOP_LIMIT: u8 = 64;

/// The longest frame that holds a reply.
pub const MAX_REPLY_FRAME: usize = MAX_HEADERS + MAX_UDP_REPLY;

/// A copy of a query's headers.
#[derive(Clone, Copy, Debug)]
pub struct Envelope {
    headers: [u8; MAX_HEADERS],
    ip_at: u8,
    is_v6: bool,
}

impl Envelope {
    /// Reads the headers of `frame`, and returns them with the length of its DNS message.
    /// Ethernet padding is no part of that.
    #[inline]
    pub fn open(frame: &[u8]) -> Option<(Self, usize)> {
        let word = |at: usize| Some(u16::from_be_bytes(*frame.get(at..)?.first_chunk()?));
        let mut ip_at = ETHERNET;
        while ip_at < ETHERNET + 4 * MAX_TAGS && matches!(word(ip_at - 2)?, 0x8100 | 0x88a8) {
            ip_at += 4;
        }
        let mut envelope = Self {
            headers: [0; MAX_HEADERS],
            ip_at: ip_at as u8,
            is_v6: match word(ip_at - 2)? {
                0x0800 => false,
                0x86dd => true,
                _ => return None,
            },
        };
        let message_at = envelope.message_at();
        envelope.headers[..message_at].copy_from_slice(frame.get(..message_at)?);
        let length = usize::from(word(message_at - 4)?).checked_sub(UDP)?;
        (message_at + length <= frame.len()).then_some((envelope, length))
    }

    /// Where the DNS message starts, in the query's frame and in the reply's.
    #[inline]
    pub fn message_at(&self) -> usize {
        usize::from(self.ip_at) + self.packet_length(0)
    }

    /// The length of the IP packet around a message, which the MTU limits.
    #[inline]
    pub fn packet_length(&self, message: usize) -> usize {
        (if self.is_v6 { IPV6 } else { IPV4 }) + UDP + message
    }

    /// Who asked.
    #[inline]
    pub fn client(&self) -> SocketAddr {
        self.endpoint(0)
    }

    /// Which of our addresses was asked.
    pub fn server(&self) -> SocketAddr {
        self.endpoint(1)
    }

    #[inline]
    fn endpoint(&self, side: usize) -> SocketAddr {
        let (ip, udp) = self.headers[..self.message_at()].split_at(self.message_at() - UDP);
        let address = if self.is_v6 {
            IpAddr::from(ip[ip.len() - 32..].as_chunks::<16>().0[side])
        } else {
            IpAddr::from(ip[ip.len() - 8..].as_chunks::<4>().0[side])
        };
        SocketAddr::new(address, u16::from_be_bytes(udp.as_chunks().0[side]))
    }

    /// Writes the reply's headers before the message of `length` bytes that is already in
    /// `frame`, and returns the frame's length. VLAN tags stay as they came.
    #[inline]
    pub fn seal(&self, frame: &mut [u8], length: usize) -> usize {
        let (ip_at, message_at) = (usize::from(self.ip_at), self.message_at());
        let (udp_at, end) = (message_at - UDP, message_at + length);
        let address = if self.is_v6 { 16 } else { 4 };
        let addresses_at = udp_at - 2 * address;
        frame[..message_at].copy_from_slice(&self.headers[..message_at]);
        for (at, width) in [(0, 6), (addresses_at, address), (udp_at, 2)] {
            let (first, rest) = frame[at..].split_at_mut(width);
            first.swap_with_slice(&mut rest[..width]);
        }

        let [u0, u1] = ((UDP + length) as u16).to_be_bytes();
        if self.is_v6 {
            frame[ip_at..addresses_at].copy_from_slice(&[
                0x60,
                0,
                0,
                0,
                u0,
                u1,
                PROTOCOL_UDP,
                HOP_LIMIT,
            ]);
        } else {
            let [t0, t1] = (self.packet_length(length) as u16).to_be_bytes();
            // Don't-fragment is set, which frees the ID from having to be unique (RFC 6864).
            let header = [
                0x45,
                0,
                t0,
                t1,
                0,
                0,
                0x40,
                0,
                HOP_LIMIT,
                PROTOCOL_UDP,
                0,
                0,
            ];
            frame[ip_at..addresses_at].copy_from_slice(&header);
            let sum = checksum(&frame[ip_at..udp_at], 0);
            frame[ip_at + 10..addresses_at].copy_from_slice(&sum);
        }
        frame[udp_at + 4..message_at].copy_from_slice(&[u0, u1, 0, 0]);
        // The addresses lie just before the datagram, and the rest of the pseudo-header is this.
        let sum = checksum(
            &frame[addresses_at..end],
            u32::from_ne_bytes([0, PROTOCOL_UDP, u0, u1]),
        );
        // RFC 768: a checksum of zero is sent as all ones.
        frame[udp_at + 6..message_at].copy_from_slice(&if sum == [0; 2] { [0xff; 2] } else { sum });

        if end < MIN_FRAME {
            frame[end..MIN_FRAME].fill(0);
        }
        end.max(MIN_FRAME)
    }
}

/// The Internet checksum, which may be summed in any byte order (RFC 1071 section 2).
#[inline]
fn checksum(bytes: &[u8], start: u32) -> [u8; 2] {
    let (words, tail) = bytes.as_chunks::<4>();
    let last = std::array::from_fn(|index| tail.get(index).copied().unwrap_or(0));
    let widen = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
    let mut sum = u64::from(start) + widen(&last) + words.iter().map(widen).sum::<u64>();
    for _ in 0..3 {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    (!(sum as u16)).to_ne_bytes()
}
