//! Opportunistic TLS to servers that signal nothing (RFC 9539). It hides queries from those who only
//! listen, and gives way to clear text whenever it fails.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use domain::base::iana::OptRcode;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Either, select};
use shrike_cache::Question;

use super::Credentials;
use crate::ask::{Role, Server};
use crate::limits::{PROBING_DAMPING, PROBING_PERSISTENCE, PROBING_TIMEOUT, RESEND_GAP};
use crate::message::Reply;
use crate::trace::{Event, Step};
use crate::work::{Resolution, Work, lock};
use crate::{Environment, Protocol};

/// What is known of TLS at one address (section 4.5).
#[derive(Clone, Copy)]
pub(crate) enum Probing {
    Unknown,
    /// Its last reply over TLS came at this time.
    Works(Duration),
    /// No new attempt starts before this time.
    Resting(Duration),
}

/// An exchange that began at this time. If clear text overtakes it, its time-out never comes, so it
/// counts as one when it is dropped.
struct Watch<'a, E: Environment>(&'a Resolution<E>, &'a Server, Duration);

impl<E: Environment> Drop for Watch<'_, E> {
    fn drop(&mut self) {
        let (now, mut state) = (self.0.now(), lock(&self.1.probing));
        if now >= self.2 + 2 * RESEND_GAP
            && matches!(*state, Probing::Works(last) if last <= self.2)
        {
            *state = Probing::Resting(now + PROBING_DAMPING);
        }
    }
}

impl<E: Environment> Work<'_, E> {
    /// The reply over TLS, if that is known to work. Otherwise the caller asks in clear text, and a
    /// copy of the query may find out beside it.
    pub(crate) fn opportunistically<'a>(
        &'a self,
        server: &'a Arc<Server>,
        question: &'a Question,
    ) -> BoxFuture<'a, Option<Reply>> {
        async move {
            let (now, state) = (self.now(), *lock(&server.probing));
            match state {
                Probing::Works(last) if now < last + PROBING_PERSISTENCE => {
                    self.note(|| {
                        Step::new(
                            Event::Transport,
                            question,
                            "TLS without authentication, which worked before",
                        )
                    });
                    return self.try_tls(server, question).await;
                }
                Probing::Resting(until) if now < until => {}
                _ => {
                    *lock(&server.probing) = Probing::Resting(now + PROBING_DAMPING);
                    let resolution =
                        Resolution::new(Arc::clone(&self.resolver), Arc::clone(&self.setup));
                    let (server, task, question) =
                        (Arc::clone(server), self.task.clone(), question.clone());
                    tokio::spawn(async move {
                        resolution
                            .work(&task)
                            .try_tls(&server, &question)
                            .await
                            .is_some()
                    });
                }
            }
            None
        }
        .boxed()
    }

    async fn try_tls(&self, server: &Server, question: &Question) -> Option<Reply> {
        let way = self.over_tls(server.address.ip(), &Credentials::None);
        let (twin, sent) = (Server::new(way, Role::Authority), self.now());
        let exchange = pin!(self.exchange(
            &twin,
            question,
            way.protocol,
            &self.resolver.counters.opportunistic
        ));
        let _watch = Watch(self, server, sent);
        let reply = match select(
            exchange,
            pin!(
                self.resolver
                    .environment
                    .sleep_until(sent + PROBING_TIMEOUT)
            ),
        )
        .await
        {
            Either::Left((Err(crate::Failure::QueryLimit), _)) => return None,
            Either::Left((reply, _)) => reply.ok().filter(|reply| reply.rcode != OptRcode::REFUSED),
            Either::Right(_) => None,
        };
        *lock(&server.probing) = match reply {
            Some(_) => Probing::Works(self.now()),
            None => Probing::Resting(self.now() + PROBING_DAMPING),
        };
        reply.inspect(|_| server.replied(self.now() - sent))
    }

    pub(crate) fn may_probe(&self, server: &Server, protocol: Protocol) -> bool {
        self.setup.settings.adot.probe
            && server.role == Role::Authority
            && protocol == Protocol::Udp
    }
}
