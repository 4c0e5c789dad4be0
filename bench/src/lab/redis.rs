//! Debian's redis-server, with a password.

use std::net::SocketAddr;

use anyhow::Result;

use super::{Certificate, Namespace, Process, Scratch};

/// A running server that keeps nothing on disk.
pub struct Redis {
    /// Its process.
    pub process: Process,
    namespace: Namespace,
    _files: Scratch,
}

impl Redis {
    /// Its password, which a URL must escape.
    pub const PASSWORD: &str = "lab p@ss";

    /// Serves every address of the namespace on port 6379, and with a certificate TLS on 6380.
    pub fn start(namespace: &Namespace, certificate: Option<&Certificate>) -> Result<Self> {
        let files = Scratch::new()?;
        let mut command = namespace
            .command("redis-server")
            .current_dir(files.path())
            .args(["--save", "", "--requirepass", Self::PASSWORD]);
        if let Some(Certificate { path, key }) = certificate {
            command = command
                .words("--tls-port 6380 --tls-auth-clients no --tls-cert-file")
                .arg(path)
                .arg("--tls-key-file")
                .arg(key);
        }
        let mut process = command.spawn()?;
        process.wait_for_tcp(SocketAddr::from(([127, 0, 0, 1], 6379)))?;
        Ok(Self {
            process,
            namespace: namespace.clone(),
            _files: files,
        })
    }

    /// Runs a command with redis-cli, and returns what it printed.
    pub fn cli(&self, words: &[&str]) -> Result<String> {
        self.namespace
            .command("redis-cli")
            .env("REDISCLI_AUTH", Self::PASSWORD)
            .args(words)
            .run()
    }
}
