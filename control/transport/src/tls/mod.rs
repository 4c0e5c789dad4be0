//! Certificates: our own, and how far another's is believed.

mod dane;
mod identity;
mod trust;

use std::sync::{Arc, LazyLock};

use rustls::crypto::{CryptoProvider, ring as provider};
use rustls::pki_types::pem::PemObject;
pub use rustls::pki_types::{CertificateDer, ServerName, UnixTime};

pub use dane::{Dane, Unauthenticated, tlsa};
pub use identity::{Identity, Presented};
pub use trust::{Check, Pin, Roots, Trust};
pub(crate) use trust::{client_config, explain};

#[allow(
    deprecated,
    reason = "rustls would rather have post-quantum key exchange, which ring lacks"
)]
static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(provider::default_provider()));

/// The SHA-256 digest of a certificate.
pub fn fingerprint(certificate: &[u8]) -> Pin {
    let digest = ring::digest::digest(&ring::digest::SHA256, certificate);
    Pin(digest.as_ref().try_into().expect("SHA-256 gives 32 bytes"))
}

/// The certificates in PEM text. There is at least one.
///
/// # Errors
///
/// There is none, or one is damaged.
pub fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(tidy(pem).as_bytes())
        .collect::<Result<_, _>>()
        .map_err(|error| format!("the PEM text is damaged: {error}"))?;
    if found.is_empty() {
        return Err("there is no certificate; one starts with -----BEGIN CERTIFICATE-----".into());
    }
    match found
        .iter()
        .position(|der| x509_parser::parse_x509_certificate(der).is_err())
    {
        Some(index) => Err(format!("certificate {} is damaged", index + 1)),
        None => Ok(found),
    }
}

/// PEM that was pasted may be indented.
fn tidy(pem: &str) -> String {
    pem.lines().flat_map(|line| [line.trim(), "\n"]).collect()
}

/// The Unix times between which a certificate is valid.
fn validity(certificate: &[u8]) -> Option<(i64, i64)> {
    let (_, parsed) = x509_parser::parse_x509_certificate(certificate).ok()?;
    let validity = parsed.validity();
    Some((
        validity.not_before.timestamp(),
        validity.not_after.timestamp(),
    ))
}
