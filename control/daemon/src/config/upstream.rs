//! One server of a forward zone: an address, or a URL like `tls://192.0.2.55#dns.example`.

use std::fmt;
use std::net::SocketAddr;

use shrike_cache::Name;
use shrike_odar::Key;
use shrike_transport::DOH_PATH;
use shrike_transport::client::Scheme;
use shrike_transport::tls::ServerName;

use super::values;

/// A server that queries are forwarded to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Upstream {
    /// Over UDP and TCP.
    Plain(SocketAddr),
    /// Over TLS, HTTPS or QUIC.
    Encrypted {
        /// Which of them.
        scheme: Scheme,
        /// Where it is.
        place: Place,
        /// What its certificate must be for.
        name: ServerName<'static>,
    },
}

/// Where an encrypted server is.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Place {
    /// At this address.
    Address(SocketAddr),
    /// At this port of each address that the name has.
    Named(Name, u16),
}

impl Upstream {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let Some((scheme, rest)) = text.split_once("://") else {
            return values::socket_address(text).map(Self::Plain);
        };
        let (rest, name) = rest
            .split_once('#')
            .map_or((rest, None), |(rest, name)| (rest, Some(name)));
        let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let (scheme, port) = match (scheme.to_ascii_lowercase().as_str(), path) {
            ("https", path) => (Scheme::Https(doh_path(path)?), 443),
            ("tls", "" | "/") => (Scheme::Tls, 853),
            ("quic", "" | "/") => (Scheme::Quic, 853),
            ("tls" | "quic", _) => {
                return Err(format!("only https:// has a path; remove {path:?}"));
            }
            _ => {
                return Err(format!(
                    "{scheme:?} is not known; write tls://, https://, quic:// or an address alone"
                ));
            }
        };
        let place = place(host, port)?;
        let name = match (name, &place) {
            (Some(name), _) => name.trim_end_matches('.').to_ascii_lowercase(),
            (None, Place::Named(name, _)) => values::without_dot(name),
            (None, Place::Address(address)) => address.ip().to_string(),
        };
        let invalid =
            format!("{name:?} is not a name for a certificate; write one like #dns.example");
        let name = name.try_into().map_err(|_| invalid)?;
        Ok(Self::Encrypted {
            scheme,
            place,
            name,
        })
    }

    /// What ODAR knows it by.
    pub fn key(&self) -> Key {
        match self {
            Self::Plain(address)
            | Self::Encrypted {
                place: Place::Address(address),
                ..
            } => Key::Address(address.ip()),
            Self::Encrypted {
                place: Place::Named(name, _),
                ..
            } => Key::Name(name.clone()),
        }
    }

    /// Its address, unless that has to be looked up.
    pub fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Plain(address)
            | Self::Encrypted {
                place: Place::Address(address),
                ..
            } => Some(*address),
            Self::Encrypted { .. } => None,
        }
    }
}

pub(super) fn place(host: &str, default_port: u16) -> Result<Place, String> {
    let (name, port) = host
        .split_once(':')
        .map_or((host, Ok(default_port)), |(name, port)| {
            (name, port.parse())
        });
    match (
        values::address_at(host, default_port),
        values::host_name(name),
        port,
    ) {
        (Ok(address), ..) => Ok(Place::Address(address)),
        (_, Ok(name), Ok(port @ 1..)) => Ok(Place::Named(name, port)),
        (Err(error), ..) => Err(error),
    }
}

fn doh_path(path: &str) -> Result<String, String> {
    // Providers publish the template of RFC 8484 section 3.
    let path = path.strip_suffix("{?dns}").unwrap_or(path);
    let is_plain =
        |byte: u8| byte.is_ascii_alphanumeric() || b"/-._~%!$&'()*+,;=:@?".contains(&byte);
    match path {
        "" => Ok(DOH_PATH.to_owned()),
        _ if path.bytes().all(is_plain) => Ok(path.to_owned()),
        _ => Err(format!(
            "{path:?} is not the path of a URL; write one like {DOH_PATH}"
        )),
    }
}

/// An encrypted server as the configuration writes it.
pub(crate) fn url(scheme: &Scheme, place: &dyn fmt::Display, name: &ServerName<'_>) -> String {
    let name = name.to_str();
    match scheme {
        Scheme::Tls => format!("tls://{place}#{name}"),
        Scheme::Https(path) => format!("https://{place}{path}#{name}"),
        Scheme::Quic => format!("quic://{place}#{name}"),
    }
}

impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Plain(address) => address.fmt(f),
            Self::Encrypted {
                scheme,
                place,
                name,
            } => f.write_str(&url(scheme, place, name)),
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Named(name, port) => write!(f, "{}:{port}", values::without_dot(name)),
        }
    }
}

/// Whether a query sent to `server` arrives at our own socket on `listen`.
pub(crate) fn reaches(server: SocketAddr, listen: SocketAddr) -> bool {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_get_their_default_port_path_and_name() {
        for (text, expected) in [
            (
                "TLS://192.0.2.1#DNS.Example.",
                "tls://192.0.2.1:853#dns.example",
            ),
            (
                "quic://[2001:db8::1]:8853",
                "quic://[2001:db8::1]:8853#2001:db8::1",
            ),
            (
                "https://dns.example",
                "https://dns.example:443/dns-query#dns.example",
            ),
            (
                "https://a.example:8443/q{?dns}#b.example",
                "https://a.example:8443/q#b.example",
            ),
        ] {
            assert_eq!(Upstream::parse(text).unwrap().to_string(), expected);
        }
        for text in [
            "http://a.example",
            "tls://",
            "tls://a.example/q",
            "tls://a.example:0",
            "https://a.example/a b",
            "tls://::1#a b",
        ] {
            assert!(Upstream::parse(text).is_err(), "{text}");
        }
    }
}
