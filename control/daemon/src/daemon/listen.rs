//! Finds out early whether the listen addresses can be had.

use std::io::ErrorKind;

use anyhow::{Result, anyhow};
use shrike_fastpath::host;
use shrike_transport::tcp;

use crate::config;

/// Binds each address for TCP, without accepting connections yet.
pub(super) fn reserve(server: &config::Server) -> Result<Vec<tcp::Bound>> {
    let mut listeners = Vec::new();
    for &address in &server.listen {
        if !server.free_bind && !host::has_address(address) {
            // A host without IPv6 has no ::1, and the operator did not ask for it.
            if server.listen_defaulted && address.is_ipv6() {
                tracing::info!("not listening on {address}: this host does not have the address");
                continue;
            }
            return Err(anyhow!(
                "cannot listen on {address}: this host does not have the address; \
                 set server.free-bind = true if it comes later"
            ));
        }
        // An IPv6 address that is still being checked for duplicates needs free binding too.
        listeners.push(tcp::bind(address, true).map_err(|error| {
            let advice = match error.kind() {
                ErrorKind::AddrInUse => "; another server has the port, which `ss -tlnp` names",
                ErrorKind::PermissionDenied => {
                    "; a port below 1024 needs root or CAP_NET_BIND_SERVICE"
                }
                _ => "",
            };
            anyhow!("cannot listen on {address} (TCP): {error}{advice}")
        })?);
    }
    Ok(listeners)
}
