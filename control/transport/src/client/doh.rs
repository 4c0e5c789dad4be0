//! Posts queries over HTTP/2.

use std::io;

use bytes::Bytes;
use futures_util::FutureExt;
use h2::client::{Builder, SendRequest};
use http::header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE};
use http::{Request, Uri};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use super::Peer;
use super::link::{Driver, broken};
use crate::DNS_MESSAGE;

const HEADER_SIZE: u32 = 16 * 1024;
const WINDOW: u32 = 1 << 20;
/// What is assumed until the server has said how many streams it takes (RFC 9113 section 6.5.2).
const STREAMS: usize = 100;

pub(super) struct Sender {
    requests: SendRequest<Bytes>,
    uri: Uri,
}

pub(super) async fn start(
    stream: TlsStream<TcpStream>,
    peer: &Peer,
    path: &str,
) -> io::Result<(Sender, Driver)> {
    if stream.get_ref().1.alpn_protocol() != Some(b"h2") {
        return Err(io::Error::other("the server does not speak HTTP/2"));
    }
    let host = match peer.name.to_str() {
        host if host.contains(':') => format!("[{host}]"),
        host => host.into_owned(),
    };
    let uri = match peer.address.port() {
        443 => format!("https://{host}{path}"),
        port => format!("https://{host}:{port}{path}"),
    };
    let uri = uri.parse().map_err(io::Error::other)?;
    let handshake = Builder::new()
        .enable_push(false)
        .initial_max_send_streams(STREAMS)
        .max_header_list_size(HEADER_SIZE)
        .initial_connection_window_size(WINDOW)
        .handshake(stream);
    let (requests, connection) = handshake.await.map_err(broken)?;
    Ok((Sender { requests, uri }, connection.map(drop).boxed()))
}

impl Sender {
    pub(super) async fn exchange(&self, query: &[u8]) -> io::Result<Vec<u8>> {
        let request = Request::post(self.uri.clone())
            .header(CONTENT_TYPE, DNS_MESSAGE)
            .header(ACCEPT, DNS_MESSAGE)
            .header(CONTENT_LENGTH, query.len())
            .body(())
            .map_err(io::Error::other)?;
        let mut requests = self.requests.clone().ready().await.map_err(failed)?;
        let (response, mut stream) = requests.send_request(request, false).map_err(failed)?;
        stream
            .send_data(Bytes::copy_from_slice(query), true)
            .map_err(failed)?;
        let (head, mut body) = response.await.map_err(failed)?.into_parts();
        if !head.status.is_success() {
            return Err(io::Error::other(format!(
                "the server answered HTTP {}",
                head.status
            )));
        }
        let kind = head
            .headers
            .get(CONTENT_TYPE)
            .and_then(|kind| kind.as_bytes().get(..DNS_MESSAGE.len()));
        if !kind.is_some_and(|kind| kind.eq_ignore_ascii_case(DNS_MESSAGE.as_bytes())) {
            return Err(io::Error::other(
                "the response is not a DNS message; check the path",
            ));
        }
        let mut reply = Vec::new();
        while let Some(piece) = body.data().await.transpose().map_err(failed)? {
            body.flow_control()
                .release_capacity(piece.len())
                .map_err(failed)?;
            reply.extend_from_slice(&piece);
            if reply.len() > u16::MAX.into() {
                return Err(io::Error::other(
                    "the reply is too long to be a DNS message",
                ));
            }
        }
        Ok(reply)
    }
}

/// A stream that was reset says nothing against its connection, unless it was never begun.
fn failed(error: h2::Error) -> io::Error {
    match error.is_reset() && error.reason() != Some(h2::Reason::REFUSED_STREAM) {
        true => io::Error::other(error),
        false => broken(error),
    }
}
