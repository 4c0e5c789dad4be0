//! What every part of one resolution has at hand.

use std::ops::Deref;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use shrike_cache::{Entry, Name, Question, Rtype, Seconds};

use crate::adot::Desire;
use crate::budget::Budget;
use crate::finding::{Finding, Origin};
use crate::setup::Setup;
use crate::{Environment, Failure, Resolver, limits};

/// All that is done for one client query.
pub(crate) struct Resolution<E> {
    pub(crate) resolver: Arc<Resolver<E>>,
    pub(crate) setup: Arc<Setup>,
    pub(crate) budget: Budget,
    /// The zones whose own NS sets are to be fetched once the client has its answer.
    pub(crate) to_upgrade: Mutex<Vec<Name>>,
}

/// A question, and why it is asked.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Task {
    pub(crate) question: Question,
    pub(crate) purpose: Purpose,
    pub(crate) desire: Desire,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Purpose {
    /// An answer that is good for clients.
    Answer,
    /// A name server's address. It is never forwarded, and not validated, since the keys could be
    /// behind that very server.
    Address,
    /// A DS or DNSKEY set in a chain of trust.
    Trust,
    /// A minimised name, to find the next zone cut.
    Probe,
    /// The upgrade of a zone's servers, as a whole.
    Upgrade,
}

/// One task of a resolution, and those that wait for it.
pub(crate) struct Work<'a, E> {
    resolution: &'a Resolution<E>,
    pub(crate) task: &'a Task,
    parent: Option<&'a Work<'a, E>>,
    pub(crate) depth: usize,
}

impl Task {
    /// An errand gets its desire from the work that needs it.
    pub(crate) fn new(name: &Name, rtype: Rtype, purpose: Purpose) -> Self {
        let question = Question {
            name: name.clone(),
            rtype,
            checking_disabled: purpose == Purpose::Address,
        };
        Self {
            question,
            purpose,
            desire: Desire::Plain,
        }
    }
}

impl<E: Environment> Resolution<E> {
    pub(crate) fn new(resolver: Arc<Resolver<E>>, setup: Arc<Setup>) -> Self {
        let budget = Budget::starting(resolver.environment.now());
        Self {
            resolver,
            setup,
            budget,
            to_upgrade: Mutex::default(),
        }
    }

    pub(crate) fn work<'a>(&'a self, task: &'a Task) -> Work<'a, E> {
        Work {
            resolution: self,
            task,
            parent: None,
            depth: 0,
        }
    }

    pub(crate) fn now(&self) -> Duration {
        self.resolver.environment.now()
    }

    pub(crate) fn seconds(&self) -> Seconds {
        self.resolver.environment.seconds()
    }

    /// The fresh entry of the highest rank at `name` that `suits` takes, answer or not.
    pub(crate) fn best(&self, name: &[u8], suits: impl Fn(&Entry) -> bool) -> Option<Arc<Entry>> {
        self.resolver.cache.best(name, self.seconds(), suits)
    }

    /// Stores a finding that no client waits for.
    pub(crate) fn store_finding(&self, finding: &Finding, origin: Origin) -> Arc<Entry> {
        let entry = finding.to_entry(
            origin,
            false,
            self.setup.settings.ttl_range(),
            self.seconds(),
        );
        self.store(&entry, finding.rtype);
        entry
    }

    /// Stores an entry that came for a query of type `asked`. False if it is outranked.
    pub(crate) fn store(&self, entry: &Arc<Entry>, asked: Rtype) -> bool {
        let is_stored = self.store_here(entry, asked);
        if is_stored {
            self.offer(entry);
        }
        is_stored
    }

    /// The same, without offering it to the shared cache.
    pub(crate) fn store_here(&self, entry: &Arc<Entry>, asked: Rtype) -> bool {
        let (cache, is_current) = (&self.resolver.cache, || {
            self.resolver.is_current(&self.setup)
        });
        let is_outranked = is_current() && cache.insert(entry, asked, self.seconds()).is_err();
        // What was asked for before a flush or a reload must not outlast it.
        if !is_current() {
            cache.discard(entry);
        }
        !is_outranked
    }
}

impl<E> Work<'_, E> {
    /// The work on a task that this one needs.
    pub(crate) fn nested<'b>(&'b self, task: &'b Task) -> Result<Work<'b, E>, Failure> {
        if self.tasks().any(|waiting| waiting == task) {
            return Err(Failure::Cycle);
        }
        if self.depth == limits::NESTING {
            return Err(Failure::NestingLimit);
        }
        Ok(Work {
            resolution: self.resolution,
            task,
            parent: Some(self),
            depth: self.depth + 1,
        })
    }

    /// The desire of a task that this one needs. Force is for the zone that holds the answer, and not
    /// for those that hold keys and addresses.
    pub(crate) fn desire_for(&self, task: &Task) -> Desire {
        match task.purpose {
            _ if task.desire == Desire::Learning => Desire::Learning,
            Purpose::Answer | Purpose::Probe => self.task.desire,
            _ => self.task.desire.min(Desire::IfAvailable),
        }
    }

    /// This task, and each that waits for it.
    pub(crate) fn tasks(&self) -> impl Iterator<Item = &Task> {
        std::iter::successors(Some(self), |work| work.parent).map(|work| work.task)
    }
}

impl<E> Deref for Work<'_, E> {
    type Target = Resolution<E>;

    fn deref(&self) -> &Resolution<E> {
        self.resolution
    }
}

/// A panic ends the daemon, so no one sees what a poisoned lock guards.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
