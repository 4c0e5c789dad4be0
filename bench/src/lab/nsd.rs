//! NSD as an authoritative server.

use std::fmt::Write;
use std::net::SocketAddr;

use anyhow::Result;

use super::{Namespace, Process, Scratch};

/// A zone for [`Nsd`] to serve.
#[derive(Clone, Debug)]
pub struct Zone {
    origin: String,
    text: String,
}

impl Zone {
    /// A zone with SOA, NS and `records`, which are zone-file lines relative to `origin`.
    /// The default TTL is an hour, and that of denials five minutes.
    pub fn new(origin: &str, records: &str) -> Self {
        let origin = format!("{}.", origin.trim_end_matches('.'));
        let text = format!(
            "$ORIGIN {origin}\n$TTL 3600\n\
             @ SOA ns hostmaster 1 3600 600 86400 300\n@ NS ns\nns A 127.0.0.1\n{records}\n"
        );
        Self { origin, text }
    }
}

/// A running NSD with one serving process and no rate limit.
pub struct Nsd {
    process: Process,
    address: SocketAddr,
    _files: Scratch,
}

impl Nsd {
    /// Starts NSD and waits until it answers.
    pub fn start(namespace: &Namespace, address: SocketAddr, zones: &[Zone]) -> Result<Self> {
        Self::start_on(&[], namespace, address, zones)
    }

    /// Like [`start`](Self::start), confined to `cpus`.
    pub fn start_on(
        cpus: &[usize],
        namespace: &Namespace,
        address: SocketAddr,
        zones: &[Zone],
    ) -> Result<Self> {
        let files = Scratch::new()?;
        let mut config = server_section(&files, address);
        for (index, Zone { origin, text }) in zones.iter().enumerate() {
            files.write(&format!("{index}.zone"), text)?;
            writeln!(
                config,
                "zone:\n  name: \"{origin}\"\n  zonefile: \"{index}.zone\""
            )?;
        }
        let config = files.write("nsd.conf", config)?;
        let command = namespace.command("nsd").words("-d -c").arg(config);
        let mut process = command.cpus(cpus).spawn()?;
        process.wait_for_tcp(address)?;
        // NSD listens before it has read its zones. This query waits in the backlog until it has.
        let probe = format!(
            "@{} -p {} +tcp +time=30 . SOA",
            address.ip(),
            address.port()
        );
        namespace.command("dig").words(&probe).run()?;
        Ok(Self {
            process,
            address,
            _files: files,
        })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The main process.
    pub fn process(&mut self) -> &mut Process {
        &mut self.process
    }
}

fn server_section(files: &Scratch, address: SocketAddr) -> String {
    let (directory, ip, port) = (files.path().display(), address.ip(), address.port());
    format!(
        r#"server:
  ip-address: {ip}@{port}
  server-count: 1
  username: ""
  zonesdir: "{directory}"
  xfrdir: "{directory}"
  zonelistfile: "zone.list"
  xfrdfile: ""
  database: ""
  pidfile: ""
  rrl-ratelimit: 0
  rrl-whitelist-ratelimit: 0
remote-control:
  control-enable: no
"#
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nsd_serves_the_zone_it_was_given() {
        let host = Namespace::new().unwrap();
        let zone = Zone::new("lab.test", "www A 192.0.2.1");
        let _nsd = Nsd::start(&host, ([127, 0, 0, 1], 5300).into(), &[zone]).unwrap();
        let dig = host
            .command("dig")
            .words("@127.0.0.1 -p 5300 +short www.lab.test");
        assert_eq!(dig.run().unwrap(), "192.0.2.1\n");
    }
}
