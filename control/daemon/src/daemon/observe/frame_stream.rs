//! Frame Streams, which carries dnstap to a file or a collector.

use std::fs::{self, OpenOptions};
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use socket2::{Domain, SockAddr, Socket, Type};

use crate::config::DnstapTarget;

const CONTENT_TYPE: &[u8] = b"protobuf:dnstap.Dnstap";
const ACCEPT: u32 = 1;
const START: u32 = 2;
const STOP: u32 = 3;
const READY: u32 = 4;
/// How long a collector may stall, and the least time between two tries to reach it.
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);

/// Whole data frames.
#[derive(Default)]
pub(super) struct Batch {
    pub(super) frames: Vec<u8>,
    pub(super) count: u64,
}

/// A stream that has begun, and the bytes that it has room for.
struct Stream(Box<dyn Write>, u64);

/// Writes each batch until their sender is gone, and counts the frames that go nowhere. This blocks.
pub(super) fn write_all(target: &DnstapTarget, batches: &Receiver<Batch>, lost: &AtomicU64) {
    let mut failure = None;
    let mut note = |result: io::Result<Stream>| {
        let cause = result.as_ref().err().map(ToString::to_string);
        if std::mem::replace(&mut failure, cause.clone()) != cause {
            cause.inspect(|cause| tracing::warn!("dnstap messages are being lost: {cause}"));
        }
        result.map_err(|_| Instant::now() + RETRY)
    };
    let mut state = note(open(target));
    for batch in batches {
        state = match state {
            Ok(full @ Stream(_, 0)) => {
                full.stop();
                note(open(target))
            }
            Err(due) if due <= Instant::now() => note(open(target)),
            other => other,
        };
        state = state.and_then(|Stream(mut out, room)| {
            note(
                out.write_all(&batch.frames)
                    .map(|()| Stream(out, room.saturating_sub(batch.frames.len() as u64))),
            )
        });
        if state.is_err() {
            lost.fetch_add(batch.count, Relaxed);
        }
    }
    state.into_iter().for_each(Stream::stop);
}

impl Stream {
    fn stop(mut self) {
        // Every whole frame before this can be read regardless.
        let _ = self.0.write_all(&control(STOP));
    }
}

fn open(target: &DnstapTarget) -> io::Result<Stream> {
    let attempt = || {
        let mut stream = match target {
            DnstapTarget::File(path, size) => {
                // A reader stops at the end of the first stream, so a second cannot be appended.
                if fs::metadata(path).is_ok_and(|old| {
                    old.is_file()
                        && old.len() > [control(START), control(STOP)].concat().len() as u64
                }) {
                    fs::rename(path, path.with_added_extension("1"))?;
                }
                Stream(
                    Box::new(
                        OpenOptions::new()
                            .write(true)
                            .create(true)
                            .truncate(true)
                            .mode(0o640)
                            .open(path)?,
                    ),
                    *size,
                )
            }
            DnstapTarget::Socket(path) => greet(
                Socket::new(Domain::UNIX, Type::STREAM, None)?,
                Some(SockAddr::unix(path)?),
            )?,
            DnstapTarget::Address(address) => {
                greet(TcpStream::connect_timeout(address, PATIENCE)?.into(), None)?
            }
        };
        stream.0.write_all(&control(START)).map(|()| stream)
    };
    attempt().map_err(|error| {
        io::Error::other(match target {
            DnstapTarget::File(path, _) | DnstapTarget::Socket(path) => {
                format!("{}: {error}", path.display())
            }
            DnstapTarget::Address(address) => format!("{address}: {error}"),
        })
    })
}

/// Connects if there is an `address`, and agrees on the content type.
fn greet(mut socket: Socket, address: Option<SockAddr>) -> io::Result<Stream> {
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.set_write_timeout(Some(PATIENCE))?;
    address.map_or(Ok(()), |address| socket.connect(&address))?;
    socket.write_all(&control(READY))?;
    let mut head = [[0; 4]; 3];
    socket.read_exact(head.as_flattened_mut())?;
    let [0, length @ 4..=512, ACCEPT] = head.map(u32::from_be_bytes) else {
        return Err(io::Error::other(
            "the collector does not speak Frame Streams",
        ));
    };
    socket.read_exact(&mut vec![0; length as usize - 4])?;
    Ok(Stream(Box::new(socket), u64::MAX))
}

fn control(kind: u32) -> Vec<u8> {
    let length = CONTENT_TYPE.len() as u32;
    match kind {
        STOP => [0, 4, STOP].map(u32::to_be_bytes).concat(),
        _ => [
            [0, 12 + length, kind, 1, length]
                .map(u32::to_be_bytes)
                .as_flattened(),
            CONTENT_TYPE,
        ]
        .concat(),
    }
}
