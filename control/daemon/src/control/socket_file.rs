//! The control socket's file: made safely, and removed at the end.

use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use socket2::{Domain, SockAddr, Socket, Type};

use super::location;

const MODE: u32 = 0o660;
const BACKLOG: i32 = 128;

/// Why the control socket could not be opened.
#[derive(Debug, thiserror::Error)]
pub enum BindError {
    /// A running daemon has the path.
    #[error(
        "another daemon is listening on the control socket {0}; stop it, or give this one its \
         own path with --socket or server.control-socket"
    )]
    InUse(PathBuf),
    /// Something else has the path.
    #[error(
        "{0} exists and is not a socket; move it, or choose another path with --socket or server.control-socket"
    )]
    NotASocket(PathBuf),
    /// The default directory under the temporary one was prepared by someone else.
    #[error(
        "{0} is not a directory private to this user; remove it, or choose another path with --socket"
    )]
    NotPrivate(PathBuf),
    /// The system refused.
    #[error(
        "cannot create the control socket {0}: {1}; choose a path that this user may write with \
         --socket or server.control-socket"
    )]
    Io(PathBuf, io::Error),
}

/// Removes the socket's file on drop.
#[derive(Debug)]
pub(super) struct SocketFile {
    path: PathBuf,
    identity: (u64, u64),
}

impl SocketFile {
    /// Listens on `path`, without blocking.
    pub(super) fn listen(path: &Path) -> Result<(UnixListener, Self), BindError> {
        let failed = |error| BindError::Io(path.to_owned(), error);
        let directory = path.parent().unwrap_or(Path::new(""));
        let must_be_private = directory == location::temp_directory();
        let mode = if must_be_private { 0o700 } else { 0o755 };
        DirBuilder::new()
            .recursive(true)
            .mode(mode)
            .create(directory)
            .map_err(failed)?;
        if must_be_private && !location::is_private(directory) {
            return Err(BindError::NotPrivate(directory.to_owned()));
        }
        remove_if_stale(path)?;
        Self::create(path).map_err(failed)
    }

    fn create(path: &Path) -> io::Result<(UnixListener, Self)> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        // The file takes the socket's mode less the umask, so it is never wider than it should
        // be. What the umask took is given back before anyone can connect.
        nix::sys::stat::fchmod(&socket, nix::sys::stat::Mode::from_bits_truncate(MODE))?;
        socket.bind(&SockAddr::unix(path)?)?;
        let file = Self {
            path: path.to_owned(),
            identity: identity(path)?,
        };
        fs::set_permissions(path, Permissions::from_mode(MODE))?;
        socket.listen(BACKLOG)?;
        Ok((socket.into(), file))
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // If the file was replaced meanwhile, it belongs to another daemon.
        if identity(&self.path).is_ok_and(|found| found == self.identity)
            && let Err(error) = fs::remove_file(&self.path)
        {
            tracing::warn!("cannot remove {}: {error}", self.path.display());
        }
    }
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|found| (found.dev(), found.ino()))
}

/// A socket that refuses connections was left by a daemon that was killed.
fn remove_if_stale(path: &Path) -> Result<(), BindError> {
    let Ok(found) = fs::symlink_metadata(path) else {
        return Ok(());
    };
    if !found.file_type().is_socket() {
        return Err(BindError::NotASocket(path.to_owned()));
    }
    let probe = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)
        .and_then(|socket| socket.connect(&SockAddr::unix(path)?));
    let removed = match probe {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
        _ => return Err(BindError::InUse(path.to_owned())),
    };
    removed.map_err(|error| BindError::Io(path.to_owned(), error))
}
