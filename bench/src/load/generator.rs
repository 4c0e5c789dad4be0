//! The closed loop: each reply or time-out makes room for the next query.

use std::time::{Duration, Instant};

use anyhow::Result;
use shrike_xsk::{Frame, Xsk};

use super::check::Fault;
use super::frame::Framing;
use super::outcome::{Outcome, Tally};
use super::port::Port;
use super::window::{Pending, Window};
use super::{Load, Queries};

/// How often lost queries are looked for, and so the longest sleep.
const TICK: Duration = Duration::from_millis(10);

/// The pause before frames that the kernel would not take are offered again, and between paced bursts.
const RETRY: Duration = Duration::from_millis(1);

/// Queries sent before replies are read again, which keeps their timestamps close to the truth.
const BURST: usize = 256;

pub(super) struct Generator<'a> {
    load: &'a Load,
    queries: &'a Queries,
    framing: Framing,
    window: Window,
    tally: Tally,
    next_query: usize,
    start: Instant,
    received: Vec<Frame>,
}

impl<'a> Generator<'a> {
    pub fn new(load: &'a Load, queries: &'a Queries, framing: Framing) -> Self {
        Self {
            load,
            queries,
            framing,
            window: Window::new(load.in_flight),
            tally: Tally::new(),
            next_query: 0,
            received: Vec::with_capacity(load.in_flight),
            start: Instant::now(),
        }
    }

    /// Sends until the time is up, then waits for the queries that are still in flight.
    pub fn run(mut self, port: &mut Port) -> Result<Outcome> {
        let mut next_tick = TICK;
        loop {
            let now = self.start.elapsed();
            if now >= next_tick {
                let cutoff = nanos(now.saturating_sub(self.load.timeout));
                self.tally.lost += self.window.expire(cutoff);
                next_tick = now + TICK;
            }
            let sending = now < self.load.duration && !self.exhausted();
            if !sending && self.window.is_empty() {
                return Ok(self.finish());
            }
            let sent = sending && self.send(&mut port.sockets[0], now);
            let mut backlog = false;
            let mut replies = 0;
            for socket in &mut port.sockets {
                backlog |= socket.flush();
                replies += self.receive(socket);
            }
            let can_send_more = sent && self.window.next_id().is_some();
            if replies == 0 && !can_send_more && !self.load.spin {
                port.wait(if backlog || self.load.rate.is_some() {
                    RETRY
                } else {
                    TICK
                })?;
            }
        }
    }

    fn exhausted(&self) -> bool {
        self.load.once && self.tally.sent == self.queries.len() as u64
    }

    /// Fills the window, and returns whether there was anything to send.
    fn send(&mut self, socket: &mut Xsk, now: Duration) -> bool {
        let sent = nanos(now);
        let due = self
            .load
            .rate
            .map_or(u64::MAX, |rate| (rate * now.as_secs_f64()) as u64 + 1);
        let burst = (self.tally.sent..due)
            .take(BURST)
            .map_while(|_| self.send_one(socket, sent));
        burst.count() > 0
    }

    fn send_one(&mut self, socket: &mut Xsk, sent: u64) -> Option<()> {
        let id = self.window.next_id().filter(|_| !self.exhausted())?;
        let mut frame = socket.allocate()?;
        let query = self.next_query;
        let question = self.queries.get(query).question;
        let (buffer, headers) = (socket.buffer(&mut frame), self.framing.header_len());
        let len = headers
            + self
                .load
                .dialect
                .write(id, question, &mut buffer[headers..]);
        self.framing.wrap(&mut buffer[..len]);
        socket.send(frame, len).then_some(())?;

        self.window.open(Pending { query, sent });
        self.tally.sent += 1;
        self.next_query = if query + 1 < self.queries.len() {
            query + 1
        } else {
            0
        };
        Some(())
    }

    fn receive(&mut self, socket: &mut Xsk) -> usize {
        let mut frames = std::mem::take(&mut self.received);
        socket.receive(&mut frames, self.load.in_flight);
        let (count, now) = (frames.len(), self.start.elapsed());
        let right_before = self.tally.right;
        for frame in frames.drain(..) {
            if let Err(fault) = self.judge(socket.bytes(&frame), nanos(now)) {
                *self.tally.faults.entry(fault).or_default() += 1;
            }
            socket.release(frame);
        }
        if self.tally.right > right_before && now <= self.load.duration {
            self.tally.right_in_time = self.tally.right;
            self.tally.last_right = now;
        }
        self.received = frames;
        count
    }

    fn judge(&mut self, frame: &[u8], now: u64) -> Result<(), Fault> {
        let reply = self.framing.unwrap(frame)?;
        let &id = reply.first_chunk().ok_or(Fault::Malformed)?;
        let Some(pending) = self.window.close(u16::from_be_bytes(id)) else {
            self.tally.stray += 1;
            return Ok(());
        };
        self.framing.verify(frame)?;
        self.load
            .dialect
            .check(self.queries.get(pending.query), reply)?;
        self.tally.right += 1;
        self.tally.latency.saturating_record(now - pending.sent);
        Ok(())
    }

    fn finish(self) -> Outcome {
        let elapsed = match self.exhausted() {
            true => self.tally.last_right,
            false => self.load.duration,
        };
        self.tally.finish(elapsed)
    }
}

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos() as u64
}
