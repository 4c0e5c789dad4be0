//! Avahi as an independent mDNS responder and browser.

use std::net::IpAddr;

use anyhow::{Result, ensure};

use super::process::PATIENCE;
use super::{Cmd, Namespace, Process, Scratch, wait_until};

/// Keeps the daemon's PID file and socket off the host, and the host's services out of the lab.
const IN_PRIVATE: &str = "mount -t tmpfs tmpfs /run && mount -t tmpfs tmpfs /etc/avahi && \
    exec avahi-daemon --no-drop-root --no-chroot --no-rlimits --file \"$0\"";

/// A running avahi-daemon with a message bus of its own.
pub struct Avahi {
    _daemon: Process,
    _bus: Process,
    namespace: Namespace,
    files: Scratch,
}

/// A service as Avahi resolved it. It appears once for each interface and IP version.
#[derive(Clone, Debug)]
pub struct AvahiService {
    /// The instance name, with escapes such as `\032` for a space.
    pub instance: String,
    /// The SRV target, such as `router.local`.
    pub host: String,
    /// One address of that host.
    pub address: IpAddr,
    /// The SRV port.
    pub port: u16,
    /// The TXT strings, sorted.
    pub txt: Vec<String>,
}

impl Avahi {
    /// Starts Avahi on every link of `namespace`, and waits until it owns `host`.local.
    pub fn start(namespace: &Namespace, host: &str) -> Result<Self> {
        // The host's own namespace has no path, and the mounts above must never happen there.
        namespace.path()?;
        let files = Scratch::new()?;
        let config = files.write("bus.conf", bus_config(&files))?;
        let command = namespace.command("dbus-daemon");
        let command = command.words("--nofork --print-address --config-file");
        let bus = command.arg(config).spawn()?;
        wait_for_line(&bus, "unix:path=")?;

        let config = format!(
            "[server]\nhost-name={host}\nuse-ipv4=yes\nuse-ipv6=yes\n\
             [wide-area]\nenable-wide-area=no\n\
             [publish]\npublish-hinfo=no\npublish-workstation=no\n"
        );
        let config = files.write("avahi.conf", config)?;
        let command = on_bus(namespace, &files).args(["sh", "-c", IN_PRIVATE]);
        let daemon = command.arg(config).spawn()?;
        wait_for_line(&daemon, "Server startup complete")?;
        Ok(Self {
            _daemon: daemon,
            _bus: bus,
            namespace: namespace.clone(),
            files,
        })
    }

    /// Publishes a service of a type like `_dot._tcp`, until the returned process is dropped.
    pub fn publish(&self, instance: &str, kind: &str, port: u16, txt: &[&str]) -> Result<Process> {
        let command = self.command().words("avahi-publish --service");
        let command = command.args([instance, kind, &port.to_string()]);
        let process = command.args(txt).spawn()?;
        wait_for_line(&process, "Established under name")?;
        Ok(process)
    }

    /// The services of a type like `_dot._tcp` that Avahi can resolve now. Takes about a second.
    pub fn browse(&self, kind: &str) -> Result<Vec<AvahiService>> {
        let browse = "timeout 10 avahi-browse --parsable --resolve --terminate --no-db-lookup";
        let output = self.command().words(browse).arg(kind).run()?;
        Ok(output.lines().filter_map(parse).collect())
    }

    fn command(&self) -> Cmd {
        on_bus(&self.namespace, &self.files)
    }
}

fn on_bus(namespace: &Namespace, files: &Scratch) -> Cmd {
    let directory = files.path().display();
    let bus = format!("DBUS_SYSTEM_BUS_ADDRESS=unix:path={directory}/bus");
    namespace.command("env").arg(bus)
}

fn bus_config(files: &Scratch) -> String {
    format!(
        r#"<busconfig>
  <listen>unix:path={}/bus</listen>
  <policy context="default">
    <allow own="*"/>
    <allow send_destination="*"/>
    <allow receive_sender="*"/>
  </policy>
</busconfig>"#,
        files.path().display()
    )
}

fn wait_for_line(process: &Process, text: &str) -> Result<()> {
    ensure!(
        wait_until(PATIENCE, || process.log().contains(text)),
        "Avahi did not get to {text:?}; `scripts/setup peers` installs it:\n{}",
        process.log()
    );
    Ok(())
}

fn parse(line: &str) -> Option<AvahiService> {
    let fields: Vec<_> = line.splitn(10, ';').collect();
    let ["=", _, _, instance, _, _, host, address, port, txt] = fields[..] else {
        return None;
    };
    let strings = txt.split('"').skip(1).step_by(2);
    let mut txt: Vec<_> = strings.map(str::to_owned).collect();
    txt.sort();
    Some(AvahiService {
        instance: instance.to_owned(),
        host: host.to_owned(),
        address: address.parse().ok()?,
        port: port.parse().ok()?,
        txt,
    })
}
