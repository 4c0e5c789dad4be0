//! Asks a zone's servers one question until one of them answers.
//!
//! A server that is slow to reply is not abandoned. The next is asked beside it, and the first
//! usable reply wins.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use domain::base::iana::OptRcode;
use futures_util::StreamExt;
use futures_util::future::{Either, select};
use futures_util::stream::FuturesUnordered;
use shrike_cache::{Question, Source};
use smallvec::SmallVec;

use super::server::{self, Server};
use super::{Zone, Zones};
use crate::budget::Budget;
use crate::limits::{LAST_WAIT, RESEND_GAP, SENDS_PER_SERVER};
use crate::message::{self, Reply};
use crate::scrub::{Findings, scrub};
use crate::{Environment, Failure, Protocol, Resolver};

impl<E: Environment> Resolver<E> {
    /// What the servers of `zone` say to `question`, and which of them said it.
    pub(crate) async fn forward(
        self: &Arc<Self>,
        zones: &Zones,
        zone: &Zone,
        question: &Question,
        budget: &Budget,
    ) -> Result<(Findings, Source), Failure> {
        let clock = &self.environment;
        let plan = server::plan(&zone.servers, clock.now());
        if let Some(server) = plan.probe {
            tokio::spawn(Arc::clone(self).probe(Arc::clone(server), question.clone()));
        }
        let in_bailiwick = |name: &_, rtype| {
            zones
                .route(name, rtype)
                .is_some_and(|other| std::ptr::eq(other, zone))
        };
        let mut schedule = Schedule::new(&plan.order, clock.now());
        let mut attempts = FuturesUnordered::new();
        loop {
            let (turn, due) = schedule.next();
            let now = clock.now();
            if now >= budget.deadline() {
                return Err(Failure::TimeLimit);
            }
            if now >= due {
                if schedule.note_silence(now) {
                    self.counters.upstream_timeouts.bump();
                }
                let turn = turn.ok_or(schedule.failure)?;
                let server = schedule.send(turn, now);
                attempts.push(async move {
                    let reply = self.attempt(server, question, budget).await;
                    (
                        turn,
                        reply.and_then(|reply| scrub(&reply, question, in_bailiwick)),
                    )
                });
                continue;
            }
            let timer = pin!(clock.sleep_until(due.min(budget.deadline())));
            match select(attempts.next(), timer).await {
                Either::Left((Some((turn, Ok(findings))), _)) => {
                    return Ok((findings, schedule.succeed(turn, clock.now())));
                }
                Either::Left((Some((_, Err(failure @ Failure::QueryLimit))), _)) => {
                    return Err(failure);
                }
                Either::Left((Some((turn, Err(failure))), _)) => {
                    schedule.reject(turn, failure, clock.now())
                }
                Either::Left((None, timer)) => timer.await,
                Either::Right(_) => {}
            }
        }
    }

    /// Gets one whole reply from one server.
    async fn attempt(
        &self,
        server: &Server,
        question: &Question,
        budget: &Budget,
    ) -> Result<Reply, Failure> {
        let (mut protocol, mut edns) = (Protocol::Udp, true);
        loop {
            budget.spend_query()?;
            self.counters.upstream_queries.bump();
            server.queries.bump();
            let (query, sent) = (message::query(question, edns), self.environment.now());
            let accept = |bytes: &[u8]| Reply::parse(bytes, question);
            let reply = self
                .environment
                .exchange(server.address, protocol, &query, accept)
                .await;
            let reply = reply.map_err(|error| {
                tracing::debug!("{protocol:?} to {}: {error}", server.address);
                Failure::Unreachable
            })?;
            server.replied(self.environment.now() - sent);
            match (reply.header.tc(), protocol) {
                (true, Protocol::Udp) => protocol = Protocol::Tcp,
                (true, Protocol::Tcp) => return Err(Failure::UselessReply),
                // RFC 6891 section 7: this is how a server without EDNS replies.
                _ if edns && !reply.has_edns && reply.rcode == OptRcode::FORMERR => edns = false,
                _ => return Ok(reply),
            }
        }
    }

    /// Measures a server that is not the first choice. Its answer is not used.
    async fn probe(self: Arc<Self>, server: Arc<Server>, question: Question) {
        let sent = self.environment.now();
        let budget = Budget::starting(sent);
        let attempt = pin!(self.attempt(&server, &question, &budget));
        let timer = pin!(self.environment.sleep_until(sent + LAST_WAIT));
        let Either::Left((reply, _)) = select(attempt, timer).await else {
            self.counters.upstream_timeouts.bump();
            return server.timed_out(sent, self.environment.now());
        };
        match reply.and_then(|reply| scrub(&reply, &question, |_, _| true)) {
            Ok(_) => server.answered(self.environment.now()),
            Err(failure) => {
                server.errors.bump();
                server.failed(sent, self.environment.now(), failure.text());
            }
        }
    }
}

/// When each server is asked.
struct Schedule<'a> {
    turns: SmallVec<[Turn<'a>; 4]>,
    /// The server that was asked last, while it has not replied.
    awaited: Option<usize>,
    /// When to stop waiting for that one alone.
    impatient_at: Duration,
    /// What to report if no server answers.
    failure: Failure,
}

struct Turn<'a> {
    server: &'a Server,
    sends: u8,
    last_sent: Duration,
    /// How it failed, after which it is not asked again.
    rejection: Option<Failure>,
}

impl<'a> Schedule<'a> {
    fn new(order: &[&'a Arc<Server>], now: Duration) -> Self {
        let turn = |server: &&'a Arc<Server>| Turn {
            server,
            sends: 0,
            last_sent: now,
            rejection: None,
        };
        Self {
            turns: order.iter().map(turn).collect(),
            awaited: None,
            impatient_at: now,
            failure: Failure::Timeout,
        }
    }

    /// Whom to ask next and when. With no one left to ask, when to give up.
    fn next(&self) -> (Option<usize>, Duration) {
        let open = || {
            self.turns
                .iter()
                .enumerate()
                .filter(|(_, turn)| turn.rejection.is_none())
        };
        match open()
            .filter(|(_, turn)| turn.sends < SENDS_PER_SERVER)
            .min_by_key(|(_, turn)| turn.sends)
        {
            Some((index, turn)) if turn.sends == 0 => (Some(index), self.impatient_at),
            Some((index, turn)) => (
                Some(index),
                self.impatient_at.max(turn.last_sent + RESEND_GAP),
            ),
            None => (
                None,
                open()
                    .map(|(_, turn)| turn.last_sent + LAST_WAIT)
                    .max()
                    .unwrap_or_default(),
            ),
        }
    }

    /// Counts a time-out against the server that was asked last, if it has not replied.
    fn note_silence(&mut self, now: Duration) -> bool {
        let silent = self.awaited.take().map(|index| &self.turns[index]);
        silent
            .map(|turn| turn.server.timed_out(turn.last_sent, now))
            .is_some()
    }

    fn send(&mut self, index: usize, now: Duration) -> &'a Server {
        let turn = &mut self.turns[index];
        (turn.sends, turn.last_sent) = (turn.sends + 1, now);
        (self.awaited, self.impatient_at) = (Some(index), now + turn.server.patience());
        turn.server
    }

    fn reject(&mut self, index: usize, failure: Failure, now: Duration) {
        let turn = &mut self.turns[index];
        turn.rejection = Some(failure);
        turn.server.errors.bump();
        if failure == Failure::Unreachable {
            turn.server.failed(turn.last_sent, now, failure.text());
        }
        // What a server said tells the client more than that another was unreachable.
        if failure != Failure::Unreachable || self.failure == Failure::Timeout {
            self.failure = failure;
        }
        if self.awaited == Some(index) {
            (self.awaited, self.impatient_at) = (None, now);
        }
    }

    /// Now that one server has an answer, the others' error replies were their own fault.
    fn succeed(&self, index: usize, now: Duration) -> Source {
        for turn in &self.turns {
            if let Some(failure) = turn
                .rejection
                .filter(|&failure| failure != Failure::Unreachable)
            {
                turn.server.failed(turn.last_sent, now, failure.text());
            }
        }
        let server = self.turns[index].server;
        server.answered(now);
        Source::Forwarder(server.address.ip(), server.address.port())
    }
}
