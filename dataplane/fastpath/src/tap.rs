//! Copies of clients' messages, for dnstap and `shrike top`. When the reader lags, copies are lost and no one waits.

use std::io;
use std::net::SocketAddr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use shrike_cache::table::MAX_UDP_REPLY;
use smallvec::SmallVec;

use crate::Queue;
use crate::meter::one_in;

/// Samples that wait for the reader, which comes every few milliseconds.
const WAITING: usize = 4096;

/// How a client's messages travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// UDP.
    Udp,
    /// TCP.
    Tcp,
    /// DoT.
    Tls,
    /// DoH.
    Https,
    /// DoQ.
    Quic,
}

/// One query or reply.
pub struct Sample {
    /// The client.
    pub client: SocketAddr,
    /// Our address.
    pub server: SocketAddr,
    /// The way between them.
    pub transport: Transport,
    /// Whether it is the reply.
    pub is_reply: bool,
    /// When it passed.
    pub time: SystemTime,
    /// The message.
    pub message: SmallVec<[u8; MAX_UDP_REPLY]>,
}

/// Where the tiers in user space leave their samples.
#[derive(Default)]
pub struct Tap {
    pub(crate) every: AtomicU32,
    pub(crate) lost: AtomicU64,
    /// It takes memory only once it is wanted.
    queue: OnceLock<Queue<Sample>>,
}

impl Tap {
    pub(crate) fn open(&self, every: u32) -> io::Result<()> {
        if every > 0 && self.queue.get().is_none() {
            let _ = self.queue.set(Queue::new(WAITING)?);
        }
        self.every.store(every, Relaxed);
        Ok(())
    }

    /// Whether to sample the next query, and its reply.
    #[inline]
    pub fn picks(&self) -> bool {
        one_in(self.every.load(Relaxed).into())
    }

    /// Adds a message between a client and a server.
    #[cold]
    pub fn add(
        &self,
        (client, server): (SocketAddr, SocketAddr),
        transport: Transport,
        is_reply: bool,
        message: &[u8],
    ) {
        let sample = || Sample {
            client,
            server,
            transport,
            is_reply,
            time: SystemTime::now(),
            message: message.into(),
        };
        // A worker must not allocate.
        let fits = transport != Transport::Udp || message.len() <= MAX_UDP_REPLY;
        if !(fits
            && self
                .queue
                .get()
                .is_some_and(|queue| queue.push(sample()).is_ok()))
        {
            self.lost.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn take(&self) -> impl Iterator<Item = Sample> {
        std::iter::from_fn(|| self.queue.get()?.pop()).take(WAITING)
    }
}
