//! Asks for a shortened name, to find the next zone cut (RFC 9156).
//!
//! Where ADoT is looked for, a signed zone that is asked in clear text must prove each such answer.
//! Otherwise a forged or dropped reply would get the whole name out before TLS is known of.

use std::net::SocketAddr;
use std::pin::pin;

use futures_util::FutureExt;
use futures_util::future::{Either, select};
use shrike_cache::{Entry, Kind, Name, Rank, Rtype, Security, Source};

use super::Cut;
use super::cut::Referral;
use super::verdict::Said;
use crate::adot::{Desire, Mode, Obstacle, Protection};
use crate::dnssec::link::Link;
use crate::finding::Finding;
use crate::validate::Rejection;
use crate::work::{Purpose, Task, Work};
use crate::{Environment, Failure, limits};

/// What a zone's servers said of a minimised name.
#[derive(Clone)]
pub(crate) enum Probed {
    /// There is a zone cut at or above it.
    Cut(Cut),
    /// There is none.
    Within,
    /// It has a DNAME, so there is none below it either.
    Redirected,
    /// It does not exist, if they are right.
    Denied,
}

impl<E: Environment> Work<'_, E> {
    /// Whether a probe of this zone must end in a proof or a referral.
    pub(super) fn is_strict(&self, cut: &Cut, protection: &Protection) -> bool {
        self.task.desire >= Desire::IfAvailable
            && self.setup.settings.adot.mode != Mode::Never
            && !protection.is_encrypted()
            && self.known_security(&cut.zone) == Security::Secure
    }

    /// Asks the servers of `cut` whether `name` is, or lies below, a further cut.
    pub(super) async fn probe(
        &self,
        cut: &Cut,
        protection: &Protection,
        name: &Name,
    ) -> Result<Probed, Failure> {
        let is_strict = self.is_strict(cut, protection);
        if self
            .dname_above(name, &cut.zone)
            .is_some_and(|dname| !is_strict || dname.security() == Security::Secure)
        {
            return Ok(Probed::Redirected);
        }
        // A zone's own NS set says nothing of whether the parent still delegates to it.
        let has_soa = |entry: &Entry| {
            entry
                .records()
                .any(|record| record.rtype == Rtype::SOA && record.owner == cut.zone.as_wire())
        };
        let has_ds = || {
            self.validated(name, Rtype::DS)
                .is_some_and(|set| set.kind() == Kind::Data)
        };
        let earlier = self.best(name.as_wire(), |entry| {
            matches!(entry.source(), Source::Authority(_))
                && entry.relevance(Rtype::NS).is_some()
                && entry.received() >= cut.referral.received()
                && (entry.rank() == Rank::B || has_soa(entry))
                && (!is_strict
                    || entry.security() == Security::Secure
                    || entry.security() == Security::Insecure && !has_ds())
        });
        match earlier.map(|entry| entry.kind()) {
            Some(Kind::NxDomain) => return Ok(Probed::Denied),
            Some(_) => return Ok(Probed::Within),
            None => {}
        }
        let task = Task::new(name, Rtype::NS, Purpose::Probe);
        let argument = (cut, protection);
        self.errand(
            &self.resolver.probes,
            task,
            &argument,
            |work, (cut, protection)| work.send_probe(cut, protection).boxed(),
        )
        .await
    }

    /// Asks other servers while the proofs are bogus.
    async fn send_probe(&self, cut: &Cut, protection: &Protection) -> Result<Probed, Failure> {
        let (mut flawed, unproven) = (Vec::new(), Failure::Adot(Obstacle::NotMinimised));
        while flawed.len() < limits::BOGUS_REPLIES {
            match self.probe_once(cut, protection, &flawed).await {
                Ok(Ok(probed)) => return Ok(probed),
                Ok(Err(server)) => flawed.push(server),
                Err(failure) if flawed.is_empty() => return Err(failure),
                Err(_) => break,
            }
        }
        Err(unproven)
    }

    /// The inner error names a server whose reply lacks the proof that it needs.
    async fn probe_once(
        &self,
        cut: &Cut,
        protection: &Protection,
        avoid: &[SocketAddr],
    ) -> Result<Result<Probed, SocketAddr>, Failure> {
        let is_strict = self.is_strict(cut, protection);
        // Servers that ignore such a query must leave time for the real one, if that may follow.
        let patience = if is_strict {
            limits::RESOLUTION_TIME
        } else {
            limits::PROBE_TIME
        };
        let asking = pin!(self.ask_zone(cut, protection, &self.task.question, avoid));
        let timer = pin!(self.resolver.environment.sleep_until(self.now() + patience));
        let Either::Left((result, _)) = select(asking, timer).await else {
            return Err(Failure::Timeout);
        };
        let (verdict, server) = result?;
        let origin = self.origin(cut, server);
        let mut finding = match verdict.said {
            Said::Referral(referral) => {
                return Ok(Ok(Probed::Cut(self.follow(*referral, cut, origin))));
            }
            Said::Answer(mut findings) => findings.swap_remove(0),
        };
        // The server has the child too, whose own servers may have to be asked over TLS.
        let is_child = |finding: &Finding| {
            finding.rtype == Rtype::NS && self.watches(&finding.name, is_strict)
        };
        if let Some(servers) = finding.answer.clone().filter(|_| is_child(&finding)) {
            let referral = Referral {
                servers,
                glue: verdict.extras.glue,
                trust: None,
            };
            return Ok(Ok(Probed::Cut(self.follow(referral, cut, origin))));
        }
        let is_redirected = finding.rtype == Rtype::DNAME || shows_dname(&finding, &cut.zone);
        // A proven denial holds for all names below as well (RFC 8020), so they stay unsaid.
        let is_for_client = self.tasks().all(|task| !task.question.checking_disabled);
        let is_signed = finding
            .authority
            .iter()
            .any(|set| !set.signatures.is_empty());
        if is_strict || finding.kind == Kind::NxDomain && is_for_client && is_signed {
            match self.validate(&mut finding, Some(&cut.zone), origin).await {
                Err(Rejection::Failed(failure)) if is_strict => return Err(failure),
                Err(Rejection::Flawed(_)) if is_strict => {
                    return Ok(Err(server));
                }
                _ => {}
            }
        }
        // Anyone can forge a denial in the name of an unsigned child.
        if is_strict
            && finding.security != Security::Secure
            && self.shield(&self.task.question.name).await?.is_some()
        {
            return Ok(Err(server));
        }
        let is_denied = finding.kind == Kind::NxDomain;
        // No client asked for this, so it only saves the next query for a name below.
        self.store_finding(
            &Finding {
                rank: Rank::B,
                ..finding
            },
            origin,
        );
        Ok(Ok(match (is_denied, is_redirected) {
            (true, _) => Probed::Denied,
            (_, true) => Probed::Redirected,
            _ => Probed::Within,
        }))
    }

    fn watches(&self, zone: &Name, is_strict: bool) -> bool {
        is_strict
            || self
                .setup
                .settings
                .adot
                .pinned
                .iter()
                .any(|(pinned, _)| pinned == zone)
    }
}

/// Whether the NSEC record in a denial says that its name has a DNAME.
fn shows_dname(finding: &Finding, zone: &Name) -> bool {
    let mut own = finding
        .authority
        .iter()
        .filter(|set| set.owner == finding.name);
    own.any(|set| {
        let link = (set.data.first()).and_then(|data| Link::new(zone, &set.owner, set.rtype, data));
        link.is_some_and(|link| link.types.has(Rtype::DNAME))
    })
}
