//! The socket, and the frames that move between its rings and the caller.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::slice;
use std::sync::atomic::{AtomicU64, Ordering};

use xsk_rs::FrameDesc;
use xsk_rs::config::BindFlags;

use crate::error::Step;
use crate::setup::{self, Failure, Rings};
use crate::{CHUNK, DropCounter, Error, MAX_FRAME, Options, sys};

/// The kernel discards some shorter descriptors without ever completing them.
const ETHERNET_HEADER: usize = 14;

/// How many descriptors are taken off a ring at once.
const BATCH: usize = 64;

/// An AF_XDP socket on one queue of one interface. Nothing allocates once it is open.
///
/// A round is [`receive`](Self::receive), then [`send`](Self::send) or
/// [`release`](Self::release) for each frame, then [`flush`](Self::flush). The descriptor is
/// readable while frames are waiting. Passing a frame of another socket panics.
pub struct Xsk {
    rings: Rings,
    id: u64,
    zero_copy: bool,
    busy_poll: bool,
    drops: DropCounter,
    free: Vec<FrameDesc>,
    /// Given to `send` and not yet on the TX ring.
    queued: Vec<FrameDesc>,
    /// Put on the TX ring and not yet completed.
    submitted: usize,
    batch: [FrameDesc; BATCH],
}

/// Sole ownership of one frame. Dropping it, instead of passing it to [`Xsk::send`] or
/// [`Xsk::release`], leaves the socket one frame short for good.
#[derive(Debug)]
#[must_use = "send or release the frame, or the socket loses it"]
pub struct Frame {
    desc: FrameDesc,
    owner: u64,
}

impl Xsk {
    /// Binds a socket to a queue, with zero-copy if the driver has it and by copying if not.
    pub fn open(interface: &str, queue: u32, options: &Options) -> Result<Self, Error> {
        // With neither mode forced, the kernel tries zero-copy and falls back by itself.
        Self::open_with(interface, queue, options, BindFlags::empty())
    }

    /// Like [`open`](Self::open), but never zero-copy, which generic XDP cannot deliver to.
    pub fn open_copying(interface: &str, queue: u32, options: &Options) -> Result<Self, Error> {
        Self::open_with(interface, queue, options, BindFlags::XDP_COPY)
    }

    /// Whether the driver reads and writes the frames in place.
    pub fn zero_copy(&self) -> bool {
        self.zero_copy
    }

    /// A handle on the count of frames that the kernel dropped for this socket.
    pub fn drop_counter(&self) -> DropCounter {
        self.drops.clone()
    }

    /// Appends up to `max` received frames to `into`. Never sleeps.
    pub fn receive(&mut self, into: &mut Vec<Frame>, max: usize) {
        if self.busy_poll || self.rings.fill.needs_wakeup() {
            sys::drive_receive(self.as_fd());
        }
        let (owner, mut left) = (self.id, max);
        while left > 0 {
            let batch = &mut self.batch[..left.min(BATCH)];
            // SAFETY: the descriptors are only written to, with frames of this socket's memory.
            let count = unsafe { self.rings.rx.consume(batch) };
            if count == 0 {
                return;
            }
            into.extend(batch[..count].iter().map(|&desc| Frame { desc, owner }));
            left -= count;
        }
    }

    /// An empty frame to fill and send, unless all spare ones are in use.
    #[inline]
    pub fn allocate(&mut self) -> Option<Frame> {
        if self.free.is_empty() {
            self.reap();
        }
        let owner = self.id;
        self.free.pop().map(|desc| Frame { desc, owner })
    }

    /// The frame at the length that it was received with. An allocated frame is empty.
    #[inline]
    pub fn bytes<'a>(&'a self, frame: &'a Frame) -> &'a [u8] {
        self.check_owner(frame);
        // SAFETY: the frame is ours and on no ring, and its borrow rules out a writer.
        unsafe { self.rings.umem.data(&frame.desc) }.contents()
    }

    /// All the room from the frame's first byte on, with its contents kept. That is
    /// [`MAX_FRAME`] bytes, unless an XDP program moved the start of a received frame forward.
    #[inline]
    pub fn buffer<'a>(&'a self, frame: &'a mut Frame) -> &'a mut [u8] {
        self.check_owner(frame);
        let mut desc = frame.desc;
        // SAFETY: the frame is ours and on no ring, and its borrow rules out any other access.
        let mut data = unsafe { self.rings.umem.data_mut(&mut desc) };
        data.cursor().set_pos(MAX_FRAME);
        let room = data.contents_mut();
        // SAFETY: this only unties the slice from the local descriptor. It lies in the socket's
        // memory, and both the socket and the frame stay borrowed for `'a`.
        unsafe { slice::from_raw_parts_mut(room.as_mut_ptr(), room.len()) }
    }

    /// Queues the first `len` bytes of the frame for the next [`flush`](Self::flush).
    ///
    /// Returns false, and recycles the frame, if the backlog is full or if `len` is less than an
    /// Ethernet header or more than the frame's room.
    #[inline]
    pub fn send(&mut self, mut frame: Frame, len: usize) -> bool {
        let fits = (ETHERNET_HEADER..=self.buffer(&mut frame).len()).contains(&len);
        if !fits || !self.backlog_has_room() {
            self.release(frame);
            return false;
        }
        // SAFETY: `buffer` checked that the frame is ours, and it was passed by value.
        let mut data = unsafe { self.rings.umem.data_mut(&mut frame.desc) };
        data.cursor().set_pos(len);
        frame.desc.set_options(0);
        self.queued.push(frame.desc);
        true
    }

    /// Gives a frame back without sending it.
    #[inline]
    pub fn release(&mut self, frame: Frame) {
        self.check_owner(&frame);
        self.free.push(self.rings.chunks[frame.desc.addr() / CHUNK]);
    }

    /// Sends what is queued and hands free frames back to the kernel for receiving.
    ///
    /// Returns true while frames are still waiting to be sent. Call it again soon in that case,
    /// but pause in between: while the link is down, they wait indefinitely.
    pub fn flush(&mut self) -> bool {
        // Sending can make a peer on the same machine answer at once, so be ready first.
        self.refill();
        // SAFETY: each queued frame is ours, was given up by its owner and is on no other ring.
        let accepted = unsafe { self.rings.tx.produce(&self.queued) };
        self.queued.drain(..accepted);
        self.submitted += accepted;
        let waiting = self.kick();
        self.reap();
        self.refill();
        waiting + self.queued.len() > 0
    }

    fn open_with(
        interface: &str,
        queue: u32,
        options: &Options,
        flags: BindFlags,
    ) -> Result<Self, Error> {
        setup::bind(interface, queue, options.frames, flags)
            .and_then(|rings| Self::new(rings, options.busy_poll))
            .map_err(|(step, cause)| Error {
                interface: interface.to_owned(),
                queue,
                step,
                cause,
            })
    }

    fn new(rings: Rings, busy_poll: bool) -> Result<Self, Failure> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let mut socket = Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            zero_copy: false,
            busy_poll,
            // SAFETY: `drop` closes the counter before the rings close the descriptor.
            drops: unsafe { DropCounter::new(rings.rx.fd().as_raw_fd()) },
            free: rings.chunks.clone(),
            queued: Vec::with_capacity(rings.chunks.len()),
            submitted: 0,
            batch: [FrameDesc::default(); BATCH],
            rings,
        };
        sys::close_on_exec(socket.as_fd()).map_err(|cause| (Step::Bind, cause))?;
        socket.zero_copy =
            sys::is_zero_copy(socket.as_fd()).map_err(|cause| (Step::Bind, cause))?;
        if busy_poll {
            sys::prefer_busy_poll(socket.as_fd()).map_err(|cause| (Step::BusyPoll, cause))?;
        }
        socket.refill();
        Ok(socket)
    }

    #[inline]
    fn check_owner(&self, frame: &Frame) {
        assert!(frame.owner == self.id, "frame belongs to another socket");
    }

    /// The limit leaves frames for receiving even when nothing can be sent.
    #[inline]
    fn backlog_has_room(&mut self) -> bool {
        let limit = self.rings.chunks.len() / 2;
        self.queued.len() + self.submitted < limit || self.reap() > 0
    }

    /// Wakes the kernel until the TX ring is empty or stuck, and returns what is left on it.
    fn kick(&mut self) -> usize {
        let mut waiting = self.on_tx_ring();
        while waiting > 0 && (!self.zero_copy || self.rings.tx.needs_wakeup()) {
            let woken = self.rings.tx.wakeup().is_ok();
            let before = waiting;
            waiting = self.on_tx_ring();
            // Older kernels publish their place in the ring late, so completions count too.
            let progressed = self.reap() > 0 || waiting < before;
            // A zero-copy driver carries on by itself. Copying stops after 32 frames.
            if self.zero_copy || !woken || !progressed {
                break;
            }
        }
        waiting
    }

    fn on_tx_ring(&mut self) -> usize {
        self.rings.chunks.len() - self.rings.tx.nb_free_exact() as usize
    }

    /// Frees the frames that the kernel has finished sending, and returns their number.
    fn reap(&mut self) -> usize {
        let before = self.submitted;
        while self.submitted > 0 {
            // SAFETY: the descriptors are only written to, with frames of this socket's memory.
            let count = unsafe { self.rings.completion.consume(&mut self.batch) };
            if count == 0 {
                break;
            }
            let empty = |desc: &FrameDesc| self.rings.chunks[desc.addr() / CHUNK];
            self.free.extend(self.batch[..count].iter().map(empty));
            self.submitted -= count;
        }
        before - self.submitted
    }

    fn refill(&mut self) {
        let reserve = self.rings.chunks.len() / 4;
        if let Some(spare) = self.free.get(reserve..) {
            // SAFETY: free frames are ours and on no ring, and the accepted ones leave the list.
            let accepted = unsafe { self.rings.fill.produce(spare) };
            self.free.drain(reserve..reserve + accepted);
        }
    }
}

impl AsRawFd for Xsk {
    fn as_raw_fd(&self) -> RawFd {
        self.rings.rx.fd().as_raw_fd()
    }
}

impl AsFd for Xsk {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the rings keep the descriptor open for as long as `self` is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.as_raw_fd()) }
    }
}

impl Drop for Xsk {
    fn drop(&mut self) {
        self.drops.close();
    }
}
