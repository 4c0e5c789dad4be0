//! A command's end of the control socket. It blocks, so that commands need no runtime.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;
use socket2::{Domain, SockAddr, Socket, Type};

use super::protocol::{Reply, append_line};
use super::{CacheEntry, Failure, Request, location};

/// Enough to flush the largest cache. A stopped daemon must not hang a script for ever.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Why a command got no result.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    /// Nothing listens at these paths.
    #[error(
        "the daemon is not running: nothing listens on {0}; start it with `shrike run`, or name its socket with --socket"
    )]
    NotRunning(String),
    /// The socket is not open to this user.
    #[error("no permission to use {0}; run as the daemon's user, or join the socket's group")]
    Denied(PathBuf),
    /// The daemon is stuck or stopped.
    #[error("no reply on {0} in time; check whether the daemon is stopped or overloaded")]
    Silent(PathBuf),
    /// The connection broke.
    #[error("cannot talk to the daemon on {0}: {1}; check the path and the daemon's log")]
    Io(PathBuf, io::Error),
    /// The other end does not speak this version's protocol.
    #[error("cannot read the reply on {0}: {1}; check that the daemon is this version of Shrike")]
    Garbled(PathBuf, String),
    /// The daemon said no.
    #[error(transparent)]
    Refused(#[from] Failure),
}

/// A connection to the daemon.
#[derive(Debug)]
pub struct Client {
    stream: BufReader<UnixStream>,
    path: PathBuf,
}

impl Client {
    /// Connects to `path`, or else to the first default place where a daemon listens.
    ///
    /// # Errors
    ///
    /// No daemon is there, or this user may not talk to it.
    pub fn connect(path: Option<&Path>) -> Result<Self, ClientError> {
        Self::connect_within(path, TIMEOUT)
    }

    /// The same, with a limit of the caller's on each wait.
    pub(crate) fn connect_within(
        path: Option<&Path>,
        limit: Duration,
    ) -> Result<Self, ClientError> {
        let paths = path.map_or_else(location::search_paths, |path| vec![path.to_owned()]);
        for path in &paths {
            match open(path, limit) {
                Ok(stream) => {
                    let (stream, path) = (BufReader::new(stream), path.clone());
                    return Ok(Self { stream, path });
                }
                Err(error) if nobody_listens(&error) => {}
                Err(error) => return Err(explain(path, error)),
            }
        }
        let tried: Vec<_> = paths
            .iter()
            .map(|path| path.display().to_string())
            .collect();
        Err(ClientError::NotRunning(tried.join(" or ")))
    }

    /// Sends a request that has one reply, of the type that [`Request`] names.
    ///
    /// # Errors
    ///
    /// The daemon refused, or the connection failed.
    pub fn call<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T, ClientError> {
        self.send(request)?;
        match self.receive()? {
            Reply::Result(result) => Ok(result),
            Reply::Error(failure) => Err(failure.into()),
            Reply::Entry(_) => Err(ClientError::Garbled(
                self.path.clone(),
                "a stray entry".into(),
            )),
        }
    }

    /// Passes every entry of the cache to `each` as it arrives.
    ///
    /// # Errors
    ///
    /// The first error of `each`, or the dump was cut short.
    pub fn dump<E: From<ClientError>>(
        mut self,
        mut each: impl FnMut(CacheEntry) -> Result<(), E>,
    ) -> Result<(), E> {
        self.send(&Request::CacheDump {})?;
        loop {
            match self.receive::<u64>()? {
                Reply::Entry(entry) => each(entry)?,
                Reply::Result(_) => return Ok(()),
                Reply::Error(failure) => return Err(ClientError::from(failure).into()),
            }
        }
    }

    fn send(&mut self, request: &Request) -> Result<(), ClientError> {
        let mut line = Vec::new();
        append_line(&mut line, request);
        match self.stream.get_mut().write_all(&line) {
            // A daemon that turned us away has left its reason to be read.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            result => result.map_err(|error| explain(&self.path, error)),
        }
    }

    fn receive<T: DeserializeOwned>(&mut self) -> Result<Reply<T>, ClientError> {
        let mut line = Vec::new();
        (self.stream.read_until(b'\n', &mut line)).map_err(|error| explain(&self.path, error))?;
        if !line.ends_with(b"\n") {
            return Err(explain(
                &self.path,
                io::Error::other("it closed the connection"),
            ));
        }
        serde_json::from_slice(&line)
            .map_err(|error| ClientError::Garbled(self.path.clone(), error.to_string()))
    }
}

fn open(path: &Path, limit: Duration) -> io::Result<UnixStream> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_read_timeout(Some(limit))?;
    // This one also bounds `connect`, which waits while the backlog is full.
    socket.set_write_timeout(Some(limit))?;
    socket.connect(&SockAddr::unix(path)?)?;
    Ok(socket.into())
}

fn nobody_listens(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::ConnectionRefused
    )
}

fn explain(path: &Path, error: io::Error) -> ClientError {
    match error.kind() {
        ErrorKind::PermissionDenied => ClientError::Denied(path.to_owned()),
        ErrorKind::WouldBlock | ErrorKind::TimedOut => ClientError::Silent(path.to_owned()),
        _ => ClientError::Io(path.to_owned(), error),
    }
}
