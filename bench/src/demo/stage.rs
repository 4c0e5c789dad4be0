//! Where the demo plays: on a veth pair if it may, and on loopback if not.

use std::env;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::lab::{Interface, Internet, Lab, Namespace, Nsd, Scratch, Shrike, Site, Zone, ZoneKey};

pub const ZONE: &str = "demo.example";
pub const NAMES: u64 = 10_000;

const ALGORITHM: &str = "ECDSAP256SHA256";

/// A client, a place for the daemon, and NSD behind it.
pub struct Stage {
    /// Where dig and dnsperf run.
    pub client: Namespace,
    /// Where the daemon listens.
    pub address: SocketAddr,
    /// A dnsperf file that asks for each name once.
    pub queries: PathBuf,
    server: Namespace,
    backdrop: Backdrop,
    _files: Scratch,
}

enum Backdrop {
    /// A signed root to resolve from, and an interface for XDP.
    Lab {
        internet: Internet,
        interface: String,
    },
    /// Only root may serve port 53, so there is one signed zone to forward to.
    Loopback { nsd: Box<Nsd>, anchor: PathBuf },
}

impl Stage {
    /// Sets the stage and says what it is.
    pub fn build() -> Result<Self> {
        let lines = |line: fn(u64) -> String| (0..NAMES).map(line).collect::<String>();
        let records = lines(|n| format!("host{n} A 192.0.2.{}\n", n % 256))
            + "www A 192.0.2.80\nforged A 198.51.100.1\n_in-tree TXT 2099-01-01T00:00:00Z";
        let files = Scratch::new()?;
        let (client, server, address, backdrop) = match Namespace::new() {
            Ok(_) => {
                let Lab { client, server } = Lab::new()?;
                let (address, backdrop) =
                    ((server.ipv4, 53).into(), Backdrop::lab(&server, &records)?);
                (client.namespace, server.namespace, address, backdrop)
            }
            Err(_) => {
                let backdrop = Backdrop::loopback(&files, &records)?;
                (Namespace::host(), Namespace::host(), free_port()?, backdrop)
            }
        };
        Ok(Self {
            client,
            address,
            queries: files.write("queries", lines(|n| format!("host{n}.{ZONE} A\n")))?,
            server,
            backdrop,
            _files: files,
        })
    }

    /// Stops the servers above the zone. False if there are none.
    pub fn cut_cable(&mut self) -> Result<bool> {
        let Backdrop::Lab { internet, .. } = &mut self.backdrop else {
            return Ok(false);
        };
        internet
            .stop(1)
            .and_then(|()| internet.stop(2))
            .map(|()| true)
    }

    /// Starts the daemon with `more` sections, and with the fast path in `mode` if there is an
    /// interface for it.
    pub fn start_shrike(&self, binary: &Path, mode: &str, more: &str) -> Result<Shrike> {
        let rest = match &self.backdrop {
            Backdrop::Lab {
                internet,
                interface,
            } => format!(
                "[fast-path]\ninterfaces = [\"{interface}\"]\nmode = \"{mode}\"\n{}",
                internet.shrike_config()
            ),
            Backdrop::Loopback { nsd, anchor } => format!(
                "[[forward]]\nservers = [\"{}\"]\n[dnssec]\ntrust-anchors = [{anchor:?}]\n",
                nsd.address()
            ),
        };
        let config = format!("[server]\nlisten = [\"{}\"]\n{rest}{more}", self.address);
        Shrike::start(binary, &self.server, &config, self.address)
    }
}

impl Backdrop {
    fn lab(server: &Interface, records: &str) -> Result<Self> {
        println!(
            "Shrike runs in a network namespace, on a veth pair. It resolves from a root of its own,\n\
             which ldns signs and NSD serves."
        );
        let sites = vec![
            Site::new(".", 1, "").signed(ALGORITHM, "")?,
            Site::new("example", 2, "").signed(ALGORITHM, "")?,
            (Site::new(ZONE, 3, records).signed(ALGORITHM, "")?)
                .with(|site| site.damage = Some(forge)),
        ];
        Ok(Self::Lab {
            internet: Internet::start(&server.namespace, sites)?,
            interface: server.name.clone(),
        })
    }

    fn loopback(files: &Scratch, records: &str) -> Result<Self> {
        println!(
            "Without root there are no namespaces and no XDP, so Shrike uses sockets on loopback\n\
             and forwards to NSD. To see the fast path, run: sudo {} demo",
            env::current_exe()?.display()
        );
        let key = ZoneKey::new(ZONE, ALGORITHM)?;
        let mut zone = Zone::new(ZONE, records).signed(&key, "")?;
        zone.text = forge(&zone.text);
        Ok(Self::Loopback {
            nsd: Box::new(Nsd::start(&Namespace::host(), free_port()?, &[zone])?),
            anchor: files.write("anchor", key.ds()?)?,
        })
    }
}

/// Changes an address after it was signed.
fn forge(text: &str) -> String {
    text.replace("198.51.100.1", "203.0.113.66")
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
