//! Puts a bound on each QUIC stream that `h3` reads.
//!
//! `h3` buffers a frame whole, whatever length it declares, and reading gives the client new credit.
//! And `h3-quinn` panics if a stream is stopped or asked for its ID while a read is pending.

use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use h3::error::Code;
use h3::quic::{
    Connection, ConnectionErrorIncoming, OpenStreams, RecvStream, SendStream, StreamErrorIncoming,
    StreamId, WriteBuf,
};

/// The longest body that is read to be refused, and its headers. A control stream needs far less.
const STREAM_BYTES: usize = 96 * 1024;

type Polled<T> = Poll<Result<T, StreamErrorIncoming>>;

/// A connection, or what opens its streams.
pub(super) struct Metered<C>(pub(super) C);

pub(super) struct Stream<S> {
    inner: S,
    id: StreamId,
    left: usize,
    is_reading: bool,
}

impl<S: RecvStream> Stream<S> {
    fn new(inner: S) -> Self {
        Self {
            id: inner.recv_id(),
            inner,
            left: STREAM_BYTES,
            is_reading: false,
        }
    }
}

impl<S: RecvStream> RecvStream for Stream<S> {
    type Buf = S::Buf;

    fn poll_data(&mut self, cx: &mut Context<'_>) -> Polled<Option<S::Buf>> {
        let polled = self.inner.poll_data(cx);
        self.is_reading = polled.is_pending();
        if let Poll::Ready(Ok(Some(piece))) = &polled {
            // A tiny piece costs as much to keep as a small one.
            self.left = self.left.saturating_sub(piece.remaining().max(64));
            if self.left == 0 {
                let connection_error =
                    ConnectionErrorIncoming::InternalError("a stream is too long".to_owned());
                return Poll::Ready(Err(StreamErrorIncoming::ConnectionErrorIncoming {
                    connection_error,
                }));
            }
        }
        polled
    }

    /// Dropping the stream stops it too.
    fn stop_sending(&mut self, code: u64) {
        if !self.is_reading {
            self.inner.stop_sending(code);
        }
    }

    fn recv_id(&self) -> StreamId {
        self.id
    }
}

impl<S: SendStream<Bytes>> SendStream<Bytes> for Stream<S> {
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Polled<()> {
        self.inner.poll_ready(cx)
    }

    fn send_data<T: Into<WriteBuf<Bytes>>>(&mut self, data: T) -> Result<(), StreamErrorIncoming> {
        self.inner.send_data(data)
    }

    fn poll_finish(&mut self, cx: &mut Context<'_>) -> Polled<()> {
        self.inner.poll_finish(cx)
    }

    fn reset(&mut self, code: u64) {
        self.inner.reset(code);
    }

    fn send_id(&self) -> StreamId {
        self.inner.send_id()
    }
}

impl<C: OpenStreams<Bytes>> OpenStreams<Bytes> for Metered<C> {
    type BidiStream = Stream<C::BidiStream>;
    type SendStream = C::SendStream;

    fn poll_open_bidi(&mut self, cx: &mut Context<'_>) -> Polled<Self::BidiStream> {
        self.0.poll_open_bidi(cx).map_ok(Stream::new)
    }

    fn poll_open_send(&mut self, cx: &mut Context<'_>) -> Polled<Self::SendStream> {
        self.0.poll_open_send(cx)
    }

    fn close(&mut self, code: Code, reason: &[u8]) {
        self.0.close(code, reason);
    }
}

impl<C: Connection<Bytes>> Connection<Bytes> for Metered<C> {
    type RecvStream = Stream<C::RecvStream>;
    type OpenStreams = Metered<C::OpenStreams>;

    fn poll_accept_recv(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Self::RecvStream, ConnectionErrorIncoming>> {
        self.0.poll_accept_recv(cx).map_ok(Stream::new)
    }

    fn poll_accept_bidi(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Self::BidiStream, ConnectionErrorIncoming>> {
        self.0.poll_accept_bidi(cx).map_ok(Stream::new)
    }

    fn opener(&self) -> Self::OpenStreams {
        Metered(self.0.opener())
    }
}
