//! What a worker hands to the control plane, and the way back for the reply.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use shrike_cache::table::{Key, MAX_UDP_REPLY};

use crate::af_xdp::{Outbox, WakeUp};
use crate::frame::Envelope;
use crate::query::MAX_HEAD;
use crate::socket::{Route, Socket};
use crate::{Counters, Query, Reply, Tap, Transport};

/// No resolver-id is longer.
const MAX_IDENTIFIER: usize = 64;

/// Work for the control plane.
pub enum Job {
    /// A query that needs an answer.
    Miss(Miss),
    /// A NOTIFY, and the whole of it.
    Notify(Miss, Box<[u8]>),
    /// A query that was answered from a reply near its end.
    Refresh(Request),
}

/// A valid query that no longer depends on the buffer that it came in.
#[derive(Clone)]
pub struct Request {
    query: Query,
    group: u8,
    head: [u8; MAX_HEAD],
    identifier: ([u8; MAX_IDENTIFIER], u8),
}

impl Request {
    /// Copies the ID and question from `message`, which may already have become the reply.
    pub fn new(query: Query, group: u8, message: &[u8]) -> Self {
        let mut head = [0; MAX_HEAD];
        head[..query.head].copy_from_slice(&message[..query.head]);
        let (mut identifier, sent) = (([0; MAX_IDENTIFIER], 0), query.identifier(message));
        if let Some(room) = identifier.0.get_mut(..sent.len()) {
            room.copy_from_slice(sent);
            identifier.1 = sent.len() as u8;
        }
        Self {
            query,
            group,
            head,
            identifier,
        }
    }

    /// The Recursive-Identifier of a miss. It is empty if there is none.
    pub fn identifier(&self) -> &[u8] {
        &self.identifier.0[..self.identifier.1.into()]
    }

    /// The flags and EDNS facts.
    pub fn query(&self) -> &Query {
        &self.query
    }

    /// The key of its reply in the answer table.
    pub fn key(&self) -> Key {
        self.query.key(&self.head, self.group)
    }

    /// The whole reply, truncated if it is longer than `limit`, which is at least 512.
    pub fn message(&self, reply: &Reply<'_>, limit: usize) -> Vec<u8> {
        let mut message = Vec::with_capacity(reply.room(&self.query).min(limit));
        message.extend_from_slice(&self.head[..self.query.head]);
        Self::write_over(&mut message, &self.query, reply, limit);
        message
    }

    pub(crate) fn write_over(
        message: &mut Vec<u8>,
        query: &Query,
        reply: &Reply<'_>,
        limit: usize,
    ) {
        message.resize(reply.room(query).min(limit), 0);
        let length = reply.write(query, message);
        message.truncate(length);
    }
}

/// A UDP query that waits for the control plane.
pub struct Miss {
    pub(crate) request: Request,
    pub(crate) received: Instant,
    pub(crate) way_back: WayBack,
    /// Its query was sampled.
    pub(crate) tap: Option<Arc<Tap>>,
}

/// A reply leaves the way that its query came, so it needs no route or neighbour entry.
pub(crate) enum WayBack {
    Socket(Arc<Socket>, Route),
    Frame(Arc<Outbox>, Envelope),
}

impl WayBack {
    /// The client's address and ours.
    pub(crate) fn ends(&self) -> (SocketAddr, SocketAddr) {
        match self {
            Self::Socket(socket, route) => (
                route.client,
                route
                    .local
                    .map_or(socket.address, |(ip, _)| (ip, socket.address.port()).into()),
            ),
            Self::Frame(_, envelope) => (envelope.client(), envelope.server()),
        }
    }
}

impl Miss {
    /// The query.
    pub fn request(&self) -> &Request {
        &self.request
    }

    /// Who asked.
    pub fn client(&self) -> IpAddr {
        self.way_back.ends().0.ip()
    }

    /// Sends the reply without waiting, and counts it in `counters`. If that takes a worker which
    /// sleeps, the reply leaves when the result is dropped.
    pub fn reply(self, reply: &Reply<'_>, counters: &Counters) -> Option<WakeUp> {
        let Request { query, head, .. } = &self.request;
        let mut message = [0; MAX_UDP_REPLY];
        message[..MAX_HEAD].copy_from_slice(head);
        let length = reply.write(query, &mut message[..query.udp_limit()]);
        counters.marked(reply.mark());
        self.send(&message[..length], counters)
    }

    /// The same for a message of the caller's making, which must fit a UDP reply.
    pub fn send(self, message: &[u8], counters: &Counters) -> Option<WakeUp> {
        counters.answered(1, self.received.elapsed());
        self.tap
            .inspect(|tap| tap.add(self.way_back.ends(), Transport::Udp, true, message));
        let sent = match self.way_back {
            WayBack::Socket(socket, route) => {
                socket.send(message, &route).then_some(None).ok_or(())
            }
            WayBack::Frame(outbox, envelope) => outbox.send(message, &envelope),
        };
        sent.inspect_err(|()| counters.send_failed()).ok()?
    }
}
