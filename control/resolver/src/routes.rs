//! Who answers for a name: Shrike itself, a forwarder, or the servers that referrals lead to.

use std::collections::HashMap;
use std::sync::Arc;

use shrike_cache::{Entry, Name, Question, Rtype};

use crate::finding::Finding;
use crate::forward::Zone;
use crate::message::RRset;
use crate::special::{self, SpecialZone};
use crate::{LocalZone, Settings, Upstream};

/// The zones that the settings name. The longest that holds a name has it.
#[derive(Clone, Default)]
pub(crate) struct Routes {
    zones: HashMap<Name, Target>,
    /// Single names, which go before any zone.
    own: HashMap<Name, SpecialZone>,
}

#[derive(Clone)]
enum Target {
    Special(SpecialZone),
    Forward(Zone),
    Local(Arc<LocalZone>),
    /// The hint as a referral that never ends.
    Hint(Arc<Entry>),
    Absent(Absence),
}

#[derive(Clone, Copy)]
pub(crate) enum Route<'a> {
    Special(&'a SpecialZone),
    Forward(&'a Zone),
    Local(&'a LocalZone),
    Absent(&'a Name, Absence),
    Iterate(Start<'a>),
}

/// Why a zone has no route just now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Absence {
    /// It will have one in a moment.
    Awaited,
    Unavailable,
}

/// Where iteration starts. Nothing above that has a say.
#[derive(Clone, Copy)]
pub(crate) enum Start<'a> {
    Root,
    Hint(&'a Name, &'a Arc<Entry>),
    /// This NS set of a local zone.
    Delegation(&'a LocalZone, &'a RRset),
}

impl Routes {
    /// A forwarder that `previous` has too keeps what is known of it.
    pub(crate) fn new(settings: &Settings, previous: &Routes) -> Self {
        let special = special::zones().filter(|_| settings.special_use);
        let mut routes = Self {
            zones: special
                .map(|zone| (zone.name.clone(), Target::Special(zone)))
                .collect(),
            own: HashMap::new(),
        };
        for forward in &settings.forward {
            if !matches!(routes.route(&forward.zone, Rtype::SOA), Route::Special(zone) if zone.is_never_forwarded())
            {
                let zone = Zone::new(forward, previous.forward_zone(&forward.zone));
                routes
                    .zones
                    .insert(forward.zone.clone(), Target::Forward(zone));
            }
        }
        let absent = |absence| move |name: &Name| (name.clone(), Target::Absent(absence));
        routes.zones.extend(
            settings
                .hints
                .iter()
                .map(|hint| (hint.zone.clone(), Target::Hint(hint.referral()))),
        );
        routes.zones.extend(
            settings
                .zones
                .iter()
                .map(|zone| (zone.origin().clone(), Target::Local(Arc::clone(zone)))),
        );
        routes.zones.extend(
            settings
                .unavailable
                .iter()
                .map(absent(Absence::Unavailable)),
        );
        routes
            .zones
            .extend(settings.waiting.iter().map(absent(Absence::Awaited)));
        routes.own = special::own_names(&settings.own_records);
        routes
    }

    pub(crate) fn route(&self, name: &Name, rtype: Rtype) -> Route<'_> {
        match self.own.get(name).filter(|own| own.takes(rtype)) {
            Some(own) => Route::Special(own),
            None => self
                .routes(name, rtype)
                .next()
                .unwrap_or(Route::Iterate(Start::Root)),
        }
    }

    /// The same for a name server's address, which is never forwarded.
    pub(crate) fn route_for_address(&self, name: &Name, rtype: Rtype) -> Route<'_> {
        let mut routes = self.routes(name, rtype);
        routes
            .find(|route| !matches!(route, Route::Forward(_) | Route::Special(_)))
            .unwrap_or(Route::Iterate(Start::Root))
    }

    /// Longest first. The DS set at a zone's top belongs to the parent's side.
    fn routes(&self, name: &Name, rtype: Rtype) -> impl Iterator<Item = Route<'_>> {
        let targets = name
            .suffixes()
            .filter_map(|suffix| self.zones.get_key_value(suffix));
        targets.filter_map(move |(top, target)| {
            let is_for_parent = rtype == Rtype::DS && top == name && !top.is_root();
            Some(match target {
                Target::Special(zone) if !(is_for_parent && zone.is_delegated()) => {
                    Route::Special(zone)
                }
                _ if is_for_parent => return None,
                Target::Special(zone) => Route::Special(zone),
                Target::Forward(zone) => Route::Forward(zone),
                Target::Hint(referral) => Route::Iterate(Start::Hint(top, referral)),
                Target::Absent(absence) => Route::Absent(top, *absence),
                Target::Local(zone) => match zone.cut_above(name, rtype) {
                    Some(servers) => Route::Iterate(Start::Delegation(zone, servers)),
                    None => Route::Local(zone),
                },
            })
        })
    }

    /// Where iteration for the names at and below `name` starts.
    pub(crate) fn start(&self, name: &Name) -> Start<'_> {
        match self.route_for_address(name, Rtype::A) {
            Route::Iterate(start) => start,
            _ => Start::Root,
        }
    }

    /// Each name at which a route may begin.
    pub(crate) fn tops(&self) -> impl Iterator<Item = &Name> {
        self.zones.keys().chain(self.own.keys())
    }

    pub(crate) fn is_iterated(&self, name: &Name, rtype: Rtype) -> bool {
        matches!(self.route(name, rtype), Route::Iterate(_))
    }

    /// What a special-use zone says. A name above another zone exists (RFC 8020).
    pub(crate) fn answer(&self, zone: &SpecialZone, question: &Question) -> Finding {
        let leads_on = |(top, target): (&Name, &Target)| {
            !matches!(target, Target::Special(_)) && top.is_within(&question.name)
        };
        zone.answer(question, self.zones.iter().any(leads_on))
    }

    pub(crate) fn has_same_zones(&self, other: &Routes) -> bool {
        let is_same = |name| self.route(name, Rtype::SOA) == other.route(name, Rtype::SOA);
        self.zones.keys().chain(other.zones.keys()).all(is_same) && self.own == other.own
    }

    pub(crate) fn upstreams(&self, zone: &Name) -> impl Iterator<Item = Upstream> {
        self.forward_zone(zone)
            .into_iter()
            .flat_map(Zone::upstreams)
    }

    fn forward_zone(&self, name: &Name) -> Option<&Zone> {
        match self.zones.get(name)? {
            Target::Forward(zone) => Some(zone),
            _ => None,
        }
    }
}

impl Route<'_> {
    /// The top of the zone.
    pub(crate) fn top(&self) -> Name {
        match self {
            Self::Special(zone) => zone.name.clone(),
            Self::Forward(zone) => zone.name.clone(),
            Self::Local(zone) => zone.origin().clone(),
            Self::Absent(name, _) => Name::clone(name),
            Self::Iterate(start) => start.zone(),
        }
    }
}

impl Start<'_> {
    pub(crate) fn zone(&self) -> Name {
        match self {
            Self::Root => Name::root(),
            Self::Hint(zone, _) => Name::clone(zone),
            Self::Delegation(_, servers) => servers.owner.clone(),
        }
    }
}

/// Routes are equal if what came by one is as good as what would come by the other.
impl PartialEq for Route<'_> {
    fn eq(&self, other: &Self) -> bool {
        // A copy of the root leads to the same servers as the root itself.
        let is_public = |start: &Start<'_>| match start {
            Start::Root => true,
            Start::Hint(..) => false,
            Start::Delegation(zone, _) => zone.is_mirror(),
        };
        match (self, other) {
            (Self::Special(a), Self::Special(b)) => a == b,
            (Self::Forward(a), Self::Forward(b)) => a.name == b.name,
            (Self::Local(a), Self::Local(b)) => a == b,
            (Self::Absent(..), Self::Absent(..)) => true,
            (Self::Iterate(Start::Hint(a, _)), Self::Iterate(Start::Hint(b, _))) => a == b,
            (Self::Iterate(a), Self::Iterate(b)) if is_public(a) && is_public(b) => true,
            (Self::Iterate(Start::Delegation(_, a)), Self::Iterate(Start::Delegation(_, b))) => {
                a == b
            }
            _ => false,
        }
    }
}
