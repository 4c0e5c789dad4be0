//! The URL of a web server, like `https://192.0.2.7/index#www.example`.

use shrike_transport::tls::ServerName;

use super::upstream::{Place, Upstream};
use shrike_transport::client::Scheme;

/// Where an HTTP request goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WebUrl {
    /// Whether it goes over TLS.
    pub is_encrypted: bool,
    /// Where the server is.
    pub place: Place,
    /// Its name, for the certificate and the Host header.
    pub name: ServerName<'static>,
    /// The path.
    pub path: String,
}

impl WebUrl {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let (is_encrypted, port, rest) = match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (true, 443, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (false, 80, rest),
            _ => {
                return Err(format!(
                    "{text:?} is not a URL; write one like \"https://www.example/path\""
                ));
            }
        };
        // The rest reads as for DoH, but for the defaults.
        let (host, tail) = rest.split_at(rest.find(['/', '#']).unwrap_or(rest.len()));
        let (place, slash) = (
            super::upstream::place(host, port)?,
            if tail.starts_with('/') { "" } else { "/" },
        );
        match Upstream::parse(&format!("https://{host}{slash}{tail}"))? {
            Upstream::Encrypted {
                scheme: Scheme::Https(path),
                name,
                ..
            } => Ok(Self {
                is_encrypted,
                place,
                name,
                path,
            }),
            _ => Err(format!("{text:?} is not a URL")),
        }
    }

    pub(crate) fn host_header(&self) -> String {
        let port = match &self.place {
            Place::Address(address) => address.port(),
            Place::Named(_, port) => *port,
        };
        let host = match self.name.to_str() {
            host if host.contains(':') => format!("[{host}]"),
            host => host.into_owned(),
        };
        match (self.is_encrypted, port) {
            (true, 443) | (false, 80) => host,
            _ => format!("{host}:{port}"),
        }
    }
}
