//! Unbound, as a resolver to compare with or to forward to.

use std::net::SocketAddr;

use anyhow::Result;

use super::{Namespace, Process, Scratch};

/// A running Unbound with one thread.
pub struct Unbound {
    process: Process,
    _files: Scratch,
}

impl Unbound {
    /// The start of a configuration, up to the end of its `server` clause. It serves everyone.
    pub fn config(address: SocketAddr) -> String {
        let (ip, port) = (address.ip(), address.port());
        format!(
            r#"remote-control:
  control-enable: no
server:
  interface: {ip}@{port}
  access-control: 0.0.0.0/0 allow
  access-control: ::/0 allow
  username: ""
  chroot: ""
  directory: ""
  pidfile: ""
  use-syslog: no
  num-threads: 1
  do-not-query-localhost: no
"#
        )
    }

    /// Starts it with `more` after [`Unbound::config`], and waits until `address` accepts TCP.
    pub fn start(namespace: &Namespace, address: SocketAddr, more: &str) -> Result<Self> {
        let files = Scratch::new()?;
        let config = files.write("unbound.conf", Self::config(address) + more)?;
        let mut process = namespace
            .command("unbound")
            .words("-d -c")
            .arg(config)
            .spawn()?;
        process.wait_for_tcp(address)?;
        Ok(Self {
            process,
            _files: files,
        })
    }

    /// The process.
    pub fn process(&mut self) -> &mut Process {
        &mut self.process
    }
}
