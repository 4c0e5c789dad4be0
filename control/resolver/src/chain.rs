//! Follows a question through its aliases, taking each step from the cache or from upstream.

use std::sync::Arc;

use shrike_cache::{
    Answer, Entry, Facts, Kind, Name, Question, Rank, Record, Rtype, Seconds, Section, Security,
    Source,
};

use crate::budget::Budget;
use crate::resolver::Setup;
use crate::scrub::Findings;
use crate::{Environment, Failure, Resolver, limits};

/// An answer in the making.
struct Chain {
    answer: Answer,
    /// What is to be found next, until the answer is complete.
    open: Option<Question>,
    aliases: usize,
}

impl Chain {
    fn extend(&mut self, (dname, entry): Step) -> Result<(), Failure> {
        dname
            .into_iter()
            .chain([entry])
            .try_for_each(|entry| self.push(entry))
    }

    fn new(question: &Question) -> Self {
        Self {
            answer: Answer::default(),
            open: Some(question.clone()),
            aliases: 0,
        }
    }

    /// Adds the entry for the open question. A DNAME above it leaves the question open for the
    /// CNAME that it makes, if it can make one.
    fn push(&mut self, entry: Arc<Entry>) -> Result<(), Failure> {
        let Some(open) = self.open.take() else {
            return Ok(());
        };
        if entry.rtype() == Rtype::DNAME && entry.name() != open.name {
            match substitute(&entry, &open.name) {
                Some(_) => self.open = Some(open),
                None => self.answer.overflow(),
            }
        } else if let Some(name) = entry.redirects(open.rtype) {
            self.open = Some(Question { name, ..open });
            self.aliases += 1;
        }
        self.answer.push(entry);
        if self.aliases > limits::ALIAS_STEPS {
            Err(Failure::AliasLimit)
        } else {
            Ok(())
        }
    }
}

fn substitute(dname: &Entry, name: &Name) -> Option<Name> {
    name.rebase(&dname.name(), &dname.target()?)
}

/// One step from the cache: an entry, after its DNAME if one made it.
type Step = (Option<Arc<Entry>>, Arc<Entry>);

impl<E: Environment> Resolver<E> {
    /// The whole answer from the cache, if no step of it expired `grace` seconds ago or earlier.
    pub(crate) fn cached(&self, question: &Question, grace: Seconds) -> Option<Answer> {
        let now = self.environment.seconds();
        let mut chain = Chain::new(question);
        while let Some(open) = &chain.open {
            let step = self.find(open, now, |entry| entry.expires().saturating_add(grace))?;
            chain.extend(step).ok()?;
        }
        Some(chain.answer)
    }

    /// Fetches the steps that are missing, or with `refresh` also those that are near their end.
    pub(crate) async fn complete(
        self: &Arc<Self>,
        question: &Question,
        refresh: bool,
        setup: &Setup,
    ) -> Result<Answer, Failure> {
        let budget = Budget::starting(self.environment.now());
        let mut chain = Chain::new(question);
        while let Some(open) = &chain.open {
            let now = self.environment.seconds();
            let good_until = if refresh {
                Entry::refresh_at
            } else {
                Entry::expires
            };
            if let Some(step) = self.find(open, now, good_until) {
                chain.extend(step)?;
                continue;
            }
            let unrouted = if open == question {
                Failure::NoZone
            } else {
                Failure::AliasWithoutZone
            };
            let zone = setup.zones.route(&open.name, open.rtype).ok_or(unrouted)?;
            match self.forward(&setup.zones, zone, open, &budget).await {
                Ok((findings, source)) => self.store(&findings, source, setup, &mut chain)?,
                Err(Failure::UpstreamNotImplemented) if open.rtype == Rtype::ANY => {
                    let step = self.keep(placeholder(open, now), open, setup, now);
                    chain.extend(step)?;
                }
                Err(failure) => return Err(failure),
            }
        }
        Ok(chain.answer)
    }

    /// Stores the findings and adds them to the chain, up to one that the cache knows better.
    fn store(
        &self,
        findings: &Findings,
        source: Source,
        setup: &Setup,
        chain: &mut Chain,
    ) -> Result<(), Failure> {
        let now = self.environment.seconds();
        for finding in findings {
            let Some(open) = &chain.open else { break };
            // With CD a forwarder hands out what it would otherwise reject as bogus.
            let entry = finding.to_entry(source, open.checking_disabled, &setup.settings, now);
            let step = self.keep(Arc::clone(&entry), open, setup, now);
            let is_overruled = !Arc::ptr_eq(&step.1, &entry);
            let is_dname = finding.name != open.name;
            // If the cache has a better DNAME, the reply's own still explains the reply's CNAME.
            chain.extend(if is_dname { (None, entry) } else { step })?;
            if is_overruled && !is_dname {
                break;
            }
        }
        Ok(())
    }

    /// Stores an entry for `open`, and returns it or the fresh step that outranks it.
    fn keep(&self, entry: Arc<Entry>, open: &Question, setup: &Setup, now: Seconds) -> Step {
        let is_outranked =
            self.is_current(setup) && self.cache.insert(&entry, open.rtype, now).is_err();
        // What was asked for before a flush or a reload must not outlast it.
        if !self.is_current(setup) {
            self.cache.discard(&entry);
        }
        let better = is_outranked.then(|| self.find(open, now, Entry::expires));
        better.flatten().unwrap_or((None, entry))
    }

    /// The step for `question` from the cache, if all of it is good until after `now`.
    fn find(
        &self,
        question: &Question,
        now: Seconds,
        good_until: impl Fn(&Entry) -> Seconds,
    ) -> Option<Step> {
        let find = |name, rtype| {
            self.cache
                .find(name, rtype, question.checking_disabled, now)
                .filter(|entry| now < good_until(entry))
        };
        let entry = find(&question.name, question.rtype)?;
        let Some(via) = entry.via() else {
            return Some((None, entry));
        };
        let dname = find(&via, Rtype::DNAME).filter(|dname| dname.rtype() == Rtype::DNAME)?;
        (substitute(&dname, &question.name) == entry.target()).then_some((Some(dname), entry))
    }
}

/// The HINFO record of RFC 8482 section 4.2, for when the servers do not take ANY. It is filed
/// under ANY, since it must not answer a query for HINFO.
fn placeholder(question: &Question, now: Seconds) -> Arc<Entry> {
    let facts = Facts {
        name: &question.name,
        rtype: Rtype::ANY,
        kind: Kind::Data,
        via: None,
        rank: Rank::Bb,
        security: Security::Indeterminate,
        cd_only: false,
        source: Source::BuiltIn,
        received: now,
        ttl: limits::PLACEHOLDER_TTL,
    };
    let record = Record {
        section: Section::Answer,
        owner: question.name.as_wire(),
        rtype: Rtype::HINFO,
        data: b"\x07RFC8482\0",
    };
    Arc::new(Entry::new(facts, [record]))
}
