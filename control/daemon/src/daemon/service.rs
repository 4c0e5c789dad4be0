//! What a system service owes its host: word of its state to systemd, and no more privilege than it needs.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::Path;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use shrike_fastpath::privileges;

use crate::config::{Config, Source};

/// Sends a state as `sd_notify(3)` describes, if a service manager listens.
pub(crate) fn notify(state: &str) {
    let Some(path) = std::env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let send = || {
        let address = match path.as_bytes().strip_prefix(b"@") {
            Some(name) => SocketAddr::from_abstract_name(name)?,
            None => SocketAddr::from_pathname(&path)?,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        socket.send_to_addr(state.as_bytes(), &address)
    };
    if let Err(error) = send() {
        tracing::debug!("cannot notify the service manager: {error}");
    }
}

pub(super) fn notify_reloading() {
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from);
    notify(&format!("RELOADING=1\nMONOTONIC_USEC={}", now.as_micros()));
}

/// The time after which silence has the service manager end this process.
pub(crate) fn watchdog() -> Option<Duration> {
    let number = |name| std::env::var(name).ok()?.parse::<u64>().ok();
    let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == u64::from(std::process::id()));
    number("WATCHDOG_USEC")
        .filter(|&time| time > 0 && is_ours)
        .map(Duration::from_micros)
}

/// What the control plane keeps: nothing, unless root was started on another user's files.
pub(super) fn capabilities(source: &Source, config: &Config) -> u64 {
    let is_foreign = |path: &Path| {
        let path = std::path::absolute(path).unwrap_or_default();
        path.ancestors()
            .filter_map(|path| path.metadata().ok())
            .any(|found| found.uid() != 0)
    };
    let mut paths = source
        .file
        .iter()
        .chain([&config.server.state_dir, &config.server.control_socket]);
    if nix::unistd::geteuid().is_root() && paths.any(|path| is_foreign(path)) {
        privileges::DAC_OVERRIDE
    } else {
        0
    }
}
