//! Where validation starts and stops.

use std::collections::HashMap;

use shrike_cache::{Name, Rtype, Security};

use crate::dnssec::TrustAnchor;
use crate::{Settings, special};

/// The trust anchors and negative anchors, by name. The deepest above a name decides.
#[derive(PartialEq, Eq)]
pub(crate) struct TrustPoints(HashMap<Name, Point>);

#[derive(PartialEq, Eq)]
pub(crate) enum Point {
    Anchors(Vec<TrustAnchor>),
    Negative,
}

/// The anchors that a name is validated from.
#[derive(Clone, Copy)]
pub(crate) struct Anchored<'a> {
    pub(crate) zone: &'a Name,
    pub(crate) anchors: &'a [TrustAnchor],
}

impl TrustPoints {
    pub(crate) fn new<'a>(settings: &'a Settings, added: impl Iterator<Item = &'a Name>) -> Self {
        let by_zone = |anchors: &mut dyn Iterator<Item = TrustAnchor>| {
            let mut zones = HashMap::<_, Vec<_>>::new();
            anchors.for_each(|anchor| zones.entry(anchor.zone.clone()).or_default().push(anchor));
            zones
                .into_iter()
                .map(|(zone, anchors)| (zone, Point::Anchors(anchors)))
        };
        let closed = settings
            .dnssec
            .closed
            .iter()
            .map(|zone| (zone.clone(), Point::Anchors(Vec::new())));
        let mut points: HashMap<_, _> = by_zone(&mut settings.dnssec.anchors.iter().cloned())
            .chain(closed)
            .collect();
        if points.is_empty() {
            return Self(points);
        }
        // The operator vouches for a local zone, and its DS records for its children.
        for zone in settings.zones.iter().filter(|zone| !zone.is_mirror()) {
            for (name, point) in
                by_zone(&mut zone.anchors()).chain([(zone.origin().clone(), Point::Negative)])
            {
                points.entry(name).or_insert(point);
            }
        }
        // The public tree cannot vouch for a special-use name, so a forward zone there is private.
        for zone in special::zones().filter(|_| settings.special_use) {
            points.entry(zone.name).or_insert(Point::Negative);
        }
        let negative = settings.dnssec.negative_anchors.iter().chain(added);
        points.extend(negative.map(|name| (name.clone(), Point::Negative)));
        Self(points)
    }

    pub(crate) fn zones(&self) -> impl Iterator<Item = &Name> {
        self.0.keys()
    }

    /// The point that decides for `rtype` at `name`. A DS set belongs to the parent's side.
    pub(crate) fn covering(&self, name: &Name, rtype: Rtype) -> Option<(&Name, &Point)> {
        let skip = usize::from(rtype == Rtype::DS && !name.is_root());
        name.suffixes()
            .skip(skip)
            .find_map(|suffix| self.0.get_key_value(suffix))
    }

    /// Whether all that was judged under these points would be judged alike under `new`. A further
    /// key for a zone changes nothing of that.
    pub(crate) fn carries_over(&self, new: &Self, name: &Name, rtype: Rtype) -> bool {
        match (self.covering(name, rtype), new.covering(name, rtype)) {
            (Some((zone, Point::Anchors(old))), Some((other, Point::Anchors(new)))) => {
                zone == other && old.iter().all(|anchor| new.contains(anchor))
            }
            (old, new) => old == new,
        }
    }

    pub(crate) fn anchored(&self, name: &Name, rtype: Rtype) -> Option<Anchored<'_>> {
        match self.covering(name, rtype)? {
            (zone, Point::Anchors(anchors)) => Some(Anchored { zone, anchors }),
            (_, Point::Negative) => None,
        }
    }

    pub(crate) fn is_anchored(&self, name: &Name, rtype: Rtype) -> bool {
        self.anchored(name, rtype).is_some()
    }

    /// The state of data that is not validated.
    pub(crate) fn exemption(&self, name: &Name, rtype: Rtype) -> Security {
        match self.covering(name, rtype) {
            Some((_, Point::Negative)) => Security::Insecure,
            _ => Security::Indeterminate,
        }
    }
}
