//! What a zone says to a question (RFC 1034 section 4.3.2).

use std::sync::Arc;

use shrike_cache::{
    Entry, Kind, Name, Question, Rank, Rtype, Seconds, Security, Source, follows_aliases,
};
use smallvec::smallvec;

use super::LocalZone;
use crate::dnssec::{Ring, TrustAnchor, Verifier};
use crate::finding::{Finding, Findings, Origin};
use crate::limits::NAME_SERVERS;
use crate::message::RRset;
use crate::scrub;
use crate::step::holder;

impl LocalZone {
    /// The NS set of the delegation that takes `rtype` at `name` out of this zone.
    pub(crate) fn cut_above(&self, name: &Name, rtype: Rtype) -> Option<&RRset> {
        self.barrier(&holder(name, rtype), name)
            .filter(|set| set.rtype == Rtype::NS)
    }

    /// The first NS set down to `holder`, or DNAME above `name`. Either hides all below it.
    fn barrier(&self, holder: &Name, name: &Name) -> Option<&RRset> {
        (self.origin.labels()..=holder.labels()).find_map(|labels| {
            let here = holder.ancestor(labels);
            let cut = self.get(&here, Rtype::NS).filter(|_| here != self.origin);
            cut.or_else(|| self.get(&here, Rtype::DNAME).filter(|_| here != *name))
        })
    }

    /// The first step of the answer, for a name above the zone's cuts.
    pub(crate) fn answer(&self, question: &Question) -> Findings {
        let Question { name, rtype, .. } = question;
        let mut findings: Findings = match self.barrier(&holder(name, *rtype), name) {
            Some(dname) => {
                let alias = scrub::synthesise(dname, name).map(|alias| Finding {
                    via: Some(dname.owner.clone()),
                    ..Finding::data(alias, self.rank())
                });
                [Finding::data(dname.clone(), self.rank())]
                    .into_iter()
                    .chain(alias)
                    .collect()
            }
            None => smallvec![self.find(name, *rtype)],
        };
        for finding in findings.iter_mut().filter(|_| !self.is_mirror()) {
            finding.security = Security::Insecure;
        }
        findings
    }

    fn find(&self, name: &Name, rtype: Rtype) -> Finding {
        let encloser = name
            .ancestors()
            .find(|name| self.exists(name))
            .unwrap_or_else(|| self.origin.clone());
        let wildcard = encloser.child(b"*").filter(|_| encloser != *name);
        let source = wildcard.as_ref().unwrap_or(name);
        if let Some(set) = self.rrset(source, rtype) {
            return Finding {
                authority: wildcard
                    .map_or_else(Vec::new, |_| self.prove_expansion(name, &encloser)),
                ..Finding::data(
                    RRset {
                        owner: name.clone(),
                        ..set
                    },
                    self.rank(),
                )
            };
        }
        let kind = if self.exists(source) {
            Kind::NoData
        } else {
            Kind::NxDomain
        };
        let mut authority: Vec<_> = self
            .get(&self.origin, Rtype::SOA)
            .cloned()
            .into_iter()
            .collect();
        authority.extend(self.prove_denial(name, &encloser));
        Finding::denial(name.clone(), rtype, kind, self.rank(), authority)
    }

    fn rrset(&self, name: &Name, rtype: Rtype) -> Option<RRset> {
        let alias = || {
            self.get(name, Rtype::CNAME)
                .filter(|_| follows_aliases(rtype))
        };
        match rtype {
            // One RRset is enough (RFC 8482 section 4.1).
            Rtype::ANY => self.node(name).min_by_key(|set| set.rtype).cloned(),
            Rtype::RRSIG => {
                let mut all = RRset::empty(name.clone(), rtype);
                for set in self.node(name) {
                    all.ttl = all.ttl.min(set.ttl);
                    all.data.extend(set.signatures.iter().cloned());
                }
                (!all.data.is_empty()).then_some(all)
            }
            _ => self.get(name, rtype).or_else(alias).cloned(),
        }
    }

    /// The delegation `servers` as a referral that lasts as long as this copy of the zone.
    pub(crate) fn referral(&self, servers: &RRset) -> Arc<Entry> {
        let mut servers = servers.clone();
        servers.data.truncate(NAME_SERVERS);
        servers
            .data
            .iter_mut()
            .for_each(|name| name.make_ascii_lowercase());
        let names = servers.data.iter().filter_map(|name| Name::from_wire(name));
        let glue =
            names.flat_map(|name| [Rtype::A, Rtype::AAAA].map(|rtype| self.get(&name, rtype)));
        let finding = Finding {
            kind: Kind::Referral,
            additional: glue.flatten().cloned().collect(),
            ..Finding::data(servers, Rank::Bbb)
        };
        finding.to_entry(
            self.origin_at(self.as_of),
            false,
            (Seconds::MAX, Seconds::MAX),
            self.as_of,
        )
    }

    /// The same as a reply, for a client that does not want recursion.
    pub(crate) fn referral_reply(&self, servers: &RRset, now: Seconds) -> Arc<Entry> {
        let child = &servers.owner;
        let mut authority = vec![servers.clone()];
        match self
            .get(child, Rtype::DS)
            .filter(|ds| !ds.signatures.is_empty())
        {
            Some(ds) => authority.push(ds.clone()),
            None => authority.extend(self.prove_denial(child, child)),
        }
        let names = servers
            .data
            .iter()
            .filter_map(|name| Name::from_wire(&name.to_ascii_lowercase()));
        let glue =
            names.flat_map(|name| [Rtype::A, Rtype::AAAA].map(|rtype| self.get(&name, rtype)));
        let finding = Finding {
            additional: glue.flatten().cloned().collect(),
            ..Finding::denial(
                child.clone(),
                Rtype::NS,
                Kind::Referral,
                Rank::Bbb,
                authority,
            )
        };
        finding.to_entry(self.origin_at(now), false, (0, Seconds::MAX), now)
    }

    /// What the zone has at `name`, for an operator. Data that a cut or DNAME hides has rank BBB.
    pub(crate) fn entries_at(&self, name: &Name, now: Seconds) -> Vec<Arc<Entry>> {
        let entry = |set: &RRset| {
            let side = if set.rtype == Rtype::NSEC {
                Rtype::DS
            } else {
                set.rtype
            };
            let is_occluded = self.barrier(&holder(name, side), name).is_some();
            let finding = Finding::data(
                set.clone(),
                if is_occluded { Rank::Bbb } else { self.rank() },
            );
            finding.to_entry(self.origin_at(now), false, (0, Seconds::MAX), now)
        };
        self.node(name).map(entry).collect()
    }

    /// The usable DS records of its delegations. The operator vouches for the zone, so validation of
    /// its children starts from these.
    pub(crate) fn anchors(&self) -> impl Iterator<Item = TrustAnchor> {
        let is_at_cut = |set: &&RRset| {
            set.rtype == Rtype::DS
                && self
                    .cut_above(&set.owner, Rtype::NS)
                    .is_some_and(|cut| cut.owner == set.owner)
        };
        let anchors = self.sets().filter(is_at_cut).flat_map(|set| {
            set.data.iter().map(|data| TrustAnchor {
                zone: set.owner.clone(),
                rtype: Rtype::DS,
                data: data.to_vec(),
            })
        });
        anchors.filter(|anchor| {
            anchor
                .ds()
                .is_some_and(|ds| Ring.supports(ds.algorithm()) && ds.digest_length().is_some())
        })
    }

    pub(crate) fn origin_at(&self, as_of: Seconds) -> Origin {
        Origin {
            source: if self.is_mirror() {
                Source::Mirror
            } else {
                self.source
            },
            as_of,
        }
    }
}
