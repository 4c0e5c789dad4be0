//! The files that outlast the daemon.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use shrike_cache::Name;
use shrike_resolver::keeper::Store;
use shrike_transport::tls::fingerprint;

/// The mode of a file that holds a secret.
pub(crate) const PRIVATE: u32 = 0o600;
/// The mode of any other.
pub(crate) const PUBLIC: u32 = 0o644;

/// No state file comes near this, but for the snapshot and copies of zones.
const SMALL_BYTES: u64 = 64 << 20;

/// systemd names one. Otherwise root's is that of a system service, and another user's follows the XDG rules.
pub(crate) fn default_directory() -> PathBuf {
    let variable = |name| {
        std::env::var_os(name)
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
    };
    if let Some(directory) = variable("STATE_DIRECTORY") {
        return directory;
    }
    let own = variable("XDG_STATE_HOME").or_else(|| Some(variable("HOME")?.join(".local/state")));
    let base = own.filter(|_| !nix::unistd::geteuid().is_root());
    base.unwrap_or_else(|| "/var/lib".into()).join("shrike")
}

/// Whether `error` says that there is no such file, which includes a file in place of its directory.
pub(crate) fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

/// Reads one of the small files.
pub(crate) fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(SMALL_BYTES + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > SMALL_BYTES {
        return Err(io::Error::new(
            ErrorKind::InvalidData,
            format!("it is longer than {} MiB", SMALL_BYTES >> 20),
        ));
    }
    Ok(bytes)
}

/// Replaces the file, and makes its directory. Whatever goes wrong, the old or the new file is
/// there whole.
pub(crate) fn write(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    write_with(path, mode, |file| file.write_all(bytes))
}

/// The same for what is too long to hold.
pub(crate) fn write_with(
    path: &Path,
    mode: u32,
    fill: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<()> {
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
        fill(&mut file)?;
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

/// A name for a zone's file that is safe in any directory, like `example.net.json` or `@.json`.
pub(crate) fn file_name(zone: &Name, extension: &str) -> String {
    let escape = |byte: u8| match byte {
        b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    match zone.to_string().bytes().map(escape).collect::<String>() {
        _ if zone.is_root() => format!("@.{extension}"),
        // A file's name has 255 bytes at most. The digest keeps long ones apart.
        long if long.len() > 200 => format!(
            "{}{}.{extension}",
            &long[..100],
            fingerprint(zone.as_wire())
        ),
        name => name + extension,
    }
}

/// The keys and servers that were learnt, in a file for each zone.
pub(crate) struct Anchors(PathBuf);

impl Anchors {
    pub(crate) fn new(state_dir: &Path) -> Self {
        Self(state_dir.join("anchors"))
    }

    fn path(&self, zone: &Name) -> PathBuf {
        self.0.join(file_name(zone, "json"))
    }
}

impl Store for Anchors {
    fn load(&self, zone: &Name) -> io::Result<Option<Vec<u8>>> {
        match read(&self.path(zone)) {
            Err(error) if is_absent(&error) => Ok(None),
            result => result.map(Some),
        }
    }

    fn save(&self, zone: &Name, bytes: &[u8]) -> io::Result<()> {
        let path = self.path(zone);
        write(&path, bytes, PUBLIC)
            .map_err(|error| io::Error::other(format!("{}: {error}", path.display())))
    }

    fn set_aside(&self, zone: &Name, cause: &str) {
        set_aside(
            &self.path(zone),
            &cause,
            "validation starts again from the configured anchors",
        );
    }
}
