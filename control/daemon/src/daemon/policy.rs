//! The policy in force, and how a new one takes over the answer table.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use shrike_cache::table::Key;
use shrike_cache::{Body, Name, Ruled, Table, clock};
use shrike_policy::{Inquiry, Policy, Rules, State};
use shrike_resolver::LocalZone;

use super::answers::render;
use super::lock;
use super::zones::Zones;
use crate::config::Policies;

pub(super) struct Lists {
    /// Replies are published under the read lock, so none of an old policy comes after the sweep.
    current: RwLock<Arc<Policy>>,
    /// The policy zones that come by transfer.
    pub(super) feeds: Arc<Zones>,
    compiled: Mutex<HashMap<Name, Compiled>>,
}

type Compiled = (Arc<LocalZone>, Arc<Rules>);

impl Lists {
    pub(super) fn new(feeds: Arc<Zones>) -> Self {
        Self {
            current: RwLock::default(),
            feeds,
            compiled: Mutex::default(),
        }
    }

    pub(super) fn current(&self) -> Arc<Policy> {
        Arc::clone(&self.current.read().unwrap_or_else(PoisonError::into_inner))
    }

    pub(super) fn begin(&self, key: &Key) -> Inquiry {
        Inquiry::begin(self.current(), key.group(), key.question(), clock::now())
    }

    /// Runs `publish`, unless the policy has changed since `inquiry` began.
    pub(super) fn while_current(&self, inquiry: &Inquiry, publish: impl FnOnce()) {
        let current = self.current.read().unwrap_or_else(PoisonError::into_inner);
        if Arc::ptr_eq(&current, &inquiry.policy) {
            publish();
        }
    }

    /// Follows the configuration and the transfers. On return, no tier has a reply that goes against them. This blocks.
    pub(super) fn configure(&self, config: &Policies, table: &Table) {
        let (mut compiled, mut policy) = (lock(&self.compiled), Policy::clone(&config.policy));
        let mut old = std::mem::take(&mut *compiled);
        for zone in config
            .feeds
            .iter()
            .filter_map(|feed| self.feeds.good_copy(&feed.name))
        {
            let known = old
                .remove(zone.origin())
                .filter(|(other, _)| Arc::ptr_eq(other, &zone));
            let rules = known.map_or_else(|| compile(&zone), |(_, rules)| rules);
            policy
                .lists
                .iter_mut()
                .filter(|list| list.name == zone.origin().to_string())
                .for_each(|list| list.rules = Arc::clone(&rules));
            compiled.insert(zone.origin().clone(), (zone, rules));
        }
        let (old, new) = (self.current(), Arc::new(policy));
        let is_same =
            |(a, b): (&shrike_policy::List, &shrike_policy::List)| Arc::ptr_eq(&a.rules, &b.rules);
        let has_changed = old != new;
        // An equal list that was read anew takes over, so that the old one's memory is freed.
        if has_changed || !old.lists.iter().zip(&new.lists).all(is_same) {
            *self.current.write().unwrap_or_else(PoisonError::into_inner) = Arc::clone(&new);
        }
        if has_changed && !(old.is_empty() && new.is_empty()) {
            table.retain(clock::now(), |key, body| self.upholds(key, body));
        }
    }

    /// Whether the policy in force is sure to give this reply too.
    pub(super) fn upholds(&self, key: &Key, body: &Body<'_>) -> bool {
        if body.ruled == Ruled::No {
            return self.current().passes(key.group(), &key.question(), body);
        }
        let inquiry = self.begin(key);
        inquiry.state == State::Answered && render(key, &inquiry, 0).is_like(body)
    }
}

fn compile(zone: &LocalZone) -> Arc<Rules> {
    let rules = Rules::of_zone(zone);
    rules
        .complaint()
        .inspect(|complaint| tracing::warn!("policy zone {}: {complaint}", zone.origin()));
    Arc::new(rules)
}
