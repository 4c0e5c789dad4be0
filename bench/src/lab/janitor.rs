//! Cleaning up that does not depend on destructors, which a killed process never runs.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};

/// A temporary directory that is removed when dropped, or when this process dies.
pub struct Scratch {
    path: PathBuf,
    _janitor: Janitor,
}

impl Scratch {
    /// Makes an empty directory.
    pub fn new() -> Result<Self> {
        let path = tempfile::Builder::new()
            .prefix("shrike-lab-")
            .tempdir()
            .context("cannot make a temporary directory; check TMPDIR")?
            .keep();
        // Servers that are being killed at the same moment may still add a file, hence two tries.
        let chore = r#"rm -rf -- "$1" || { sleep 1; rm -rf -- "$1"; }"#;
        let _janitor = Janitor::hire(chore, path.as_os_str())?;
        Ok(Self { path, _janitor })
    }

    /// Where the directory is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Writes a file into the directory and returns its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.path.join(name);
        fs::write(&path, contents).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }
}

/// A shell that does one chore when the pipe from this process closes, for whatever reason.
///
/// A parent-death signal would not do: it follows the spawning thread, is cleared when a server
/// changes its user, and misses the server's own children.
pub(super) struct Janitor(Child);

impl Janitor {
    /// A janitor that kills every process in its [group](Self::group), itself included.
    pub(super) fn for_processes() -> Result<Self> {
        Self::hire("kill -KILL 0", OsStr::new(""))
    }

    /// The process group that the janitor leads.
    pub(super) fn group(&self) -> i32 {
        self.0.id().cast_signed()
    }

    fn hire(chore: &str, argument: &OsStr) -> Result<Self> {
        Command::new("sh")
            .arg("-c")
            .arg(format!("trap '' HUP INT TERM; read -r _; {chore}"))
            .arg("janitor")
            .arg(argument)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // A group of its own keeps it out of reach of the signal that ends its owner.
            .process_group(0)
            .spawn()
            .map(Self)
            .context("cannot start `sh` to clean up after the lab")
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        // `wait` closes the pipe first, which sets the chore off.
        let _ = self.0.wait();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scratch_directory_goes_with_its_files() {
        let scratch = Scratch::new().unwrap();
        let file = scratch.write("zone", "text").unwrap();
        assert!(file.exists());
        drop(scratch);
        assert!(!file.parent().unwrap().exists());
    }
}
