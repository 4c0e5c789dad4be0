//! Gets what the cache lacks for one name: asks whoever answers for it, validates, and stores.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use futures_util::FutureExt;
use shrike_cache::{Entry, Name, Question, Rank, Rtype, Security, Source};
use smallvec::SmallVec;

use crate::finding::{Finding, Findings, Origin};
use crate::routes::{Absence, Route};
use crate::validate::Rejection;
use crate::work::{Purpose, Task, Work};
use crate::{Environment, Failure, LocalZone, limits};

/// Entries in the order of an answer. There is at least one.
pub(crate) type Entries = SmallVec<[Arc<Entry>; 2]>;

/// A scrubbed reply.
pub(crate) struct Heard {
    pub(crate) findings: Findings,
    pub(crate) server: SocketAddr,
    pub(crate) origin: Origin,
    /// The zone that the server was asked for, if it is an authority.
    pub(crate) zone: Option<Name>,
}

impl<E: Environment> Work<'_, E> {
    /// [`Work::fetch`] for a task that this one needs.
    pub(crate) async fn fetch_shared(&self, task: Task) -> Result<Entries, Failure> {
        self.errand(&self.resolver.steps, task, &(), |work, ()| {
            work.fetch().boxed()
        })
        .await
    }

    /// The entry for this task's question, and perhaps those for the aliases that follow.
    pub(crate) async fn fetch(&self) -> Result<Entries, Failure> {
        let question = &self.task.question;
        let routes = &self.setup.routes;
        let route = match routes.route(&question.name, question.rtype) {
            Route::Forward(_) if self.task.purpose == Purpose::Address => {
                routes.route_for_address(&question.name, question.rtype)
            }
            route => route,
        };
        match route {
            Route::Special(zone) => {
                return Ok(self.keep(&[routes.answer(zone, question)], self.own_origin(), false));
            }
            Route::Local(zone) if let Some(entries) = self.read_local(zone).boxed().await => {
                return Ok(entries);
            }
            Route::Absent(_, Absence::Awaited) => return Err(Failure::NotReady),
            Route::Absent(_, Absence::Unavailable) => return Err(Failure::ZoneUnavailable),
            _ => {}
        }
        if let Some((finding, origin)) = self.synthesise(question) {
            return Ok(self.keep(&[finding], origin, false));
        }
        if let Some((findings, origin)) = self.redirect(question) {
            return Ok(self.keep(&findings, origin, false));
        }
        if let Some(shared) = self.shared_cache(route)
            && let Some(entries) = self.ask_shared(&**shared).boxed().await
        {
            return Ok(entries);
        }
        let result = self.fetch_valid(route).await;
        if let (Err(failure), Route::Forward(zone)) = (&result, route) {
            self.advise(zone, *failure);
        }
        result
    }

    /// `None` if a copy of the root does not validate. Then the root's servers are asked.
    async fn read_local(&self, zone: &LocalZone) -> Option<Entries> {
        let (findings, origin) = (
            zone.answer(&self.task.question),
            zone.origin_at(self.seconds()),
        );
        if !zone.is_mirror() {
            return Some(self.keep(&findings, origin, false));
        }
        let server = (Ipv4Addr::UNSPECIFIED, 0).into();
        self.accept(&mut Heard {
            findings,
            server,
            origin,
            zone: Some(Name::root()),
        })
        .await
        .ok()
    }

    /// Asks other servers while the answers are bogus.
    async fn fetch_valid(&self, route: Route<'_>) -> Result<Entries, Failure> {
        let mut flawed = SmallVec::<[SocketAddr; 1]>::new();
        let mut first_flaw = None;
        loop {
            let heard = match route {
                Route::Forward(zone) => self.forward(zone, &flawed).await,
                _ => self.iterate(&flawed).boxed().await,
            };
            let mut heard = heard.map_err(|failure| first_flaw.unwrap_or(failure))?;
            let failure = match self.accept(&mut heard).await {
                Ok(entries) => return Ok(entries),
                Err(Rejection::Flawed(flaw)) => *first_flaw.get_or_insert(Failure::Bogus(flaw)),
                Err(Rejection::Failed(failure)) => {
                    flawed.resize(limits::BOGUS_REPLIES, heard.server);
                    first_flaw.unwrap_or(failure)
                }
            };
            if let Failure::Bogus(_) = failure {
                self.keep_bogus(&mut heard);
            }
            flawed.push(heard.server);
            if flawed.len() >= limits::BOGUS_REPLIES {
                return Err(failure);
            }
        }
    }

    /// Validates what has to be, and stores it.
    async fn accept(&self, heard: &mut Heard) -> Result<Entries, Rejection> {
        let question = &self.task.question;
        let is_anchored =
            |finding: &Finding| self.setup.trust.is_anchored(&finding.name, finding.rtype);
        let is_forwarded = heard.zone.is_none();
        if self.task.purpose == Purpose::Address {
            // The forwarder's word on these names is for clients, and this must not hide it.
            for finding in &mut heard.findings {
                if !self.setup.routes.is_iterated(&finding.name, finding.rtype) {
                    finding.rank = Rank::B;
                }
            }
        }
        let is_any_anchored = heard.findings.iter().any(is_anchored);
        if question.checking_disabled {
            // With CD a forwarder hands out what it would otherwise reject as bogus.
            if is_any_anchored || is_forwarded {
                return Ok(self.keep(&heard.findings, heard.origin, true));
            }
        } else if is_any_anchored {
            self.validate_chain(heard).boxed().await?;
            return Ok(self.keep(&heard.findings, heard.origin, false));
        }
        for finding in &mut heard.findings {
            finding.security = self.setup.trust.exemption(&finding.name, finding.rtype);
        }
        Ok(self.keep(&heard.findings, heard.origin, false))
    }

    /// Keeps the first step of a bogus reply apart, for queries with CD.
    fn keep_bogus(&self, heard: &mut Heard) {
        let finding = &mut heard.findings[0];
        if finding.security == Security::Secure {
            return;
        }
        (finding.security, finding.valid_for) = (Security::Bogus, limits::BOGUS_TTL);
        self.keep(&heard.findings[..1], heard.origin, true);
    }

    /// Stores the findings, up to one that the cache knows better. That one is replaced.
    pub(crate) fn keep(&self, findings: &[Finding], origin: Origin, cd_only: bool) -> Entries {
        let now = self.seconds();
        let mut open = self.task.question.clone();
        let mut entries = Entries::new();
        for finding in findings {
            let entry = finding.to_entry(origin, cd_only, self.setup.settings.ttl_range(), now);
            self.note_entry(&entry);
            // Many names lead to one of a content network's. Replacing it would withdraw the replies for all of them.
            let is_as_good = |old: &Entry| {
                old.is_like(&entry)
                    && now < old.refresh_at()
                    && old.expires() <= entry.expires().saturating_add(1)
            };
            let known = (!entries.is_empty())
                .then(|| self.best(entry.wire_name(), is_as_good))
                .flatten();
            // If the cache has a better DNAME, the reply's own still explains the reply's CNAME.
            let is_dname = finding.name != open.name;
            // An alias that came for DS is the parent's word, and the name may have another route.
            let route = |rtype| self.setup.routes.route(&finding.name, rtype);
            let (is_known, entry) = (known.is_some(), known.unwrap_or(entry));
            if is_known {
                // It is in the store already.
            } else if open.rtype == Rtype::DS
                && !is_dname
                && route(finding.rtype) != route(Rtype::DS)
            {
                self.resolver.cache.discard(&entry);
            } else if !self.store(&entry, open.rtype)
                && !is_dname
                && self.task.purpose != Purpose::Address
                && let Some(better) = self.resolver.find(&open, now, Entry::expires)
            {
                entries.extend(better);
                break;
            }
            if let Some(name) = entry.redirects(open.rtype) {
                open = Question { name, ..open };
            }
            entries.push(entry);
        }
        entries
    }

    /// The origin of what Shrike says by itself.
    pub(crate) fn own_origin(&self) -> Origin {
        Origin {
            source: Source::BuiltIn,
            as_of: self.seconds(),
        }
    }
}

/// The name whose zone holds `rtype` at `name`. A DS set belongs to the parent's side of a cut.
pub(crate) fn holder(name: &Name, rtype: Rtype) -> Name {
    if rtype == Rtype::DS {
        name.parent()
    } else {
        name.clone()
    }
}
