//! What HTTP/2, HTTP/3 and DoQ connections share: each request has a stream of its own.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep_until, timeout};

use crate::lock;
use crate::stream::{Answer, Handler, Limits, Slot};

/// One client's connection.
pub(super) struct Session {
    slot: Slot,
    handler: Arc<dyn Handler>,
    pub(super) limits: Limits,
    activity: Mutex<Activity>,
}

struct Activity {
    /// Queries that wait for us. Only those keep the connection from being idle.
    waiting: usize,
    answered_at: Instant,
}

/// How a request ended.
pub(super) enum Outcome {
    Answered,
    /// It was reset, too slow, or no query.
    Wasted,
    /// It broke a rule that ends the connection.
    Violation(&'static str),
}

/// Why a connection ends.
#[derive(Clone, Copy)]
pub(super) enum End {
    /// The client left, was idle or was displaced.
    Done,
    /// It wasted too many streams.
    Excess,
    Violation(&'static str),
}

/// The requests of a connection.
pub(super) trait Requests {
    type Request;

    /// `None` once the connection is closed.
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Self::Request>>;

    /// Keeps the connection going, without taking a request. Ready once it is closed.
    fn poll_closed(&mut self, _: &mut Context<'_>) -> Poll<()> {
        Poll::Pending
    }

    fn close(self, end: End) -> impl Future<Output = ()> + Send;
}

impl Session {
    pub(super) fn new(slot: Slot, handler: Arc<dyn Handler>) -> Self {
        let activity = Activity {
            waiting: 0,
            answered_at: Instant::now(),
        };
        Self {
            limits: slot.limits(),
            slot,
            handler,
            activity: Mutex::new(activity),
        }
    }

    /// The reply to `message`, unless it is no query.
    pub(super) async fn ask(&self, message: Vec<u8>) -> Option<Vec<u8>> {
        let reply = match self.handler.answer(message, self.slot.peer()) {
            Answer::Now(reply) => reply,
            Answer::None => return None,
            Answer::Later(reply) => {
                lock(&self.activity).waiting += 1;
                let reply = reply.await;
                lock(&self.activity).waiting -= 1;
                reply?
            }
        };
        if self.slot.is_admitted() {
            lock(&self.activity).answered_at = Instant::now();
        }
        Some(reply)
    }

    /// Runs a step that waits for the client. `None` if it is too slow.
    pub(super) async fn patiently<T>(&self, step: impl Future<Output = T>) -> Option<T> {
        timeout(self.limits.idle_timeout, step).await.ok()
    }

    /// Has `respond` deal with each request, until the connection ends.
    pub(super) async fn run<R: Requests, F: Future<Output = Outcome>>(
        &self,
        mut requests: R,
        respond: impl Fn(R::Request) -> F,
    ) {
        let (mut running, mut wasted) = (FuturesUnordered::new(), 0_u32);
        let (mut timer, mut displaced) =
            (pin!(sleep_until(Instant::now())), pin!(self.slot.closed()));
        let end = poll_fn(|cx| {
            // A request keeps its place until it is answered, even if it is reset meanwhile.
            while running.len() < self.limits.streams as usize {
                match requests.poll_next(cx) {
                    Poll::Ready(Some(request)) => running.push(respond(request)),
                    Poll::Ready(None) => return Poll::Ready(End::Done),
                    Poll::Pending => break,
                }
            }
            let was_full = running.len() >= self.limits.streams as usize;
            while let Poll::Ready(Some(outcome)) = running.poll_next_unpin(cx) {
                match outcome {
                    Outcome::Answered => wasted = wasted.saturating_sub(1),
                    Outcome::Wasted if wasted < self.limits.wasted_streams => wasted += 1,
                    Outcome::Wasted => return Poll::Ready(End::Excess),
                    Outcome::Violation(rule) => return Poll::Ready(End::Violation(rule)),
                }
                if was_full {
                    cx.waker().wake_by_ref();
                }
            }
            let is_idle = self.note_idleness().is_some_and(|deadline| {
                // Moving the timer for each query would cost more than letting it ring early.
                while timer.as_mut().poll(cx).is_ready() {
                    if deadline <= Instant::now() {
                        return true;
                    }
                    timer.as_mut().reset(deadline);
                }
                false
            });
            let is_closed = was_full && requests.poll_closed(cx).is_ready();
            match is_idle || is_closed || displaced.as_mut().poll(cx).is_ready() {
                true => Poll::Ready(End::Done),
                false => Poll::Pending,
            }
        })
        .await;
        requests.close(end).await;
        // The slot is held meanwhile, or reconnecting would get around the limit on streams.
        while lock(&self.activity).waiting > 0 && running.next().await.is_some() {}
    }

    /// When the connection will have been idle for too long, unless it waits for us.
    fn note_idleness(&self) -> Option<Instant> {
        let activity = lock(&self.activity);
        let since = (activity.waiting == 0).then_some(activity.answered_at);
        self.slot.set_idle_since(since);
        since?.checked_add(self.slot.timeout())
    }
}
