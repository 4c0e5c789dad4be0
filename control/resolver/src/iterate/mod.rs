//! Iteration: follows referrals from the closest known zone to the servers that have the answer.

mod addresses;
mod authorities;
mod cut;
mod hints;
mod minimise;
mod probe;
mod upgrade;
mod verdict;

use std::net::SocketAddr;
use std::sync::Mutex;

use futures_util::FutureExt;
use shrike_cache::{Name, Question, Rtype, Source};
use smallvec::smallvec;

use crate::adot::{Desire, Obstacle, Protection};
use crate::ask::Server;
use crate::finding::{Finding, Origin};
use crate::message::Reply;
use crate::step::{Heard, holder};
use crate::trace::{Event, Step};
use crate::work::{Work, lock};
use crate::{Environment, Failure};
pub(crate) use addresses::Unresolved;
pub(crate) use authorities::Authorities;
pub(crate) use cut::Cut;
pub(crate) use hints::read_servers;
pub use hints::{Hint, RootHints};
use minimise::Minimiser;
pub(crate) use probe::Probed;
pub(crate) use upgrade::Upgrades;
use verdict::{Said, Verdict};

impl<E: Environment> Work<'_, E> {
    /// What the authorities say to this task's question, leaving out those to `avoid`.
    pub(crate) async fn iterate(&self, avoid: &[SocketAddr]) -> Result<Heard, Failure> {
        let question = &self.task.question;
        let target = holder(&question.name, question.rtype);
        let mut cut = self.closest_cut(&target);
        let mut is_minimising = self.setup.settings.recursion.qname_minimisation
            || self.task.desire >= Desire::IfAvailable
            || self.is_pinned_below(&cut);
        let mut minimiser = Minimiser::new(&question.name, is_minimising);
        'zones: loop {
            minimiser.restart_at(&cut.zone);
            let protection = self.protection(&cut).await?;
            let is_forced = self.task.desire == Desire::Force && !protection.is_encrypted();
            let may_fall_back = !(self.task.desire == Desire::Force
                || self.is_strict(&cut, &protection)
                || self.is_pinned_below(&cut));
            // Label by label, the 32 of a reverse name would pass the limits of one query.
            minimiser.is_thorough = !may_fall_back
                && (self.task.desire == Desire::Force
                    || !cut.zone.as_wire().ends_with(b"\x03ip6\x04arpa\0"));
            while let Some(name) = minimiser
                .next(&cut.zone)
                .or_else(|| self.last_chance(&cut, is_forced, &mut minimiser))
            {
                match self.probe(&cut, &protection, &name).await {
                    Ok(Probed::Cut(next)) if next.zone.is_below(&cut.zone) => {
                        cut = next;
                        continue 'zones;
                    }
                    Ok(Probed::Within | Probed::Cut(_)) => {}
                    Ok(Probed::Denied) if let Some(heard) = self.denied_by_proof(&cut) => {
                        return Ok(heard);
                    }
                    Err(failure)
                        if !may_fall_back
                            || failure.is_of_one_resolution() && failure != Failure::Cycle =>
                    {
                        return Err(failure);
                    }

                    // Some servers deny an empty non-terminal, or choke on a query for NS.
                    Ok(Probed::Denied | Probed::Redirected) | Err(_) => minimiser.stop(),
                }
            }
            if self.is_pinned_below(&cut) {
                return Err(Failure::Adot(Obstacle::NotMinimised));
            }
            if is_forced {
                return Err(Failure::Adot(Obstacle::NotOffered));
            }
            let (verdict, server) = self.ask_zone(&cut, &protection, question, avoid).await?;
            let origin = self.origin(&cut, server);
            match verdict.said {
                Said::Referral(referral) => cut = self.follow(*referral, &cut, origin),
                // The server has the child and some ancestor, but not the parent. Find that.
                Said::Answer(findings)
                    if is_from_child(&findings[0]) && !is_minimising && cut.zone != target =>
                {
                    is_minimising = true;
                    minimiser = Minimiser::new(&question.name, true);
                }
                Said::Answer(findings) => {
                    self.take_extras(verdict.extras, &cut, origin);
                    return Ok(Heard {
                        findings,
                        server,
                        origin,
                        zone: Some(cut.zone),
                    });
                }
            }
        }
    }

    /// Whether the name lies in a pinned zone that iteration has yet to reach.
    fn is_pinned_below(&self, cut: &Cut) -> bool {
        let name = || holder(&self.task.question.name, self.task.question.rtype);
        self.setup
            .settings
            .adot
            .pinned
            .iter()
            .any(|(zone, _)| zone.is_below(&cut.zone) && name().is_within(zone))
    }

    /// The whole name, if it is pinned, or for a forced query that is stuck at a zone without TLS, if the name is likely
    /// to be a zone of its own. Anywhere else that would only give it away.
    fn last_chance(
        &self,
        cut: &Cut,
        is_forced: bool,
        minimiser: &mut Minimiser<'_>,
    ) -> Option<Name> {
        let Question { name, rtype, .. } = &self.task.question;
        let is_pinned = self
            .setup
            .settings
            .adot
            .pinned
            .iter()
            .any(|(zone, _)| zone == name);
        let is_likely =
            cut.zone.labels() <= 1 || matches!(*rtype, Rtype::NS | Rtype::SOA | Rtype::DNSKEY);
        ((is_pinned || is_forced && is_likely)
            && *rtype != Rtype::DS
            && minimiser.reveal_last(&cut.zone))
        .then(|| name.clone())
    }

    fn denied_by_proof(&self, cut: &Cut) -> Option<Heard> {
        let (finding, origin) = self.synthesise(&self.task.question)?;
        let Source::Authority(address) = origin.source else {
            return None;
        };
        Some(Heard {
            findings: smallvec![finding],
            server: SocketAddr::new(address, 53),
            origin,
            zone: Some(cut.zone.clone()),
        })
    }

    /// Asks the servers of `cut`. One that seems to answer from a cache is believed only if no
    /// other answers.
    async fn ask_zone(
        &self,
        cut: &Cut,
        protection: &Protection,
        question: &Question,
        avoid: &[SocketAddr],
    ) -> Result<(Verdict, SocketAddr), Failure> {
        let candidates = self.protected_candidates(cut, protection, avoid);
        self.note(|| {
            let text = format!(
                "{} addresses known, {} to look up if need be",
                candidates.known.len(),
                candidates.unresolved.len()
            );
            Step::about(Event::Zone, &cut.zone, Rtype::NS, text)
        });
        let last_resort = Mutex::new(None);
        let judge = |server: &Server, reply: Reply| {
            let result = match self.judge(reply, question, cut) {
                Ok(verdict) if verdict.is_doubtful => {
                    lock(&last_resort).get_or_insert((verdict, server.address));
                    Err(Failure::Lame)
                }
                result => result,
            };
            self.resolver
                .authorities
                .note(server, &cut.zone, result.is_ok(), self.now());
            result
        };
        let mut result = self.ask(candidates, question, &judge).await;
        if let (
            Err(Failure::Timeout | Failure::Unreachable | Failure::Unauthenticated),
            Protection::Signalled(tried),
        ) = (&result, protection)
            && let Some(others) = self.untried(cut, tried).await
        {
            result = self
                .ask(
                    self.protected_candidates(cut, &others, avoid),
                    question,
                    &judge,
                )
                .boxed()
                .await;
        }
        if let Ok(_) | Err(Failure::Timeout | Failure::TimeLimit) = result {
            self.resolver
                .authorities
                .note_silence(&cut.zone, result.is_err());
        }
        result.or_else(|failure| {
            lock(&last_resort)
                .take()
                .ok_or_else(|| protection.explain(failure))
        })
    }

    fn origin(&self, cut: &Cut, server: SocketAddr) -> Origin {
        Origin {
            source: Source::Authority(server.ip()),
            as_of: self.seconds().min(cut.referral.expires().saturating_sub(1)),
        }
    }
}

/// Whether a denial of DS comes from the zone below the cut, which has no say in it.
fn is_from_child(finding: &Finding) -> bool {
    finding.rtype == Rtype::DS && finding.soa().is_some_and(|soa| soa.owner == finding.name)
}
