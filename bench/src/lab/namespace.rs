//! Anonymous network namespaces.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::{panic, process, thread};

use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};

use super::Cmd;

/// A network namespace, which lasts as long as a clone, a socket or a process in it does.
#[derive(Clone, Debug)]
pub struct Namespace(Option<Arc<File>>);

impl Namespace {
    /// Makes a namespace that has only loopback. Needs root.
    pub fn new() -> Result<Self> {
        let handle = on_new_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context(
                "cannot make a network namespace: the lab needs root, \
                 so use sudo, or `make test`, which does",
            )?;
            File::open("/proc/thread-self/ns/net").context("cannot open the new namespace in /proc")
        })?;
        let namespace = Self(Some(Arc::new(handle)));
        // Addresses under duplicate detection cannot be bound for a second or two.
        namespace.sysctl("net/ipv6/conf/all/accept_dad", "0")?;
        namespace.sysctl("net/ipv6/conf/default/accept_dad", "0")?;
        namespace.ip("link set lo up")?;
        Ok(namespace)
    }

    /// The namespace that this process is in already, for work on loopback without root.
    pub fn host() -> Self {
        Self(None)
    }

    /// Runs `work` on a thread inside the namespace, where `/sys/class/net` shows its devices.
    ///
    /// Sockets, threads and processes that `work` makes stay in the namespace afterwards.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_new_thread(|| {
            if let Some(handle) = &self.0 {
                enter(handle).expect("whoever made a namespace may enter it and mount its sysfs");
            }
            work()
        })
    }

    /// Prepares a command that runs inside the namespace.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Cmd {
        Cmd::new(self.clone(), program.as_ref())
    }

    /// Runs `ip` with these space-separated arguments and returns what it printed.
    pub fn ip(&self, arguments: &str) -> Result<String> {
        self.command("ip").words(arguments).run()
    }

    /// Sets one of the namespace's kernel parameters, such as `net/ipv4/ip_forward`.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        self.run(|| fs::write(format!("/proc/sys/{key}"), value))
            .with_context(|| format!("cannot set {key} to {value}"))
    }

    /// A path that `ip` takes in place of a namespace's name.
    pub(super) fn path(&self) -> Result<String> {
        let handle = self.0.as_ref();
        let handle = handle.context("the lab adds no devices to the host; use Namespace::new")?;
        Ok(format!("/proc/{}/fd/{}", process::id(), handle.as_raw_fd()))
    }
}

/// Moves the calling thread in, as `ip netns exec` does with a process.
fn enter(handle: &File) -> nix::Result<()> {
    const NONE: Option<&str> = None;
    setns(handle, CloneFlags::CLONE_NEWNET)?;
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(NONE, "/", NONE, MsFlags::MS_SLAVE | MsFlags::MS_REC, NONE)?;
    mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), NONE)
}

fn on_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|cause| panic::resume_unwind(cause))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_namespace_has_only_loopback_and_no_route() {
        let namespace = Namespace::new().unwrap();
        let devices = namespace.command("ls").arg("/sys/class/net").run().unwrap();
        assert!(devices.lines().any(|device| device == "lo"));
        assert_eq!(namespace.ip("-o link show up").unwrap().lines().count(), 1);
        assert_eq!(namespace.ip("route show table all default").unwrap(), "");
    }
}
