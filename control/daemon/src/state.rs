//! The files that outlast the daemon.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

/// The mode of a file that holds a secret.
pub(crate) const PRIVATE: u32 = 0o600;
/// The mode of any other.
pub(crate) const PUBLIC: u32 = 0o644;

/// Root's is that of a system service, and another user's follows the XDG rules.
pub(crate) fn default_directory() -> PathBuf {
    let variable = |name| {
        std::env::var_os(name)
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
    };
    let own = variable("XDG_STATE_HOME").or_else(|| Some(variable("HOME")?.join(".local/state")));
    let base = own.filter(|_| !nix::unistd::geteuid().is_root());
    base.unwrap_or_else(|| "/var/lib".into()).join("shrike")
}

/// Replaces the file, and makes its directory. Whatever goes wrong, the old or the new file is
/// there whole.
pub(crate) fn write(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    let directory = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty());
    let (directory, new) = (
        directory.unwrap_or(Path::new(".")),
        path.with_added_extension("new"),
    );
    fs::create_dir_all(directory)?;
    // One that a crash left behind may have another mode.
    let _ = fs::remove_file(&new);
    let attempt = || {
        let mut file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(mode)
            .open(&new)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&new, path)
    };
    attempt().inspect_err(|_| drop(fs::remove_file(&new)))?;
    File::open(directory)?.sync_all()
}

/// Moves a damaged file out of the way, and says so.
pub(crate) fn set_aside(path: &Path, cause: &dyn std::fmt::Display, consequence: &str) {
    let names = (1..100).map(|number| path.with_added_extension(format!("damaged-{number}")));
    let aside = names.into_iter().find(|name| !name.exists());
    let fate = match aside.map(|aside| fs::rename(path, &aside).map(|()| aside)) {
        Some(Ok(aside)) => format!("it is now {}", aside.display()),
        Some(Err(error)) => format!("it cannot be moved: {error}"),
        None => "there are too many such files to keep this one".to_owned(),
    };
    tracing::error!(
        "DAMAGED STATE FILE {}: {cause}; {fate}; {consequence}",
        path.display()
    );
}
