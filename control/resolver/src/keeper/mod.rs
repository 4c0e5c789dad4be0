//! Keeps trust anchors (RFC 5011) and in-tree hints (draft-kolkman-in-tree-hints) up to date.
//!
//! The operator's settings pass through the [`Keeper`], which puts in what it has learnt since and
//! hands them to the resolver. Each zone in its care has a task, in `rounds`.

mod keys;
mod parent;
mod rounds;
mod scout;
mod state;
mod survey;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use shrike_cache::Name;
use tokio::task::AbortHandle;

use crate::dnssec::TrustAnchor;
use crate::limits::SIGNAL_GRACE;
use crate::work::lock;
use crate::{Environment, Hint, Resolver, Settings, zonefile};
pub use keys::KeyState;
pub use parent::{Agreement, Comparison, Sides};
use state::State;
pub use state::Store;
pub use survey::{Practice, Survey};

/// Names of servers, each with the addresses that are known.
pub type NameServers = Vec<(Name, Vec<IpAddr>)>;

/// An in-tree hint, as the operator gave it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InTree {
    /// The zone.
    pub zone: Name,
    /// Its servers. At least one lies within it and has an address.
    pub servers: NameServers,
    /// Its keys. There is at least one.
    pub anchors: Vec<TrustAnchor>,
    /// Whether it is used only while the zone's `_in-tree` record says so.
    pub requires_signal: bool,
}

/// Looks after the root's anchors and every hint.
pub struct Keeper<E> {
    resolver: Arc<Resolver<E>>,
    store: Arc<dyn Store>,
    /// The operator's settings.
    base: ArcSwap<Settings>,
    /// Those who publish and save take turns. Only threads that may block wait for this.
    turn: Mutex<()>,
    zones: Mutex<HashMap<Name, Kept>>,
}

/// A zone in the keeper's care, as it is configured.
#[derive(Clone, PartialEq, Eq)]
struct Ward {
    zone: Name,
    anchors: Vec<TrustAnchor>,
    hint: Option<InTree>,
}

struct Kept {
    ward: Ward,
    state: State,
    /// What the store has, unless it could not be read.
    saved: Option<State>,
    /// The signal has been asked for once.
    has_tried: bool,
    /// As the log has it.
    standing: Option<Standing>,
    parent: Option<Comparison>,
    /// The Unix time of the next look at the keys.
    next_refresh: Option<u64>,
    /// Why the last look at the keys, and at the servers, failed.
    faults: [Option<String>; 2],
    task: AbortHandle,
}

/// Whether a hint is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Its signal is being fetched for the first time, and queries wait for that.
    Waiting,
    /// No signal has validated yet.
    Inactive,
    /// It is.
    Active,
    /// It is, though its signal has expired.
    Expired,
    /// Its signal expired over 30 days ago.
    Disabled,
    /// It is, but all its keys are revoked, so every name under it fails.
    Closed,
}

/// One hint, for an operator.
#[derive(Clone, Debug)]
pub struct HintReport {
    /// The zone.
    pub zone: Name,
    /// Whether it is in use.
    pub standing: Standing,
    /// The servers in use, each with its addresses.
    pub servers: Vec<String>,
    /// The Unix time in its signal.
    pub signal: Option<i64>,
    /// What the parent said last.
    pub parent: Option<Comparison>,
    /// Why the last check of its servers or signal failed.
    pub fault: Option<String>,
}

/// One key, for an operator. Times are Unix times.
#[derive(Clone, Debug)]
pub struct KeyReport {
    /// Its zone.
    pub zone: Name,
    /// Its tag.
    pub tag: u16,
    /// Its state, unless it is an anchor that is not maintained.
    pub state: Option<KeyState>,
    /// When it got that state.
    pub since: Option<u64>,
    /// When its hold-down ends.
    pub until: Option<u64>,
    /// When the zone's keys are looked at next.
    pub next_refresh: Option<u64>,
    /// Why the last look failed.
    pub fault: Option<String>,
}

impl InTree {
    /// Reads a zone's NS records and their addresses.
    ///
    /// # Errors
    ///
    /// The text is not records, or has no server within the zone that has an address.
    pub fn read_servers(text: &str, zone: &Name) -> Result<NameServers, zonefile::Error> {
        // A name without a final dot is whole, unless the file is written like the zone's own.
        let read = |origin| crate::iterate::read_servers(text, zone, origin);
        let servers = read(Name::root()).or_else(|error| read(zone.clone()).map_err(|_| error))?;
        match servers.iter().find(|(name, _)| name.is_within(zone)) {
            _ if has_inside(&servers, zone) => Ok(servers),
            Some((name, _)) => Err(format!(
                "the in-domain server {name} has no address; add its A or AAAA record"
            )),
            None => Err(format!(
                "there is no in-domain server; at least one NS name must lie within {zone}"
            )),
        }
        .map_err(zonefile::Error::whole)
    }
}

fn has_inside(servers: &NameServers, zone: &Name) -> bool {
    servers
        .iter()
        .any(|(name, addresses)| name.is_within(zone) && !addresses.is_empty())
}

fn add_servers(servers: &mut NameServers, more: &NameServers) {
    for (name, addresses) in more {
        match servers.iter_mut().find(|(other, _)| other == name) {
            Some((_, known)) => known.extend(
                addresses
                    .iter()
                    .filter(|address| !known.contains(address))
                    .collect::<Vec<_>>(),
            ),
            None => servers.push((name.clone(), addresses.clone())),
        }
    }
}

impl<E: Environment> Keeper<E> {
    /// A keeper with nothing in its care yet.
    pub fn new(resolver: Arc<Resolver<E>>, store: Arc<dyn Store>) -> Arc<Self> {
        Arc::new(Self {
            base: ArcSwap::new(resolver.settings()),
            turn: Mutex::default(),
            resolver,
            store,
            zones: Mutex::default(),
        })
    }

    /// Takes the operator's settings and hints, and gives the resolver what follows from them: in any
    /// case if `always`, and otherwise if that is new. This blocks.
    pub fn configure(self: &Arc<Self>, settings: Settings, hints: &[InTree], always: bool) {
        let _turn = lock(&self.turn);
        let anchors: Vec<_> = settings
            .dnssec
            .anchors
            .iter()
            .filter(|anchor| anchor.zone.is_root())
            .cloned()
            .collect();
        let root = (!anchors.is_empty()).then(|| Ward {
            zone: Name::root(),
            anchors,
            hint: None,
        });
        let hinted = hints.iter().map(|hint| Ward {
            zone: hint.zone.clone(),
            anchors: hint.anchors.clone(),
            hint: Some(hint.clone()),
        });
        let mut zones = lock(&self.zones);
        let mut old = std::mem::take(&mut *zones);
        for ward in root.into_iter().chain(hinted) {
            let kept = match old.remove(&ward.zone) {
                Some(kept) if kept.ward == ward => kept,
                earlier => self.take_in(ward, earlier),
            };
            zones.insert(kept.ward.zone.clone(), kept);
        }
        drop(zones);
        self.base.store(Arc::new(settings));
        self.publish(always);
    }

    fn take_in(self: &Arc<Self>, ward: Ward, earlier: Option<Kept>) -> Kept {
        let (mut state, saved) = match earlier {
            Some(kept) => (kept.state.clone(), kept.saved.clone()),
            None => {
                let saved = State::load(&*self.store, &ward.zone);
                (saved.clone().unwrap_or_default(), saved)
            }
        };
        state.follow(&ward, self.resolver.environment.unix_time());
        Kept {
            task: tokio::spawn(Arc::clone(self).tend(ward.clone())).abort_handle(),
            ward,
            state,
            saved,
            has_tried: false,
            standing: None,
            parent: None,
            next_refresh: None,
            faults: [None, None],
        }
    }

    fn publish(&self, always: bool) {
        let now = self.resolver.environment.unix_time();
        lock(&self.zones)
            .values_mut()
            .for_each(|kept| kept.announce(now));
        let settings = self.settings(|_| None);
        if always || settings != *self.resolver.settings() {
            self.resolver.reconfigure(settings);
        }
    }

    /// The operator's settings, with the keys as they now stand, and with each hint that is in use or that `force` picks.
    fn settings(&self, force: impl Fn(&Name) -> Option<bool>) -> Settings {
        let (mut settings, now) = (
            Settings::clone(&self.base.load()),
            self.resolver.environment.unix_time(),
        );
        let zones = lock(&self.zones);
        for Kept {
            ward: Ward { zone, hint, .. },
            state,
            ..
        } in sorted(&zones)
        {
            let standing = zones[zone].standing(now);
            if !force(zone).unwrap_or(standing.is_in_use()) {
                settings
                    .waiting
                    .extend((standing == Standing::Waiting).then(|| zone.clone()));
                continue;
            }
            let anchors = state.anchors(zone);
            settings
                .dnssec
                .anchors
                .retain(|anchor| anchor.zone != *zone);
            settings
                .dnssec
                .closed
                .extend(anchors.is_empty().then(|| zone.clone()));
            settings.dnssec.anchors.extend(anchors);
            settings.hints.extend(hint.as_ref().map(|hint| {
                let mut servers = state.servers();
                // If the adopted servers fail, the configured ones may know of a correction.
                if force(zone).is_some() && zones[zone].faults[1].is_some() {
                    add_servers(&mut servers, &hint.servers);
                }
                Hint {
                    zone: zone.clone(),
                    servers,
                }
            }));
        }
        settings
    }

    /// Every hint, in the order of their names.
    pub fn hints(&self) -> Vec<HintReport> {
        let (zones, now) = (lock(&self.zones), self.resolver.environment.unix_time());
        let report = |kept: &Kept| HintReport {
            zone: kept.ward.zone.clone(),
            standing: kept.standing(now),
            servers: parent::describe(&kept.state.servers()),
            signal: kept.state.signal,
            parent: kept.parent.clone(),
            fault: kept.faults[1].clone(),
        };
        sorted(&zones)
            .filter(|kept| kept.ward.hint.is_some())
            .map(report)
            .collect()
    }

    /// Every key that is maintained, and then the other anchors.
    pub fn keys(&self) -> Vec<KeyReport> {
        let (base, zones) = (self.base.load(), lock(&self.zones));
        let fixed = |zone: &Name, tag: Option<u16>| KeyReport {
            zone: zone.clone(),
            tag: tag.unwrap_or(0),
            state: None,
            since: None,
            until: None,
            next_refresh: None,
            fault: None,
        };
        let maintained = sorted(&zones).flat_map(|kept| {
            kept.state.keys.iter().map(move |key| KeyReport {
                state: Some(key.state),
                since: Some(key.since),
                until: key.until,
                next_refresh: kept.next_refresh,
                fault: kept.faults[0].clone(),
                ..fixed(&kept.ward.zone, key.tag())
            })
        });
        let others = base
            .dnssec
            .anchors
            .iter()
            .filter(|anchor| !zones.contains_key(&anchor.zone));
        maintained
            .chain(others.map(|anchor| fixed(&anchor.zone, anchor.tag())))
            .collect()
    }
}

fn sorted(zones: &HashMap<Name, Kept>) -> impl Iterator<Item = &Kept> {
    let mut all: Vec<_> = zones.values().collect();
    all.sort_by_cached_key(|kept| kept.ward.zone.to_string());
    all.into_iter()
}

impl Kept {
    fn standing(&self, now: u64) -> Standing {
        let requires_signal = self
            .ward
            .hint
            .as_ref()
            .is_some_and(|hint| hint.requires_signal);
        let overdue = self.state.signal.map(|signal| now.cast_signed() - signal);
        let is_lapsed = overdue.is_none_or(|overdue| overdue >= SIGNAL_GRACE);
        match overdue {
            _ if requires_signal && is_lapsed && !self.has_tried => Standing::Waiting,
            None if requires_signal => Standing::Inactive,
            // Without a key no renewal can validate, and the zone must not fall back to its parent.
            _ if !self.state.keys.iter().any(keys::Key::is_trusted) => Standing::Closed,
            _ if requires_signal && is_lapsed => Standing::Disabled,
            Some(0..) => Standing::Expired,
            _ => Standing::Active,
        }
    }

    /// Logs a change of standing.
    fn announce(&mut self, now: u64) {
        let (standing, zone) = (self.standing(now), &self.ward.zone);
        if self.standing.replace(standing) == Some(standing) {
            return;
        }
        let cause = self.faults[1]
            .as_deref()
            .unwrap_or("there is no such record");
        match standing {
            Standing::Closed => tracing::error!(
                "ALARM: every key of {zone} is revoked, so all its names fail until it has a new trust anchor"
            ),
            Standing::Active if self.ward.hint.is_some() => {
                tracing::info!("the in-tree hint for {zone} is active")
            }
            Standing::Active | Standing::Waiting => {}
            Standing::Inactive => tracing::warn!(
                "the in-tree hint for {zone} is inactive until its _in-tree record validates ({cause}); \
                 if the owner consents by other means, set require-signal = false"
            ),
            Standing::Expired => tracing::warn!(
                "the _in-tree record of {zone} has expired; ask its owner to renew it"
            ),
            Standing::Disabled => tracing::error!(
                "the in-tree hint for {zone} is disabled, since its _in-tree record expired over 30 days ago"
            ),
        }
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Standing {
    /// Whether the hint decides how its names are resolved.
    pub fn is_in_use(self) -> bool {
        matches!(self, Self::Active | Self::Expired | Self::Closed)
    }
}
