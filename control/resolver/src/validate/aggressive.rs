//! Answers from cached proofs, without asking (RFC 8198).

use std::sync::Arc;

use shrike_cache::{Entry, Kind, Name, Question, Rank, Rtype, Security, follows_aliases};
use smallvec::SmallVec;

use crate::dnssec::denial::{Prover, lacks};
use crate::dnssec::link::{Link, Order};
use crate::finding::{Finding, Origin};
use crate::message::RRset;
use crate::step::holder;
use crate::work::Work;
use crate::{Environment, Failure, scrub};

type Used = SmallVec<[Arc<Entry>; 4]>;

/// Types that a wildcard's RRset is not reused for, since proofs or zone cuts have them too.
const NOT_EXPANDED: [Rtype; 7] = [
    Rtype::NSEC,
    Rtype::NSEC3,
    Rtype::SOA,
    Rtype::NS,
    Rtype::DS,
    Rtype::DNAME,
    Rtype::DNSKEY,
];

impl<E: Environment> Work<'_, E> {
    /// Keeps the parts of a proven denial or wildcard answer, for other names.
    pub(super) fn remember_proofs(
        &self,
        finding: &Finding,
        zone: &Name,
        wildcard_parent: Option<&Name>,
        origin: Origin,
    ) {
        let valid_for = finding.valid_for.min(finding.ttl());
        let store = |set: RRset| {
            let proof = Finding {
                kind: Kind::Proof,
                security: Security::Secure,
                via: Some(zone.clone()),
                valid_for,
                ..Finding::data(set, Rank::Aaa)
            };
            self.store_finding(&proof, origin);
        };
        for set in &finding.authority {
            match Link::new(zone, &set.owner, set.rtype, &set.data[0]) {
                Some(link) if link.is_tailored() => continue,
                Some(link) => self.resolver.proofs.add(zone, &set.owner, &link),
                None => {}
            }
            if self.recall(set, zone).is_none() {
                store(set.clone());
            }
        }
        let wildcard = wildcard_parent.and_then(|parent| parent.child(b"*"));
        if let Some((set, owner)) = finding
            .answer
            .clone()
            .zip(wildcard)
            .filter(|_| !NOT_EXPANDED.contains(&finding.rtype))
        {
            store(RRset { owner, ..set });
        }
    }

    /// The secure answer that cached proofs give to `question`, if they give one.
    pub(crate) fn synthesise(&self, question: &Question) -> Option<(Finding, Origin)> {
        let Question {
            name,
            rtype,
            checking_disabled: false,
        } = question
        else {
            return None;
        };
        let top = self.top_for(question)?;
        let holder = holder(name, *rtype);
        let (zone, order) = self.resolver.proofs.zone_of(&holder, &top)?;
        if self
            .known_cut(&holder)
            .is_some_and(|cut| cut.zone.is_below(&zone))
        {
            return None;
        }
        let (mut finding, used) = match self.expand(question, &zone, &order) {
            Some(found) => found,
            None => self.deny(question, &zone, &order)?,
        };
        let now = self.seconds();
        for part in used.iter().map(|entry| Finding::from_entry(entry, now)) {
            finding.valid_for = finding.valid_for.min(part.valid_for);
            finding.authority.extend(part.answer);
        }
        finding.security = Security::Secure;
        self.resolver.counters.synthesised.bump();
        Some((
            finding,
            Origin {
                source: used.first()?.source(),
                as_of: now,
            },
        ))
    }

    /// Whether a cached proof shows that `name` exists and lacks `rtype`. Unlike a denial for a client,
    /// this needs no SOA record.
    pub(crate) fn is_proven_absent(&self, name: &Name, rtype: Rtype) -> bool {
        let top = self.top_for(&Question {
            name: name.clone(),
            rtype,
            checking_disabled: false,
        });
        top.and_then(|top| self.resolver.proofs.zone_of(name, &top))
            .is_some_and(|(zone, order)| {
                let types = self.with_cached_links(&zone, &order, |prover| prover.types(name));
                types.is_some_and(|(types, _)| lacks(&types, name, rtype))
            })
    }

    /// The DNAME above the question's name and the CNAME that it makes, if one is cached as secure
    /// (RFC 6672 section 3.4). An unproven one was seen for one name, and may not speak for others.
    pub(crate) fn redirect(&self, question: &Question) -> Option<([Finding; 2], Origin)> {
        let (top, now) = (self.top_for(question)?, self.seconds());
        let entry = self
            .dname_above(&question.name, &top)
            .filter(|entry| entry.security() == Security::Secure)?;
        let dname = Finding::from_entry(&entry, now);
        let alias = Finding {
            via: Some(dname.name.clone()),
            security: dname.security,
            valid_for: dname.valid_for,
            ..Finding::data(
                scrub::synthesise(dname.answer.as_ref()?, &question.name)?,
                dname.rank,
            )
        };
        Some((
            [dname, alias],
            Origin {
                source: entry.source(),
                as_of: now,
            },
        ))
    }

    /// The cached DNAME above `name` and within `top`.
    pub(crate) fn dname_above(&self, name: &Name, top: &Name) -> Option<Arc<Entry>> {
        let mut above = name
            .suffixes()
            .skip(1)
            .take_while(|suffix| suffix.len() >= top.as_wire().len());
        above.find_map(|suffix| {
            self.best(suffix, |entry| {
                (entry.rtype(), entry.kind()) == (Rtype::DNAME, Kind::Data)
            })
        })
    }

    /// The highest zone whose proofs may speak for `question`. They say nothing of names that have
    /// an anchor or a forwarder of their own.
    fn top_for(&self, question: &Question) -> Option<Name> {
        let anchor = self
            .setup
            .trust
            .anchored(&question.name, question.rtype)?
            .zone;
        let routed = self
            .setup
            .routes
            .route(&question.name, question.rtype)
            .top();
        Some(std::cmp::max_by_key(anchor.clone(), routed, Name::labels))
    }

    fn expand(&self, question: &Question, zone: &Name, order: &Order) -> Option<(Finding, Used)> {
        let types = [
            Some(question.rtype),
            follows_aliases(question.rtype).then_some(Rtype::CNAME),
        ];
        let mut parents = question
            .name
            .ancestors()
            .skip(1)
            .take_while(|parent| parent.is_within(zone));
        let (parent, wildcard) = parents.find_map(|parent| {
            let owner = parent.child(b"*")?;
            let mut types = types
                .into_iter()
                .flatten()
                .filter(|rtype| !NOT_EXPANDED.contains(rtype));
            Some((
                parent,
                types.find_map(|rtype| self.proof(owner.as_wire(), rtype, zone))?,
            ))
        })?;
        let (security, used) = self.with_cached_links(zone, order, |prover| {
            prover.expansion(&question.name, &parent)
        })?;
        let mut finding = Finding {
            kind: Kind::Data,
            name: question.name.clone(),
            ..Finding::from_entry(&wildcard, self.seconds())
        };
        finding.answer.as_mut()?.owner = question.name.clone();
        (security == Security::Secure).then_some((finding, used))
    }

    fn deny(&self, question: &Question, zone: &Name, order: &Order) -> Option<(Finding, Used)> {
        let Question { name, rtype, .. } = question;
        let soa = self.proof(zone.as_wire(), Rtype::SOA, zone)?;
        let (kind, mut used) = self.with_cached_links(zone, order, |prover| {
            if let Some(types) = prover.types(name)? {
                return Ok(lacks(&types, name, *rtype).then_some(Kind::NoData));
            }
            match prover.encloser(name)? {
                Some(encloser) if encloser.security == Security::Secure => {
                    prover.wildcard_denial(&encloser, *rtype)
                }
                _ => Ok(None),
            }
        })?;
        used.insert(0, soa);
        Some((
            Finding::denial(name.clone(), *rtype, kind, Rank::Aaa, Vec::new()),
            used,
        ))
    }

    /// What `reason` proves from the cache, and the records that it took.
    fn with_cached_links<T>(
        &self,
        zone: &Name,
        order: &Order,
        reason: impl FnOnce(
            &mut Prover<'_, &mut dyn FnMut(&[u8]) -> Option<Link>>,
        ) -> Result<Option<T>, Failure>,
    ) -> Option<(T, Used)> {
        let rtype = if *order == Order::Canonical {
            Rtype::NSEC
        } else {
            Rtype::NSEC3
        };
        let mut used = Used::new();
        let mut link_at = |position: &[u8]| {
            let owner = self.resolver.proofs.owner_before(zone, position)?;
            let entry = self.proof(owner.as_wire(), rtype, zone)?;
            let link = Link::new(zone, &owner, rtype, entry.rdata().next()?)?;
            (link.from[..] == *position || link.covers(position)).then(|| {
                if !used.iter().any(|other| Arc::ptr_eq(other, &entry)) {
                    used.push(entry);
                }
                link
            })
        };
        let result = reason(&mut Prover {
            zone,
            order,
            budget: &self.budget,
            link_at: &mut link_at,
        })
        .ok()??;
        Some((result, used))
    }
}
