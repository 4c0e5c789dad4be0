//! `[encrypted]`: DoT, DoH and DoQ for clients.

use std::net::SocketAddr;
use std::time::UNIX_EPOCH;

use shrike_cache::Name;
use shrike_transport::tls::{Identity, certificates};

use super::document::Section;
use super::keys::Keys;
use super::{Error, values};

pub(super) const KEYS: Keys = Keys {
    section: "encrypted",
    repeats: false,
    names: &["dot", "doh", "doq", "name", "certificate", "key"],
};

/// The `[encrypted]` section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Encrypted {
    /// Addresses for TLS.
    pub dot: Vec<SocketAddr>,
    /// Addresses for HTTP/2 and HTTP/3.
    pub doh: Vec<SocketAddr>,
    /// Addresses for QUIC.
    pub doq: Vec<SocketAddr>,
    /// The name that clients authenticate, if the operator gave one.
    pub name: Option<Name>,
    /// The operator's certificate and key.
    pub identity: Option<Identity>,
}

impl Encrypted {
    pub(super) fn load(section: &Section<'_>, plain: &[SocketAddr]) -> Result<Self, Error> {
        let addresses = |key, port| section.each(key, |text| values::address_at(text, port));
        let encrypted = Self {
            dot: addresses("dot", 853)?,
            doh: addresses("doh", 443)?,
            doq: addresses("doq", 853)?,
            name: section.optional("name", |value| value.parse(values::host_name))?,
            identity: identity(section)?,
        };
        // DoT and DoQ may share a port, since one has its TCP and the other its UDP.
        let (dot, doh, doq) = (
            ("dot", &encrypted.dot),
            ("doh", &encrypted.doh),
            ("doq", &encrypted.doq),
        );
        for lists in [[doh, dot], [doh, doq]] {
            let mut taken = plain.to_vec();
            for (key, &address) in lists
                .iter()
                .flat_map(|(key, list)| list.iter().map(move |one| (key, one)))
            {
                if let Some(other) = taken.iter().find(|&&other| overlap(address, other)) {
                    let message =
                        format!("another listener has {other}; give {address} another port");
                    return Err(section.error(key, message));
                }
                taken.push(address);
            }
        }
        Ok(encrypted)
    }

    /// Every address that it listens on.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.dot.iter().chain(&self.doh).chain(&self.doq).copied()
    }

    pub(super) fn warning(&self) -> Option<String> {
        let now = UNIX_EPOCH
            .elapsed()
            .map_or(0, |time| time.as_secs())
            .cast_signed();
        match (&self.identity, self.name.as_ref().map(values::without_dot)) {
            (None, None) => None,
            _ if self.addresses().next().is_none() => {
                Some("[encrypted] has no effect without an address for dot, doh or doq".to_owned())
            }
            (Some(identity), _) if identity.expires() < now => {
                Some("encrypted.certificate has expired, so clients will refuse it".to_owned())
            }
            (Some(identity), Some(name)) if !identity.covers(&name) => Some(format!(
                "encrypted.certificate is not for {name}, so clients will refuse it"
            )),
            _ => None,
        }
    }
}

fn identity(section: &Section<'_>) -> Result<Option<Identity>, Error> {
    match (section.get("certificate"), section.get("key")) {
        (None, None) => Ok(None),
        (None, Some(key)) => {
            Err(key.error("there is no certificate for it; add one, or remove the key"))
        }
        (Some(both), None) => both.pem(Identity::from_pem).map(Some),
        (Some(certificate), Some(key)) => {
            let chain = certificate.pem(certificates)?;
            key.pem(|text| Identity::new(chain, text)).map(Some)
        }
    }
}

fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let is_wild = a.ip().is_unspecified() || b.ip().is_unspecified();
    a == b || is_wild && (a.port(), a.is_ipv4()) == (b.port(), b.is_ipv4())
}
