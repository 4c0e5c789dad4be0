//! Creating a socket's memory and rings, and binding them to a queue.

use std::io;
use std::num::NonZeroU32;
use std::thread;
use std::time::{Duration, Instant};

use xsk_rs::config::{BindFlags, Interface, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

use crate::CHUNK;
use crate::error::Step;

/// The kernel frees a closed socket's queue from a work queue, after an RCU grace period.
const BUSY_PATIENCE: Duration = Duration::from_secs(2);
const BUSY_PAUSE: Duration = Duration::from_millis(20);

/// How to set up a socket.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Frames of 2 KiB each, a power of two from 64 to 65,536. A quarter are kept back for
    /// [`Xsk::allocate`](crate::Xsk::allocate), and at most half can wait to be sent.
    pub frames: u32,
    /// Makes [`Xsk::receive`](crate::Xsk::receive) run the driver's receive path itself.
    pub busy_poll: bool,
}

impl Default for Options {
    /// 4 MiB of locked memory, half of the usual memlock limit.
    fn default() -> Self {
        Self {
            frames: 2048,
            busy_poll: false,
        }
    }
}

/// A bound socket. Every ring can hold every frame, so putting a frame on a ring never fails.
pub(crate) struct Rings {
    pub rx: RxQueue,
    pub tx: TxQueue,
    pub fill: FillQueue,
    pub completion: CompQueue,
    pub umem: Umem,
    /// An empty descriptor for each chunk of the memory, in order.
    pub chunks: Vec<FrameDesc>,
}

pub(crate) type Failure = (Step, io::Error);

pub(crate) fn bind(
    interface: &str,
    queue: u32,
    frames: u32,
    flags: BindFlags,
) -> Result<Rings, Failure> {
    let deadline = Instant::now() + BUSY_PATIENCE;
    loop {
        match bind_once(interface, queue, frames, flags) {
            Err((_, cause))
                if cause.raw_os_error() == Some(libc::EBUSY) && Instant::now() < deadline =>
            {
                thread::sleep(BUSY_PAUSE);
            }
            result => return result,
        }
    }
}

fn bind_once(interface: &str, queue: u32, frames: u32, flags: BindFlags) -> Result<Rings, Failure> {
    let (count, ring) = sizes(frames)?;
    let interface: Interface = interface
        .parse()
        .map_err(|_| (Step::Bind, io::Error::from_raw_os_error(libc::ENODEV)))?;
    let (umem, chunks) = Umem::new(memory_config(ring), count, false)
        .map_err(|error| (Step::Memory, os_cause(&error)))?;
    let config = SocketConfig::builder()
        .rx_queue_size(ring)
        .tx_queue_size(ring)
        .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
        .bind_flags(flags | BindFlags::XDP_USE_NEED_WAKEUP)
        .build();
    // SAFETY: the memory is not shared with another socket, and libxdp loads no program that it
    // could detach twice.
    let (tx, rx, queues) = unsafe { Socket::new(config, &umem, &interface, queue) }
        .map_err(|error| (Step::Bind, os_cause(&error)))?;
    let (fill, completion) = queues.expect("the first socket on fresh memory gets its own rings");
    Ok(Rings {
        rx,
        tx,
        fill,
        completion,
        umem,
        chunks,
    })
}

fn sizes(frames: u32) -> Result<(NonZeroU32, QueueSize), Failure> {
    NonZeroU32::new(frames)
        .zip(QueueSize::new(frames).ok())
        .filter(|_| (64..=65_536).contains(&frames))
        .ok_or_else(|| (Step::Options, io::Error::other(format!("{frames} frames"))))
}

fn memory_config(ring: QueueSize) -> UmemConfig {
    let chunk = (CHUNK as u32).try_into().expect("a valid chunk size");
    UmemConfig::builder()
        .frame_size(chunk)
        .fill_queue_size(ring)
        .comp_queue_size(ring)
        .build()
        .expect("a chunk is larger than its headroom")
}

/// `xsk-rs` keeps the error number in the source of its errors.
fn os_cause(error: &dyn std::error::Error) -> io::Error {
    error
        .source()
        .and_then(|source| source.downcast_ref::<io::Error>()?.raw_os_error())
        .map_or_else(
            || io::Error::other(error.to_string()),
            io::Error::from_raw_os_error,
        )
}
