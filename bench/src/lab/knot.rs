//! Knot DNS as a primary server.

use std::net::SocketAddr;

use anyhow::Result;

use super::{Namespace, Process, Scratch, Zone};

/// A running Knot with one zone.
pub struct Knot {
    _process: Process,
    _files: Scratch,
}

impl Knot {
    /// Starts it, and waits until it listens. `sections` go before the zone, and `keys` into it.
    pub fn start(
        namespace: &Namespace,
        address: SocketAddr,
        zone: &Zone,
        sections: &str,
        keys: &str,
    ) -> Result<Self> {
        let files = Scratch::new()?;
        let (directory, file) = (files.path(), files.write("zone", &zone.text)?);
        let (ip, port, origin) = (address.ip(), address.port(), &zone.origin);
        let config = format!(
            "server:\n  listen: {ip}@{port}\n  rundir: {directory:?}\n  udp-workers: 1\n  tcp-workers: 1\n  \
             background-workers: 1\ndatabase:\n  storage: {directory:?}\n{sections}\n\
             zone:\n- domain: {origin}\n  file: {file:?}\n  journal-content: none\n{keys}\n"
        );
        let config = files.write("knot.conf", config)?;
        let mut process = namespace.command("knotd").arg("-c").arg(config).spawn()?;
        process.wait_for_tcp(address)?;
        Ok(Self {
            _process: process,
            _files: files,
        })
    }
}
