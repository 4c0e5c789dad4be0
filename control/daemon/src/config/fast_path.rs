//! `[fast-path]`: which interfaces get XDP, and how.

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::document::{Section, Value, distinct};
use super::keys::Keys;
use super::{Error, Source, values};

pub(super) const KEYS: Keys = Keys {
    section: "fast-path",
    repeats: false,
    names: &[
        "interfaces",
        "mode",
        "attach",
        "cores",
        "busy-poll",
        "keep-answering",
        "pin-dir",
    ],
};

/// The last core that a `cpu_set_t` can name.
const MAX_CORE: usize = 1023;

/// `IFNAMSIZ` less the terminator.
const MAX_INTERFACE_NAME: usize = 15;

/// The `[fast-path]` section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FastPath {
    /// Interface names, without repeats. The strict modes have at least one.
    pub interfaces: Vec<String>,
    /// Which tier answers hits.
    pub mode: Mode,
    /// How to attach, if the operator chose. [`FastPath::attach_order`] applies the default.
    pub attach: Option<Attach>,
    /// Cores for the workers, without repeats. Empty leaves the choice to the daemon.
    pub cores: Vec<usize>,
    /// Workers poll the device instead of sleeping.
    pub busy_poll: bool,
    /// The kernel tier outlasts the daemon.
    pub keep_answering: bool,
    /// Where it is pinned for that.
    pub pin_dir: PathBuf,
}

/// Which tier answers hits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// The best that works.
    Auto,
    /// The XDP program, with AF_XDP workers behind it.
    Kernel,
    /// AF_XDP workers.
    AfXdp,
    /// Socket workers.
    Off,
}

/// Where the XDP program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Attach {
    /// In the driver.
    Native,
    /// In the network stack, for any driver.
    Generic,
}

impl FastPath {
    /// The ways to attach that may be tried, best first.
    pub fn attach_order(&self) -> &'static [Attach] {
        match (self.mode, self.attach) {
            (Mode::Off, _) => &[],
            (Mode::Auto, None) => &[Attach::Native, Attach::Generic],
            (_, Some(Attach::Generic)) => &[Attach::Generic],
            (_, Some(Attach::Native) | None) => &[Attach::Native],
        }
    }

    pub(super) fn load(section: &Section<'_>, source: &Source) -> Result<Self, Error> {
        let interfaces = Value::of_flag("--interface", &source.interfaces)
            .or_else(|| section.list("interfaces"))
            .unwrap_or_default();
        let interfaces = distinct(&interfaces, |item| item.parse(interface_name))?;
        let mode = section.get_or("mode", Mode::Auto, |value| {
            let modes = [Mode::Auto, Mode::Kernel, Mode::AfXdp, Mode::Off];
            value.parse(|text| values::choice(text, &modes))
        })?;
        if matches!(mode, Mode::Kernel | Mode::AfXdp) && interfaces.is_empty() {
            let message = format!(
                "\"{mode}\" needs an interface; add interfaces = [\"eth0\"], or pass --interface"
            );
            return Err(section.error("mode", message));
        }
        let keep_answering = section.get_or("keep-answering", false, Value::boolean)?;
        if keep_answering && (interfaces.is_empty() || matches!(mode, Mode::AfXdp | Mode::Off)) {
            return Err(section.error("keep-answering", "only the kernel tier can outlast the daemon; this needs an interface, and mode \"auto\" or \"kernel\""));
        }
        let cores = section.list("cores").unwrap_or_default();
        Ok(Self {
            interfaces,
            mode,
            keep_answering,
            pin_dir: section.get_or("pin-dir", default_pin_dir(), Value::path)?,
            attach: section.get_or("attach", None, |value| {
                value.parse(|text| {
                    values::choice(text, &[Attach::Native, Attach::Generic]).map(Some)
                })
            })?,
            cores: distinct(&cores, |item| item.integer(0..=MAX_CORE))?,
            busy_poll: section.get_or("busy-poll", false, Value::boolean)?,
        })
    }

    pub(super) fn warning(&self, listen: &[SocketAddr]) -> Option<String> {
        let remote = |name: &String| name != "lo";
        let loopback_only = listen.iter().all(|address| address.ip().is_loopback());
        let warning = match self.mode {
            Mode::Off => return None,
            _ if loopback_only && self.interfaces.iter().any(remote) => {
                "every listen address is on loopback, so no query will come through the fast \
                 path's interfaces; add their addresses to server.listen"
            }
            _ if self.interfaces.is_empty() && (self.attach.is_some() || self.busy_poll) => {
                "fast-path.attach and busy-poll do nothing without an interface; \
                 add fast-path.interfaces"
            }
            _ => return None,
        };
        Some(warning.to_owned())
    }
}

/// The package mounts a BPF file system that the daemon's user may write, since the system's is root's alone.
pub fn default_pin_dir() -> PathBuf {
    let packaged = Path::new("/run/shrike_pins");
    let is_mounted = nix::sys::statfs::statfs(packaged)
        .is_ok_and(|found| found.filesystem_type() == nix::sys::statfs::BPF_FS_MAGIC);
    if is_mounted {
        packaged.into()
    } else {
        "/sys/fs/bpf/shrike".into()
    }
}

/// The kernel's own rule. Whether the interface exists is found out when attaching.
pub(super) fn interface_name(text: &str) -> Result<String, String> {
    let forbidden = |c: char| matches!(c, '/' | ':') || c.is_whitespace() || c.is_control();
    if !(1..=MAX_INTERFACE_NAME).contains(&text.len()) || text.contains(forbidden) {
        return Err(format!(
            "{text:?} is not an interface name; write one that `ip link` shows, like \"eth0\""
        ));
    }
    Ok(text.to_owned())
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Auto => "auto",
            Self::Kernel => "kernel",
            Self::AfXdp => "af-xdp",
            Self::Off => "off",
        })
    }
}

impl fmt::Display for Attach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Native => "native",
            Self::Generic => "generic",
        })
    }
}
