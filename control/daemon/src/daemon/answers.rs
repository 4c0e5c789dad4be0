//! The control tier: takes what the table could not answer to the resolver, replies, and puts
//! the reply in the table for next time.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Instant;

use shrike_cache::table::Key;
use shrike_cache::{Answer, Cache, Rcode, Rendered, clock};
use shrike_fastpath::{Action, Dropped, Ede, FastPath, Job, Reply, Request};
use shrike_resolver::{Asker, Outcome, Resolver, limits};
use shrike_transport::{stream, wire};
use tokio::net::unix::pipe;
use tokio::sync::oneshot;

use super::odar::{Gate, Own};
use super::system::System;
use super::zones::Zones;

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
                match self.zones.notify(message.into(), miss.client()) {
                    Some(reply) => drop(miss.send(&reply, counters)),
                    None => counters.dropped(Dropped::Malformed),
                }
            }
            Job::Miss(miss) => {
                let (request, client) = (miss.request().clone(), miss.client());
                self.resolve(request, client, move |answers, _, reply| {
                    let counters = answers.fast_path.control_counters();
                    if let Some(wake_up) = miss.reply(reply, counters) {
                        // The tasks that are ready go first, so their replies share the wake-up.
                        tokio::spawn(async { drop(wake_up) });
                    }
                });
            }
        }
    }

    /// Calls `send` with the reply, once the next equal query would be a hit.
    fn resolve(
        self: &Arc<Self>,
        request: Request,
        client: IpAddr,
        send: impl FnOnce(&Self, &Request, &Reply<'_>) + Send + 'static,
    ) {
        let answers = Arc::clone(self);
        let (question, query) = (request.key().question(), request.query());
        let asker = Asker {
            address: client,
            recursive: query.recursion_desired(),
            adotd: query.adot_desire(),
        };
        self.resolver.resolve(question, asker, move |outcome| {
            let Some(zone) = outcome
                .answer()
                .and_then(|answer| answers.gate.zone_of(answer))
            else {
                return answers.reply(&request, outcome, true, send);
            };
            let outcome = outcome.clone();
            tokio::spawn(async move {
                match answers.gate.admit(zone, request.identifier(), client).await {
                    Ok(()) => answers.reply(&request, &outcome, false, send),
                    Err(reason) => send(
                        &answers,
                        &request,
                        &Reply::error(Rcode::REFUSED.into(), Ede::new(Ede::PROHIBITED, reason)),
                    ),
                }
            });
        });
    }

    /// The reply goes into the table too if it is fresh and `is_for_all`.
    fn reply(
        &self,
        request: &Request,
        outcome: &Outcome,
        is_for_all: bool,
        send: impl FnOnce(&Self, &Request, &Reply<'_>),
    ) {
        let key = request.key();
        let render = |answer, stale_ttl| {
            Rendered::new(
                answer,
                &key.question().name,
                key.dnssec_ok(),
                clock::now(),
                stale_ttl,
            )
        };
        let rendered;
        let reply = match outcome {
            Outcome::Fresh(answer) if is_for_all => {
                rendered = self.publish(&key, answer);
                Reply::answer(rendered.body())
            }
            Outcome::Fresh(answer) | Outcome::Partial(answer) => {
                rendered = render(answer, 0);
                Reply::answer(rendered.body())
            }
            Outcome::Stale(answer) => {
                rendered = render(answer, limits::STALE_TTL);
                Reply::answer(rendered.body()).remark(if answer.rcode() == Rcode::NXDOMAIN {
                    STALE_NXDOMAIN
                } else {
                    STALE_ANSWER
                })
            }
            Outcome::Failed(failure) => Reply::error(
                failure.rcode().into(),
                Ede::new(failure.info_code(), failure.text()),
            ),
        };
        send(self, request, &reply);
    }

    fn refresh(self: &Arc<Self>, request: Request) {
        let (answers, key) = (Arc::clone(self), request.key());
        self.resolver.refresh(
            key.question(),
            request.query().adot_desire(),
            move |outcome| {
                if let Outcome::Fresh(answer) = outcome
                    && answers.gate.zone_of(answer).is_none()
                {
                    answers.publish(&key, answer);
                }
            },
        );
    }

    fn publish(&self, key: &Key, answer: &Answer) -> Rendered {
        let rendered = Rendered::new(
            answer,
            &key.question().name,
            key.dnssec_ok(),
            clock::now(),
            0,
        );
        self.cache
            .publish(key, answer, &rendered, self.resolver.refresh_at(answer));
        rendered
    }
}

/// The same for clients on streams, encrypted or not.
pub(super) struct Streams(pub(super) Arc<Answers>);

impl stream::Handler for Streams {
    fn admit(&self, peer: SocketAddr) -> bool {
        self.0.fast_path.allows(peer)
    }

    fn answer(&self, mut message: Vec<u8>, peer: SocketAddr) -> stream::Answer {
        let (answers, received) = (&self.0, Instant::now());
        let counters = answers.fast_path.control_counters();
        counters.received(1);
        // A client that asks for our resolver-id gets it, on streams alone.
        let own = answers
            .own
            .confirmed
            .load()
            .as_ref()
            .filter(|own| wire::has_option(&message, own.0))
            .cloned();
        let sign = move |mut reply| {
            own.inspect(|own| wire::add_option(&mut reply, own.0, own.1.as_bytes()));
            reply
        };
        match answers.fast_path.answer_stream(&mut message, peer) {
            Action::Reply { refresh, .. } => {
                if let Some((query, group)) = refresh {
                    answers.refresh(Request::new(query, group, &message));
                }
                counters.answered(1, received.elapsed());
                stream::Answer::Now(sign(message))
            }
            Action::Miss(query, group) => {
                let (sender, receiver) = oneshot::channel();
                answers.resolve(
                    Request::new(query, group, &message),
                    peer.ip(),
                    move |answers, request, reply| {
                        answers
                            .fast_path
                            .control_counters()
                            .answered(1, received.elapsed());
                        // The receiver is gone only at exit.
                        let _ = sender.send(request.message(reply, usize::from(u16::MAX)));
                    },
                );
                stream::Answer::Later(Box::pin(async { receiver.await.ok().map(sign) }))
            }
            Action::Notify(..) => {
                let reply = answers.zones.notify(message, peer.ip());
                match reply {
                    Some(_) => counters.answered(1, received.elapsed()),
                    None => counters.dropped(Dropped::Malformed),
                }
                reply.map_or(stream::Answer::None, stream::Answer::Now)
            }
            Action::Drop(reason) => {
                counters.dropped(reason);
                stream::Answer::None
            }
        }
    }

    fn unframed(&self, _: SocketAddr) {
        let counters = self.0.fast_path.control_counters();
        counters.received(1);
        counters.dropped(Dropped::Malformed);
    }
}
