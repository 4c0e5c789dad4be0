//! The checks that recur for each zone: its keys, and for a hint its signal, servers and parent.

use std::sync::Arc;
use std::time::Duration;

use shrike_cache::{Name, Seconds};

use super::keys::Sighting;
use super::parent::{Agreement, describe};
use super::scout::Scout;
use super::{Keeper, Kept, State, Ward};
use crate::limits::{HINT_RECHECK, HINT_RETRY, KEY_RETRY, SAVE_RETRY, SIGNAL_GRACE};
use crate::work::lock;
use crate::{Environment, Recursion};

impl<E: Environment> Keeper<E> {
    /// This never returns.
    pub(super) async fn tend(self: Arc<Self>, ward: Ward) {
        let zone = &ward.zone;
        if ward.hint.is_none() {
            self.resolver.until_asked().await;
            self.tend_keys(zone).await;
        }
        tokio::join!(
            self.tend_keys(zone),
            self.tend_hint(zone),
            self.tend_parent(zone)
        );
    }

    async fn tend_keys(self: &Arc<Self>, zone: &Name) {
        let (environment, mut retry) = (&self.resolver.environment, KEY_RETRY.0);
        loop {
            let set = async { self.scout(zone, true)?.keys(zone).await }.await;
            let (now, mut wait) = (environment.unix_time(), retry);
            self.edit(zone, |kept| {
                let timers = set.and_then(|set| {
                    let sighting = Sighting {
                        set: &set,
                        verifier: environment.verifier(),
                        now,
                    };
                    sighting
                        .apply(&mut kept.state.keys)
                        .ok_or_else(|| "no trusted key has signed the zone's keys".to_owned())
                });
                match &timers {
                    Ok(timers) => (wait, retry) = (timers.refresh, timers.retry),
                    Err(cause) if kept.faults[0].is_none() => {
                        tracing::warn!("cannot refresh the keys of {zone}: {cause}")
                    }
                    Err(_) => {}
                }
                (kept.faults[0], kept.next_refresh) = (timers.err(), Some(now + wait));
            });
            self.commit_and_wait(zone, Duration::from_secs(wait)).await;
        }
    }

    async fn tend_hint(self: &Arc<Self>, zone: &Name) {
        loop {
            let scout = self.scout(zone, true);
            let signal = async { scout.as_ref()?.signal(zone).await }.await;
            let known = self.edit(zone, |kept| {
                kept.state.signal = signal
                    .clone()
                    .ok()
                    .and_then(|(time, _)| time)
                    .or(kept.state.signal);
                (kept.has_tried, kept.faults[1]) = (true, signal.clone().err());
                kept.state.servers()
            });
            // Queries wait for this, and need not wait for the rest.
            self.commit(zone).await;
            let servers = async {
                scout
                    .as_ref()?
                    .servers(zone, &known.unwrap_or_default())
                    .await
            }
            .await;
            let ttl = signal
                .iter()
                .map(|(_, ttl)| *ttl)
                .chain(servers.iter().map(|(_, ttl)| *ttl))
                .min();
            let mut wait = pause(ttl.filter(|_| signal.is_ok() && servers.is_ok()));
            self.edit(zone, |kept| {
                if let Err(cause) = servers
                    .and_then(|(servers, _)| kept.adopt(&servers, &self.base.load().recursion))
                {
                    kept.faults[1] = Some(cause);
                }
                // The warning and the end each come on time.
                let now = self.resolver.environment.unix_time().cast_signed();
                let events = kept
                    .state
                    .signal
                    .into_iter()
                    .flat_map(|signal| [signal, signal + SIGNAL_GRACE]);
                let left = events
                    .filter_map(|event| u64::try_from(event - now).ok())
                    .filter(|&left| left > 0);
                wait = left.map(Duration::from_secs).fold(wait, Duration::min);
            });
            drop(scout);
            self.commit_and_wait(zone, wait).await;
        }
    }

    async fn tend_parent(self: &Arc<Self>, zone: &Name) {
        loop {
            let state = self
                .edit(zone, |kept| kept.state.clone())
                .unwrap_or_default();
            let mut wait = pause(None);
            if let Ok(scout) = self.scout(zone, false) {
                let (comparison, ttl) = scout.compare(zone, &state.servers(), &state.keys).await;
                self.edit(zone, |kept| {
                    // The hint has changed meanwhile, so this is out of date already.
                    let is_current =
                        (kept.state.servers(), &kept.state.keys) == (state.servers(), &state.keys);
                    wait = if is_current {
                        pause(ttl)
                    } else {
                        HINT_RECHECK.0
                    };
                    let (state, ns, ds) = (comparison.state(), &comparison.ns, &comparison.ds);
                    match state {
                        _ if kept.parent.as_ref() == Some(&comparison) => {}
                        Agreement::Consistent => {
                            tracing::info!("the parent of {zone} is consistent with its hint")
                        }
                        _ => tracing::warn!("the parent of {zone} is {state}: NS {ns}; DS {ds}"),
                    }
                    kept.parent = Some(comparison);
                });
            }
            self.sleep(wait).await;
        }
    }

    /// A scout that has the zone's own hint and keys, or one that goes by its parent.
    fn scout(&self, zone: &Name, is_hinted: bool) -> Result<Scout<E>, String> {
        let mut settings = self.settings(|other| (other == zone).then_some(is_hinted));
        // What is adopted must be proven, whatever clients are spared.
        settings
            .dnssec
            .negative_anchors
            .retain(|name| !name.is_within(zone));
        Scout::new(&self.resolver, settings)
    }

    fn edit<T>(&self, zone: &Name, edit: impl FnOnce(&mut Kept) -> T) -> Option<T> {
        lock(&self.zones).get_mut(zone).map(edit)
    }

    async fn commit_and_wait(self: &Arc<Self>, zone: &Name, wait: Duration) {
        let until = self.resolver.environment.now() + wait;
        while !self.commit(zone).await && self.resolver.environment.now() + SAVE_RETRY < until {
            self.sleep(SAVE_RETRY).await;
        }
        self.resolver.environment.sleep_until(until).await;
    }

    /// Puts what was learnt into effect, and saves it. False if it could not be saved.
    async fn commit(self: &Arc<Self>, zone: &Name) -> bool {
        let (keeper, zone) = (Arc::clone(self), zone.clone());
        let work = move || {
            let _turn = lock(&keeper.turn);
            let is_read = keeper.read_again(&zone);
            keeper.publish(false);
            if !is_read {
                return false;
            }
            let unsaved = keeper.edit(&zone, |kept| {
                (Some(&kept.state) != kept.saved.as_ref()).then(|| kept.state.clone())
            });
            let Some(state) = unsaved.flatten() else {
                return true;
            };
            match keeper.store.save(&zone, &state.to_bytes()) {
                Ok(()) => keeper
                    .edit(&zone, |kept| kept.saved = Some(state))
                    .is_some(),
                Err(error) => {
                    tracing::error!(
                        "cannot save the keys and servers of {zone}, which a restart would lose: {error}"
                    );
                    false
                }
            }
        };
        tokio::task::spawn_blocking(work).await.unwrap_or(false)
    }

    /// Takes up a saved state that could not be read before. False if it still cannot.
    fn read_again(&self, zone: &Name) -> bool {
        if self.edit(zone, |kept| kept.saved.is_none()) != Some(true) {
            return true;
        }
        let take_up = |saved: State| {
            self.edit(zone, |kept| {
                (kept.state, kept.saved) = (saved.clone(), Some(saved));
                kept.state
                    .follow(&kept.ward, self.resolver.environment.unix_time());
            })
        };
        State::load(&*self.store, zone).map(take_up).is_some()
    }

    async fn sleep(&self, time: Duration) {
        let environment = &self.resolver.environment;
        environment.sleep_until(environment.now() + time).await;
    }
}

impl Kept {
    fn adopt(&mut self, servers: &super::NameServers, recursion: &Recursion) -> Result<(), String> {
        let zone = &self.ward.zone;
        let mut inside = servers
            .iter()
            .filter(|(name, _)| name.is_within(zone))
            .flat_map(|(_, addresses)| addresses);
        if !inside.any(|&address| recursion.may_ask(address)) {
            return Err("the zone's NS set has no in-domain server with a signed address that may be asked, so it is not adopted".to_owned());
        }
        let sorted = |servers: &super::NameServers| {
            let mut servers = servers.clone();
            servers
                .iter_mut()
                .for_each(|(_, addresses)| addresses.sort_unstable());
            describe(&servers)
                .into_iter()
                .collect::<std::collections::BTreeSet<_>>()
        };
        if sorted(servers) != sorted(&self.state.servers()) {
            tracing::info!(
                "the servers of {zone} are now {}",
                describe(servers).join(", ")
            );
            self.state.set_servers(servers);
        }
        Ok(())
    }
}

/// The time until a check is repeated, after one that gave this TTL or failed.
fn pause(ttl: Option<Seconds>) -> Duration {
    ttl.map_or(HINT_RETRY, |ttl| {
        Duration::from_secs(ttl.into()).clamp(HINT_RECHECK.0, HINT_RECHECK.1)
    })
}
