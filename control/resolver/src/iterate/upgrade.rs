//! Replaces what a parent said of a zone's servers by the zone's own word, which ranks higher
//! (draft-toorop-dnsop-ranking-dns-data section 4). For the root that is priming.
//!
//! This runs after the client has its answer, on what is left of that query's budget.

use shrike_cache::{Name, Rank, Rtype};
use tokio::sync::Semaphore;

use crate::adot::Desire;
use crate::limits::{NAME_SERVERS, UPGRADES};
use crate::work::{Purpose, Resolution, Task, Work, lock};
use crate::{Environment, Failure};

pub(crate) struct Upgrades {
    running: Semaphore,
    waiting: Semaphore,
}

impl Default for Upgrades {
    fn default() -> Self {
        Self {
            running: Semaphore::new(UPGRADES.0),
            waiting: Semaphore::new(UPGRADES.1),
        }
    }
}

impl<E: Environment> Resolution<E> {
    pub(super) fn plan_upgrade(&self, zone: &Name) {
        let mut zones = lock(&self.to_upgrade);
        if self.setup.settings.recursion.upgrades
            && !zones.contains(zone)
            && self.setup.routes.is_iterated(zone, Rtype::NS)
        {
            zones.push(zone.clone());
        }
    }

    /// Upgrades the zones that were met. Referrals that this meets in turn are left as they are.
    pub(crate) async fn upgrade(mut self, desire: Desire) {
        let resolver = std::sync::Arc::clone(&self.resolver);
        let Ok(_place) = resolver.upgrades.waiting.try_acquire() else {
            return;
        };
        let Ok(_turn) = resolver.upgrades.running.acquire().await else {
            return;
        };
        self.budget.restart_clock(self.now());
        let zones = std::mem::take(&mut *lock(&self.to_upgrade));
        // All NS sets go first, and then the addresses from the deepest zone up, since the budget
        // may not cover the many servers at the top.
        let steps = zones
            .iter()
            .map(|zone| (zone, false))
            .chain(zones.iter().rev().map(|zone| (zone, true)));
        for (zone, is_for_addresses) in steps {
            let task = Task {
                desire: desire.min(Desire::IfAvailable),
                ..Task::new(zone, Rtype::NS, Purpose::Upgrade)
            };
            let work = self.work(&task);
            let result = if is_for_addresses {
                work.upgrade_addresses(zone).await
            } else {
                work.upgrade_servers(zone).await
            };
            if result.is_err_and(Failure::is_of_one_resolution) || !resolver.is_current(&self.setup)
            {
                return;
            }
        }
    }
}

impl<E: Environment> Work<'_, E> {
    async fn upgrade_servers(&self, zone: &Name) -> Result<(), Failure> {
        let cut = self.closest_cut(zone);
        if cut.zone == *zone
            && self
                .own_servers(&cut)
                .is_none_or(|servers| servers.rank() == Rank::AMinus)
        {
            self.fetch_shared(Task::new(zone, Rtype::NS, Purpose::Answer))
                .await?;
        }
        Ok(())
    }

    /// Fetches each address that is known only as glue, and one for each name that has none.
    async fn upgrade_addresses(&self, zone: &Name) -> Result<(), Failure> {
        let cut = self.closest_cut(zone);
        let Some(servers) = self.own_servers(&cut).filter(|_| cut.zone == *zone) else {
            return Ok(());
        };
        for name in servers
            .rdata()
            .take(NAME_SERVERS)
            .filter_map(Name::from_wire)
        {
            let has_glue = |rtype| !self.glue_in(&cut.referral, &name, rtype).is_empty();
            let known: Vec<_> = self
                .address_types()
                .map(|rtype| (rtype, self.cached_addresses(&name, rtype, &cut)))
                .collect();
            let is_blank = known
                .iter()
                .all(|(rtype, entry)| entry.is_none() && !has_glue(*rtype));
            for (rtype, entry) in known {
                let is_due = entry.map_or(is_blank || has_glue(rtype), |entry| {
                    !entry.rank().can_answer() || entry.is_cd_only()
                });
                if !is_due || !self.setup.routes.is_iterated(&name, rtype) {
                    continue;
                }
                self.budget.spend_lookup()?;
                let entries = self
                    .fetch_shared(Task::new(&name, rtype, Purpose::Answer))
                    .await;
                if !entries.is_ok_and(|entries| entries[0].kind() != shrike_cache::Kind::NxDomain) {
                    self.budget.note_failed_lookup();
                    break;
                }
            }
        }
        Ok(())
    }
}
