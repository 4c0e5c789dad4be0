//! The way in: answers from the cache, merges equal queries, and falls back on stale data.

use std::net::IpAddr;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use arc_swap::{ArcSwap, ArcSwapOption};
use futures_util::FutureExt;
use futures_util::future::{Either, select};
use shrike_cache::{Answer, Cache, Question, Seconds};
use tokio::sync::Notify;

use crate::adot::Desire;
use crate::errands::Errands;
use crate::flights::{FlightKey, Flights, Joined, Waiter, Waiters};
use crate::iterate::{Authorities, Probed, Upgrades};
use crate::recent_failures::RecentFailures;
use crate::routes::{Route, Start};
use crate::setup::Setup;
use crate::shared::SharedCache;
use crate::stats::Counters;
use crate::step::Entries;
use crate::trace::Tracer;
use crate::validate::{Checks, ProofIndex, sentinel};
use crate::work::{Purpose, Resolution, Task, Work, lock};
use crate::{Environment, Failure, Settings, Stats, Upstream, limits};

/// Resolves questions into a cache. Its methods must be called inside a tokio runtime.
pub struct Resolver<E> {
    pub(crate) environment: Arc<E>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) setup: ArcSwap<Setup>,
    /// Held from a change of `setup` until the cache has lost what goes against it.
    pub(crate) changing: Mutex<()>,
    pub(crate) counters: Counters,
    pub(crate) pending: Mutex<Pending>,
    pub(crate) steps: Errands<Entries>,
    pub(crate) probes: Errands<Probed>,
    pub(crate) authorities: Arc<Authorities>,
    pub(crate) upgrades: Upgrades,
    pub(crate) proofs: ProofIndex,
    pub(crate) checks: Checks,
    /// Whether a client's query has needed resolving yet.
    pub(crate) is_asked: AtomicBool,
    /// Rung when that or the settings change.
    pub(crate) reconfigured: Notify,
    /// Only the resolver that serves clients may have this.
    pub(crate) shared: ArcSwapOption<Box<dyn SharedCache>>,
    /// Only the private resolver of one trace has this.
    pub(crate) tracer: Option<Tracer>,
}

/// One lock covers both, so that no query slips between a flight's end and its failure's record.
#[derive(Default)]
pub(crate) struct Pending {
    flights: Flights,
    pub(crate) failures: RecentFailures,
}

/// Who asks a question, and how.
#[derive(Clone, Copy, Debug)]
pub struct Asker {
    /// The client.
    pub address: IpAddr,
    /// The RD flag. Without it no server is asked.
    pub recursive: bool,
    /// The value of the ADOTD option.
    pub adotd: Option<u8>,
}

impl From<IpAddr> for Asker {
    /// An ordinary client.
    fn from(address: IpAddr) -> Self {
        Self {
            address,
            recursive: true,
            adotd: None,
        }
    }
}

/// How a query ended.
#[derive(Clone, Debug)]
pub enum Outcome {
    /// With an answer whose TTLs hold.
    Fresh(Answer),
    /// With expired data, because nothing better came in time (RFC 8767).
    Stale(Answer),
    /// With what a local zone has for a client that wants no recursion: a referral, or aliases that
    /// lead out of it. This is for that client alone.
    Partial(Answer),
    /// With no answer.
    Failed(Failure),
}

impl Outcome {
    /// Its answer, if it has one.
    pub fn answer(&self) -> Option<&Answer> {
        match self {
            Self::Fresh(answer) | Self::Stale(answer) | Self::Partial(answer) => Some(answer),
            Self::Failed(_) => None,
        }
    }
}

impl<E: Environment> Resolver<E> {
    /// A resolver that has asked no server yet, and asks none until it is asked itself.
    pub fn new(environment: E, cache: Arc<Cache>, settings: Settings) -> Arc<Self> {
        let resolver = Self::with(Arc::new(environment), cache, Arc::new(Setup::new(settings)));
        resolver.show_root_hints();
        Arc::new(resolver)
    }

    pub(crate) fn with(environment: Arc<E>, cache: Arc<Cache>, setup: Arc<Setup>) -> Self {
        Self {
            environment,
            proofs: ProofIndex::new(cache.usage().size / limits::PROOF_INDEX_DIVISOR),
            cache,
            setup: ArcSwap::new(setup),
            changing: Mutex::default(),
            counters: Counters::default(),
            pending: Mutex::default(),
            steps: Errands::default(),
            probes: Errands::default(),
            authorities: Arc::default(),
            upgrades: Upgrades::default(),
            checks: Checks::default(),
            is_asked: AtomicBool::new(false),
            reconfigured: Notify::new(),
            shared: ArcSwapOption::empty(),
            tracer: None,
        }
    }

    /// The settings in force.
    pub fn settings(&self) -> Arc<Settings> {
        Arc::clone(&self.setup.load().settings)
    }

    /// The clock and network that it was given.
    pub fn environment(&self) -> &E {
        &self.environment
    }

    /// Calls `deliver` once with the outcome of a client's query, before returning if the cache
    /// can decide it.
    pub fn resolve(
        self: &Arc<Self>,
        question: Question,
        asker: Asker,
        deliver: impl FnOnce(&Outcome) + Send + 'static,
    ) {
        let setup = self.setup.load_full();
        let stale = match self.known(&question, &setup) {
            Some(fresh @ Outcome::Fresh(_)) => return deliver(&fresh),
            stale => stale,
        };
        let waiter = Waiter {
            client: Some(asker.address),
            deliver: Box::new(deliver),
        };
        match setup.routes.route(&question.name, question.rtype) {
            _ if asker.recursive => {}
            Route::Special(_) => {}
            Route::Local(zone) if !zone.is_mirror() => {
                return self.deliver([waiter], &self.local_only(&question, Arc::clone(&setup)));
            }
            Route::Iterate(Start::Delegation(zone, servers)) if !zone.is_mirror() => {
                let mut answer = Answer::default();
                answer.push(zone.referral_reply(servers, self.environment.seconds()));
                return self.deliver([waiter], &Outcome::Partial(answer));
            }
            _ => return self.deliver([waiter], &Outcome::Failed(Failure::NotRecursive)),
        }
        if !self.is_asked.load(Relaxed) {
            self.is_asked.store(true, Relaxed);
            self.reconfigured.notify_waiters();
        }
        let key = FlightKey {
            task: Task {
                question,
                purpose: Purpose::Answer,
                desire: setup.settings.adot.mode.desire(asker.adotd),
            },
            era: setup.era,
        };
        match self.join(&key, waiter, stale.is_some()) {
            Ok(Joined::First) => drop(tokio::spawn(Arc::clone(self).fly(key, false, setup))),
            Ok(Joined::Merged) => self.counters.merged.bump(),
            Err((waiter, failure)) => self.deliver([waiter], &stand_in(stale, failure)),
        }
    }

    /// Fetches the steps of an answer that are near their end. `deliver` is not called if
    /// prefetching is off, or if the question is held back by a failure or a limit.
    pub fn refresh(
        self: &Arc<Self>,
        question: Question,
        adotd: Option<u8>,
        deliver: impl FnOnce(&Outcome) + Send + 'static,
    ) {
        let waiter = Waiter {
            client: None,
            deliver: Box::new(deliver),
        };
        let setup = self.setup.load_full();
        let key = FlightKey {
            task: Task {
                question,
                purpose: Purpose::Answer,
                desire: setup.settings.adot.mode.desire(adotd),
            },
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
        let mut pending = lock(&self.pending);
        if let Some(failure) = pending.failures.holds(&key.task, self.environment.now()) {
            return Err((waiter, failure));
        }
        if has_stale && pending.flights.is_overdue(key) {
            return Err((waiter, Failure::Timeout));
        }
        pending
            .flights
            .join(key, waiter, self.setup.load().settings.zone_limit)
    }

    /// Completes once a client's query has needed resolving.
    pub(crate) async fn until_asked(&self) {
        while let (rung, false) = (self.reconfigured.notified(), self.is_asked.load(Relaxed)) {
            rung.await;
        }
    }

    /// Completes a question, and starts over with each new settings while its zone is not ready.
    async fn complete(
        self: &Arc<Self>,
        work: &Work<'_, E>,
        refresh: bool,
    ) -> Result<Answer, Failure> {
        let (mut result, mut era) = (work.complete(refresh).await, work.setup.era);
        while matches!(result, Err(Failure::NotReady)) && work.now() < work.budget.deadline() {
            let (rung, setup) = (self.reconfigured.notified(), self.setup.load_full());
            if std::mem::replace(&mut era, setup.era) == era {
                select(
                    pin!(rung),
                    pin!(self.environment.sleep_until(work.budget.deadline())),
                )
                .await;
            } else {
                let again = Resolution::new(Arc::clone(self), setup);
                result = again.work(work.task).complete(refresh).boxed().await;
            }
        }
        result
    }

    /// Runs one resolution to its end, even after its clients have had stale data.
    async fn fly(self: Arc<Self>, key: FlightKey, refresh: bool, setup: Arc<Setup>) {
        let resolution = Resolution::new(self, setup);
        let (this, question) = (&resolution.resolver, &key.task.question);
        let known = || this.known(question, &this.setup.load());
        let result = {
            let work = resolution.work(&key.task);
            let completion = pin!(this.complete(&work, refresh));
            let patience = pin!(
                this.environment
                    .sleep_until(work.now() + limits::STALE_AFTER)
            );
            match select(completion, patience).await {
                Either::Left((result, _)) => result,
                Either::Right((_, completion)) => {
                    if let Some(stale) = known() {
                        let waiters = lock(&this.pending).flights.mark_overdue(&key);
                        this.deliver(waiters, &stale);
                    }
                    completion.await
                }
            }
        };
        let result = result.map_err(|failure| match (failure, key.task.desire) {
            (Failure::Adot(obstacle), Desire::Force) => Failure::Forced(obstacle),
            _ => failure,
        });
        let waiters = this.land(&key, result.as_ref().err().copied());
        let outcome = match result {
            Ok(answer) if sentinel::objects(question, &answer, &resolution.setup.trust) => {
                Outcome::Failed(Failure::Sentinel)
            }
            Ok(answer) => Outcome::Fresh(answer),
            Err(failure) => {
                tracing::debug!("{} {}: {}", question.name, question.rtype, failure.text());
                stand_in(known(), failure)
            }
        };
        this.deliver(waiters, &outcome);
        if !lock(&resolution.to_upgrade).is_empty() {
            resolution.upgrade(key.task.desire).boxed().await;
        }
    }

    fn land(&self, key: &FlightKey, failure: Option<Failure>) -> Waiters {
        let mut pending = lock(&self.pending);
        if key.era == self.setup.load().era {
            pending
                .failures
                .note(&key.task, failure, self.environment.now());
        }
        pending.flights.land(key)
    }

    /// What to report instead, if `task` failed a moment ago.
    pub(crate) fn recent_failure(&self, task: &Task) -> Option<Failure> {
        lock(&self.pending)
            .failures
            .holds(task, self.environment.now())
    }

    pub(crate) fn note_ending(&self, task: &Task, setup: &Setup, failure: Option<Failure>) {
        if self.is_current(setup) {
            lock(&self.pending)
                .failures
                .note(task, failure, self.environment.now());
        }
    }

    pub(crate) fn is_current(&self, setup: &Setup) -> bool {
        setup.era == self.setup.load().era
    }

    /// What the cache has for a question, fresh or stale.
    fn known(&self, question: &Question, setup: &Setup) -> Option<Outcome> {
        let answer = self.cached(question, setup.settings.serve_stale)?;
        if sentinel::objects(question, &answer, &setup.trust) {
            return None;
        }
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

    /// Each server of each forward zone, in the order of the settings.
    pub fn upstreams(&self) -> Vec<Upstream> {
        let setup = self.setup.load();
        let zones = setup.settings.forward.iter();
        zones
            .flat_map(|forward| setup.routes.upstreams(&forward.zone))
            .collect()
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        self.counters.read()
    }
}

/// What a client gets after a failure. Stale data bridges an outage, but does not hide that the
/// zone's present data is bogus.
fn stand_in(known: Option<Outcome>, failure: Failure) -> Outcome {
    match (known, failure) {
        (Some(Outcome::Stale(_)), Failure::Bogus(_)) | (None, _) => Outcome::Failed(failure),
        (Some(known), _) => known,
    }
}
