//! Buffers for `recvmmsg` and `sendmmsg`. A reply is written over its query.

use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::{io, ptr};

use libc::{iovec, mmsghdr};

use super::header::Addressing;
use super::{Route, Socket};

/// Datagrams per system call.
pub(super) const BATCH: usize = 64;
/// Room for any datagram, of which only the pages that get used are ever resident. The odd cache
/// lines keep the buffers' starts from competing for one cache set.
const STRIDE: usize = 65_536 + 5 * 64;

pub(super) struct Buffers {
    bytes: Vec<u8>,
    addressing: Vec<Addressing>,
    data: Vec<iovec>,
    received: Vec<mmsghdr>,
    replies: Vec<(usize, usize, Route)>,
    outgoing: Vec<mmsghdr>,
}

impl Buffers {
    pub(super) fn new() -> Self {
        let nowhere = iovec {
            iov_base: ptr::null_mut(),
            iov_len: 0,
        };
        Self {
            bytes: vec![0; BATCH * STRIDE],
            addressing: (0..BATCH).map(|_| Addressing::default()).collect(),
            data: vec![nowhere; BATCH],
            received: Vec::with_capacity(BATCH),
            replies: Vec::with_capacity(BATCH),
            outgoing: Vec::with_capacity(BATCH),
        }
    }

    /// Reads up to a batch of datagrams without waiting, and counts them.
    pub(super) fn receive(&mut self, socket: &Socket) -> io::Result<usize> {
        self.received.clear();
        let slots = self
            .bytes
            .chunks_exact_mut(STRIDE)
            .zip(&mut self.addressing)
            .zip(&mut self.data);
        for ((buffer, addressing), data) in slots {
            (data.iov_base, data.iov_len) = (buffer.as_mut_ptr().cast(), buffer.len());
            let msg_hdr = addressing.for_receiving(data);
            self.received.push(mmsghdr {
                msg_hdr,
                msg_len: 0,
            });
        }
        // SAFETY: there are `BATCH` headers, each pointing to its own buffer and addressing, and
        // nothing has touched those since the pointers were taken.
        let count = unsafe {
            libc::recvmmsg(
                socket.as_raw_fd(),
                self.received.as_mut_ptr(),
                BATCH as _,
                0,
                ptr::null_mut(),
            )
        };
        usize::try_from(count).map_err(|_| io::Error::last_os_error())
    }

    /// The first `count` datagrams and who sent them.
    pub(super) fn messages(&self, count: usize) -> impl Iterator<Item = (&[u8], IpAddr)> {
        (0..count).filter_map(|index| {
            let header = &self.received[index];
            let route = self.addressing[index].route(&header.msg_hdr)?;
            let message = &self.bytes[index * STRIDE..][..header.msg_len as usize];
            Some((message, route.client.ip()))
        })
    }

    /// The buffer of a received datagram, the datagram's length, and its way back if it has one.
    pub(super) fn datagram(&mut self, index: usize) -> (&mut [u8], usize, Option<Route>) {
        let header = &self.received[index];
        let route = self.addressing[index].route(&header.msg_hdr);
        (
            &mut self.bytes[index * STRIDE..][..STRIDE],
            header.msg_len as usize,
            route,
        )
    }

    /// Marks the first `length` bytes of a buffer for sending. Indexes must rise.
    pub(super) fn reply(&mut self, index: usize, length: usize, route: Route) {
        self.replies.push((index, length, route));
    }

    /// Sends the marked replies without waiting, and counts those that the kernel refused.
    pub(super) fn send(&mut self, socket: &Socket) -> usize {
        self.outgoing.clear();
        let slots = self
            .replies
            .drain(..)
            .zip(&mut self.addressing)
            .zip(&mut self.data);
        for (((index, length, route), addressing), data) in slots {
            let message = &self.bytes[index * STRIDE..][..length];
            (data.iov_base, data.iov_len) = (message.as_ptr().cast_mut().cast(), length);
            let msg_hdr = addressing.for_sending(&route, data);
            self.outgoing.push(mmsghdr {
                msg_hdr,
                msg_len: 0,
            });
        }
        let (mut rest, mut refused) = (&mut self.outgoing[..], 0);
        while !rest.is_empty() {
            // SAFETY: as in `receive`, and the kernel only reads the buffers.
            let sent = unsafe {
                libc::sendmmsg(socket.as_raw_fd(), rest.as_mut_ptr(), rest.len() as _, 0)
            };
            // One client without a route must not cost the others their replies.
            refused += usize::from(sent <= 0);
            rest = &mut rest[sent.max(1) as usize..];
        }
        refused
    }
}
