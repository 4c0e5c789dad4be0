//! One HTTP/1.1 request to a web server, with or without TLS.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE, HOST};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::tls::{self, Check, ServerName};

/// The status line and headers of a response.
const HEAD_SIZE: usize = 32 << 10;

/// A request. It has no header that tells one client from another.
#[derive(Clone)]
pub struct Request {
    /// With this it goes over TLS, to a server of this name that passes this check.
    pub tls: Option<(ServerName<'static>, Arc<dyn Check>)>,
    /// The Host header.
    pub host: String,
    /// The path and query.
    pub path: String,
    /// The media type that is wanted, and that of the body.
    pub media_type: &'static str,
    /// With this it is a POST.
    pub body: Option<String>,
    /// The longest body of a response.
    pub limit: usize,
}

impl Request {
    /// The body of the response. Drop the future to give up.
    ///
    /// # Errors
    ///
    /// There is no whole response with status 200. No redirect is followed.
    pub async fn send(&self, server: SocketAddr) -> io::Result<Vec<u8>> {
        let socket = TcpStream::connect(server).await?;
        let Some((name, check)) = self.tls.clone() else {
            return self.exchange(socket).await;
        };
        let handshake =
            TlsConnector::from(tls::client_config(check, "http/1.1")).connect(name, socket);
        self.exchange(handshake.await.map_err(|error| tls::explain(&error))?)
            .await
    }

    async fn exchange(&self, stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<Vec<u8>> {
        let request = match self.body {
            Some(_) => http::Request::post(&self.path).header(CONTENT_TYPE, self.media_type),
            None => http::Request::get(&self.path),
        };
        let body = Full::new(Bytes::from(self.body.clone().unwrap_or_default()));
        let request = request
            .header(HOST, &self.host)
            .header(ACCEPT, self.media_type)
            .body(body)
            .map_err(io::Error::other)?;
        let handshake = hyper::client::conn::http1::Builder::new()
            .max_buf_size(HEAD_SIZE)
            .handshake(TokioIo::new(stream));
        let (mut sender, connection) = handshake.await.map_err(io::Error::other)?;
        let response = async {
            let response = sender
                .send_request(request)
                .await
                .map_err(io::Error::other)?;
            match response.status() {
                http::StatusCode::OK => {}
                status if status.is_redirection() => {
                    return Err(io::Error::other(
                        "it redirects, and no redirect is followed",
                    ));
                }
                status => return Err(io::Error::other(format!("it answered HTTP {status}"))),
            }
            let body = Limited::new(response.into_body(), self.limit)
                .collect()
                .await;
            Ok(body
                .map_err(|_| {
                    io::Error::other(format!(
                        "the response is cut short, or has more than {} bytes",
                        self.limit
                    ))
                })?
                .to_bytes()
                .into())
        };
        // The response reports whatever ends the connection.
        let driver = async {
            let _ = connection.await;
            std::future::pending().await
        };
        tokio::select! {
            result = response => result,
            never = driver => never,
        }
    }
}
