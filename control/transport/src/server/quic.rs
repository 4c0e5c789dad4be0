//! Accepts QUIC connections.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

use quinn::crypto::rustls::QuicServerConfig;
use quinn::{Endpoint, EndpointConfig, Incoming, ServerConfig, TokioRuntime, TransportConfig};
use socket2::Type;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::{Encrypted, doq, http3, tcp};
use crate::stream::{Connections, Handler};
use crate::tls::Presented;

/// HTTP/3 needs three, and clients open a few more that are meant to be ignored.
const CONTROL_STREAMS: u32 = 8;
/// The bytes that one connection may send ahead, and that may wait for it.
const WINDOW: u32 = 256 * 1024;
/// First packets that wait for a decision, and what each may queue meanwhile.
const BACKLOG: (usize, u64) = (1024, 16 * 1024);

/// Binds a UDP port for [`Server::listen_quic`](super::Server::listen_quic). The host need not have
/// the address yet.
///
/// # Errors
///
/// The port is in use or privileged.
pub fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = tcp::unbound(address, Type::DGRAM, true)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

pub(super) struct Listener {
    endpoint: Endpoint,
    service: Encrypted,
    handler: Arc<dyn Handler>,
    connections: Arc<Connections>,
}

impl Listener {
    pub(super) fn new(
        socket: UdpSocket,
        service: Encrypted,
        identity: &Arc<Presented>,
        handler: Arc<dyn Handler>,
        connections: Arc<Connections>,
    ) -> io::Result<Self> {
        let (alpn, control_streams) = match service {
            Encrypted::Dns => ("doq", 0),
            Encrypted::Https => ("h3", CONTROL_STREAMS),
        };
        let mut transport = TransportConfig::default();
        transport
            .max_concurrent_bidi_streams(connections.limits().streams.into())
            .max_concurrent_uni_streams(control_streams.into())
            .receive_window(WINDOW.into())
            .send_window(WINDOW.into())
            .datagram_receive_buffer_size(None);
        let crypto =
            QuicServerConfig::try_from(identity.config(alpn)?).map_err(io::Error::other)?;
        let mut config = ServerConfig::with_crypto(Arc::new(crypto));
        config
            .transport_config(Arc::new(transport))
            // The access list and the limits go by the address that the client came with.
            .migration(false)
            .max_incoming(BACKLOG.0)
            .incoming_buffer_size(BACKLOG.1);
        Ok(Self {
            endpoint: Endpoint::new(
                EndpointConfig::default(),
                Some(config),
                socket,
                Arc::new(TokioRuntime),
            )?,
            service,
            handler,
            connections,
        })
    }

    pub(super) async fn run(self) {
        let unproven = Arc::new(Semaphore::new(
            self.connections.limits().unproven_handshakes,
        ));
        let listener = Arc::new(self);
        while let Some(incoming) = listener.endpoint.accept().await {
            let permit = match Arc::clone(&unproven).try_acquire_owned() {
                _ if incoming.remote_address_validated() => None,
                Ok(permit) => Some(permit),
                Err(_) => {
                    // It fails only for an address that is proven.
                    let _ = incoming.retry();
                    continue;
                }
            };
            tokio::spawn(Arc::clone(&listener).serve(incoming, permit));
        }
    }

    /// An address that may be forged gets its slot only after the handshake. Otherwise anyone could
    /// use up another's connections.
    async fn serve(
        self: Arc<Self>,
        incoming: Incoming,
        unproven: Option<OwnedSemaphorePermit>,
    ) -> Option<()> {
        let peer = incoming.remote_address();
        let enter = || self.connections.enter(peer, self.handler.admit(peer));
        let (connection, slot) = if unproven.is_some() {
            let time = self.connections.limits().handshake_timeout;
            let connection = timeout(time, incoming).await.ok()?.ok()?;
            drop(unproven);
            let Some(slot) = enter() else {
                let code = match self.service {
                    Encrypted::Dns => crate::doq::EXCESSIVE_LOAD,
                    Encrypted::Https => h3::error::Code::H3_EXCESSIVE_LOAD.value() as u32,
                };
                connection.close(code.into(), b"too many connections");
                return None;
            };
            (connection, slot)
        } else {
            let slot = enter()?;
            (slot.handshake(incoming).await?, slot)
        };
        let handler = Arc::clone(&self.handler);
        match self.service {
            Encrypted::Dns => doq::serve(connection, slot, handler).await,
            Encrypted::Https => http3::serve(connection, slot, handler).await,
        }
        Some(())
    }
}
