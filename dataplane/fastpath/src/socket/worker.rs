//! A thread that serves one socket for each listen address.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use shrike_cache::clock;
use shrike_cache::table::Scratch;

use super::Socket;
use super::batch::{BATCH, Buffers};
use crate::job::WayBack;
use crate::worker::{Batch, Pulse, Shared, Thread};
use crate::{Counters, Dropped, Responder};

pub(crate) fn spawn(
    name: String,
    core: Option<usize>,
    sockets: Vec<Arc<Socket>>,
    shared: Arc<Shared>,
    counters: Arc<Counters>,
) -> io::Result<Thread> {
    let poll = Poll::new()?;
    for (index, socket) in sockets.iter().enumerate() {
        poll.registry().register(
            &mut SourceFd(&socket.as_raw_fd()),
            Token(index),
            Interest::READABLE,
        )?;
    }
    let waker = Waker::new(poll.registry(), Token(sockets.len()))?;
    let wake = move || waker.wake().expect("an eventfd can be written");
    Thread::spawn(name, core, 0, wake, move |pulse| {
        let mut worker = Worker {
            shared,
            counters,
            buffers: Buffers::new(),
            scratch: Scratch::default(),
        };
        worker.run(poll, &sockets, pulse);
    })
}

struct Worker {
    shared: Arc<Shared>,
    counters: Arc<Counters>,
    buffers: Buffers,
    scratch: Scratch,
}

impl Worker {
    /// Takes one batch from each readable socket in turn, so that a flood on one address does not
    /// starve the others.
    fn run(&mut self, mut poll: Poll, sockets: &[Arc<Socket>], pulse: &Pulse) {
        let mut events = Events::with_capacity(sockets.len() + 1);
        let mut readable = vec![false; sockets.len()];
        while pulse.beat() {
            let timeout = readable.contains(&true).then_some(Duration::ZERO);
            // After an interruption the loop comes back here.
            if poll.poll(&mut events, timeout).is_ok() {
                for event in &events {
                    if let Some(flag) = readable.get_mut(event.token().0) {
                        *flag = true;
                    }
                }
            }
            for (socket, flag) in sockets.iter().zip(&mut readable).filter(|(_, flag)| **flag) {
                // A short batch emptied the socket, and the next datagram is a new event.
                *flag = match self.buffers.receive(socket) {
                    Ok(count) => {
                        self.answer(socket, count);
                        count == BATCH
                    }
                    Err(error) => error.kind() == io::ErrorKind::Interrupted,
                };
            }
        }
    }

    fn answer(&mut self, socket: &Arc<Socket>, count: usize) {
        let Self {
            shared,
            counters,
            buffers,
            scratch,
        } = self;
        let acl = shared.acl.load();
        let mut responder = Responder::new(&shared.table, &acl, clock::now(), scratch);
        let mut batch = Batch::start(shared, counters, count);
        responder.prefetch(buffers.messages(count));
        for index in 0..count {
            let (buffer, length, Some(route)) = buffers.datagram(index) else {
                counters.dropped(Dropped::BadAddress);
                continue;
            };
            if let Some(length) =
                batch.serve(&mut responder, buffer, length, route.client.ip(), || {
                    WayBack::Socket(Arc::clone(socket), route)
                })
            {
                buffers.reply(index, length, route);
            }
        }
        for _ in 0..batch.finish(|| buffers.send(socket)) {
            counters.send_failed();
        }
    }
}
