//! The machine that the race runs on: its cores, its description and its programs.

use std::ffi::OsStr;
use std::{fmt, fs};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use serde::Serialize;

use super::Race;
use super::contestant::Kind;
use super::sections::Section;
use crate::lab::Namespace;

/// The ID by which a thread refers to itself.
pub(super) const THIS_THREAD: Pid = Pid::from_raw(0);

/// The cores that the race uses. They are the same if only one is allowed.
#[derive(Clone, Copy)]
pub(super) struct Cores {
    pub server: usize,
    pub other: usize,
}

impl Cores {
    /// Takes the first two that this process may run on, so `taskset` chooses them.
    pub fn pick() -> Result<Self> {
        let allowed = allowed_cores()?;
        let &other = allowed.first().context("this process may run on no core")?;
        let server = allowed.get(1).copied().unwrap_or(other);
        Ok(Self { server, other })
    }
}

pub(super) fn pin(thread: Pid, core: usize) -> Result<()> {
    let mut mask = CpuSet::new();
    mask.set(core)?;
    sched_setaffinity(thread, &mask).with_context(|| format!("cannot pin a thread to core {core}"))
}

/// Keeps this thread from interrupting another when it wakes. Otherwise the generator cuts in
/// after each reply, and the task switches are charged to servers but not to the reflector.
pub(super) fn stop_preempting() -> Result<()> {
    set_policy(THIS_THREAD, libc::SCHED_BATCH, 0)
        .context("cannot give the generator the SCHED_BATCH policy")
}

pub(super) fn set_policy(
    thread: Pid,
    policy: libc::c_int,
    sched_priority: libc::c_int,
) -> Result<()> {
    // SAFETY: the call only reads the parameters, which outlive it.
    Errno::result(unsafe {
        libc::sched_setscheduler(
            thread.as_raw(),
            policy,
            &libc::sched_param { sched_priority },
        )
    })?;
    Ok(())
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Machine {
    processor: String,
    cores: usize,
    is_virtual: bool,
    linux: String,
}

pub(super) fn describe() -> Result<Machine> {
    let cpu = read("/proc/cpuinfo")?;
    let flags = field(&cpu, "flags").unwrap_or_default();
    Ok(Machine {
        processor: field(&cpu, "model name")
            .unwrap_or(std::env::consts::ARCH)
            .to_owned(),
        cores: allowed_cores()?.len(),
        is_virtual: flags.split(' ').any(|flag| flag == "hypervisor"),
        linux: read("/proc/sys/kernel/osrelease")?.trim().to_owned(),
    })
}

impl fmt::Display for Machine {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            processor,
            cores,
            linux,
            ..
        } = self;
        let kind = if self.is_virtual { "virtual " } else { "" };
        write!(out, "{processor}, {cores} {kind}cores, Linux {linux}")
    }
}

#[derive(PartialEq, Serialize)]
pub(super) struct Version {
    pub name: &'static str,
    pub version: String,
}

/// Asks every program of the race for its version, so a missing one fails before any work.
pub(super) fn versions(race: &Race, sections: &[Section]) -> Result<Vec<Version>> {
    let mut versions = Vec::new();
    let runs = |one: &&_| sections.iter().any(|section| section.admits(**one));
    for contestant in race.contestants.iter().filter(runs) {
        versions.push(match contestant.kind() {
            Kind::Reflector => continue,
            Kind::Shrike(_) => version("Shrike", race.shrike.as_os_str(), "--version")
                .context("build Shrike with `cargo build --release`, or pass --shrike")?,
            Kind::Peer(peer) => installed(peer.label, peer.version_command, peer.package)?,
        });
    }
    versions.dedup();
    versions.push(installed("NSD", ["nsd", "-v"], "nsd")?);
    if sections.contains(&Section::Dnsperf) {
        versions.push(installed("dnsperf", ["dnsperf", "-h"], "dnsperf")?);
    }
    Ok(versions)
}

/// The value of the first `key: value` line with this key.
pub(super) fn field<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    pairs
        .find(|(name, _)| name.trim() == key)
        .map(|(_, value)| value.trim())
}

fn installed(name: &'static str, [program, flag]: [&str; 2], package: &str) -> Result<Version> {
    version(name, program.as_ref(), flag)
        .with_context(|| format!("the race needs {name}; run `apt-get install {package}`"))
}

fn version(name: &'static str, program: &OsStr, flag: &str) -> Result<Version> {
    let output = Namespace::host().command(program).arg(flag).output()?;
    let text = output.stdout + &output.stderr;
    let version = find_version(&text)
        .with_context(|| format!("`{} {flag}` printed no version:\n{text}", program.display()))?;
    Ok(Version {
        name,
        version: version.to_owned(),
    })
}

/// The first word that starts with a digit and has two dots.
fn find_version(text: &str) -> Option<&str> {
    text.split_whitespace().find(|word| {
        word.starts_with(|first: char| first.is_ascii_digit()) && word.matches('.').count() == 2
    })
}

fn allowed_cores() -> Result<Vec<usize>> {
    let mask = sched_getaffinity(THIS_THREAD).context("cannot read this process's CPU mask")?;
    Ok((0..CpuSet::count())
        .filter(|&core| mask.is_set(core) == Ok(true))
        .collect())
}

fn read(path: &str) -> Result<String> {
    fs::read_to_string(path).with_context(|| format!("cannot read {path}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_is_found_among_dates_and_addresses() {
        let text = "(default: 127.0.0.1)\nDec 20 07:17:20 Recursor 4.8.8 (C) 2001, gcc 12.2.0";
        assert_eq!(find_version(text), Some("4.8.8"));
        assert_eq!(find_version("usage: server"), None);
    }

    #[test]
    fn a_missing_program_is_an_error_that_names_its_package() {
        let error = installed("Absent", ["/nonexistent/server", "-V"], "absent")
            .err()
            .unwrap();
        assert!(error.to_string().contains("apt-get install absent"));
    }
}
