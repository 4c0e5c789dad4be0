//! The control tier: takes what the table could not answer through the policy to the resolver,
//! replies, and puts the reply in the table for next time.

mod streams;

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use shrike_cache::table::Key;
use shrike_cache::{Cache, Rcode, Rendered, Ruled, clock};
use shrike_fastpath::{Dropped, Ede, FastPath, Job, Miss, Reply, Request};
use shrike_policy::{Inquiry, State};
use shrike_resolver::{Asker, Failure, Outcome, Resolver, limits};
use tokio::net::unix::pipe;

use super::odar::{Gate, Own};
use super::policy::Lists;
use super::system::System;
use super::zones::Zones;
pub(super) use streams::Streams;
use streams::Waiting;

/// Jobs taken before the resolutions that they started get their turn.
const JOBS_PER_TURN: usize = 64;

/// RFC 8914 sections 4.4 and 4.20.
const STALE_ANSWER: Ede<'static> = Ede::new(3, "");
const STALE_NXDOMAIN: Ede<'static> = Ede::new(19, "");

pub(super) struct Answers {
    pub(super) fast_path: FastPath,
    pub(super) cache: Arc<Cache>,
    pub(super) resolver: Arc<Resolver<System>>,
    pub(super) zones: Arc<Zones>,
    pub(super) gate: Arc<Gate>,
    pub(super) own: Own,
    pub(super) lists: Lists,
    /// Counts the turns of the task that takes the jobs.
    pub(super) turns: AtomicU64,
}

/// A client's query, until it has its reply.
struct Errand {
    back: Back,
    inquiry: Inquiry,
    /// A part of the answer has expired.
    is_stale: bool,
    /// The reply may go into the table.
    is_for_all: bool,
}

enum Back {
    Datagram(Miss),
    Stream(Waiting),
}

impl Back {
    fn query(&self) -> (&Request, IpAddr) {
        match self {
            Self::Datagram(miss) => (miss.request(), miss.client()),
            Self::Stream(waiting) => (&waiting.request, waiting.client),
        }
    }
}

impl Answers {
    /// Starts the task that works off the workers' queue.
    pub(super) fn serve_jobs(self: Arc<Self>) -> io::Result<()> {
        // An eventfd reads like a pipe, and this is Tokio's safe way to wait for one.
        let bell = self.fast_path.jobs().as_fd().try_clone_to_owned()?;
        let bell = pipe::Receiver::from_owned_fd_unchecked(bell)?;
        tokio::spawn(async move {
            let jobs = self.fast_path.jobs();
            loop {
                self.turns.fetch_add(1, Relaxed);
                let taken = std::iter::from_fn(|| jobs.pop())
                    .take(JOBS_PER_TURN)
                    .map(|job| self.start(job))
                    .count();
                if taken == JOBS_PER_TURN || !jobs.may_sleep() {
                    tokio::task::yield_now().await;
                } else if bell.readable().await.is_ok() {
                    // Each ring is a new edge, so there is no need to read, only to forget this one.
                    let _ = bell.try_io(|| Err::<(), _>(io::ErrorKind::WouldBlock.into()));
                } else {
                    // The runtime is shutting down.
                    return;
                }
            }
        });
        Ok(())
    }

    fn start(self: &Arc<Self>, job: Job) {
        match job {
            Job::Refresh(request) => self.refresh(request),
            Job::Notify(miss, message) => {
                let counters = self.fast_path.control_counters();
                match self.notify(message.into(), miss.client()) {
                    Some(reply) => drop(miss.send(&reply, counters)),
                    None => counters.dropped(Dropped::Malformed),
                }
            }
            Job::Miss(miss) => self.resolve(Back::Datagram(miss)),
        }
    }

    fn notify(&self, message: Vec<u8>, sender: IpAddr) -> Option<Vec<u8>> {
        let zones = if self.lists.feeds.is_meant_by(&message) {
            &self.lists.feeds
        } else {
            &self.zones
        };
        zones.notify(message, sender)
    }

    /// Replies once the next equal query would be a hit.
    fn resolve(self: &Arc<Self>, back: Back) {
        let inquiry = self.lists.begin(&back.query().0.key());
        self.advance(Box::new(Errand {
            back,
            inquiry,
            is_stale: false,
            is_for_all: true,
        }));
    }

    fn advance(self: &Arc<Self>, errand: Box<Errand>) {
        match errand.inquiry.state {
            State::Open => {}
            State::Answered => return self.finish(*errand),
            State::Looping => return self.fail(errand.back, Failure::AliasLimit),
            State::Dropped => return self.fast_path.control_counters().dropped(Dropped::Policy),
        }
        let (answers, (request, address)) = (Arc::clone(self), errand.back.query());
        let asker = Asker {
            address,
            recursive: request.query().recursion_desired(),
            adotd: request.query().adot_desire(),
        };
        self.resolver
            .resolve(errand.inquiry.question.clone(), asker, move |outcome| {
                let Some(zone) = outcome
                    .answer()
                    .and_then(|answer| answers.gate.zone_of(answer))
                else {
                    return answers.take(errand, outcome);
                };
                let (mut errand, outcome) = (errand, outcome.clone());
                errand.is_for_all = false;
                tokio::spawn(async move {
                    let id = errand.back.query().0.identifier().to_vec();
                    match answers.gate.admit(zone, &id, address).await {
                        Ok(()) => answers.take(errand, &outcome),
                        Err(reason) => answers.send(
                            errand.back,
                            &Reply::error(Rcode::REFUSED.into(), Ede::new(Ede::PROHIBITED, reason)),
                        ),
                    }
                });
            });
    }

    fn take(self: &Arc<Self>, mut errand: Box<Errand>, outcome: &Outcome) {
        match outcome {
            Outcome::Failed(failure) => {
                // An alias may have led to a name that policy answers for, whatever its servers do.
                let inquiry = &mut errand.inquiry;
                let steps = (!inquiry.policy.is_empty())
                    .then(|| self.resolver.known_steps(&inquiry.question));
                let steps = steps.filter(|steps| self.gate.zone_of(steps).is_none());
                return match steps.is_some_and(|steps| inquiry.take_start(&steps, clock::now())) {
                    true => self.advance(errand),
                    false => self.fail(errand.back, *failure),
                };
            }
            Outcome::Fresh(answer) | Outcome::Stale(answer) | Outcome::Partial(answer) => {
                errand.inquiry.take(answer, clock::now())
            }
        }
        errand.is_stale |= matches!(outcome, Outcome::Stale(_));
        errand.is_for_all &= matches!(outcome, Outcome::Fresh(_));
        self.advance(errand);
    }

    fn finish(
        &self,
        Errand {
            back,
            inquiry,
            is_stale,
            is_for_all,
        }: Errand,
    ) {
        let key = back.query().0.key();
        let rendered = render(&key, &inquiry, if is_stale { limits::STALE_TTL } else { 0 });
        if is_for_all {
            self.publish(&key, &inquiry, &rendered);
        }
        let reply = Reply::answer(rendered.body());
        let reply = match &back {
            Back::Datagram(_) if inquiry.is_tcp_only => reply.truncated(),
            _ if is_stale && inquiry.answer.rcode() == Rcode::NXDOMAIN => {
                reply.remark(STALE_NXDOMAIN)
            }
            _ if is_stale => reply.remark(STALE_ANSWER),
            _ => reply,
        };
        self.send(back, &reply);
    }

    fn fail(&self, back: Back, failure: Failure) {
        self.send(
            back,
            &Reply::error(
                failure.rcode().into(),
                Ede::new(failure.info_code(), failure.text()),
            ),
        );
    }

    fn send(&self, back: Back, reply: &Reply<'_>) {
        let counters = self.fast_path.control_counters();
        match back {
            Back::Stream(waiting) => waiting.reply(reply, counters),
            Back::Datagram(miss) => {
                if let Some(wake_up) = miss.reply(reply, counters) {
                    // The tasks that are ready go first, so their replies share the wake-up.
                    tokio::spawn(async { drop(wake_up) });
                }
            }
        }
    }

    fn refresh(self: &Arc<Self>, request: Request) {
        let (answers, key) = (Arc::clone(self), request.key());
        self.resolver.refresh(
            key.question(),
            request.query().adot_desire(),
            move |outcome| {
                if let Outcome::Fresh(answer) = outcome
                    && answers.gate.zone_of(answer).is_none()
                    && let mut inquiry = answers.lists.begin(&key)
                    && (inquiry.state, inquiry.ruled) == (State::Open, Ruled::No)
                {
                    inquiry.take(answer, clock::now());
                    if inquiry.state == State::Answered {
                        answers.publish(&key, &inquiry, &render(&key, &inquiry, 0));
                    }
                }
            },
        );
    }

    fn publish(&self, key: &Key, inquiry: &Inquiry, rendered: &Rendered) {
        let basis = inquiry.basis();
        let basis = basis.as_ref().unwrap_or(&inquiry.answer);
        // What policy has made must not send its name upstream for a refresh.
        let refresh_at = if inquiry.ruled == Ruled::No {
            self.resolver.refresh_at(basis)
        } else {
            basis.expires()
        };
        self.lists.while_current(inquiry, || {
            self.cache.publish(key, basis, rendered, refresh_at);
        });
    }
}

pub(super) fn render(key: &Key, inquiry: &Inquiry, stale_ttl: u32) -> Rendered {
    Rendered::new(
        &inquiry.answer,
        &key.question().name,
        key.dnssec_ok(),
        clock::now(),
        stale_ttl,
    )
    .ruled(inquiry.ruled, inquiry.is_tcp_only)
}
