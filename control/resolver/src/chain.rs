//! Follows a question through its aliases, taking each step from the cache or from upstream.

use std::sync::Arc;

use shrike_cache::{
    Answer, Entry, Facts, Kind, Question, Rank, Record, Rtype, Seconds, Section, Security, Source,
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
}

impl Chain {
    fn new(question: &Question) -> Self {
        Self {
            answer: Answer::default(),
            open: Some(question.clone()),
        }
    }

    fn push(&mut self, entry: Arc<Entry>) -> Result<(), Failure> {
        self.open = self.open.take().and_then(|question| {
            let name = entry.redirects(question.rtype)?;
            Some(Question { name, ..question })
        });
        self.answer.push(entry);
        if self.open.is_some() && self.answer.entries().len() > limits::ALIAS_STEPS {
            return Err(Failure::AliasLimit);
        }
        Ok(())
    }
}

impl<E: Environment> Resolver<E> {
    /// The whole answer from the cache, if no step of it expired `grace` seconds ago or earlier.
    pub(crate) fn cached(&self, question: &Question, grace: Seconds) -> Option<Answer> {
        let now = self.environment.seconds();
        let mut chain = Chain::new(question);
        while let Some(open) = &chain.open {
            let entry = self
                .find(open, now)
                .filter(|entry| now < entry.expires().saturating_add(grace))?;
            chain.push(entry).ok()?;
        }
        Some(chain.answer)
    }

    /// Fetches the steps that are missing, or with `refresh` also those that are near their end.
    pub(crate) async fn complete(
        self: &Arc<Self>,
        question: &Question,
        refresh: bool,
    ) -> Result<Answer, Failure> {
        let setup = self.setup.load_full();
        let budget = Budget::starting(self.environment.now());
        let mut chain = Chain::new(question);
        while let Some(open) = &chain.open {
            let now = self.environment.seconds();
            let good_until = if refresh {
                Entry::refresh_at
            } else {
                Entry::expires
            };
            if let Some(entry) = self.find(open, now).filter(|entry| now < good_until(entry)) {
                chain.push(entry)?;
                continue;
            }
            let unrouted = if open == question {
                Failure::NoZone
            } else {
                Failure::AliasWithoutZone
            };
            let zone = setup.zones.route(&open.name, open.rtype).ok_or(unrouted)?;
            match self.forward(&setup.zones, zone, open, &budget).await {
                Ok((findings, source)) => self.store(&findings, source, &setup, &mut chain)?,
                Err(Failure::UpstreamNotImplemented) if open.rtype == Rtype::ANY => {
                    chain.push(placeholder(open, now))?;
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
            let Some(open) = chain.open.as_ref().filter(|open| open.name == finding.name) else {
                break;
            };
            // With CD a forwarder hands out what it would otherwise reject as bogus.
            let entry = finding.to_entry(source, open.checking_disabled, &setup.settings, now);
            let better = match self.cache.insert(&entry, open.rtype, now) {
                Ok(()) => None,
                Err(_) => self.find(open, now).filter(|better| better.is_fresh(now)),
            };
            chain.push(better.unwrap_or(entry))?;
        }
        Ok(())
    }

    fn find(&self, question: &Question, now: Seconds) -> Option<Arc<Entry>> {
        self.cache.find(
            &question.name,
            question.rtype,
            question.checking_disabled,
            now,
        )
    }
}

/// The HINFO record of RFC 8482 section 4.2, for when the servers do not take ANY. Its TTL is 0
/// and it is not stored, since it must not answer a query for HINFO.
fn placeholder(question: &Question, now: Seconds) -> Arc<Entry> {
    let facts = Facts {
        name: &question.name,
        rtype: Rtype::HINFO,
        kind: Kind::Data,
        rank: Rank::Bb,
        security: Security::Indeterminate,
        cd_only: false,
        source: Source::BuiltIn,
        received: now,
        ttl: 0,
    };
    let record = Record {
        section: Section::Answer,
        owner: question.name.as_wire(),
        rtype: Rtype::HINFO,
        data: b"\x07RFC8482\0",
    };
    Arc::new(Entry::new(facts, [record]))
}
