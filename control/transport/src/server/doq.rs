//! DNS over QUIC (RFC 9250).

use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use quinn::{ReadToEndError, RecvStream, SendStream};

use super::multiplex::{End, Outcome, Requests, Session};
use crate::stream::{Handler, Slot};
use crate::{doq, wire};

type Stream = (SendStream, RecvStream);

struct Connection {
    quic: quinn::Connection,
    streams: BoxStream<'static, Stream>,
}

pub(super) async fn serve(quic: quinn::Connection, slot: Slot, handler: Arc<dyn Handler>) {
    let streams = stream::unfold(quic.clone(), async |quic| {
        Some((quic.accept_bi().await.ok()?, quic))
    });
    let (session, streams) = (Session::new(slot, handler), streams.boxed());
    session
        .run(Connection { quic, streams }, |stream| {
            respond(&session, stream)
        })
        .await;
}

/// The violations are those of section 4.3.3.
async fn respond(session: &Session, (mut send, mut receive): Stream) -> Outcome {
    let reading = receive.read_to_end(2 + session.limits.query_size);
    let query = match session.patiently(reading).await {
        Some(Ok(bytes)) => wire::unframed(bytes),
        Some(Err(ReadToEndError::TooLong)) => return Outcome::Violation("the query is too long"),
        Some(Err(ReadToEndError::Read(_))) => {
            // Section 4.3.1. The stream may be gone already.
            let _ = send.reset(doq::INTERNAL_ERROR.into());
            return Outcome::Wasted;
        }
        None => return Outcome::Violation("a stream did not end"),
    };
    let reply = match query {
        None => return Outcome::Violation("a stream must hold exactly one query"),
        Some(query) if !query.starts_with(&[0, 0]) => {
            return Outcome::Violation("the ID must be 0");
        }
        Some(query) if wire::has_keepalive(&query) => {
            return Outcome::Violation("edns-tcp-keepalive");
        }
        Some(query) => session.ask(query).await,
    };
    let Some(reply) = reply else {
        return Outcome::Violation("the message is no query");
    };
    match session
        .patiently(send.write_all(&wire::framed(&reply)))
        .await
    {
        Some(Ok(())) if send.finish().is_ok() => Outcome::Answered,
        _ => {
            let _ = send.reset(doq::INTERNAL_ERROR.into());
            Outcome::Wasted
        }
    }
}

impl Requests for Connection {
    type Request = Stream;

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Stream>> {
        self.streams.poll_next_unpin(cx)
    }

    async fn close(self, end: End) {
        let (code, reason) = match end {
            End::Done => (doq::NO_ERROR, ""),
            End::Excess => (doq::EXCESSIVE_LOAD, "too many streams were reset"),
            End::Violation(rule) => (doq::PROTOCOL_ERROR, rule),
        };
        self.quic.close(code.into(), reason.as_bytes());
    }
}
