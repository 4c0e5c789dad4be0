//! Who answers for a name: Shrike itself, a forwarder, or the servers that the root leads to.

use std::collections::HashMap;

use shrike_cache::{Name, Question, Rtype};

use crate::finding::Finding;
use crate::forward::Zone;
use crate::special::{self, SpecialZone};
use crate::{Settings, Upstream};

/// The forward and special-use zones, by name. The longest that holds a name has it.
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
}

#[derive(Clone, Copy)]
pub(crate) enum Route<'a> {
    Special(&'a SpecialZone),
    Forward(&'a Zone),
    Iterate,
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
        routes.own = special::own_names(&settings.own_records);
        routes
    }

    /// The DS set at a zone's top belongs to the parent's side.
    pub(crate) fn route(&self, name: &Name, rtype: Rtype) -> Route<'_> {
        if let Some(own) = self.own.get(name).filter(|own| own.takes(rtype)) {
            return Route::Special(own);
        }
        let mut targets = name.suffixes().filter_map(|suffix| self.zones.get(suffix));
        let is_for_parent = |top: &Name| rtype == Rtype::DS && top == name && !top.is_root();
        let target = targets.find(|target| match target {
            Target::Special(zone) => !(zone.is_delegated() && is_for_parent(&zone.name)),
            Target::Forward(zone) => !is_for_parent(&zone.name),
        });
        match target {
            Some(Target::Special(zone)) => Route::Special(zone),
            Some(Target::Forward(zone)) => Route::Forward(zone),
            None => Route::Iterate,
        }
    }

    pub(crate) fn is_iterated(&self, name: &Name, rtype: Rtype) -> bool {
        matches!(self.route(name, rtype), Route::Iterate)
    }

    /// What a special-use zone says. A name above a forward zone exists (RFC 8020).
    pub(crate) fn answer(&self, zone: &SpecialZone, question: &Question) -> Finding {
        let leads_on = |target: &Target| matches!(target, Target::Forward(zone) if zone.name.is_within(&question.name));
        zone.answer(question, self.zones.values().any(leads_on))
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
            Target::Special(_) => None,
        }
    }
}

impl Route<'_> {
    /// The top of the zone, which for iteration is the root.
    pub(crate) fn top(&self) -> Name {
        match self {
            Self::Special(zone) => zone.name.clone(),
            Self::Forward(zone) => zone.name.clone(),
            Self::Iterate => Name::root(),
        }
    }
}

/// Routes are equal if they are of one kind and for one zone, whatever its servers.
impl PartialEq for Route<'_> {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Special(a), Self::Special(b)) => a == b,
            (Self::Forward(a), Self::Forward(b)) => a.name == b.name,
            (Self::Iterate, Self::Iterate) => true,
            _ => false,
        }
    }
}
