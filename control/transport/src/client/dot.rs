//! Pipelines queries on a TLS stream, and hands each reply to the query with its ID.

use std::collections::HashMap;
use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{mpsc, oneshot};

use super::link::{BROKEN, Driver};
use crate::stream::frames::{Inbox, Outbox};

/// Queries that wait to be written.
const QUEUE: usize = 256;
/// Queries without a reply. Half of all IDs, so that a free one is found at once.
const UNANSWERED: usize = 1 << 15;

type Reply = oneshot::Sender<Vec<u8>>;

pub(super) struct Sender(mpsc::Sender<(Vec<u8>, Reply)>);

struct Pipeline<S> {
    stream: S,
    queue: mpsc::Receiver<(Vec<u8>, Reply)>,
    /// A query that was given up keeps its ID, or its late reply would go to the next.
    unanswered: HashMap<u16, Reply>,
    last_id: u16,
    inbox: Inbox,
    outbox: Outbox,
}

pub(super) fn start(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> (Sender, Driver) {
    let (sender, queue) = mpsc::channel(QUEUE);
    let mut pipeline = Pipeline {
        stream,
        queue,
        unanswered: HashMap::new(),
        last_id: 0,
        inbox: Inbox::default(),
        outbox: Outbox::default(),
    };
    // However it ends, the queries that wait learn it from their channels.
    (
        Sender(sender),
        Box::pin(poll_fn(move |cx| pipeline.poll(cx).map(drop))),
    )
}

impl Sender {
    pub(super) async fn exchange(&self, query: &[u8]) -> io::Result<Vec<u8>> {
        let closed = || io::Error::new(BROKEN, "the server closed the connection");
        let (sender, reply) = oneshot::channel();
        self.0
            .send((query.to_vec(), sender))
            .await
            .map_err(|_| closed())?;
        reply.await.map_err(|_| closed())
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Pipeline<S> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let Poll::Ready(length) = self.inbox.poll_fill(cx, &mut self.stream)? {
            if length == 0 {
                return Poll::Ready(Ok(()));
            }
            while let Some(message) = self.inbox.pop() {
                let id = message.first_chunk().copied().map(u16::from_be_bytes);
                if let Some(reply) = id.and_then(|id| self.unanswered.remove(&id)) {
                    let _ = reply.send(message);
                }
            }
        }
        loop {
            // Each query gets a TLS record of its own. NSD 4.6 reads no further in one until the next comes.
            if self.outbox.is_empty()
                && let Poll::Ready(next) = self.queue.poll_recv(cx)
            {
                match next {
                    Some((query, reply)) if self.unanswered.len() < UNANSWERED => {
                        self.push(query, reply)
                    }
                    _ => return Poll::Ready(Ok(())),
                }
            }
            if self.outbox.is_empty() || self.outbox.poll_send(cx, &mut self.stream)?.is_pending() {
                return Poll::Pending;
            }
        }
    }

    fn push(&mut self, mut query: Vec<u8>, reply: Reply) {
        self.last_id = self.last_id.wrapping_add(1);
        while self.unanswered.contains_key(&self.last_id) {
            self.last_id = self.last_id.wrapping_add(1);
        }
        if let Some(id) = query.first_chunk_mut() {
            *id = self.last_id.to_be_bytes();
            self.unanswered.insert(self.last_id, reply);
            self.outbox.push(&query);
        }
    }
}
