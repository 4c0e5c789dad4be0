//! The daemon's end of the control socket.

use std::io;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::protocol::{Reply, append_line, bad_request};
use super::socket_file::SocketFile;
use super::{BindError, CacheEntry, Failure, FailureKind, Request};

/// The longest name with every byte escaped twice takes under half of this.
pub(super) const MAX_REQUEST: usize = 4096;

pub(super) const MAX_CONNECTIONS: usize = 32;

/// The time for a whole request to arrive.
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

/// The time for the client to take one chunk. It is long, because a dump may feed a pager.
const WRITE_TIMEOUT: Duration = Duration::from_secs(300);

/// A dump is sent in chunks of about this size, and at most three exist at a time.
const CHUNK_SIZE: usize = 64 * 1024;

const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The daemon, as commands see it.
pub trait Handler: Send + Sync + 'static {
    /// Carries out a request. This runs on Tokio's blocking threads, so it may take its time, and
    /// several may run at once.
    ///
    /// # Errors
    ///
    /// The request is refused.
    fn handle(&self, request: Request) -> Result<Response<'_>, Failure>;
}

/// What a request gives.
pub enum Response<'a> {
    /// One result.
    Result(serde_json::Value),
    /// Entries to stream. A slow client can pause the iterator for minutes, so it must hold no lock
    /// or epoch guard between items.
    Entries(Box<dyn Iterator<Item = CacheEntry> + 'a>),
}

impl Response<'_> {
    /// The response with this result.
    pub fn of(result: impl Serialize) -> Self {
        Self::Result(serde_json::to_value(result).expect("our types have only string keys"))
    }
}

/// An open control socket. Dropping it removes the file.
#[derive(Debug)]
pub struct Server {
    // Declared first, so that the file goes while its inode number cannot yet be reused.
    _file: SocketFile,
    listener: std::os::unix::net::UnixListener,
}

impl Server {
    /// Creates the socket and its directory. Clients wait until [`Server::serve`] runs.
    ///
    /// # Errors
    ///
    /// A live daemon or another kind of file has the path, or it cannot be written.
    pub fn bind(path: &Path) -> Result<Self, BindError> {
        let (listener, _file) = SocketFile::listen(path)?;
        Ok(Self { _file, listener })
    }

    /// Answers requests until the future is dropped, which closes every connection too.
    ///
    /// # Errors
    ///
    /// The runtime could not take the socket. After that, nothing ends it.
    pub async fn serve(self, handler: Arc<dyn Handler>) -> io::Result<()> {
        let listener = UnixListener::from_std(self.listener.try_clone()?)?;
        let mut connections = JoinSet::new();
        loop {
            let accepted = listener.accept().await;
            while connections.try_join_next().is_some() {}
            match accepted {
                Ok((stream, _)) if connections.len() < MAX_CONNECTIONS => {
                    connections.spawn(converse(stream, handler.clone()));
                }
                Ok((stream, _)) => turn_away(stream).await,
                Err(error) => {
                    tracing::debug!("cannot accept a control connection: {error}");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

async fn turn_away(mut stream: UnixStream) {
    let message = format!("{MAX_CONNECTIONS} control connections are open; try again shortly");
    // A new socket has room for the line, and a client that has left needs no explanation.
    let _ = send(
        &mut stream,
        &error_line(Failure::new(FailureKind::Busy, message)),
    )
    .await;
}

async fn converse(stream: UnixStream, handler: Arc<dyn Handler>) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut line = Vec::new();
        let mut bounded = (&mut stream).take(MAX_REQUEST as u64 + 1);
        match timeout(REQUEST_TIMEOUT, bounded.read_until(b'\n', &mut line)).await?? {
            0 => return Ok(()),
            1..=MAX_REQUEST => respond(stream.get_mut(), line, handler.clone()).await?,
            _ => {
                let failure = bad_request(format!("a request has at most {MAX_REQUEST} bytes"));
                return send(stream.get_mut(), &error_line(failure)).await;
            }
        }
    }
}

/// Runs the request off the runtime's own threads, and relays its reply chunk by chunk.
async fn respond(
    stream: &mut UnixStream,
    line: Vec<u8>,
    handler: Arc<dyn Handler>,
) -> io::Result<()> {
    let (sender, mut chunks) = mpsc::channel(1);
    let work = tokio::task::spawn_blocking(move || {
        let emit = |chunk| match sender.blocking_send(chunk) {
            Ok(()) => ControlFlow::Continue(()),
            Err(_) => ControlFlow::Break(()),
        };
        let _ = emit(execute(&line, &*handler, &emit).unwrap_or_else(error_line));
    });
    while let Some(chunk) = chunks.recv().await {
        send(stream, &chunk).await?;
    }
    Ok(work.await?)
}

async fn send(stream: &mut UnixStream, bytes: &[u8]) -> io::Result<()> {
    timeout(WRITE_TIMEOUT, stream.write_all(bytes)).await?
}

/// Gives the end of the reply. Whatever comes before it goes to `emit`.
fn execute(
    line: &[u8],
    handler: &dyn Handler,
    emit: &dyn Fn(Vec<u8>) -> ControlFlow<()>,
) -> Result<Vec<u8>, Failure> {
    let request = serde_json::from_slice(line).map_err(|error| {
        bad_request(format!(
            "{error}; send one object per line, like {{\"command\": \"status\"}}"
        ))
    })?;
    Ok(match handler.handle(request)? {
        Response::Result(result) => result_line(result),
        Response::Entries(entries) => dump(entries, emit),
    })
}

fn dump(
    entries: impl Iterator<Item = CacheEntry>,
    emit: &dyn Fn(Vec<u8>) -> ControlFlow<()>,
) -> Vec<u8> {
    let mut chunk = Vec::new();
    let mut count = 0_u64;
    for entry in entries {
        append_line(&mut chunk, &Reply::<()>::Entry(entry));
        count += 1;
        if chunk.len() >= CHUNK_SIZE && emit(std::mem::take(&mut chunk)).is_break() {
            break;
        }
    }
    append_line(&mut chunk, &Reply::Result(count));
    chunk
}

fn result_line(result: impl Serialize) -> Vec<u8> {
    let mut line = Vec::new();
    append_line(&mut line, &Reply::Result(result));
    line
}

fn error_line(failure: Failure) -> Vec<u8> {
    let mut line = Vec::new();
    append_line(&mut line, &Reply::<()>::Error(failure));
    line
}
