//! NSD as an authoritative server.

use std::fmt::Write;
use std::net::{SocketAddr, TcpStream, UdpSocket};

use anyhow::{Result, ensure};

use super::process::PATIENCE;
use super::{Certificate, Namespace, Process, Scratch, Zone, wait_until};

/// What NSD is started with, beside its addresses and zones.
#[derive(Clone, Debug, Default)]
pub struct NsdSettings {
    /// The CPUs that it is confined to, if any.
    pub cpus: Vec<usize>,
    /// With this it serves TLS too, on port 853.
    pub certificate: Option<Certificate>,
    /// Further lines of the `server` clause, and any clauses after it.
    pub server: String,
    /// Further lines of each `zone` clause.
    pub zone: String,
}

/// A running NSD with one serving process and no rate limit.
pub struct Nsd {
    process: Process,
    address: SocketAddr,
    namespace: Namespace,
    _files: Scratch,
}

impl Nsd {
    /// Starts NSD and waits until it answers.
    pub fn start(namespace: &Namespace, address: SocketAddr, zones: &[Zone]) -> Result<Self> {
        Self::start_with(namespace, &[address], zones, &NsdSettings::default())
    }

    /// The same on several addresses, and with settings.
    pub fn start_with(
        namespace: &Namespace,
        addresses: &[SocketAddr],
        zones: &[Zone],
        settings: &NsdSettings,
    ) -> Result<Self> {
        let (files, address) = (Scratch::new()?, addresses[0]);
        let mut config = server_section(&files);
        for address in addresses {
            writeln!(config, "  ip-address: {}@{}", address.ip(), address.port())?;
        }
        if let Some(Certificate { path, key }) = &settings.certificate {
            writeln!(
                config,
                "  tls-service-pem: {path:?}\n  tls-service-key: {key:?}"
            )?;
            for address in addresses {
                writeln!(config, "  ip-address: {}@853", address.ip())?;
            }
        }
        writeln!(config, "{}", settings.server)?;
        for (index, Zone { origin, text }) in zones.iter().enumerate() {
            files.write(&format!("{index}.zone"), text)?;
            let more = &settings.zone;
            writeln!(
                config,
                "zone:\n  name: \"{origin}\"\n  zonefile: \"{index}.zone\"\n{more}"
            )?;
        }
        let config = files.write("nsd.conf", config)?;
        let command = namespace.command("nsd").words("-d -c").arg(config);
        let mut process = command.cpus(&settings.cpus).spawn()?;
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
            namespace: namespace.clone(),
            _files: files,
        })
    }

    /// Ends it, and waits until its children have let go of its address.
    pub fn stop(self) -> Result<()> {
        let (namespace, address) = (self.namespace.clone(), self.address);
        drop(self);
        let is_free = || UdpSocket::bind(address).is_ok() && TcpStream::connect(address).is_err();
        ensure!(
            namespace.run(|| wait_until(PATIENCE, is_free)),
            "NSD keeps {address}"
        );
        Ok(())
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

fn server_section(files: &Scratch) -> String {
    let directory = files.path().display();
    format!(
        r#"remote-control:
  control-enable: no
server:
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
