//! Zone cuts: what a parent said of its child, and for how long that holds.
//!
//! A referral is cached whole, apart from the child's own NS set. So no rank of the child's data
//! keeps the parent from being asked again, and the glue cannot expire before the NS set.

use std::sync::Arc;

use shrike_cache::{Entry, Kind, Name, Rank, Rtype, Security, Source, rdata};

use super::verdict::Extras;
use crate::Environment;
use crate::finding::{Finding, Origin};
use crate::limits::{ADDRESSES_PER_NAME, NAME_SERVERS, OUTSIDER_TTL};
use crate::message::RRset;
use crate::routes::Start;
use crate::work::Work;

/// A zone, and its parent's word on who serves it.
#[derive(Clone)]
pub(crate) struct Cut {
    pub(crate) zone: Name,
    pub(crate) referral: Arc<Entry>,
}

impl Cut {
    /// Whether the operator's in-tree hint stands in for the parent.
    pub(crate) fn is_hinted(&self) -> bool {
        self.referral.source() == Source::Hints && !self.zone.is_root()
    }

    fn has_address_of(&self, server: Source) -> bool {
        let glue = self
            .referral
            .records()
            .filter(|record| record.rtype != Rtype::NS);
        glue.filter_map(|record| rdata::address(record.data))
            .any(|address| server == Source::Authority(address))
    }
}

/// A scrubbed referral.
pub(super) struct Referral {
    pub(super) servers: RRset,
    pub(super) glue: Vec<RRset>,
    /// The DS set, or the proof that there is none.
    pub(super) trust: Option<Finding>,
}

impl<E: Environment> Work<'_, E> {
    /// The deepest zone at or above `name` whose servers are known.
    pub(super) fn closest_cut(&self, name: &Name) -> Cut {
        let cut = self.known_cut(name).unwrap_or_else(|| self.root_cut());
        if cut.referral.rank() == Rank::Bbb && self.own_servers(&cut).is_none() {
            self.plan_upgrade(&cut.zone);
        }
        cut
    }

    /// The same, below the root. A referral ends no later than its parent's, so that one holds too.
    pub(crate) fn known_cut(&self, name: &Name) -> Option<Cut> {
        let start = self.setup.routes.start(name);
        let top = start.zone().as_wire().len();
        let mut below = name.suffixes().take_while(|zone| zone.len() > top);
        let cached = below.find_map(|zone| self.best(zone, |entry| entry.kind() == Kind::Referral));
        let referral = cached.or_else(|| match start {
            Start::Root => None,
            Start::Hint(_, referral) => Some(Arc::clone(referral)),
            Start::Delegation(zone, servers) => Some(zone.referral(servers)),
        })?;
        Some(Cut {
            zone: referral.name(),
            referral,
        })
    }

    /// Stores a referral from the servers of `parent`.
    pub(super) fn follow(&self, referral: Referral, parent: &Cut, origin: Origin) -> Cut {
        let Referral {
            mut servers,
            mut glue,
            trust,
        } = referral;
        self.keep_usable(&mut glue);
        let lacks_glue = |name: &[u8]| {
            !glue
                .iter()
                .any(|set| name.eq_ignore_ascii_case(set.owner.as_wire()))
        };
        servers.data.sort_by_cached_key(|name| lacks_glue(name));
        servers.data.truncate(NAME_SERVERS);
        servers
            .data
            .iter_mut()
            .for_each(|name| name.make_ascii_lowercase());
        servers.signatures.clear();
        glue.retain(|set| {
            servers
                .data
                .iter()
                .any(|name| name[..] == *set.owner.as_wire())
        });
        self.store_glue(&glue, origin);
        let zone = servers.owner.clone();
        if let Some(trust) = trust.filter(|_| self.setup.trust.is_anchored(&zone, Rtype::DS)) {
            self.store_finding(&trust, origin);
        }
        let mut finding = Finding {
            kind: Kind::Referral,
            additional: glue,
            ..Finding::data(servers, Rank::B)
        };
        // Not even `min-ttl` prolongs a delegation, and a withdrawn one takes its children along.
        finding.valid_for = finding
            .ttl()
            .min(parent.referral.expires().saturating_sub(self.seconds()));
        if parent.is_hinted() && !parent.has_address_of(origin.source) {
            finding.valid_for = finding.valid_for.min(OUTSIDER_TTL);
        }
        let referral = self.store_finding(&finding, origin);
        self.note_entry(&referral);
        if referral.is_fresh(self.seconds()) {
            self.plan_upgrade(&zone);
        }
        Cut { zone, referral }
    }

    /// Stores what came beside an answer.
    ///
    /// An NS set that no one asked for could point the zone anywhere, so it counts only as the
    /// child's confirmation of the very names that the parent gave. In a signed zone it would need
    /// validating, and there the upgrade fetches it.
    pub(super) fn take_extras(&self, extras: Extras, cut: &Cut, origin: Origin) {
        let Extras {
            own_servers,
            mut glue,
        } = extras;
        self.keep_usable(&mut glue);
        glue.truncate(2 * NAME_SERVERS);
        self.store_glue(&glue, origin);
        let Some(servers) = own_servers.filter(|_| self.own_servers(cut).is_none()) else {
            return;
        };
        let is_listed = |name: &[u8]| {
            servers
                .data
                .iter()
                .any(|other| other.eq_ignore_ascii_case(name))
        };
        let confirms = servers.data.len() == cut.referral.rdata().count()
            && cut.referral.rdata().all(is_listed);
        let security = self.known_security(&cut.zone);
        if confirms
            && security != Security::Secure
            && self.setup.routes.is_iterated(&cut.zone, Rtype::NS)
        {
            self.store_finding(
                &Finding {
                    security,
                    ..Finding::data(servers, Rank::AMinus)
                },
                origin,
            );
        }
    }

    /// The child's own NS set, if it came by way of this referral.
    pub(super) fn own_servers(&self, cut: &Cut) -> Option<Arc<Entry>> {
        self.best(cut.zone.as_wire(), |entry| {
            (entry.rtype(), entry.kind()) == (Rtype::NS, Kind::Data)
                && entry.rank().can_answer()
                && !entry.is_cd_only()
                && super::addresses::may_steer(entry)
                && entry.received() >= cut.referral.received()
        })
    }

    fn keep_usable(&self, glue: &mut Vec<RRset>) {
        for set in glue.iter_mut() {
            set.data.retain(|data| self.usable(data).is_some());
            set.data.truncate(ADDRESSES_PER_NAME);
        }
        glue.retain(|set| !set.data.is_empty());
    }

    fn store_glue(&self, glue: &[RRset], origin: Origin) {
        for set in glue
            .iter()
            .filter(|set| self.setup.routes.is_iterated(&set.owner, set.rtype))
        {
            self.store_finding(&Finding::data(set.clone(), Rank::B), origin);
        }
    }
}
