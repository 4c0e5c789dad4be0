//! What the two kinds of worker have in common.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use arc_swap::ArcSwap;
use core_affinity::CoreId;
use shrike_cache::Table;

use crate::job::WayBack;
use crate::{
    Acl, Action, Counters, Dropped, Job, Miss, Queue, Request, Responder, Tap, Transport,
    privileges,
};

/// What all workers share with the control plane.
pub(crate) struct Shared {
    pub(crate) table: Arc<Table>,
    pub(crate) acl: ArcSwap<Acl>,
    pub(crate) jobs: Queue<Job>,
    pub(crate) tap: Arc<Tap>,
}

/// The book-keeping for one batch of messages.
pub(crate) struct Batch<'a> {
    jobs: &'a Queue<Job>,
    tap: &'a Arc<Tap>,
    counters: &'a Counters,
    started: Instant,
    answered: usize,
    queued: bool,
}

impl<'a> Batch<'a> {
    pub(crate) fn start(shared: &'a Shared, counters: &'a Counters, messages: usize) -> Self {
        counters.received(messages);
        Self {
            jobs: &shared.jobs,
            tap: &shared.tap,
            counters,
            started: Instant::now(),
            answered: 0,
            queued: false,
        }
    }

    /// Turns the `length` bytes that start `message` into their reply, or passes them on, and counts
    /// that. Returns the reply's length if there is one to send.
    #[inline]
    pub(crate) fn serve(
        &mut self,
        responder: &mut Responder<'_>,
        message: &mut [u8],
        length: usize,
        client: IpAddr,
        way_back: impl Fn() -> WayBack,
    ) -> Option<usize> {
        let tap = self.tap.picks().then_some(self.tap);
        tap.inspect(|tap| tap.add(way_back().ends(), Transport::Udp, false, &message[..length]));
        let (action, received) = (responder.datagram(message, length, client), self.started);
        let miss = |query, group| Miss {
            request: Request::new(query, group, message),
            received,
            way_back: way_back(),
            tap: tap.cloned(),
        };
        match action {
            Action::Reply {
                length,
                refresh,
                mark,
            } => {
                tap.inspect(|tap| {
                    tap.add(way_back().ends(), Transport::Udp, true, &message[..length])
                });
                self.counters.marked(mark);
                if let Some((query, group)) = refresh {
                    // If the queue is full, the answer simply runs out.
                    self.queue(Job::Refresh(Request::new(query, group, message)));
                }
                self.answered += 1;
                return Some(length);
            }
            Action::Miss(query, group) => self.hand_over(Job::Miss(miss(query, group))),
            Action::Notify(query, length) => {
                self.hand_over(Job::Notify(miss(query, 0), message[..length].into()));
            }
            Action::Drop(reason) => self.counters.dropped(reason),
        }
        None
    }

    fn hand_over(&mut self, job: Job) {
        if !self.queue(job) {
            self.counters.dropped(Dropped::QueueFull);
        }
    }

    fn queue(&mut self, job: Job) -> bool {
        self.queued = true;
        self.jobs.push(job).is_ok()
    }

    /// Runs `send`, and only then wakes the control plane, which may take this core.
    pub(crate) fn finish<T>(self, send: impl FnOnce() -> T) -> T {
        self.counters
            .answered(self.answered, self.started.elapsed());
        let result = send();
        if self.queued {
            self.jobs.notify();
        }
        result
    }
}

/// What a thread's loop and its owner tell each other.
#[derive(Default)]
pub(crate) struct Pulse {
    stop: AtomicBool,
    /// Set by the owner, and cleared by the loop's next turn.
    is_awaited: AtomicBool,
}

impl Pulse {
    /// Notes a turn of the loop, and says whether to take it.
    #[inline]
    pub(crate) fn beat(&self) -> bool {
        if self.is_awaited.load(Relaxed) {
            self.is_awaited.store(false, Relaxed);
        }
        !self.stop.load(Relaxed)
    }

    pub(crate) fn has_beaten(&self) -> bool {
        !self.is_awaited.load(Relaxed)
    }
}

/// A thread that is told to stop, woken and joined when this is dropped.
pub(crate) struct Thread {
    pulse: Arc<Pulse>,
    wake: Box<dyn Fn() + Send + Sync>,
    handle: Option<JoinHandle<()>>,
}

impl Thread {
    /// Starts `run`, which must beat its pulse, on `core` if one is given and with no other `capabilities`.
    pub(crate) fn spawn(
        name: String,
        core: Option<usize>,
        capabilities: u64,
        wake: impl Fn() + Send + Sync + 'static,
        run: impl FnOnce(&Pulse) + Send + 'static,
    ) -> io::Result<Self> {
        let pulse = Arc::<Pulse>::default();
        let own = Arc::clone(&pulse);
        let handle = thread::Builder::new().name(name.clone()).spawn(move || {
            privileges::keep_only(capabilities);
            if let Some(id) = core
                && !core_affinity::set_for_current(CoreId { id })
            {
                tracing::warn!("cannot pin {name} to core {id}; it runs unpinned");
            }
            run(&own);
        })?;
        Ok(Self {
            pulse,
            wake: Box::new(wake),
            handle: Some(handle),
        })
    }

    /// Asks for a sign of life.
    pub(crate) fn poke(&self) -> Arc<Pulse> {
        self.pulse.is_awaited.store(true, Relaxed);
        (self.wake)();
        Arc::clone(&self.pulse)
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.pulse.stop.store(true, Relaxed);
        (self.wake)();
        if let Some(handle) = self.handle.take() {
            // A panic has been reported by its hook already.
            let _ = handle.join();
        }
    }
}
