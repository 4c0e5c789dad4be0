//! Asks servers one question until one of them answers.
//!
//! A server that is slow to reply is not abandoned. The next is asked beside it, and the first
//! usable reply wins. When all have been asked, further ones are looked up meanwhile.

mod schedule;
mod server;

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use domain::base::iana::OptRcode;
use futures_util::future::{Either, select};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use shrike_cache::Question;
use smallvec::SmallVec;

use crate::adot::Desire;
use crate::iterate::Unresolved;
use crate::limits::RESEND_GAP;
use crate::message::{self, Reply};
use crate::stats::Counter;
use crate::trace::{Event, Step};
use crate::work::{Purpose, Work};
use crate::{Environment, Failure, Identifier, Protocol};
use schedule::Schedule;
pub(crate) use server::{Role, Server, Way, plan};

pub(crate) type Servers = SmallVec<[Arc<Server>; 4]>;

/// Whom a question may go to, best first.
pub(crate) struct Candidates<'a> {
    pub(crate) known: Servers,
    pub(crate) unresolved: Vec<Unresolved<'a>>,
    /// Servers whose answer to it was bogus.
    pub(crate) avoid: &'a [SocketAddr],
}

enum Progress {
    Replied(usize, Arc<Server>, Result<Reply, Failure>),
    LookedUp(Result<Servers, Failure>),
}

/// The look-ups of further servers' addresses.
struct Lookups<'a> {
    left: &'a [Unresolved<'a>],
    running: usize,
    last_start: Duration,
}

impl<E: Environment> Work<'_, E> {
    /// What `judge` makes of the first reply that it takes, and whose that was.
    pub(crate) async fn ask<T>(
        &self,
        candidates: Candidates<'_>,
        question: &Question,
        judge: impl Fn(&Server, Reply) -> Result<T, Failure>,
    ) -> Result<(T, SocketAddr), Failure> {
        let add = |schedule: &mut Schedule, servers: Servers| {
            let wanted = servers
                .into_iter()
                .filter(|server| !candidates.avoid.contains(&server.address));
            wanted.for_each(|server| schedule.add(server));
        };
        let mut schedule = Schedule::new(self.now());
        add(&mut schedule, candidates.known);
        let mut lookups = Lookups {
            left: &candidates.unresolved,
            running: 0,
            last_start: self.now(),
        };
        let mut running = FuturesUnordered::new();
        loop {
            let ((turn, due), lookup_due, now) =
                (schedule.next(), lookups.due(&schedule), self.now());
            if now >= self.budget.deadline() {
                return Err(Failure::TimeLimit);
            }
            if (now >= due || lookup_due.is_some_and(|due| now >= due))
                && schedule.note_silence(now)
            {
                self.resolver.counters.upstream_timeouts.bump();
                self.note(|| Step::new(Event::Timeout, question, "no reply so far"));
            }
            if let Some(name) = lookups.start(lookup_due, now) {
                running.push(self.look_up(name).map(Progress::LookedUp).right_future());
                continue;
            }
            match turn {
                _ if now < due => {}
                Some(turn) => {
                    let (server, protocol) = schedule.send(turn, now);
                    let attempt = async move {
                        let reply = self.attempt(&server, question, protocol).await;
                        Progress::Replied(turn, server, reply)
                    };
                    running.push(attempt.left_future());
                    continue;
                }
                None if lookups.running == 0 && lookup_due.is_none() => {
                    return Err(schedule.failure);
                }
                None => {}
            }
            let wake = [Some(due).filter(|&due| now < due), lookup_due]
                .into_iter()
                .flatten();
            let timer = pin!(
                self.resolver
                    .environment
                    .sleep_until(wake.fold(self.budget.deadline(), Duration::min))
            );
            match select(running.next(), timer).await {
                Either::Left((Some(Progress::Replied(turn, server, reply)), _)) => {
                    match reply.and_then(|reply| judge(&server, reply)) {
                        Ok(verdict) => return Ok((verdict, schedule.succeed(turn, self.now()))),
                        Err(failure @ Failure::QueryLimit) => return Err(failure),
                        Err(failure) => {
                            self.note(|| {
                                Step::new(Event::Rejected, question, failure.text())
                                    .from(server.address)
                            });
                            schedule.reject(turn, failure, self.now());
                        }
                    }
                }
                Either::Left((Some(Progress::LookedUp(found)), _)) => {
                    let found = lookups.finish(found, &mut schedule);
                    add(&mut schedule, found);
                }
                Either::Left((None, timer)) => timer.await,
                Either::Right(_) => {}
            }
        }
    }

    /// Gets one whole reply from one server.
    pub(crate) async fn attempt(
        &self,
        server: &Arc<Server>,
        question: &Question,
        protocol: Protocol,
    ) -> Result<Reply, Failure> {
        if self.may_probe(server, protocol)
            && let Some(reply) = self.opportunistically(server, question).await
        {
            return Ok(reply);
        }
        let counters = &self.resolver.counters;
        let counter = match (server.role, protocol.channel()) {
            (Role::Forwarder, _) => &counters.forwarded,
            (Role::Authority, Some(_)) => &counters.authenticated,
            (Role::Authority, None) => &counters.clear,
        };
        let reply = self.exchange(server, question, protocol, counter).await?;
        // A server that knows no better may echo the option.
        let Identifier { code, own, .. } = &self.setup.settings.identifier;
        if let Some((expected, returned)) = server.identity().zip(reply.option(*code))
            && ![expected, own.as_deref().unwrap_or(""), ""]
                .map(str::as_bytes)
                .contains(&returned)
        {
            return Err(Failure::WrongIdentity);
        }
        if server.role == Role::Forwarder && self.task.desire >= Desire::IfAvailable {
            self.note_offer(server, &reply)?;
        }
        Ok(reply)
    }

    /// The only options that go upstream: NSECD while signals are learnt, ADOTD to a forwarder, and
    /// the Recursive-Identifier.
    fn options(&self, server: &Server, protocol: Protocol) -> Vec<u8> {
        let (codes, identifier) = (
            &self.setup.settings.adot.codes,
            &self.setup.settings.identifier,
        );
        let adot: Option<(u16, &[u8])> = match (server.role, self.task.desire, self.task.purpose) {
            (Role::Authority, Desire::Learning, Purpose::Answer) => Some((codes.nsecd, &[])),
            (Role::Forwarder, Desire::IfAvailable, _) => Some((codes.adotd, &[1])),
            (Role::Forwarder, Desire::Force, _) => Some((codes.adotd, &[2])),
            _ => None,
        };
        let is_encrypted = protocol.channel().is_some();
        let own = identifier
            .own
            .as_deref()
            .filter(|_| is_encrypted || identifier.in_clear);
        let id = own.or((is_encrypted && server.identity().is_some()).then_some(""));
        let options = adot
            .into_iter()
            .chain(id.map(|id| (identifier.code, id.as_bytes())));
        options
            .flat_map(|(code, value)| {
                [&code.to_be_bytes(), &[0, value.len() as u8], value].concat()
            })
            .collect()
    }

    /// The same over `protocol`, or TCP after it, with each query counted in `counter`.
    pub(crate) async fn exchange(
        &self,
        server: &Server,
        question: &Question,
        mut protocol: Protocol,
        counter: &Counter,
    ) -> Result<Reply, Failure> {
        let options = self.options(server, protocol);
        let mut edns = true;
        loop {
            self.budget.spend_query()?;
            counter.bump();
            server.queries.bump();
            self.note(|| {
                Step::new(
                    Event::Query,
                    question,
                    if edns { "" } else { "without EDNS" },
                )
                .from(server.address)
                .over(protocol)
            });
            let (query, sent) = (
                message::query(question, server.role, edns.then_some(&options)),
                self.now(),
            );
            let accept = |bytes: &[u8]| Reply::parse(bytes, question, server.role);
            let reply = self
                .resolver
                .environment
                .exchange(server.address, protocol, &query, accept)
                .await;
            let reply = reply.map_err(|error| {
                tracing::debug!("{} to {}: {error}", protocol.name(), server.address);
                self.note(|| {
                    Step::new(Event::Rejected, question, error.to_string()).from(server.address)
                });
                match (error.kind(), protocol.channel()) {
                    (ErrorKind::InvalidData, Some(_)) => Failure::Unauthenticated,
                    _ => Failure::Unreachable,
                }
            })?;
            server.replied(self.now() - sent);
            self.note(|| {
                Step::new(Event::Reply, question, reply.summary())
                    .from(server.address)
                    .over(protocol)
            });
            // RFC 6891 section 7: this is how a server without EDNS replies. Old ones echo OPT.
            let is_authority = server.role == Role::Authority;
            let lacks_edns = match reply.rcode {
                OptRcode::FORMERR => is_authority || !reply.has_edns,
                OptRcode::NOTIMP => is_authority && !reply.has_edns,
                _ => false,
            };
            match (reply.header.tc(), protocol) {
                (true, Protocol::Udp) if server.has_tcp => protocol = Protocol::Tcp,
                (true, _) => return Err(Failure::UselessReply),
                // Without EDNS, Force would be lost.
                _ if edns && lacks_edns && (is_authority || self.task.desire != Desire::Force) => {
                    edns = false
                }
                _ => return Ok(reply),
            }
        }
    }
}

impl<'a> Lookups<'a> {
    /// When the next is to start. One that is stuck on dead servers does not hold up the rest.
    fn due(&self, schedule: &Schedule) -> Option<Duration> {
        let wanted = schedule.wants_more_at(self.left.first()?.is_last_resort)?;
        Some(if self.running == 0 {
            wanted
        } else {
            wanted.max(self.last_start + RESEND_GAP)
        })
    }

    fn start(&mut self, due: Option<Duration>, now: Duration) -> Option<&'a Unresolved<'a>> {
        due.filter(|&due| now >= due)?;
        (self.running, self.last_start) = (self.running + 1, now);
        self.left.split_off_first()
    }

    fn finish(&mut self, found: Result<Servers, Failure>, schedule: &mut Schedule) -> Servers {
        self.running -= 1;
        match found {
            Err(failure) if failure.is_of_one_resolution() => {
                // A cycle ends only this name's look-up, but a limit ends all.
                if failure != Failure::Cycle {
                    self.left = &[];
                }
                if matches!(schedule.failure, Failure::NoServer | Failure::Cycle) {
                    schedule.failure = failure;
                }
                Servers::new()
            }
            found => found.unwrap_or_default(),
        }
    }
}
