//! Follows a question through its aliases, taking each step from the cache or from upstream.

use std::sync::Arc;

use futures_util::FutureExt;
use shrike_cache::{Answer, Entry, Name, Question, Rtype, Seconds};
use smallvec::smallvec;

use crate::adot::Desire;
use crate::routes::Route;
use crate::setup::Setup;
use crate::step::Entries;
use crate::work::{Purpose, Resolution, Task, Work};
use crate::{Environment, Failure, Outcome, Resolver, limits};

/// An answer in the making.
struct Chain {
    answer: Answer,
    /// What is to be found next, until the answer is complete.
    open: Option<Question>,
    aliases: usize,
}

impl Chain {
    fn new(question: &Question) -> Self {
        Self {
            answer: Answer::default(),
            open: Some(question.clone()),
            aliases: 0,
        }
    }

    fn extend(&mut self, entries: Entries) -> Result<(), Failure> {
        entries.into_iter().try_for_each(|entry| self.push(entry))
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

impl<E: Environment> Work<'_, E> {
    /// Fetches the steps that are missing, or with `refresh` also those that are near their end.
    pub(crate) async fn complete(&self, refresh: bool) -> Result<Answer, Failure> {
        let good_until = if refresh {
            Entry::refresh_at
        } else {
            Entry::expires
        };
        let mut chain = Chain::new(&self.task.question);
        while let Some(open) = &chain.open {
            let entries = match self.resolver.find(open, self.seconds(), good_until) {
                Some(entries) => entries,
                // Equal client queries are merged already.
                None if chain.aliases == 0 => self.fetch().await?,
                None if *open == self.task.question => return Err(Failure::AliasLimit),
                None => {
                    let task = Task {
                        question: open.clone(),
                        purpose: Purpose::Answer,
                        desire: Desire::Plain,
                    };
                    self.fetch_shared(task).boxed().await?
                }
            };
            chain.extend(entries)?;
        }
        Ok(chain.answer)
    }
}

impl<E: Environment> Resolver<E> {
    /// As much of the answer as the local zones have.
    pub(crate) fn local_only(self: &Arc<Self>, question: &Question, setup: Arc<Setup>) -> Outcome {
        let (resolution, mut chain) = (
            Resolution::new(Arc::clone(self), setup),
            Chain::new(question),
        );
        while let Some(open) = &chain.open {
            let zone = match resolution.setup.routes.route(&open.name, open.rtype) {
                Route::Local(zone) if !zone.is_mirror() => zone,
                _ => return Outcome::Partial(chain.answer),
            };
            let task = Task {
                question: open.clone(),
                purpose: Purpose::Answer,
                desire: Desire::Plain,
            };
            let origin = zone.origin_at(resolution.seconds());
            if let Err(failure) = chain.extend(resolution.work(&task).keep(
                &zone.answer(open),
                origin,
                false,
            )) {
                return Outcome::Failed(failure);
            }
        }
        Outcome::Fresh(chain.answer)
    }

    /// As many steps of an answer as the cache has fresh.
    pub fn known_steps(&self, question: &Question) -> Answer {
        let (mut chain, now) = (Chain::new(question), self.environment.seconds());
        while let Some(entries) = chain
            .open
            .as_ref()
            .and_then(|open| self.find(open, now, Entry::expires))
            && chain.extend(entries).is_ok()
        {}
        chain.answer
    }

    /// The whole answer from the cache, if no step of it expired `grace` seconds ago or earlier.
    pub(crate) fn cached(&self, question: &Question, grace: Seconds) -> Option<Answer> {
        let now = self.environment.seconds();
        let good_until = |entry: &Entry| match entry.is_fresh(now) || self.signatures_hold(entry) {
            true => entry.expires().saturating_add(grace),
            false => 0,
        };
        let mut chain = Chain::new(question);
        while let Some(open) = &chain.open {
            chain.extend(self.find(open, now, good_until)?).ok()?;
        }
        Some(chain.answer)
    }

    /// The step for `question` from the cache, if all of it is good until after `now`: an entry,
    /// after its DNAME if one made it.
    pub(crate) fn find(
        &self,
        question: &Question,
        now: Seconds,
        good_until: impl Fn(&Entry) -> Seconds,
    ) -> Option<Entries> {
        let find = |name, rtype| {
            self.cache
                .find(name, rtype, question.checking_disabled, now)
                .filter(|entry| now < good_until(entry))
        };
        let entry = find(&question.name, question.rtype)?;
        let Some(via) = entry.via() else {
            return Some(smallvec![entry]);
        };
        let dname = find(&via, Rtype::DNAME).filter(|dname| dname.rtype() == Rtype::DNAME)?;
        (substitute(&dname, &question.name) == entry.target()).then_some(smallvec![dname, entry])
    }
}
