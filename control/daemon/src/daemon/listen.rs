//! Finds out early whether the listen addresses can be had.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use anyhow::{Result, anyhow, ensure};
use shrike_fastpath::host;
use shrike_transport::server::{self, Bound};

use crate::config;

/// Binds each address for TCP, without accepting connections yet.
pub(super) fn reserve(server: &config::Server) -> Result<Vec<Bound>> {
    let mut listeners = Vec::new();
    for &address in &server.listen {
        match confirm(server, address) {
            Ok(()) => listeners.push(tcp(address)?),
            // A host without IPv6 has no ::1, and the operator did not ask for it.
            Err(_) if server.listen_defaulted && address.is_ipv6() => {
                tracing::info!("not listening on {address}: this host does not have the address");
            }
            Err(error) => return Err(error),
        }
    }
    Ok(listeners)
}

/// Fails unless the host has the address, or is expected to get it.
pub(super) fn confirm(server: &config::Server, address: SocketAddr) -> Result<()> {
    ensure!(
        server.free_bind || host::has_address(address),
        "cannot listen on {address}: this host does not have the address; \
         set server.free-bind = true if it comes later"
    );
    Ok(())
}

pub(super) fn tcp(address: SocketAddr) -> Result<Bound> {
    // An IPv6 address that is still being checked for duplicates needs free binding too.
    server::bind(address, true).map_err(|error| explain(address, "TCP", &error))
}

pub(super) fn explain(address: SocketAddr, protocol: &str, error: &io::Error) -> anyhow::Error {
    let advice = match error.kind() {
        ErrorKind::AddrInUse => "; another server has the port, which `ss -tulnp` names",
        ErrorKind::PermissionDenied => "; a port below 1024 needs root or CAP_NET_BIND_SERVICE",
        _ => "",
    };
    anyhow!("cannot listen on {address} ({protocol}): {error}{advice}")
}
