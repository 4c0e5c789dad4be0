//! Our own certificate and key.

use std::sync::Arc;

use arc_swap::ArcSwap;
use rcgen::{CertificateParams, DnType, KeyPair};
use rustls::client::verify_server_name;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{InconsistentKeys, ServerConfig};
use x509_parser::extensions::GeneralName;

use super::{CertificateDer, PROVIDER, Pin, ServerName, certificates, fingerprint, tidy, validity};

/// A certificate chain and the key that belongs to it.
#[derive(Clone, Debug)]
pub struct Identity(Arc<CertifiedKey>);

impl Identity {
    /// Joins a chain, whose first certificate is ours, with its key in PEM.
    ///
    /// # Errors
    ///
    /// The text has no usable key, or the key of another certificate.
    pub fn new(chain: Vec<CertificateDer<'static>>, key: &str) -> Result<Self, String> {
        let key = PrivateKeyDer::from_pem_slice(tidy(key).as_bytes()).map_err(|_| {
            match key.contains("ENCRYPTED") {
                true => "the key has a passphrase; remove it with `openssl pkey`",
                false => "there is no private key; one starts with -----BEGIN PRIVATE KEY-----",
            }
        })?;
        match CertifiedKey::from_der(chain, key, &PROVIDER) {
            Ok(certified) => Ok(Self(Arc::new(certified))),
            Err(rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => Err(
                "the key does not match the certificate, which must be first in its file".into(),
            ),
            Err(error) => Err(format!(
                "{error}; use an X.509 version 3 certificate with an RSA key of 2048 bits or more, \
                 P-256, P-384 or Ed25519"
            )),
        }
    }

    /// Reads text that has both the chain and the key.
    ///
    /// # Errors
    ///
    /// As for [`Identity::new`], or there is no certificate.
    pub fn from_pem(pem: &str) -> Result<Self, String> {
        Self::new(certificates(pem)?, pem)
    }

    /// Makes a certificate for these names and addresses, and gives it and its key in PEM. It is
    /// valid for any date, since clients pin it and a new one would lock them out.
    ///
    /// # Errors
    ///
    /// A name is not ASCII.
    pub fn self_signed(names: &[String]) -> Result<(String, String), String> {
        let make = || {
            let (mut params, key) = (CertificateParams::new(names)?, KeyPair::generate()?);
            let first = names.first().map_or("shrike", String::as_str);
            params.distinguished_name.push(DnType::CommonName, first);
            Ok((params.self_signed(&key)?.pem(), key.serialize_pem()))
        };
        make().map_err(|error: rcgen::Error| error.to_string())
    }

    /// The digest that clients may pin.
    pub fn fingerprint(&self) -> Pin {
        fingerprint(self.leaf())
    }

    /// Whether the certificate is for this name or address.
    pub fn covers(&self, name: &str) -> bool {
        let parts = ParsedCertificate::try_from(self.leaf())
            .ok()
            .zip(ServerName::try_from(name).ok());
        parts.is_some_and(|(certificate, name)| verify_server_name(&certificate, &name).is_ok())
    }

    /// The first name in the certificate that is not a wildcard.
    pub fn first_name(&self) -> Option<String> {
        let (_, parsed) = x509_parser::parse_x509_certificate(self.leaf()).ok()?;
        let names = parsed.subject_alternative_name().ok()??;
        names
            .value
            .general_names
            .iter()
            .find_map(|name| match name {
                GeneralName::DNSName(name) if !name.starts_with('*') => Some((*name).to_owned()),
                _ => None,
            })
    }

    /// The Unix time at which the certificate ends.
    pub fn expires(&self) -> i64 {
        validity(self.leaf()).map_or(0, |(_, end)| end)
    }

    fn leaf(&self) -> &CertificateDer<'static> {
        &self.0.cert[0]
    }
}

impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        self.0.cert == other.0.cert
    }
}

impl Eq for Identity {}

/// The identity that listeners present. Replacing it leaves open connections alone.
#[derive(Debug)]
pub struct Presented(ArcSwap<CertifiedKey>);

impl Presented {
    /// Starts with `identity`.
    pub fn new(identity: &Identity) -> Arc<Self> {
        Arc::new(Self(ArcSwap::new(Arc::clone(&identity.0))))
    }

    /// From now on handshakes use `identity`.
    pub fn replace(&self, identity: &Identity) {
        self.0.store(Arc::clone(&identity.0));
    }

    /// Sessions resume by tickets, so that they cost no memory. Early data is off, since it can be
    /// replayed.
    pub(crate) fn config(self: &Arc<Self>, alpn: &str) -> std::io::Result<Arc<ServerConfig>> {
        let mut config = ServerConfig::builder_with_provider(Arc::clone(&PROVIDER))
            .with_safe_default_protocol_versions()
            .map_err(std::io::Error::other)?
            .with_no_client_auth()
            .with_cert_resolver(Arc::clone(self) as _);
        config.alpn_protocols = vec![alpn.into()];
        config.ticketer = super::provider::Ticketer::new().map_err(std::io::Error::other)?;
        Ok(Arc::new(config))
    }
}

impl ResolvesServerCert for Presented {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load_full())
    }
}
