//! Iteration: follows referrals from the closest known zone to the servers that have the answer.

mod addresses;
mod authorities;
mod cut;
mod hints;
mod minimise;
mod upgrade;
mod verdict;

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Mutex;

use futures_util::FutureExt;
use futures_util::future::{Either, select};
use shrike_cache::{Kind, Name, Question, Rank, Rtype, Security, Source};
use smallvec::smallvec;

use crate::ask::Server;
use crate::dnssec::link::Link;
use crate::finding::{Finding, Origin};
use crate::message::Reply;
use crate::step::{Heard, holder};
use crate::trace::{Event, Step};
use crate::work::{Purpose, Task, Work, lock};
use crate::{Environment, Failure, limits};
pub(crate) use addresses::Unresolved;
pub(crate) use authorities::Authorities;
use cut::Cut;
pub(crate) use hints::read_servers;
pub use hints::{Hint, RootHints};
use minimise::Minimiser;
pub(crate) use upgrade::Upgrades;
use verdict::{Said, Verdict};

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
    /// What the authorities say to this task's question, leaving out those to `avoid`.
    pub(crate) async fn iterate(&self, avoid: &[SocketAddr]) -> Result<Heard, Failure> {
        let question = &self.task.question;
        let target = holder(&question.name, question.rtype);
        let mut cut = self.closest_cut(&target);
        let mut is_minimising = self.setup.settings.recursion.qname_minimisation;
        let mut minimiser = Minimiser::new(&question.name, is_minimising);
        loop {
            if let Some(name) = minimiser.next(&cut.zone) {
                match self.probe(&cut, &name).await {
                    Ok(Probed::Cut(next)) if next.zone.is_below(&cut.zone) => {
                        minimiser.restart_at(&next.zone);
                        cut = next;
                    }
                    Ok(Probed::Within | Probed::Cut(_)) => {}
                    Ok(Probed::Denied) if let Some(heard) = self.denied_by_proof(&cut) => {
                        return Ok(heard);
                    }
                    Err(failure) if failure.is_of_one_resolution() && failure != Failure::Cycle => {
                        return Err(failure);
                    }
                    // Some servers deny an empty non-terminal, or choke on a query for NS.
                    Ok(Probed::Denied | Probed::Redirected) | Err(_) => minimiser.stop(),
                }
                continue;
            }
            let (verdict, server) = self.ask_zone(&cut, question, avoid).await?;
            let origin = self.origin(&cut, server);
            let findings = match verdict.said {
                Said::Referral(referral) => {
                    cut = self.follow(*referral, &cut, origin);
                    minimiser.restart_at(&cut.zone);
                    continue;
                }
                // The server has the child and some ancestor, but not the parent. Find that.
                Said::Answer(findings)
                    if is_from_child(&findings[0]) && !is_minimising && cut.zone != target =>
                {
                    is_minimising = true;
                    minimiser = Minimiser::new(&question.name, true);
                    continue;
                }
                Said::Answer(findings) => findings,
            };
            self.take_extras(verdict.extras, &cut, origin);
            return Ok(Heard {
                findings,
                server,
                origin,
                zone: Some(cut.zone),
            });
        }
    }

    /// Asks the servers of `cut` whether `name` is, or lies below, a further cut.
    async fn probe(&self, cut: &Cut, name: &Name) -> Result<Probed, Failure> {
        if self.dname_above(name, &cut.zone).is_some() {
            return Ok(Probed::Redirected);
        }
        // A zone's own NS set says nothing of whether the parent still delegates to it.
        let earlier = self.best(name.as_wire(), |entry| {
            matches!(entry.source(), Source::Authority(_))
                && entry.relevance(Rtype::NS).is_some()
                && entry.received() >= cut.referral.received()
                && (entry.rank() == Rank::B
                    || entry.records().any(|record| {
                        record.rtype == Rtype::SOA && record.owner == cut.zone.as_wire()
                    }))
        });
        match earlier.map(|entry| entry.kind()) {
            Some(Kind::NxDomain) => return Ok(Probed::Denied),
            Some(_) => return Ok(Probed::Within),
            None => {}
        }
        let task = Task::new(name, Rtype::NS, Purpose::Probe);
        self.errand(&self.resolver.probes, task, cut, |work, cut| {
            work.send_probe(cut).boxed()
        })
        .await
    }

    async fn send_probe(&self, cut: &Cut) -> Result<Probed, Failure> {
        // Servers that ignore such a query must leave time for the real one.
        let asking = pin!(self.ask_zone(cut, &self.task.question, &[]));
        let timer = pin!(
            self.resolver
                .environment
                .sleep_until(self.now() + limits::PROBE_TIME)
        );
        let Either::Left((result, _)) = select(asking, timer).await else {
            return Err(Failure::Timeout);
        };
        let (verdict, server) = result?;
        let origin = self.origin(cut, server);
        let mut finding = match verdict.said {
            Said::Referral(referral) => {
                return Ok(Probed::Cut(self.follow(*referral, cut, origin)));
            }
            Said::Answer(mut findings) => findings.swap_remove(0),
        };
        let is_denied = finding.kind == Kind::NxDomain;
        let is_redirected = shows_dname(&finding, &cut.zone);
        // A proven denial holds for all names below as well (RFC 8020), so they stay unsaid.
        let is_for_client = self.tasks().all(|task| !task.question.checking_disabled);
        if is_denied
            && is_for_client
            && finding
                .authority
                .iter()
                .any(|set| !set.signatures.is_empty())
        {
            let _ = self.validate(&mut finding, Some(&cut.zone), origin).await;
        }
        // No client asked for this, so it only saves the next query for a name below.
        self.store_finding(
            &Finding {
                rank: Rank::B,
                security: Security::Indeterminate,
                ..finding
            },
            origin,
        );
        Ok(match (is_denied, is_redirected) {
            (true, _) => Probed::Denied,
            (_, true) => Probed::Redirected,
            _ => Probed::Within,
        })
    }

    fn denied_by_proof(&self, cut: &Cut) -> Option<Heard> {
        let (finding, origin) = self.synthesise(&self.task.question)?;
        let Source::Authority(address) = origin.source else {
            return None;
        };
        Some(Heard {
            findings: smallvec![finding],
            server: authorities::endpoint(address),
            origin,
            zone: Some(cut.zone.clone()),
        })
    }

    /// Asks the servers of `cut`. One that seems to answer from a cache is believed only if no
    /// other answers.
    async fn ask_zone(
        &self,
        cut: &Cut,
        question: &Question,
        avoid: &[SocketAddr],
    ) -> Result<(Verdict, SocketAddr), Failure> {
        let candidates = self.candidates(cut, avoid);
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
        let result = self.ask(candidates, question, judge).await;
        if let Ok(_) | Err(Failure::Timeout | Failure::TimeLimit) = result {
            self.resolver
                .authorities
                .note_silence(&cut.zone, result.is_err());
        }
        result.or_else(|failure| lock(&last_resort).take().ok_or(failure))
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
