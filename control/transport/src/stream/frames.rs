//! Buffers for messages with a two-byte length in front (RFC 1035 section 4.2.2).

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// One read takes in about a hundred pipelined queries.
const READ_SIZE: usize = 4096;

/// Replies are gathered up to this size for one write. It is also the largest TLS record.
const BATCH_SIZE: usize = 16 * 1024;

/// Bytes that were read and not yet handed out.
///
/// It grows by what arrives, never by what a length field promises. If read only while it has no
/// whole message, it holds at most the largest message and one read.
#[derive(Default)]
pub(crate) struct Inbox {
    bytes: Vec<u8>,
    taken: usize,
}

impl Inbox {
    /// Reads once, and gives the number of bytes; 0 is the end of the stream.
    pub(crate) fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut (impl AsyncRead + Unpin),
    ) -> Poll<io::Result<usize>> {
        self.bytes.drain(..self.taken);
        self.taken = 0;
        if self.bytes.is_empty() {
            self.bytes.shrink_to(READ_SIZE);
        }
        let mut chunk = [const { std::mem::MaybeUninit::uninit() }; READ_SIZE];
        let mut chunk = ReadBuf::uninit(&mut chunk);
        ready!(Pin::new(stream).poll_read(cx, &mut chunk))?;
        self.bytes.extend_from_slice(chunk.filled());
        Poll::Ready(Ok(chunk.filled().len()))
    }

    pub(crate) fn pop(&mut self) -> Option<Vec<u8>> {
        let message = self.peek()?.to_vec();
        self.taken += 2 + message.len();
        Some(message)
    }

    pub(crate) fn has_message(&self) -> bool {
        self.peek().is_some()
    }

    /// Whether the next message has begun and is not whole.
    pub(crate) fn has_fragment(&self) -> bool {
        self.taken < self.bytes.len() && !self.has_message()
    }

    fn peek(&self) -> Option<&[u8]> {
        let (len, rest) = self.bytes[self.taken..].split_first_chunk()?;
        rest.get(..u16::from_be_bytes(*len).into())
    }
}

/// Replies that the stream has not taken yet.
#[derive(Default)]
pub(crate) struct Outbox {
    bytes: Vec<u8>,
    sent: usize,
}

impl Outbox {
    /// Queues `reply` with its length, so that both go in one write (RFC 7766 section 8).
    pub(crate) fn push(&mut self, reply: &[u8]) {
        let Ok(len) = u16::try_from(reply.len()) else {
            tracing::error!(
                "dropped a reply of {} bytes: too long to frame",
                reply.len()
            );
            return;
        };
        self.bytes.extend_from_slice(&len.to_be_bytes());
        self.bytes.extend_from_slice(reply);
    }

    /// Writes and flushes everything. Until that is done the outbox is not empty.
    pub(crate) fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<io::Result<()>> {
        while self.sent < self.bytes.len() {
            match ready!(Pin::new(&mut *stream).poll_write(cx, &self.bytes[self.sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.sent += written,
            }
        }
        ready!(Pin::new(stream).poll_flush(cx))?;
        self.sent = 0;
        self.bytes.clear();
        self.bytes.shrink_to(2 * BATCH_SIZE);
        Poll::Ready(Ok(()))
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub(crate) fn has_full_batch(&self) -> bool {
        self.bytes.len() >= BATCH_SIZE
    }
}
