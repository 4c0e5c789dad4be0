//! `[server]`: where to listen and whom to serve.

use std::collections::HashSet;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;

use super::document::{Section, Value, distinct};
use super::keys::Keys;
use super::{Error, Source, values};
use crate::{control, state};

pub(super) const KEYS: Keys = Keys {
    section: "server",
    repeats: false,
    names: &[
        "listen",
        "allow",
        "control-socket",
        "state-dir",
        "free-bind",
        "tcp-idle-timeout",
        "tcp-connections",
        "tcp-connections-per-client",
        "cookies",
    ],
};

/// The most prefixes that `allow` may have.
pub const MAX_ALLOW: usize = 65_536;

/// Finding the longest idle connection is a scan, which stays short up to here.
const MAX_CONNECTIONS: usize = 100_000;

/// `sun_path` has 108 bytes, and one is the terminator.
const MAX_SOCKET_PATH: usize = 107;

/// Loopback, RFC 1918, shared address space (RFC 6598), link-local and unique local (RFC 4193).
const PRIVATE_NETWORKS: [&str; 9] = [
    "127.0.0.0/8",
    "10.0.0.0/8",
    "172.16.0.0/12",
    "192.168.0.0/16",
    "100.64.0.0/10",
    "169.254.0.0/16",
    "::1/128",
    "fe80::/10",
    "fc00::/7",
];

/// The `[server]` section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    /// Addresses for UDP and TCP: at least one, and no two overlap.
    pub listen: Vec<SocketAddr>,
    /// Nobody asked for `listen`, so a host without IPv6 may skip that address.
    pub listen_defaulted: bool,
    /// The clients that are served, without host bits or repeats.
    pub allow: Vec<IpNet>,
    /// The path of the control socket.
    pub control_socket: PathBuf,
    /// Nobody asked for `control_socket`.
    pub control_socket_defaulted: bool,
    /// Where the daemon keeps what outlasts it.
    pub state_dir: PathBuf,
    /// Listen on addresses that the host does not have yet.
    pub free_bind: bool,
    /// How long a TCP client may stay idle.
    pub tcp_idle_timeout: Duration,
    /// The most TCP connections.
    pub tcp_connections: usize,
    /// The most TCP connections from one address.
    pub tcp_connections_per_client: usize,
    /// Answer clients' cookies.
    pub cookies: bool,
}

impl Server {
    pub(super) fn load(section: &Section<'_>, source: &Source) -> Result<Self, Error> {
        let listen = listen(section, source)?;
        let control_socket = control_socket(section, source)?;
        let connections = |value: &Value<'_>| value.integer(1..=MAX_CONNECTIONS);
        Ok(Self {
            listen_defaulted: listen.is_none(),
            listen: listen.unwrap_or_else(|| {
                vec![
                    (Ipv4Addr::LOCALHOST, 53).into(),
                    (Ipv6Addr::LOCALHOST, 53).into(),
                ]
            }),
            allow: section.get_or("allow", private_networks(), allow)?,
            control_socket_defaulted: control_socket.is_none(),
            control_socket: control_socket.unwrap_or_else(control::default_path),
            state_dir: section.get_or("state-dir", state::default_directory(), Value::path)?,
            cookies: section.get_or("cookies", false, Value::boolean)?,
            free_bind: section.get_or("free-bind", false, Value::boolean)?,
            tcp_idle_timeout: section.get_or(
                "tcp-idle-timeout",
                Duration::from_secs(10),
                idle_timeout,
            )?,
            tcp_connections: section.get_or("tcp-connections", 1000, connections)?,
            tcp_connections_per_client: section.get_or(
                "tcp-connections-per-client",
                100,
                connections,
            )?,
        })
    }

    pub(super) fn warnings(&self) -> Vec<String> {
        // Merged first, or two halves of the internet would pass unseen.
        let open = IpNet::aggregate(&self.allow)
            .into_iter()
            .filter(|net| match net {
                IpNet::V4(net) => net.prefix_len() <= 1,
                IpNet::V6(net) => net.prefix_len() <= 3,
            });
        open.map(|net| {
            format!(
                "server.allow covers {net}, which makes this an open resolver that others can \
                 use for attacks; list only your own networks"
            )
        })
        .collect()
    }
}

fn listen(section: &Section<'_>, source: &Source) -> Result<Option<Vec<SocketAddr>>, Error> {
    let flag = Value::of_flag("--listen", &source.listen);
    let Some(items) = flag.or_else(|| section.list("listen")) else {
        return Ok(None);
    };
    if items.is_empty() {
        let message = "the list is empty; add an address, or remove the key to listen on loopback";
        return Err(section.error("listen", message));
    }
    let addresses = distinct(&items, |item| item.parse(values::socket_address))?;
    for wildcard in addresses
        .iter()
        .filter(|address| address.ip().is_unspecified())
    {
        let covered = (addresses.iter().zip(&items)).find(|&(address, _)| {
            address != wildcard
                && address.port() == wildcard.port()
                && address.is_ipv4() == wildcard.is_ipv4()
        });
        if let Some((address, item)) = covered {
            return Err(item.error(format!("{wildcard} already covers {address}; remove one")));
        }
    }
    Ok(Some(addresses))
}

fn private_networks() -> Vec<IpNet> {
    PRIVATE_NETWORKS
        .iter()
        .flat_map(|net| net.parse())
        .collect()
}

fn allow(list: &Value<'_>) -> Result<Vec<IpNet>, Error> {
    let mut seen = HashSet::new();
    let mut networks = Vec::new();
    for item in list.items() {
        let network = item.parse(values::prefix)?;
        if seen.insert(network) {
            networks.push(network);
        }
        if networks.len() > MAX_ALLOW {
            let message = format!("more than {MAX_ALLOW} prefixes; merge some into shorter ones");
            return Err(item.error(message));
        }
    }
    if networks.is_empty() {
        return Err(list.error(
            "an empty list would refuse everyone; add a network, or remove the key to serve \
             loopback and private ranges",
        ));
    }
    Ok(networks)
}

fn control_socket(section: &Section<'_>, source: &Source) -> Result<Option<PathBuf>, Error> {
    if let Some(path) = &source.socket {
        check_socket_path(path).map_err(|message| Error::new(format!("--socket: {message}")))?;
        return Ok(Some(path.clone()));
    }
    section.get_or("control-socket", None, |value| {
        let path = value.path()?;
        check_socket_path(&path).map_err(|message| value.error(message))?;
        Ok(Some(path))
    })
}

fn check_socket_path(path: &Path) -> Result<(), String> {
    match path.as_os_str().len() {
        ..=MAX_SOCKET_PATH => Ok(()),
        len => Err(format!(
            "{} has {len} bytes and a socket's path at most {MAX_SOCKET_PATH}; choose a shorter one",
            path.display()
        )),
    }
}

fn idle_timeout(value: &Value<'_>) -> Result<Duration, Error> {
    value.parse(|text| values::duration(text, Duration::from_millis(100), Duration::from_hours(1)))
}
