//! The AF_XDP tier: one worker for each receive queue, which turns frames around in place.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shrike_cache::clock;
use shrike_cache::table::Scratch;
use shrike_xsk::{Frame, Xsk};

use crate::frame::{Envelope, MAX_REPLY_FRAME};
use crate::job::WayBack;
use crate::socket::{Route, Socket};
use crate::worker::{Batch, Pulse, Shared, Thread};
use crate::{Counters, Dropped, Queue, Responder};

/// Frames per batch: one NAPI budget.
const BATCH: usize = 64;
/// Replies from the control plane that can wait for the worker. More leave through a socket.
const OUTBOX: usize = 256;
/// A busy-polling worker goes to sleep after this long without a frame.
const SPIN: Duration = Duration::from_millis(2);
/// While frames cannot be sent, the pause between tries doubles up to this many milliseconds.
const LONGEST_RETRY: u16 = 128;

/// What the workers of one interface know of it.
pub(crate) struct Port {
    pub(crate) ifindex: u32,
    pub(crate) mtu: AtomicU32,
    /// One socket for each listen address, for replies that the kernel must fragment.
    pub(crate) sockets: Vec<Arc<Socket>>,
}

impl Port {
    #[inline]
    fn fits(&self, envelope: &Envelope, length: usize) -> bool {
        envelope.packet_length(length) <= self.mtu.load(Relaxed) as usize
    }

    fn send_by_socket(&self, message: &[u8], envelope: &Envelope) -> bool {
        let (mut client, server) = (envelope.client(), envelope.server());
        if let SocketAddr::V6(client) = &mut client {
            client.set_scope_id(self.ifindex);
        }
        let route = Route {
            client,
            local: Some((server.ip(), self.ifindex)),
        };
        let socket = self.sockets.iter().find(|socket| socket.serves(server));
        socket.is_some_and(|socket| socket.send(message, &route))
    }
}

/// Finished frames on their way from the control plane to one worker's transmit ring.
pub(crate) struct Outbox {
    frames: Queue<([u8; MAX_REPLY_FRAME], usize)>,
    /// Popping spins on a slot that a preempted thread is still filling. So senders take turns,
    /// and the worker pops only as many frames as they have finished.
    turn: Mutex<()>,
    finished: AtomicUsize,
    port: Arc<Port>,
}

impl Outbox {
    /// `Err` if the reply is lost.
    pub(crate) fn send(
        self: Arc<Self>,
        message: &[u8],
        envelope: &Envelope,
    ) -> Result<Option<WakeUp>, ()> {
        if self.port.fits(envelope, message.len()) {
            let mut frame = [0; MAX_REPLY_FRAME];
            frame[envelope.message_at()..][..message.len()].copy_from_slice(message);
            let length = envelope.seal(&mut frame, message.len());
            let turn = self.turn.lock().unwrap_or_else(PoisonError::into_inner);
            if self.frames.push((frame, length)).is_ok() {
                self.finished.fetch_add(1, Release);
                drop(turn);
                return Ok(self.frames.take_wake_up().then(|| WakeUp(self)));
            }
        }
        let sent = self.port.send_by_socket(message, envelope);
        sent.then_some(None).ok_or(())
    }
}

/// Wakes a sleeping worker when dropped. Replies that come until then leave in the same batch.
pub struct WakeUp(Arc<Outbox>);

impl Drop for WakeUp {
    fn drop(&mut self) {
        self.0.frames.ring();
    }
}

pub(crate) struct Worker {
    xsk: Xsk,
    shared: Arc<Shared>,
    outbox: Arc<Outbox>,
    counters: Arc<Counters>,
    busy_poll: bool,
}

impl Worker {
    pub(crate) fn new(
        xsk: Xsk,
        shared: Arc<Shared>,
        port: Arc<Port>,
        counters: Arc<Counters>,
        busy_poll: bool,
    ) -> io::Result<Self> {
        let frames = Queue::new(OUTBOX)?;
        let outbox = Arc::new(Outbox {
            frames,
            turn: Mutex::new(()),
            finished: AtomicUsize::new(0),
            port,
        });
        Ok(Self {
            xsk,
            shared,
            outbox,
            counters,
            busy_poll,
        })
    }

    pub(crate) fn spawn(self, name: String, core: usize) -> io::Result<Thread> {
        let outbox = Arc::clone(&self.outbox);
        Thread::spawn(
            name,
            Some(core),
            0,
            move || outbox.frames.ring(),
            |pulse| self.run(pulse),
        )
    }

    fn run(mut self, pulse: &Pulse) {
        let mut frames = Vec::with_capacity(BATCH);
        let mut scratch = Scratch::default();
        let mut idle_since = None;
        let mut retry = 0;
        while pulse.beat() {
            self.xsk.receive(&mut frames, BATCH);
            self.take_outbox();
            if !frames.is_empty() {
                self.answer(&mut frames, &mut scratch);
                (idle_since, retry) = (None, 0);
                continue;
            }
            let unsent = self.xsk.flush() || !self.outbox.frames.is_empty();
            if self.busy_poll && idle_since.get_or_insert_with(Instant::now).elapsed() < SPIN {
                continue;
            }
            if unsent {
                self.sleep(retry.into());
                retry = (retry * 2).clamp(1, LONGEST_RETRY);
            } else if self.outbox.frames.may_sleep() {
                self.sleep(PollTimeout::NONE);
                retry = 0;
            }
        }
    }

    fn answer(&mut self, frames: &mut Vec<Frame>, scratch: &mut Scratch) {
        let Self {
            xsk,
            shared,
            outbox,
            counters,
            ..
        } = self;
        let acl = shared.acl.load();
        let mut responder = Responder::new(&shared.table, &acl, clock::now(), scratch);
        let mut batch = Batch::start(shared, counters, frames.len());
        // A short loop lets the processor wait for all frames' memory at once.
        std::hint::black_box(
            frames
                .iter()
                .map(|frame| xsk.bytes(frame))
                .fold(0, |sum, bytes| {
                    sum ^ bytes.first().unwrap_or(&0) ^ bytes.last().unwrap_or(&0)
                }),
        );
        responder.prefetch(frames.iter().filter_map(|frame| {
            let bytes = xsk.bytes(frame);
            let (envelope, length) = Envelope::open(bytes)?;
            let message = &bytes[envelope.message_at()..][..length];
            Some((message, envelope.client().ip()))
        }));
        for mut frame in frames.drain(..) {
            let opened = Envelope::open(xsk.bytes(&frame));
            let buffer = xsk.buffer(&mut frame);
            let Some((envelope, length)) = opened.filter(|_| buffer.len() >= MAX_REPLY_FRAME)
            else {
                counters.dropped(Dropped::Malformed);
                xsk.release(frame);
                continue;
            };
            let message = &mut buffer[envelope.message_at()..];
            let sent = match batch.serve(
                &mut responder,
                message,
                length,
                envelope.client().ip(),
                || WayBack::Frame(Arc::clone(outbox), envelope),
            ) {
                Some(length) if outbox.port.fits(&envelope, length) => {
                    let length = envelope.seal(buffer, length);
                    xsk.send(frame, length)
                }
                reply => {
                    let sent = reply.is_none_or(|length| {
                        outbox.port.send_by_socket(&message[..length], &envelope)
                    });
                    xsk.release(frame);
                    sent
                }
            };
            if !sent {
                counters.send_failed();
            }
        }
        batch.finish(|| xsk.flush());
    }

    /// Moves the control plane's replies to the transmit ring, as far as there are free frames.
    fn take_outbox(&mut self) {
        for _ in 0..self.outbox.finished.load(Acquire) {
            let Some(mut frame) = self.xsk.allocate() else {
                return;
            };
            self.outbox.finished.fetch_sub(1, Relaxed);
            let Some((bytes, length)) = self.outbox.frames.pop() else {
                return self.xsk.release(frame);
            };
            self.xsk.buffer(&mut frame)[..length].copy_from_slice(&bytes[..length]);
            if !self.xsk.send(frame, length) {
                self.counters.send_failed();
            }
        }
    }

    fn sleep(&self, timeout: PollTimeout) {
        let mut sources = [self.xsk.as_fd(), self.outbox.frames.as_fd()]
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        // After an interruption the loop comes back here.
        if poll(&mut sources, timeout).is_ok() && sources[1].any() == Some(true) {
            self.outbox.frames.silence();
        }
    }
}
