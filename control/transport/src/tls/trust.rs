//! Whose certificate a client accepts.

use std::fmt::{self, Debug};
use std::io;
use std::str::FromStr;
use std::sync::{Arc, LazyLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{verify_tls12_signature, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{TrustAnchor, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};
use x509_parser::asn1_rs::{Any, FromDer};

use super::{CertificateDer, PROVIDER, ServerName, fingerprint, validity};

/// Judges a server's certificates. That the server holds the first one's key is checked besides.
pub trait Check: Debug + Send + Sync {
    /// `chain` is not empty, and starts with the server's own certificate.
    ///
    /// # Errors
    ///
    /// Why the server is not accepted, in printable ASCII.
    fn check(
        &self,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<(), String>;
}

/// The SHA-256 digest of a certificate. It reads as hex in either case, with or without colons.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Pin(pub [u8; 32]);

/// Certificate authorities.
#[derive(Clone, Debug)]
pub struct Roots {
    certificates: Arc<[CertificateDer<'static>]>,
    store: Arc<RootCertStore>,
}

/// What a server's certificate must meet: each of these that is given.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trust {
    /// It chains to one of these, and is for the server's name.
    pub roots: Option<Roots>,
    /// It is one of these, and has not expired.
    pub pins: Vec<Pin>,
}

impl Roots {
    /// The operator's own. A server's self-signed certificate may be among them.
    pub fn new(certificates: Vec<CertificateDer<'static>>) -> Self {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(certificates.iter().cloned());
        Self {
            certificates: certificates.into(),
            store: Arc::new(store),
        }
    }

    /// Those of the operating system, unless it has none. They are read once.
    pub fn system() -> Option<Self> {
        static SYSTEM: LazyLock<Option<Roots>> = LazyLock::new(|| {
            let certificates = rustls_native_certs::load_native_certs().certs;
            (!certificates.is_empty()).then(|| Roots::new(certificates))
        });
        SYSTEM.clone()
    }

    /// A bare key, as the issuer of `issued`.
    pub(super) fn of_key(key: &[u8], issued: &[u8]) -> Option<Self> {
        let content = |der: &[u8]| Some(Any::from_der(der).ok()?.1.data.to_vec().into());
        let (_, issued) = x509_parser::parse_x509_certificate(issued).ok()?;
        let anchor = TrustAnchor {
            subject: content(issued.issuer().as_raw())?,
            subject_public_key_info: content(key)?,
            name_constraints: None,
        };
        Some(Self {
            certificates: Arc::default(),
            store: Arc::new(RootCertStore {
                roots: vec![anchor],
            }),
        })
    }

    /// Their certificates.
    pub fn certificates(&self) -> std::slice::Iter<'_, CertificateDer<'static>> {
        self.certificates.iter()
    }

    fn vouch_for(
        &self,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<(), Error> {
        let leaf = ParsedCertificate::try_from(&chain[0])?;
        if self
            .certificates
            .iter()
            .any(|root| root[..] == chain[0][..])
        {
            is_in_date(&chain[0], now)?;
        } else {
            let algorithms = PROVIDER.signature_verification_algorithms.all;
            verify_server_cert_signed_by_trust_anchor(
                &leaf,
                &self.store,
                &chain[1..],
                now,
                algorithms,
            )?;
        }
        verify_server_name(&leaf, name)
    }
}

impl PartialEq for Roots {
    fn eq(&self, other: &Self) -> bool {
        self.certificates == other.certificates
    }
}

impl Eq for Roots {}

impl Check for Trust {
    fn check(
        &self,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<(), String> {
        let reason = |error| refusal(&error, name);
        if let Some(roots) = &self.roots {
            roots.vouch_for(chain, name, now).map_err(reason)?;
        }
        match fingerprint(&chain[0]) {
            _ if self.pins.is_empty() && self.roots.is_some() => Ok(()),
            actual if self.pins.contains(&actual) => is_in_date(&chain[0], now).map_err(reason),
            actual => Err(format!(
                "the certificate matches no pin; its fingerprint is {actual}"
            )),
        }
    }
}

fn is_in_date(certificate: &[u8], now: UnixTime) -> Result<(), Error> {
    let (start, end) = validity(certificate).ok_or(CertificateError::BadEncoding)?;
    match now.as_secs().cast_signed() {
        now if now < start => Err(CertificateError::NotValidYet.into()),
        now if now > end => Err(CertificateError::Expired.into()),
        _ => Ok(()),
    }
}

fn refusal(error: &Error, name: &ServerName<'_>) -> String {
    use CertificateError as Why;
    let Error::InvalidCertificate(why) = error else {
        return printable(&error.to_string());
    };
    match why {
        Why::Expired | Why::ExpiredContext { .. } => "the certificate has expired".to_owned(),
        Why::NotValidYet | Why::NotValidYetContext { .. } => {
            "the certificate is not yet valid; check this host's clock".to_owned()
        }
        Why::NotValidForName | Why::NotValidForNameContext { .. } => {
            format!("the certificate is not for the name {}", name.to_str())
        }
        Why::UnknownIssuer | Why::BadSignature | Why::Other(_) => {
            "the certificate is not from a trusted CA".to_owned()
        }
        other => printable(&format!("the certificate is unusable: {other}")),
    }
}

fn printable(text: &str) -> String {
    text.chars()
        .take(200)
        .flat_map(char::escape_default)
        .collect()
}

/// The mark that a refusal bears through rustls and quinn, which pass on only its text.
const REFUSED: &str = "refused: ";

/// Gives a failed handshake a message for people. A refused certificate is `InvalidData`, and
/// nothing else is.
pub(crate) fn explain(error: &dyn std::error::Error) -> io::Error {
    let text = error.to_string();
    match text.split_once(&format!("unexpected error: {REFUSED}")) {
        Some((_, reason)) => io::Error::new(io::ErrorKind::InvalidData, printable(reason)),
        None => io::Error::other(printable(&text)),
    }
}

pub(crate) fn client_config(check: Arc<dyn Check>, alpn: &str) -> Arc<ClientConfig> {
    let mut config = ClientConfig::builder_with_provider(Arc::clone(&PROVIDER))
        .with_safe_default_protocol_versions()
        .expect("ring has suites for the default versions")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Verifier(check)))
        .with_no_client_auth();
    config.alpn_protocols = vec![alpn.into()];
    // Each server has a configuration of its own, and this is the least room that holds its tickets.
    config.resumption = rustls::client::Resumption::in_memory_sessions(32);
    Arc::new(config)
}

#[derive(Debug)]
struct Verifier(Arc<dyn Check>);

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let chain: Vec<_> = [leaf]
            .into_iter()
            .chain(intermediates)
            .map(|der| der[..].into())
            .collect();
        match self.0.check(&chain, name, now) {
            Ok(()) => Ok(ServerCertVerified::assertion()),
            Err(reason) => Err(Error::General(format!("{REFUSED}{reason}"))),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(
            message,
            certificate,
            signature,
            &PROVIDER.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        // Only the key is read, so that a pin or DANE-EE works for a certificate of any version.
        verify_tls13_signature_with_raw_key(
            message,
            &super::dane::public_key(certificate)
                .ok_or(CertificateError::BadEncoding)?
                .into(),
            signature,
            &PROVIDER.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER
            .signature_verification_algorithms
            .supported_schemes()
    }
}

impl FromStr for Pin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let digits: Option<Vec<_>> = text
            .chars()
            .filter(|&c| c != ':')
            .map(|c| c.to_digit(16))
            .collect();
        let digits = digits.filter(|digits| digits.len() == 64).ok_or_else(|| {
            format!(
                "{text:?} is not a SHA-256 fingerprint; write the 64 hex digits that \
                 `openssl x509 -noout -fingerprint -sha256` prints"
            )
        })?;
        Ok(Self(std::array::from_fn(|at| {
            (digits[2 * at] << 4 | digits[2 * at + 1]) as u8
        })))
    }
}

impl fmt::Display for Pin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}
