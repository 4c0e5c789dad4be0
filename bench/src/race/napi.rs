//! Moving a veth end's receive work off the sender's core.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Context, Result, bail};
use nix::unistd::Pid;

use super::host;
use crate::lab::Interface;

/// While this lives, a pinned kernel thread receives the interface's frames, as if a NIC's
/// interrupt were steered to that core.
pub(super) struct ThreadedNapi(Interface, Pid);

impl ThreadedNapi {
    pub fn start(interface: &Interface, core: usize) -> Result<Self> {
        // Other namespaces have interfaces of the same name, so ours is the thread that appears.
        let before = threads(&interface.name)?;
        set_threaded(interface, "1")?;
        let mut guard = Self(interface.clone(), host::THIS_THREAD);
        let after = threads(&interface.name)?;
        let [&thread] = after.difference(&before).collect::<Vec<_>>()[..] else {
            bail!(
                "cannot tell which kernel thread receives for {}; the two-core section must run \
                 alone, and in the host's PID namespace",
                interface.name
            );
        };
        guard.1 = Pid::from_raw(thread);
        host::pin(guard.1, core)?;
        Ok(guard)
    }

    /// Lets it go before all else on its core, as an interrupt does.
    pub fn urgent(self) -> Result<Self> {
        host::set_policy(self.1, libc::SCHED_FIFO, 1)
            .context("cannot give NAPI the SCHED_FIFO policy")
            .map(|()| self)
    }
}

impl Drop for ThreadedNapi {
    fn drop(&mut self) {
        if let Err(error) = set_threaded(&self.0, "0") {
            eprintln!("warning: {error:#}");
        }
    }
}

fn set_threaded(interface: &Interface, value: &str) -> Result<()> {
    let path = format!("/sys/class/net/{}/threaded", interface.name);
    let written = interface.namespace.run(|| fs::write(&path, value));
    written.with_context(|| format!("cannot write {path}; threaded NAPI needs Linux 5.13"))
}

fn threads(interface: &str) -> Result<BTreeSet<i32>> {
    let prefix = format!("napi/{interface}-");
    let processes = fs::read_dir("/proc")
        .context("cannot list /proc")?
        .flatten();
    let matching = processes.filter(|process| {
        fs::read_to_string(process.path().join("comm")).is_ok_and(|name| name.starts_with(&prefix))
    });
    Ok(matching
        .filter_map(|process| process.file_name().to_str()?.parse().ok())
        .collect())
}
