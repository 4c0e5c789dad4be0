//! DoH over HTTP/2.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Buf, Bytes};
use h2::server::{Builder, Connection, SendResponse};
use h2::{Reason, RecvStream};
use http::Request;
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;

use super::doh;
use super::multiplex::{End, Outcome, Requests, Session};
use super::records::Records;
use crate::stream::{Handler, Slot};

/// How long a client has to take its GOAWAY.
const FAREWELL: Duration = Duration::from_millis(500);

/// The bytes of all bodies that a client may send ahead.
const WINDOW: u32 = 256 * 1024;

type Exchange = (Request<RecvStream>, SendResponse<Bytes>);

pub(super) async fn serve(socket: TlsStream<TcpStream>, slot: Slot, handler: Arc<dyn Handler>) {
    let limits = slot.limits();
    let handshake = Builder::new()
        .max_concurrent_streams(limits.streams)
        .max_header_list_size(doh::HEADER_SIZE)
        .max_pending_accept_reset_streams(limits.streams as usize)
        .initial_connection_window_size(WINDOW)
        .handshake(Records::new(socket));
    if let Some(connection) = slot.handshake(handshake).await {
        let session = Session::new(slot, handler);
        session
            .run(connection, |exchange| respond(&session, exchange))
            .await;
    }
}

async fn respond(session: &Session, (request, mut sender): Exchange) -> Outcome {
    let (head, mut body) = request.into_parts();
    let (response, content, outcome) = doh::respond(session, &head, &mut body).await;
    // The stream counts against the client's limit until it has read this.
    let sent = match content.is_empty() {
        true => sender.send_response(response, true).map(drop),
        false => (sender.send_response(response, false))
            .and_then(|mut stream| stream.send_data(content, true)),
    };
    sent.map_or(Outcome::Wasted, |()| outcome)
}

impl doh::Body for RecvStream {
    async fn next(&mut self) -> Result<Option<impl Buf>, ()> {
        let piece = self.data().await.transpose().map_err(drop)?;
        let length = piece.as_ref().map_or(0, Bytes::len);
        self.flow_control().release_capacity(length).map_err(drop)?;
        Ok(piece)
    }
}

impl Requests for Connection<Records, Bytes> {
    type Request = Exchange;

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Exchange>> {
        self.poll_accept(cx).map(|next| next?.ok())
    }

    fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        Connection::poll_closed(self, cx).map(drop)
    }

    async fn close(mut self, end: End) {
        self.abrupt_shutdown(match end {
            End::Done => Reason::NO_ERROR,
            End::Excess => Reason::ENHANCE_YOUR_CALM,
            End::Violation(_) => Reason::PROTOCOL_ERROR,
        });
        let _ = tokio::time::timeout(FAREWELL, poll_fn(|cx| Requests::poll_closed(&mut self, cx)))
            .await;
    }
}
