//! Certificates that openssl makes.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use super::{Cmd, Namespace, Scratch};

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

/// A certificate authority.
pub struct Pki {
    /// Its own certificate.
    pub ca: Certificate,
    files: Scratch,
}

/// A certificate and its key, as PEM files.
#[derive(Clone, Debug)]
pub struct Certificate {
    /// The certificate.
    pub path: PathBuf,
    /// The key.
    pub key: PathBuf,
}

impl Pki {
    /// Makes a new authority.
    pub fn new() -> Result<Self> {
        let files = Scratch::new()?;
        let ca = Certificate::in_directory(&files, "ca");
        let request = openssl("req -x509 -days 30 -subj /CN=lab-ca").words(NEW_KEY);
        request
            .arg("-keyout")
            .arg(&ca.key)
            .arg("-out")
            .arg(&ca.path)
            .run()?;
        Ok(Self { ca, files })
    }

    /// A new certificate for `name`.
    pub fn issue(&self, name: &str) -> Result<Certificate> {
        self.issue_for(name, 30)
    }

    /// One that has just expired.
    pub fn issue_expired(&self, name: &str) -> Result<Certificate> {
        let certificate = self.issue_for(name, 0)?;
        std::thread::sleep(Duration::from_millis(1100));
        Ok(certificate)
    }

    fn issue_for(&self, name: &str, days: u32) -> Result<Certificate> {
        let issued =
            Certificate::in_directory(&self.files, &format!("{:08x}", rand::random::<u32>()));
        let request = issued.path.with_extension("csr");
        let subject =
            format!("req -subj /CN={name} -addext subjectAltName=DNS:{name} {NEW_KEY} -keyout");
        openssl(&subject)
            .arg(&issued.key)
            .arg("-out")
            .arg(&request)
            .run()?;
        let sign =
            openssl(&format!("x509 -req -days {days} -copy_extensions copy -in")).arg(request);
        let sign = sign
            .arg("-CA")
            .arg(&self.ca.path)
            .arg("-CAkey")
            .arg(&self.ca.key);
        sign.arg("-out").arg(&issued.path).run()?;
        Ok(issued)
    }

    /// The same certificate in a file that has the authority's after it.
    pub fn with_chain(&self, issued: &Certificate) -> Result<Certificate> {
        let path = issued.path.with_extension("chain");
        fs::write(
            &path,
            [fs::read(&issued.path)?, fs::read(&self.ca.path)?].concat(),
        )?;
        Ok(Certificate {
            path,
            key: issued.key.clone(),
        })
    }
}

impl Certificate {
    fn in_directory(files: &Scratch, name: &str) -> Self {
        let file = |extension| files.path().join(format!("{name}.{extension}"));
        Self {
            path: file("pem"),
            key: file("key"),
        }
    }

    /// The data of its TLSA record as `ldns-dane` makes it, for numbers like `3 1 1`.
    pub fn tlsa(&self, numbers: &str) -> Result<String> {
        let (usage, rest) = numbers
            .split_once(' ')
            .context("a TLSA record has three numbers")?;
        let command = Namespace::host()
            .command("ldns-dane")
            .arg("-c")
            .arg(&self.path);
        let line = command
            .words("-n create lab.test 853 3")
            .words(rest)
            .run()?;
        Ok(format!(
            "{usage} {rest} {}",
            line.split_whitespace()
                .last()
                .context("ldns-dane printed nothing")?
        ))
    }

    /// Its SHA-256 fingerprint, in capitals and with colons.
    pub fn fingerprint(&self) -> Result<String> {
        let line = openssl("x509 -noout -fingerprint -sha256 -in")
            .arg(&self.path)
            .run()?;
        Ok(line
            .trim()
            .split_once('=')
            .context("openssl printed no fingerprint")?
            .1
            .to_owned())
    }
}

fn openssl(words: &str) -> Cmd {
    Namespace::host().command("openssl").words(words)
}
