//! Serves DNS on any byte stream, by the rules of RFC 7766.
//!
//! A listener asks [`Connections`] for a [`Slot`] and passes it, with the stream, to [`serve`].

mod connections;
pub(crate) mod frames;
mod session;
#[cfg(test)]
pub(crate) mod tests;

use std::net::SocketAddr;
use std::pin::Pin;
use std::time::Duration;

pub use connections::{Connections, Slot};
pub use session::serve;

/// Decides who is served and what they are told. No method may block.
pub trait Handler: Send + Sync + 'static {
    /// Whether `peer` may use the service. If not, [`Handler::answer`] gets one message of the
    /// connection, to refuse it.
    fn admit(&self, peer: SocketAddr) -> bool;

    /// Answers one message. It comes without its length field and may be anything, even empty.
    fn answer(&self, message: Vec<u8>, peer: SocketAddr) -> Answer;

    /// A connection ended in the middle of a message.
    fn unframed(&self, peer: SocketAddr);
}

/// What to send for one message. A reply has no length field and at most 65,535 bytes.
pub enum Answer {
    /// This reply.
    Now(Vec<u8>),
    /// Nothing.
    None,
    /// What the future gives, if anything.
    Later(Pending),
}

/// A reply in the making. It runs to its end even if the client leaves, so it must bound its own
/// time.
pub type Pending = Pin<Box<dyn Future<Output = Option<Vec<u8>>> + Send>>;

/// What clients may cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// How long a client may go without a whole query, or leave replies unread.
    pub idle_timeout: Duration,
    /// Connections of admitted clients. One more closes the longest idle, or is itself closed if
    /// all are waiting for replies.
    pub connections: usize,
    /// Connections from one address. One more is closed.
    pub connections_per_client: usize,
    /// Unanswered queries on one connection. Further ones wait unread.
    pub queries_in_flight: usize,
    /// Bytes of replies that may wait for a client that does not read, before it is cut off.
    /// Keep it above 80 KiB, which is a full batch and the largest reply.
    pub unsent_bytes: usize,
    /// Connections of clients that were not admitted, counted apart from the rest.
    pub refused_connections: usize,
    /// How long such a connection lasts.
    pub refused_timeout: Duration,
    /// How long a TLS, QUIC or HTTP handshake may take.
    pub handshake_timeout: Duration,
    /// QUIC handshakes from addresses that are not yet proven. Further clients must prove theirs.
    pub unproven_handshakes: usize,
    /// Streams at a time on one HTTP or QUIC connection.
    pub streams: u32,
    /// Requests that one such connection may reset or spoil, beyond those that it completes.
    pub wasted_streams: u32,
    /// The longest query over HTTP or QUIC.
    pub query_size: usize,
}
