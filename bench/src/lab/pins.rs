//! A BPF file system for `keep-answering`, which only the lab's own processes see.

use std::path::Path;

use anyhow::{Context, Result};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};

use super::Scratch;

/// It is mounted for the thread that made it, and for all that this thread starts afterwards. What
/// is pinned there goes when they have ended.
pub struct PinDirectory(Scratch);

impl PinDirectory {
    /// Moves the calling thread to a mount namespace of its own, and mounts one there.
    pub fn new() -> Result<Self> {
        const NONE: Option<&str> = None;
        let directory = Scratch::new()?;
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(NONE, "/", NONE, MsFlags::MS_SLAVE | MsFlags::MS_REC, NONE)?;
        mount(
            Some("bpf"),
            directory.path(),
            Some("bpf"),
            MsFlags::empty(),
            NONE,
        )
        .context("cannot mount a BPF file system")?;
        Ok(Self(directory))
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for PinDirectory {
    fn drop(&mut self) {
        // At worst it stays until the thread ends.
        let _ = umount2(self.path(), MntFlags::MNT_DETACH);
    }
}
