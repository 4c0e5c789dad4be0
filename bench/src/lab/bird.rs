//! BIRD, as a router or on a node.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::process::PATIENCE;
use super::{Namespace, Process, Scratch, wait_until};

/// A running BIRD.
pub struct Bird {
    /// Its process.
    pub process: Process,
    files: Scratch,
}

impl Bird {
    /// Starts it with this configuration, and waits for its control socket.
    pub fn start(namespace: &Namespace, config: &str) -> Result<Self> {
        let files = Scratch::new()?;
        let command = namespace
            .command("bird")
            .words("-f -c")
            .arg(files.write("bird.conf", config)?);
        let bird = Self {
            process: command
                .arg("-s")
                .arg(files.path().join("bird.ctl"))
                .spawn()?,
            files,
        };
        ensure!(
            wait_until(PATIENCE, || bird.socket().exists()),
            "BIRD did not start:\n{}",
            bird.process.log()
        );
        Ok(bird)
    }

    /// Where its control socket is.
    pub fn socket(&self) -> PathBuf {
        self.files.path().join("bird.ctl")
    }
}
