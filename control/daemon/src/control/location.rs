//! Where the control socket is when nobody says.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;

const SYSTEM_PATH: &str = "/run/shrike/control.sock";
const FILE_NAME: &str = "control.sock";

/// Where a daemon of this user puts its socket.
pub fn default_path() -> PathBuf {
    match geteuid().is_root() {
        true => SYSTEM_PATH.into(),
        false => runtime_path().unwrap_or_else(|| temp_directory().join(FILE_NAME)),
    }
}

/// Where a client looks: for this user's daemon first, then for the system's.
pub(super) fn search_paths() -> Vec<PathBuf> {
    let mut paths = Vec::new();
    if !geteuid().is_root() {
        let temp = temp_directory();
        paths.extend(runtime_path());
        // Anyone can make a directory of that name and pose as the daemon.
        paths.extend((!temp.exists() || is_private(&temp)).then(|| temp.join(FILE_NAME)));
    }
    paths.push(SYSTEM_PATH.into());
    paths
}

/// `su` and `sudo -E` pass on another user's variable, so the directory must be our own.
fn runtime_path() -> Option<PathBuf> {
    let directory = PathBuf::from(std::env::var_os("XDG_RUNTIME_DIR")?);
    let ours = fs::metadata(&directory).is_ok_and(|found| found.uid() == geteuid().as_raw());
    (ours && directory.is_absolute()).then(|| directory.join("shrike").join(FILE_NAME))
}

pub(super) fn temp_directory() -> PathBuf {
    std::env::temp_dir().join(format!("shrike-{}", geteuid()))
}

/// Whether `directory` is a real directory that only this user can enter.
pub(super) fn is_private(directory: &Path) -> bool {
    fs::symlink_metadata(directory).is_ok_and(|found| {
        found.is_dir() && found.uid() == geteuid().as_raw() && found.mode() & 0o077 == 0
    })
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn clients_look_first_where_the_daemon_listens() {
        assert_eq!(search_paths()[0], default_path());
    }

    #[test]
    fn a_link_or_a_directory_open_to_others_is_not_private() {
        let directory = tempfile::tempdir().unwrap();
        let set_mode = |mode| fs::set_permissions(&directory, fs::Permissions::from_mode(mode));
        set_mode(0o700).unwrap();
        assert!(is_private(directory.path()));

        let link = directory.path().join("link");
        symlink(&directory, &link).unwrap();
        assert!(!is_private(&link));

        set_mode(0o770).unwrap();
        assert!(!is_private(directory.path()));
    }
}
