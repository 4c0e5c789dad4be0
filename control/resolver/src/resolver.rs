//! The way in: answers from the cache, merges equal queries, and falls back on stale data.

use std::net::IpAddr;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::ArcSwap;
use futures_util::future::{Either, select};
use shrike_cache::{Answer, Cache, Name, Question, Seconds};

use crate::flights::{FlightKey, Flights, Joined, Waiter, Waiters};
use crate::forward::Zones;
use crate::recent_failures::RecentFailures;
use crate::stats::Counters;
use crate::{Environment, Failure, Settings, Stats, Upstream, limits};

/// Resolves questions into a cache. Its methods must be called inside a tokio runtime.
pub struct Resolver<E> {
    pub(crate) environment: E,
    pub(crate) cache: Arc<Cache>,
    pub(crate) setup: ArcSwap<Setup>,
    pub(crate) counters: Counters,
    pending: Mutex<Pending>,
}

/// The settings, and the state that goes with them. A resolution keeps the one it started under.
#[derive(Clone)]
pub(crate) struct Setup {
    pub(crate) settings: Settings,
    pub(crate) zones: Zones,
    /// Counts flushes and reloads. A resolution from an earlier era still answers its clients, but
    /// stores nothing and takes no new ones.
    era: u64,
}

/// One lock covers both, so that no query slips between a flight's end and its failure's record.
#[derive(Default)]
struct Pending {
    flights: Flights,
    failures: RecentFailures,
}

/// How a query ended.
#[derive(Clone, Debug)]
pub enum Outcome {
    /// With an answer whose TTLs hold.
    Fresh(Answer),
    /// With expired data, because nothing better came in time (RFC 8767).
    Stale(Answer),
    /// With no answer.
    Failed(Failure),
}

/// What a flush covers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    /// One name.
    Name(Name),
    /// A name and all below it.
    Tree(Name),
}

impl<E: Environment> Resolver<E> {
    /// A resolver that has asked no server yet.
    pub fn new(environment: E, cache: Arc<Cache>, settings: Settings) -> Arc<Self> {
        let zones = Zones::new(&settings.forward, &Zones::default());
        Arc::new(Self {
            environment,
            cache,
            setup: ArcSwap::from_pointee(Setup {
                settings,
                zones,
                era: 0,
            }),
            counters: Counters::default(),
            pending: Mutex::default(),
        })
    }

    /// Calls `deliver` once with the outcome of a client's query, before returning if the cache
    /// can decide it. Without `recursive` only the cache is asked.
    pub fn resolve(
        self: &Arc<Self>,
        question: Question,
        client: IpAddr,
        recursive: bool,
        deliver: impl FnOnce(&Outcome) + Send + 'static,
    ) {
        let setup = self.setup.load_full();
        let known = self.cached(&question, setup.settings.serve_stale);
        let stale = match known {
            Some(answer) if self.environment.seconds() < answer.expires() => {
                return deliver(&Outcome::Fresh(answer));
            }
            stale => stale,
        };
        let waiter = Waiter {
            client: Some(client),
            deliver: Box::new(deliver),
        };
        if !recursive {
            return self.deliver([waiter], &Outcome::Failed(Failure::NotRecursive));
        }
        let key = FlightKey {
            question,
            era: setup.era,
        };
        match self.join(&key, waiter, stale.is_some()) {
            Ok(Joined::First) => drop(tokio::spawn(Arc::clone(self).fly(key, false, setup))),
            Ok(Joined::Merged) => self.counters.merged.bump(),
            Err((waiter, failure)) => self.deliver(
                [waiter],
                &stale.map_or(Outcome::Failed(failure), Outcome::Stale),
            ),
        }
    }

    /// Fetches the steps of an answer that are near their end. `deliver` is not called if
    /// prefetching is off, or if the question is held back by a failure or a limit.
    pub fn refresh(
        self: &Arc<Self>,
        question: Question,
        deliver: impl FnOnce(&Outcome) + Send + 'static,
    ) {
        let waiter = Waiter {
            client: None,
            deliver: Box::new(deliver),
        };
        let setup = self.setup.load_full();
        let key = FlightKey {
            question,
            era: setup.era,
        };
        if setup.settings.prefetch && matches!(self.join(&key, waiter, false), Ok(Joined::First)) {
            self.counters.prefetches.bump();
            tokio::spawn(Arc::clone(self).fly(key, true, setup));
        }
    }

    /// When a hit on `answer` should lead to [`Resolver::refresh`].
    pub fn refresh_at(&self, answer: &Answer) -> Seconds {
        if self.setup.load().settings.prefetch {
            answer.refresh_at()
        } else {
            answer.expires()
        }
    }

    fn join(
        &self,
        key: &FlightKey,
        waiter: Waiter,
        has_stale: bool,
    ) -> Result<Joined, (Waiter, Failure)> {
        let mut pending = self.pending();
        if pending
            .failures
            .holds(&key.question, self.environment.now())
        {
            return Err((waiter, Failure::Recent));
        }
        if has_stale && pending.flights.is_overdue(key) {
            return Err((waiter, Failure::Timeout));
        }
        pending.flights.join(key, waiter)
    }

    /// Runs one resolution to its end, even after its clients have had stale data.
    async fn fly(self: Arc<Self>, key: FlightKey, refresh: bool, setup: Arc<Setup>) {
        let question = &key.question;
        let work = pin!(self.complete(question, refresh, &setup));
        let patience = pin!(
            self.environment
                .sleep_until(self.environment.now() + limits::STALE_AFTER)
        );
        let result = match select(work, patience).await {
            Either::Left((result, _)) => result,
            Either::Right((_, work)) => {
                if let Some(stale) = self.fallback(question) {
                    let waiters = self.pending().flights.mark_overdue(&key);
                    self.deliver(waiters, &stale);
                }
                work.await
            }
        };
        let waiters = self.land(&key, result.as_ref().err().copied());
        let outcome = result.map(Outcome::Fresh).unwrap_or_else(|failure| {
            tracing::debug!("{} {}: {}", question.name, question.rtype, failure.text());
            self.fallback(question).unwrap_or(Outcome::Failed(failure))
        });
        self.deliver(waiters, &outcome);
    }

    fn land(&self, key: &FlightKey, failure: Option<Failure>) -> Waiters {
        let mut pending = self.pending();
        match failure {
            _ if key.era != self.setup.load().era => {}
            // A refusal cost no upstream query, and must not turn into a cached SERVFAIL.
            None | Some(Failure::NoZone) => pending.failures.succeeded(&key.question),
            Some(_) => pending
                .failures
                .failed(&key.question, self.environment.now()),
        }
        pending.flights.land(key)
    }

    pub(crate) fn is_current(&self, setup: &Setup) -> bool {
        setup.era == self.setup.load().era
    }

    /// What the cache has for a question whose resolution is late or has failed.
    fn fallback(&self, question: &Question) -> Option<Outcome> {
        let answer = self.cached(question, self.setup.load().settings.serve_stale)?;
        let is_fresh = self.environment.seconds() < answer.expires();
        Some(if is_fresh {
            Outcome::Fresh(answer)
        } else {
            Outcome::Stale(answer)
        })
    }

    fn deliver(&self, waiters: impl IntoIterator<Item = Waiter>, outcome: &Outcome) {
        for waiter in waiters {
            match (outcome, waiter.client) {
                (Outcome::Stale(_), Some(_)) => self.counters.stale_answers.bump(),
                (Outcome::Failed(failure), Some(_)) => self.counters.failed(*failure),
                _ => {}
            }
            (waiter.deliver)(outcome);
        }
    }

    /// Applies new settings. The cache stays, except for names that now belong to another
    /// forward zone: what the old zone's servers said of them would hide the new ones' answers.
    pub fn reconfigure(&self, settings: Settings) {
        let old = self.setup.rcu(|old| Setup {
            zones: Zones::new(&settings.forward, &old.zones),
            settings: settings.clone(),
            era: old.era + 1,
        });
        let new = self.setup.load_full();
        self.pending().failures.flush(|_| true);
        if !new.zones.has_same_names(&old.zones) {
            self.cache.flush_where(|entry| {
                let [before, after] = [&old, &new].map(|setup| {
                    setup
                        .zones
                        .route(&entry.name(), entry.rtype())
                        .map(|zone| &zone.name)
                });
                before != after
            });
        }
    }

    /// Forgets answers and failures, and counts the answers. Flushing a tree walks the whole cache.
    pub fn flush(&self, scope: &Scope) -> usize {
        self.setup.rcu(|old| Setup {
            era: old.era + 1,
            ..Setup::clone(old)
        });
        match scope {
            Scope::Name(name) => {
                self.pending().failures.flush(|failed| failed == name);
                self.cache.flush_name(name)
            }
            Scope::Tree(top) => {
                self.pending()
                    .failures
                    .flush(|failed| failed.is_within(top));
                self.cache.flush_where(|entry| entry.name().is_within(top))
            }
        }
    }

    /// Each server of each forward zone, in the order of the settings.
    pub fn upstreams(&self) -> Vec<Upstream> {
        let setup = self.setup.load();
        let zones = setup.settings.forward.iter();
        zones
            .flat_map(|forward| setup.zones.upstreams(&forward.zone))
            .collect()
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        self.counters.read()
    }

    fn pending(&self) -> MutexGuard<'_, Pending> {
        self.pending.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
