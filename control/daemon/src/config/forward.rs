//! `[[forward]]`: which servers to ask for which names.

use std::collections::HashSet;
use std::net::SocketAddr;

use shrike_cache::Name;

use super::document::{Section, Value, distinct};
use super::keys::Keys;
use super::{Error, Source, values};

pub(super) const KEYS: Keys = Keys {
    section: "forward",
    repeats: true,
    names: &["zone", "servers"],
};

/// One `[[forward]]` section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Forward {
    /// Names at and below this go to `servers`, unless a longer zone takes them.
    pub zone: Name,
    /// At least one, without repeats.
    pub servers: Vec<SocketAddr>,
}

pub(super) fn load(
    sections: &[Section<'_>],
    source: &Source,
    listen: &[SocketAddr],
) -> Result<Vec<Forward>, Error> {
    let flag = Value::of_flag("--forward", &source.forward);
    let mut zones = HashSet::new();
    let mut forwards = Vec::new();
    for section in sections {
        let zone = section.get_or("zone", Name::root(), |value| value.parse(values::zone))?;
        if zone.as_wire().ends_with(b"\x08resolver\x04arpa\0") {
            let message = "resolver.arpa describes the resolver that is asked, so it is never \
                           forwarded (RFC 9462); remove this section";
            return Err(section.error("zone", message));
        }
        if !zones.insert(zone.clone()) {
            let message =
                format!("zone \"{zone}\" is forwarded twice; put its servers in one list");
            return Err(section.error("zone", message));
        }
        if flag.is_some() && zone.is_root() {
            continue;
        }
        let items = section.list("servers").unwrap_or_default();
        if items.is_empty() {
            let message =
                format!("zone \"{zone}\" has no server; write servers = [\"192.0.2.53\"]");
            return Err(section.error("servers", message));
        }
        let servers = servers(&items, listen)?;
        forwards.push(Forward { zone, servers });
    }
    if let Some(items) = flag {
        let (zone, servers) = (Name::root(), servers(&items, listen)?);
        forwards.push(Forward { zone, servers });
    }
    Ok(forwards)
}

fn servers(items: &[Value<'_>], listen: &[SocketAddr]) -> Result<Vec<SocketAddr>, Error> {
    distinct(items, |item| {
        let server = item.parse(values::socket_address)?;
        if server.ip().is_unspecified() {
            let message = format!("{server} is a wildcard; write the server's own address");
            return Err(item.error(message));
        }
        match listen.iter().find(|&&ours| reaches(server, ours)) {
            None => Ok(server),
            Some(ours) => Err(item.error(format!(
                "Shrike itself listens on {ours}, so queries to {server} would loop; \
                 name another server, or listen elsewhere"
            ))),
        }
    })
}

/// Whether a query sent to `server` arrives at our own socket on `listen`.
fn reaches(server: SocketAddr, listen: SocketAddr) -> bool {
    let same_service = server.port() == listen.port() && server.is_ipv4() == listen.is_ipv4();
    server == listen || same_service && listen.ip().is_unspecified() && is_this_host(server)
}

fn is_this_host(server: SocketAddr) -> bool {
    let interfaces = nix::ifaddrs::getifaddrs().into_iter().flatten();
    let mut addresses = interfaces.filter_map(|interface| interface.address);
    server.ip().is_loopback()
        || addresses.any(|own| match server {
            SocketAddr::V4(server) => own
                .as_sockaddr_in()
                .is_some_and(|own| own.ip() == *server.ip()),
            SocketAddr::V6(server) => own
                .as_sockaddr_in6()
                .is_some_and(|own| own.ip() == *server.ip() && own.scope_id() == server.scope_id()),
        })
}
