//! The settings in force, and all that changes them or empties the cache.

use std::sync::Arc;
use std::time::Duration;

use shrike_cache::{Entry, Name, Rank};

use crate::routes::Routes;
use crate::validate::TrustPoints;
use crate::work::lock;
use crate::{Environment, Resolver, Settings, limits};

/// The settings, and what is derived from them. A resolution keeps the one it started under.
#[derive(Clone)]
pub(crate) struct Setup {
    pub(crate) settings: Arc<Settings>,
    pub(crate) routes: Arc<Routes>,
    pub(crate) trust: Arc<TrustPoints>,
    pub(crate) contexts: Arc<crate::context::Known>,
    /// The root hints as a referral that never ends.
    pub(crate) root: Arc<Entry>,
    /// The negative anchors that were added while running, and when each ends.
    added: Arc<Vec<(Name, Duration)>>,
    /// Counts flushes and changes. A resolution from an earlier era still answers its clients, but
    /// stores nothing and takes no new ones.
    pub(crate) era: u64,
}

/// What a flush covers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    /// One name.
    Name(Name),
    /// A name and all below it.
    Tree(Name),
}

/// A name under which nothing is validated (RFC 7646).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NegativeAnchor {
    /// The name.
    pub name: Name,
    /// The time that it has left, unless it is of the settings.
    pub left: Option<Duration>,
}

impl Setup {
    pub(crate) fn new(settings: Settings) -> Self {
        Self::derive(Arc::new(settings), Arc::default(), &Routes::default(), 0)
    }

    fn derive(
        settings: Arc<Settings>,
        added: Arc<Vec<(Name, Duration)>>,
        routes: &Routes,
        era: u64,
    ) -> Self {
        Self {
            routes: Arc::new(Routes::new(&settings, routes)),
            trust: Arc::new(TrustPoints::new(
                &settings,
                added.iter().map(|(name, _)| name),
            )),
            contexts: Arc::default(),
            root: settings.recursion.root_hints.referral(),
            settings,
            added,
            era,
        }
    }

    /// Whether `entry` would have been fetched or judged otherwise under `new`.
    fn differs_on(&self, new: &Setup, entry: &Entry) -> bool {
        let (name, rtype) = (entry.name(), entry.rtype());
        self.routes.route(&name, rtype) != new.routes.route(&name, rtype)
            || !self.trust.carries_over(&new.trust, &name, rtype)
            // The proof's zone is its parent's, if it stands at a cut.
            || entry.via().is_some_and(|zone| !self.trust.carries_over(&new.trust, &zone, rtype))
    }
}

impl<E: Environment> Resolver<E> {
    /// Applies new settings. The cache stays, except for names that now have another route or
    /// trust anchor: what was learnt of them before would hide the right answers.
    pub fn reconfigure(&self, settings: Settings) {
        let settings = Arc::new(settings);
        self.change(|old| (Arc::clone(&settings), Arc::clone(&old.added)));
    }

    fn change(&self, change: impl Fn(&Setup) -> (Arc<Settings>, Arc<Vec<(Name, Duration)>>)) {
        let (_turn, mut new) = (lock(&self.changing), None);
        let old = self.setup.rcu(|old| {
            let (settings, added) = change(old);
            Arc::clone(new.insert(Arc::new(Setup::derive(
                settings,
                added,
                &old.routes,
                old.era + 1,
            ))))
        });
        let Some(new) = new else { return };
        lock(&self.pending).failures.flush(|_| true);
        let has_other_root = old.settings.recursion.root_hints != new.settings.recursion.root_hints;
        if has_other_root || !new.routes.has_same_zones(&old.routes) || new.trust != old.trust {
            // Other root servers may serve another tree.
            let is_iterated = |entry: &Entry| {
                entry.rank() <= Rank::B || new.routes.is_iterated(&entry.name(), entry.rtype())
            };
            self.cache.flush_where(|entry| {
                old.differs_on(&new, entry) || has_other_root && is_iterated(entry)
            });
            self.show_root_hints();
        }
        self.reconfigured.notify_waiters();
    }

    /// Forgets answers and failures, and counts the answers. Flushing a tree walks the whole cache.
    pub fn flush(&self, scope: &Scope) -> usize {
        self.setup.rcu(|old| Setup {
            era: old.era + 1,
            ..Setup::clone(old)
        });
        let (Scope::Name(name) | Scope::Tree(name)) = scope;
        // A cached proof would deny the name again, and a failure of its keys would fail it again.
        self.proofs.forget_above(name);
        self.authorities.forget_lameness();
        let is_tree = matches!(scope, Scope::Tree(_));
        lock(&self.pending)
            .failures
            .flush(|failed| name.is_within(failed) || is_tree && failed.is_within(name));
        match scope {
            Scope::Name(_) => self.cache.flush_name(name),
            Scope::Tree(_) => self.cache.flush_where(|entry| entry.name().is_within(name)),
        }
    }

    /// What the local zones have at `name`, whether or not it was ever asked for.
    pub fn local_entries(&self, name: &Name) -> Vec<Arc<Entry>> {
        let (setup, now) = (self.setup.load(), self.environment.seconds());
        setup
            .settings
            .zones
            .iter()
            .flat_map(|zone| zone.entries_at(name, now))
            .collect()
    }

    /// Stops validating under `name` for a time. False if there are too many such names already.
    /// This walks the whole cache.
    pub fn add_negative_anchor(&self, name: &Name, time: Duration) -> bool {
        let has_room = self.setup.load().added.len() < limits::NEGATIVE_ANCHORS;
        let until = self.environment.now().saturating_add(time);
        if has_room {
            self.edit_added(|added| {
                added.retain(|(other, _)| other != name);
                added.push((name.clone(), until));
            });
        }
        has_room
    }

    /// Ends a negative anchor that was added. False if there is none. This walks the whole cache.
    pub fn remove_negative_anchor(&self, name: &Name) -> bool {
        let is_there = self
            .setup
            .load()
            .added
            .iter()
            .any(|(other, _)| other == name);
        if is_there {
            self.edit_added(|added| added.retain(|(other, _)| other != name));
        }
        is_there
    }

    /// Ends the negative anchors whose time is up, and names them. Its owner calls this when
    /// one is due. It walks the whole cache if there are any.
    pub fn expire_negative_anchors(&self) -> Vec<Name> {
        let now = self.environment.now();
        let setup = self.setup.load();
        let expired: Vec<_> = setup
            .added
            .iter()
            .filter(|(_, until)| *until <= now)
            .map(|(name, _)| name.clone())
            .collect();
        if !expired.is_empty() {
            self.edit_added(|added| added.retain(|(_, until)| *until > now));
        }
        expired
    }

    /// The negative anchors of the settings, then those that were added.
    pub fn negative_anchors(&self) -> Vec<NegativeAnchor> {
        let (setup, now) = (self.setup.load(), self.environment.now());
        let fixed = setup
            .settings
            .dnssec
            .negative_anchors
            .iter()
            .map(|name| (name, None));
        let added = setup
            .added
            .iter()
            .map(|(name, until)| (name, Some(until.saturating_sub(now))));
        fixed
            .chain(added)
            .map(|(name, left)| NegativeAnchor {
                name: name.clone(),
                left,
            })
            .collect()
    }

    fn edit_added(&self, edit: impl Fn(&mut Vec<(Name, Duration)>)) {
        self.change(|old| {
            let mut added = Vec::clone(&old.added);
            edit(&mut added);
            (Arc::clone(&old.settings), Arc::new(added))
        });
    }
}
