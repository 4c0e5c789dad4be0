//! What the doctor finds out about the host and its interfaces. It changes nothing.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit};
use shrike_fastpath::host::{self, Link};
use shrike_fastpath::privileges;

use crate::config;

#[derive(Clone, Debug)]
pub(super) struct Host {
    pub(super) kernel: String,
    pub(super) has_af_xdp: bool,
    pub(super) capabilities: u64,
    pub(super) memlock: u64,
    pub(super) cores: usize,
    pub(super) has_irqbalance: bool,
    pub(super) program: String,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Nic {
    pub(super) name: String,
    pub(super) link: Link,
    pub(super) driver: String,
    pub(super) max_queues: u32,
    pub(super) has_lro: bool,
    /// The bond or bridge that it is a part of.
    pub(super) master: Option<String>,
    /// Its mode, if it is a bond.
    pub(super) bond_mode: Option<String>,
    /// Each interrupt of its queues, and the cores that may take it.
    pub(super) interrupts: Vec<(u32, String)>,
    /// The attached XDP program's ID, and its name if that can be read.
    pub(super) xdp: Option<(u32, Option<String>)>,
}

fn read(path: impl AsRef<Path>) -> Option<String> {
    Some(fs::read_to_string(path).ok()?.trim().to_owned())
}

impl Host {
    pub(super) fn read() -> Result<Self> {
        let mut processes = fs::read_dir("/proc")
            .context("cannot read /proc")?
            .flatten();
        Ok(Self {
            kernel: read("/proc/sys/kernel/osrelease").unwrap_or_default(),
            has_af_xdp: read("/proc/net/protocols")
                .is_none_or(|list| list.lines().any(|line| line.starts_with("XDP "))),
            capabilities: privileges::held(),
            memlock: getrlimit(Resource::RLIMIT_MEMLOCK)?.0,
            cores: std::thread::available_parallelism()?.into(),
            has_irqbalance: processes.any(|process| {
                read(process.path().join("comm")).is_some_and(|name| name == "irqbalance")
            }),
            program: std::env::current_exe()?.display().to_string(),
        })
    }
}

impl Nic {
    pub(super) fn all() -> Result<Vec<Self>> {
        let interfaces = nix::net::if_::if_nameindex()?;
        let all = interfaces
            .iter()
            .filter_map(|interface| Self::read(&interface.name().to_string_lossy()).ok());
        Ok(all.filter(|nic| nic.link.is_ethernet).collect())
    }

    pub(super) fn read(name: &str) -> Result<Self> {
        let link = Link::named(name).map_err(|_| {
            config::Error::new(format!(
                "there is no interface named {name:?}; `ip link` lists them"
            ))
        })?;
        let (details, directory) = (
            host::Details::of(name, link.index)?,
            Path::new("/sys/class/net").join(name),
        );
        let file_name = |path| {
            Some(
                fs::read_link(path)
                    .ok()?
                    .file_name()?
                    .to_string_lossy()
                    .into_owned(),
            )
        };
        let device = file_name(directory.join("device")).unwrap_or_else(|| name.to_owned());
        let interrupts = read("/proc/interrupts").unwrap_or_default();
        let interrupt = |line: &str| {
            let (number, action) = (
                line.trim_start().split(':').next()?.parse().ok()?,
                line.split_whitespace().last()?,
            );
            let is_ours = action
                .split(['-', '@'])
                .any(|word| word == name || word.trim_start_matches("pci:") == device);
            let is_receiving = ["rx", "input", "comp", "fp"]
                .iter()
                .any(|word| action.to_lowercase().contains(word));
            (is_ours && is_receiving).then(|| {
                Some((
                    number,
                    read(format!("/proc/irq/{number}/smp_affinity_list"))?,
                ))
            })?
        };
        Ok(Self {
            name: name.to_owned(),
            link,
            driver: details.driver,
            max_queues: details.max_queues,
            has_lro: details.has_lro,
            master: file_name(directory.join("master")),
            bond_mode: read(directory.join("bonding/mode"))
                .and_then(|mode| Some(mode.split(' ').next()?.to_owned())),
            interrupts: interrupts.lines().filter_map(interrupt).collect(),
            xdp: details.xdp,
        })
    }
}
