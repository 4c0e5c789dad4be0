//! Sends each query on a QUIC stream of its own (RFC 9250).

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use quinn::crypto::rustls::QuicClientConfig;
use quinn::{
    ClientConfig, Connection, Endpoint, ReadError, ReadToEndError, RecvStream, TransportConfig,
};

use super::Target;
use super::link::{Driver, broken};
use crate::{doq, tls, wire};

const REQUEST_CANCELLED: u32 = 3;

pub(super) struct Sender(Connection);

/// Says goodbye when the driver ends or is dropped.
struct Closing(Connection);

/// Cancels a query that is given up (section 4.3.1).
struct Awaited(RecvStream);

pub(super) async fn start(target: &Target) -> io::Result<(Sender, Driver)> {
    let crypto = QuicClientConfig::try_from(target.config()).map_err(io::Error::other)?;
    let (mut config, mut transport) = (
        ClientConfig::new(Arc::new(crypto)),
        TransportConfig::default(),
    );
    transport
        .max_concurrent_bidi_streams(0_u8.into())
        .max_concurrent_uni_streams(0_u8.into());
    config.transport_config(Arc::new(transport));
    let endpoint = Endpoint::client(match target.peer.address {
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
    })?;
    let connecting = endpoint.connect_with(config, target.peer.address, &target.peer.name.to_str());
    let connection = connecting
        .map_err(io::Error::other)?
        .await
        .map_err(|error| tls::explain(&error))?;
    let closing = Closing(connection.clone());
    let chain = connection
        .peer_identity()
        .and_then(|chain| chain.downcast::<Vec<tls::CertificateDer<'static>>>().ok());
    target.recheck(chain.as_deref().map(Vec::as_slice))?;
    let driver = async move {
        let whole = closing;
        whole.0.closed().await;
    };
    Ok((Sender(connection), Box::pin(driver)))
}

impl Sender {
    pub(super) async fn exchange(&self, query: &[u8]) -> io::Result<Vec<u8>> {
        let (mut send, receive) = self.0.open_bi().await.map_err(broken)?;
        let mut awaited = Awaited(receive);
        send.write_all(&wire::framed(query)).await.map_err(broken)?;
        send.finish().map_err(broken)?;
        let reply = match awaited.0.read_to_end(2 + usize::from(u16::MAX)).await {
            Err(ReadToEndError::Read(error @ ReadError::Reset(_))) => {
                return Err(io::Error::other(error));
            }
            Err(ReadToEndError::Read(error)) => return Err(broken(error)),
            result => result.ok().and_then(wire::unframed),
        };
        reply
            .filter(|reply| reply.starts_with(&[0, 0]))
            .ok_or_else(|| {
                self.0.close(doq::PROTOCOL_ERROR.into(), b"");
                io::Error::other("the stream did not hold one reply with ID 0")
            })
    }
}

impl Drop for Closing {
    fn drop(&mut self) {
        self.0.close(doq::NO_ERROR.into(), b"");
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        // It fails if the stream was read to its end.
        let _ = self.0.stop(REQUEST_CANCELLED.into());
    }
}
