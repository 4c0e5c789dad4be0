//! The certificate that the daemon makes for itself when it is given none.

use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use shrike_transport::tls::Identity;

use crate::config::{Encrypted, values};
use crate::state;

/// The key and the certificate together, so that they are replaced together.
const BOTH: &str = "tls-key.pem";
/// A copy of the certificate, to hand to clients.
const CERTIFICATE: &str = "tls-certificate.pem";

/// The configured identity, or else the one in `directory`, which is made if need be.
pub(super) fn obtain(config: &Encrypted, directory: &Path) -> Result<Identity> {
    if let Some(identity) = &config.identity {
        return Ok(identity.clone());
    }
    let (path, name) = (
        directory.join(BOTH),
        config.name.as_ref().map(values::without_dot),
    );
    match state::read(&path).map(|bytes| Identity::from_pem(&String::from_utf8_lossy(&bytes))) {
        Ok(Ok(identity)) if name.as_ref().is_none_or(|name| identity.covers(name)) => {
            return Ok(identity);
        }
        Ok(Ok(_)) => {
            tracing::warn!("encrypted.name has changed, so clients need a new certificate")
        }
        Ok(Err(cause)) => state::set_aside(&path, &cause, "clients need a new certificate"),
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        Err(error) => return Err(error).with_context(|| format!("cannot read {}", path.display())),
    }
    // With its addresses in the certificate, a client can verify what DDR tells it (RFC 9462).
    let mut names = vec![name.unwrap_or_else(host_name)];
    for address in config.addresses().map(|address| address.ip()) {
        if !address.is_unspecified() && !names.contains(&address.to_string()) {
            names.push(address.to_string());
        }
    }
    let (certificate, key) = Identity::self_signed(&names).map_err(|error| anyhow!(error))?;
    let both = key + &certificate;
    state::write(
        &directory.join(CERTIFICATE),
        certificate.as_bytes(),
        state::PUBLIC,
    )
    .and_then(|()| state::write(&path, both.as_bytes(), state::PRIVATE))
    .with_context(|| {
        format!(
            "cannot keep a certificate in {}; check server.state-dir",
            directory.display()
        )
    })?;
    tracing::info!(
        "made a self-signed certificate for {} in {}",
        names[0],
        directory.display()
    );
    Identity::from_pem(&both).map_err(|error| anyhow!(error))
}

fn host_name() -> String {
    let host = nix::unistd::gethostname().unwrap_or_default();
    let name = format!(
        "{}.local",
        host.to_string_lossy().split('.').next().unwrap_or_default()
    );
    values::host_name(&name).map_or("shrike.local".to_owned(), |name| values::without_dot(&name))
}
