//! Where the demo plays: on a veth pair if it may, and on loopback if not.

use std::env;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::lab::{Lab, Namespace, Nsd, Scratch, Shrike, Zone};

pub const ZONE: &str = "demo.test";
pub const NAMES: u64 = 10_000;

/// A client, a place for the daemon, and NSD behind it.
pub struct Stage {
    /// Where dig and dnsperf run.
    pub client: Namespace,
    /// Where the daemon listens.
    pub address: SocketAddr,
    /// A dnsperf file that asks for each name once.
    pub queries: PathBuf,
    server: Namespace,
    interface: Option<String>,
    nsd: Nsd,
    _files: Scratch,
}

impl Stage {
    /// Sets the stage and says what it is.
    pub fn build() -> Result<Self> {
        if Namespace::new().is_ok() {
            let Lab { client, server } = Lab::new()?;
            println!("Shrike runs in a network namespace, on a veth pair, and forwards to NSD.");
            let address = (server.ipv4, 53).into();
            return Self::furnish(
                client.namespace,
                server.namespace,
                address,
                Some(server.name),
            );
        }
        println!(
            "Without root there are no namespaces and no XDP, so Shrike uses sockets on loopback.\n\
             To see the fast path, run: sudo {} demo",
            env::current_exe()?.display()
        );
        Self::furnish(Namespace::host(), Namespace::host(), free_port()?, None)
    }

    /// Starts the daemon with the fast path in `mode`, if there is an interface for it.
    pub fn start_shrike(&self, binary: &Path, mode: &str) -> Result<Shrike> {
        let (address, upstream) = (self.address, self.nsd.address());
        let mut config = format!(
            "[server]\nlisten = [\"{address}\"]\n\
             [[forward]]\nzone = \".\"\nservers = [\"{upstream}\"]\n"
        );
        if let Some(name) = &self.interface {
            config += &format!("[fast-path]\ninterfaces = [\"{name}\"]\nmode = \"{mode}\"\n");
        }
        Shrike::start(binary, &self.server, &config, address)
    }

    fn furnish(
        client: Namespace,
        server: Namespace,
        address: SocketAddr,
        interface: Option<String>,
    ) -> Result<Self> {
        let lines = |line: fn(u64) -> String| (0..NAMES).map(line).collect::<String>();
        let records = lines(|n| format!("host{n} A 192.0.2.{}\n", n % 256)) + "www A 192.0.2.80";
        let nsd = Nsd::start(&server, free_port()?, &[Zone::new(ZONE, &records)])?;
        let files = Scratch::new()?;
        let queries = files.write("queries", lines(|n| format!("host{n}.{ZONE} A\n")))?;
        Ok(Self {
            client,
            address,
            queries,
            server,
            interface,
            nsd,
            _files: files,
        })
    }
}

/// A loopback port that is free for both TCP and UDP at the moment.
fn free_port() -> Result<SocketAddr> {
    let pick = |_| {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
            .ok()?
            .local_addr()
            .ok()?;
        UdpSocket::bind(address).is_ok().then_some(address)
    };
    (0..16)
        .find_map(pick)
        .context("cannot find a free port on 127.0.0.1; is loopback up?")
}
