//! DoH over HTTP/3.

use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use h3::error::Code;
use h3::server::{RequestResolver, RequestStream};
use quinn::VarInt;

use super::doh;
use super::metered::{Metered, Stream};
use super::multiplex::{End, Outcome, Requests, Session};
use crate::stream::{Handler, Slot};

type Pending = RequestResolver<Metered<h3_quinn::Connection>, Bytes>;

struct Connection {
    quic: quinn::Connection,
    requests: BoxStream<'static, Pending>,
}

pub(super) async fn serve(quic: quinn::Connection, slot: Slot, handler: Arc<dyn Handler>) {
    let mut builder = h3::server::builder();
    // aioquic misses the end of a response that a reserved frame follows.
    builder.send_grease(false);
    builder.max_field_section_size(doh::HEADER_SIZE.into());
    let handshake = builder.build(Metered(h3_quinn::Connection::new(quic.clone())));
    let Some(connection) = slot.handshake(handshake).await else {
        return;
    };
    let requests = stream::unfold(connection, async |mut connection| {
        Some((connection.accept().await.ok()??, connection))
    });
    let (session, requests) = (Session::new(slot, handler), requests.boxed());
    let respond = async |request| respond(&session, request).await.unwrap_or(Outcome::Wasted);
    session.run(Connection { quic, requests }, respond).await;
}

async fn respond(session: &Session, request: Pending) -> Option<Outcome> {
    let (request, mut stream) = session.patiently(request.resolve_request()).await?.ok()?;
    let (response, content, outcome) =
        doh::respond(session, &request.into_parts().0, &mut stream).await;
    let send = async {
        stream.send_response(response).await?;
        if !content.is_empty() {
            stream.send_data(content).await?;
        }
        stream.finish().await
    };
    session.patiently(send).await?.ok()?;
    // RFC 9114 section 4.1: whatever is left of the request is not needed.
    stream.stop_sending(Code::H3_NO_ERROR);
    Some(outcome)
}

impl doh::Body for RequestStream<Stream<h3_quinn::BidiStream<Bytes>>, Bytes> {
    async fn next(&mut self) -> Result<Option<impl Buf>, ()> {
        self.recv_data().await.map_err(drop)
    }
}

impl Requests for Connection {
    type Request = Pending;

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Pending>> {
        self.requests.poll_next_unpin(cx)
    }

    async fn close(self, end: End) {
        let code = match end {
            End::Done => Code::H3_NO_ERROR,
            End::Excess => Code::H3_EXCESSIVE_LOAD,
            End::Violation(_) => Code::H3_GENERAL_PROTOCOL_ERROR,
        };
        self.quic.close(VarInt::from_u32(code.value() as u32), b"");
    }
}
