//! tcpdump, as someone on the path would run it.

use std::fs;
use std::net::UdpSocket;

use anyhow::{Result, ensure};

use super::process::PATIENCE;
use super::{Namespace, Process, Scratch, wait_until};

/// A running capture of a host's loopback.
pub struct Capture {
    namespace: Namespace,
    files: Scratch,
    _process: Process,
}

impl Capture {
    /// Starts it, and waits until it listens.
    pub fn start(namespace: &Namespace) -> Result<Self> {
        let files = Scratch::new()?;
        let command = namespace
            .command("tcpdump")
            .words("-n -i lo -Z root -U --immediate-mode -s 2048 -B 32768 -w");
        let process = command.arg(files.path().join("pcap")).spawn()?;
        ensure!(
            wait_until(PATIENCE, || process.log().contains("listening on")),
            "tcpdump does not start:\n{}",
            process.log()
        );
        Ok(Self {
            namespace: namespace.clone(),
            files,
            _process: process,
        })
    }

    /// Whether any packet so far has `text` in it.
    pub fn shows(&self, text: &str) -> Result<bool> {
        let has = |text: &str| {
            let bytes = fs::read(self.files.path().join("pcap")).unwrap_or_default();
            bytes
                .windows(text.len())
                .any(|window| window.eq_ignore_ascii_case(text.as_bytes()))
        };
        // Packets are written in order, so all is there once this is.
        let (mark, socket) = (
            format!("mark-{:x}", rand::random::<u64>()),
            self.namespace.run(|| UdpSocket::bind("127.0.0.1:0"))?,
        );
        socket.send_to(mark.as_bytes(), socket.local_addr()?)?;
        ensure!(wait_until(PATIENCE, || has(&mark)), "tcpdump has stopped");
        Ok(has(text))
    }
}
