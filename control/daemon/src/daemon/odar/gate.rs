//! Guards the local zones that only authentic resolvers may ask (sections 6.3.3 and 8.1).
//!
//! Their answers never enter the answer table, so on every tier a query for them comes here.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwap;
use shrike_cache::{Answer, Name};
use shrike_odar::{Key, Role, Standing, Verdict};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, timeout};

use super::{Verifier, pause, unix_time};
use crate::config::Config;
use crate::daemon::lock;

/// Addresses whose verdicts are kept, and queries that wait for one.
const SOURCES: usize = 16_384;
const WAITING: usize = 4096;
/// How long a query waits for a first look-up, and for one that only confirms.
const PATIENCE: (Duration, Duration) = (Duration::from_secs(4), Duration::from_millis(500));
const BUSY: &str = "too many resolvers are being checked; try again";

pub(in crate::daemon) struct Gate {
    verifier: Arc<Verifier>,
    config: ArcSwap<Config>,
    /// Each local zone and, if it is guarded, the queries a second that a resolver-id gets there.
    zones: ArcSwap<Vec<(Name, Option<u32>)>>,
    state: Mutex<State>,
    waiting: Semaphore,
}

#[derive(Default)]
struct State {
    sources: HashMap<IpAddr, watch::Sender<Source>>,
    lookups: Pace,
    queries: HashMap<(Name, String), Pace>,
}

#[derive(Default)]
struct Source {
    standing: Option<Standing>,
    /// When it is looked up next, unless that is under way.
    due: Option<Instant>,
}

/// A rate limit that allows a second's worth at once. It holds the time by which all so far is paid for.
#[derive(Default)]
struct Pace(Option<Instant>);

impl Pace {
    fn allows(&mut self, rate: u32) -> bool {
        let (now, second) = (Instant::now(), Duration::from_secs(1));
        let paid = self.0.unwrap_or(now).max(now) + second / rate;
        self.0 = Some(paid).filter(|&paid| paid <= now + second).or(self.0);
        paid <= now + second
    }
}

impl Gate {
    pub(in crate::daemon) fn new(verifier: Arc<Verifier>, config: Arc<Config>) -> Arc<Self> {
        Arc::new(Self {
            verifier,
            config: ArcSwap::new(config),
            zones: ArcSwap::default(),
            state: Mutex::default(),
            waiting: Semaphore::new(WAITING),
        })
    }

    /// Follows the configuration, and names the zones that were open until now.
    pub(in crate::daemon) fn configure(&self, config: &Arc<Config>) -> Vec<Name> {
        if self.config.swap(Arc::clone(config)).odar != config.odar {
            lock(&self.state).sources.clear();
        }
        let zones: Arc<Vec<_>> = Arc::new(
            config
                .zones
                .iter()
                .map(|zone| (zone.name.clone(), zone.odar_rate))
                .collect(),
        );
        let old = self.zones.swap(Arc::clone(&zones));
        zones
            .iter()
            .filter(|(name, rate)| {
                rate.is_some()
                    && old
                        .iter()
                        .all(|(other, rate)| other != name || rate.is_none())
            })
            .map(|(name, _)| name.clone())
            .collect()
    }

    /// The guarded zone that any step of `answer` lies in, and its limit.
    pub(in crate::daemon) fn zone_of(&self, answer: &Answer) -> Option<(Name, u32)> {
        let zones = self.zones.load();
        answer
            .entries()
            .iter()
            .filter(|entry| entry.source().is_own())
            .find_map(|entry| {
                let (zone, rate) = zones
                    .iter()
                    .filter(|(zone, _)| entry.name().is_within(zone))
                    .max_by_key(|(zone, _)| zone.labels())?;
                Some((zone.clone(), (*rate)?))
            })
    }

    /// Whether a query with this Recursive-Identifier may have its answer, or else why not.
    pub(in crate::daemon) async fn admit(
        self: &Arc<Self>,
        (zone, rate): (Name, u32),
        id: &[u8],
        client: IpAddr,
    ) -> Result<(), &'static str> {
        let id = str::from_utf8(id)
            .ok()
            .filter(|id| !id.is_empty())
            .ok_or("this zone needs a Recursive-Identifier")?;
        if self.config.load().odar.terms.keys_for(id).next().is_none() {
            return Err("the resolver-id is not known");
        }
        let (_place, mut source) = (
            self.waiting.try_acquire().map_err(|_| BUSY)?,
            self.source(client).ok_or(BUSY)?,
        );
        let patience = if source.borrow().standing.is_some() {
            PATIENCE.1
        } else {
            PATIENCE.0
        };
        let _ = timeout(patience, source.wait_for(|source| source.due.is_some())).await;
        let standing = source.borrow().standing.clone().ok_or(BUSY)?;
        match standing.object(unix_time()) {
            Some(object) if object.claims.id == id => {}
            None if standing.verdict == Verdict::Revoked => {
                return Err("the resolver-id is revoked");
            }
            _ => return Err("the resolver-id is not bound to this address"),
        }
        let is_allowed = lock(&self.state)
            .queries
            .entry((zone, id.to_owned()))
            .or_default()
            .allows(rate);
        is_allowed
            .then_some(())
            .ok_or("limit on queries per resolver-id")
    }

    /// What is known of `client`, with a look-up started if one is due and allowed.
    fn source(self: &Arc<Self>, client: IpAddr) -> Option<watch::Receiver<Source>> {
        let (mut state, config) = (lock(&self.state), self.config.load_full());
        let is_authentic = |source: &watch::Sender<Source>| {
            source
                .borrow()
                .standing
                .as_ref()
                .is_some_and(|standing| standing.proof.is_some())
        };
        let known = state.sources.get(&client).cloned();
        let is_due = known
            .as_ref()
            .is_none_or(|source| source.borrow().due.is_some_and(|due| due <= Instant::now()));
        // A flood from forged addresses must not keep the true ones from being confirmed.
        if !(is_due
            && (known.as_ref().is_some_and(is_authentic)
                || state.lookups.allows(config.odar.lookup_rate)))
        {
            return Some(known?.subscribe());
        }
        if state.sources.len() >= SOURCES {
            let mut kept = 0..SOURCES / 2;
            state
                .sources
                .retain(|_, source| is_authentic(source) && kept.next().is_some());
            state.queries.clear();
        }
        let (source, verifier) = (
            state.sources.entry(client).or_default().clone(),
            Arc::clone(&self.verifier),
        );
        source.send_modify(|source| source.due = None);
        let receiver = source.subscribe();
        tokio::spawn(async move {
            let found = verifier
                .look_up(&config, &Key::Address(client), Role::Any)
                .await;
            source.send_modify(|source| {
                source.standing = Standing::after(source.standing.take(), found, unix_time());
                source.due = Some(
                    Instant::now()
                        + source
                            .standing
                            .as_ref()
                            .map_or(config.odar.recheck, |standing| pause(standing, &config)),
                );
            });
            verifier.save().await;
        });
        Some(receiver)
    }
}
