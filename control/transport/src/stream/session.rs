//! One client's connection: pipelined queries in, replies out as they become ready.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::frames::{Inbox, Outbox};
use super::{Answer, Handler, Limits, Pending, Slot};

/// A client that always has more to say lets other tasks run after this many batches.
const STEPS_PER_TURN: u32 = 8;

/// Answers the queries on `stream` until the client is done, breaks a limit or is displaced.
pub async fn serve<S>(stream: S, slot: Slot, handler: Arc<dyn Handler>)
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    let mut session = Session::new(stream, &slot, &*handler);
    tokio::select! {
        result = session.run() => if let Err(error) = result {
            tracing::debug!("connection from {} ended: {error}", slot.peer());
        },
        () = slot.closed() => {}
    }
    if session.reading && session.inbox.has_fragment() || session.cut_short {
        handler.unframed(slot.peer());
    }
    // The replies must not be sent but may be cached (RFC 7766 section 6.2.4). The slot is held
    // meanwhile, or reconnecting would get around the limit on queries in flight.
    let mut pending = session.close();
    while pending.next().await.is_some() {}
}

struct Session<'a, S> {
    stream: S,
    slot: &'a Slot,
    handler: &'a dyn Handler,
    limits: Limits,
    inbox: Inbox,
    outbox: Outbox,
    pending: FuturesUnordered<Pending>,
    /// False once the client has half-closed, or has had its one refusal.
    reading: bool,
    /// The client half-closed inside a message.
    cut_short: bool,
    /// When a query was last answered. Fragments and ignored messages do not move it, so
    /// dribbling keeps nothing open (RFC 7766 section 6.2.3).
    active_at: Instant,
    /// Since when the client has left replies unread. Reading a part does not move it.
    blocked_at: Option<Instant>,
}

impl<'a, S: AsyncRead + AsyncWrite + Unpin> Session<'a, S> {
    fn new(stream: S, slot: &'a Slot, handler: &'a dyn Handler) -> Self {
        Self {
            stream,
            slot,
            handler,
            limits: slot.limits(),
            inbox: Inbox::default(),
            outbox: Outbox::default(),
            pending: FuturesUnordered::new(),
            reading: true,
            cut_short: false,
            active_at: Instant::now(),
            blocked_at: None,
        }
    }

    async fn run(&mut self) -> io::Result<()> {
        let mut timer = pin!(sleep_until(self.active_at));
        let mut steps = 0;
        while self.reading || !self.pending.is_empty() || !self.outbox.is_empty() {
            poll_fn(|cx| {
                let progressed = self.step(cx)?;
                let deadline = self.deadline();
                if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                    return Poll::Ready(Err(io::Error::from(io::ErrorKind::TimedOut)));
                }
                if progressed {
                    return Poll::Ready(Ok(()));
                }
                steps = 0;
                let Some(deadline) = deadline else {
                    return Poll::Pending;
                };
                timer.as_mut().reset(deadline);
                timer.as_mut().poll(cx).map(Ok)
            })
            .await?;
            steps += 1;
            if steps % STEPS_PER_TURN == 0 {
                tokio::task::yield_now().await;
            }
        }
        self.say_goodbye().await
    }

    /// Does what can be done without waiting, and tells whether that was anything.
    fn step(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        self.limits = self.slot.limits();
        let read = self.read(cx)?;
        let dispatched = self.dispatch();
        let collected = self.collect(cx);
        if !self.outbox.is_empty() && self.blocked_at.is_none() && self.slot.is_admitted() {
            self.active_at = Instant::now();
        }
        let idle = self.pending.is_empty();
        self.slot.set_idle_since(idle.then_some(self.active_at));
        let sent = self.send(cx)?;
        Ok(read || dispatched || collected || sent)
    }

    fn read(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        if !self.reading || self.inbox.has_message() {
            return Ok(false);
        }
        let Poll::Ready(len) = self.inbox.poll_fill(cx, &mut self.stream)? else {
            return Ok(false);
        };
        if len == 0 {
            self.reading = false;
            self.cut_short = self.inbox.has_fragment();
        }
        Ok(true)
    }

    /// Hands whole messages to the handler, for as long as their replies have somewhere to go.
    fn dispatch(&mut self) -> bool {
        let mut dispatched = false;
        while self.has_room_for_a_query()
            && let Some(message) = self.inbox.pop()
        {
            match self.handler.answer(message, self.slot.peer()) {
                Answer::Now(reply) => self.outbox.push(&reply),
                Answer::Later(reply) => self.pending.push(reply),
                Answer::None => {}
            }
            self.reading = self.slot.is_admitted();
            dispatched = true;
        }
        dispatched
    }

    fn has_room_for_a_query(&self) -> bool {
        self.reading
            && self.blocked_at.is_none()
            && !self.outbox.has_full_batch()
            && self.pending.len() < self.limits.queries_in_flight
    }

    /// Queues replies in the order in which they finish (RFC 7766 section 7).
    fn collect(&mut self, cx: &mut Context<'_>) -> bool {
        let mut collected = false;
        // The futures are polled even when the client does not read: others may wait on them.
        while let Poll::Ready(Some(reply)) = self.pending.poll_next_unpin(cx) {
            if let Some(reply) = reply {
                self.outbox.push(&reply);
            }
            self.active_at = Instant::now();
            collected = true;
            if self.outbox.has_full_batch() {
                break;
            }
        }
        collected
    }

    fn send(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        if self.outbox.is_empty() {
            return Ok(false);
        }
        if self.outbox.poll_send(cx, &mut self.stream)?.is_ready() {
            self.blocked_at = None;
            return Ok(true);
        }
        if self.outbox.len() > self.limits.unsent_bytes {
            return Err(io::Error::other("the client does not read its replies"));
        }
        self.blocked_at.get_or_insert_with(Instant::now);
        Ok(false)
    }

    /// There is none while the client waits for us: that is not idleness (RFC 7766 section 3).
    fn deadline(&self) -> Option<Instant> {
        let idle_since = self.pending.is_empty().then_some(self.active_at);
        self.blocked_at
            .or(idle_since)?
            .checked_add(self.slot.timeout())
    }

    /// Closing a socket with unread input resets it, which can destroy the last reply on its way.
    async fn say_goodbye(&mut self) -> io::Result<()> {
        let deadline = self.deadline().unwrap_or_else(Instant::now);
        let linger = async {
            self.stream.shutdown().await?;
            if !self.slot.is_admitted() {
                tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await?;
            }
            Ok(())
        };
        timeout_at(deadline, linger).await?
    }

    /// Drops the stream and the buffers, and leaves the work that is still under way.
    fn close(self) -> FuturesUnordered<Pending> {
        self.pending
    }
}
