//! The chain of trust: from an anchor through DS sets to a zone's keys.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use shrike_cache::{Entry, Kind, Name, Rank, Rtype, Security};
use smallvec::{SmallVec, smallvec};

use super::Rejection;
use super::trust::Anchored;
use crate::budget::Budget;
use crate::dnssec::link::{Link, Order};
use crate::dnssec::{Dnskey, Ds, Flaw, Rrsig};
use crate::finding::{Finding, Origin};
use crate::routes::Route;
use crate::step::Entries;
use crate::trace::{Event, Step};
use crate::work::{Purpose, Task, Work};
use crate::{Environment, Failure, limits};

/// What the parent's side proves about a name.
pub(super) enum Delegation {
    /// It is a signed zone, by this DS set or else by a trust anchor.
    Signed(Option<Arc<Entry>>),
    /// Nothing at or below it can be proven.
    Unsigned,
    /// It is not the top of a zone.
    None,
}

impl<E: Environment> Work<'_, E> {
    /// The validated keys of `zone`, or `None` if it is proven to be insecure.
    pub(super) async fn keys(
        &self,
        zone: &Name,
        anchored: Anchored<'_>,
    ) -> Result<Option<Arc<Entry>>, Rejection> {
        match self.delegation(zone, anchored).await? {
            Delegation::Signed(_) => {}
            Delegation::Unsigned => return Ok(None),
            Delegation::None => {
                return Err(self
                    .unless_private(zone, &zone.parent(), Flaw::WrongSigner)
                    .into());
            }
        }
        let entry = match self.validated(zone, Rtype::DNSKEY) {
            Some(entry) => entry,
            None => match self.fetch_trust(zone, Rtype::DNSKEY).await {
                // The reply that should have held the keys is itself waiting for them.
                Err(Failure::Cycle) => return Err(Flaw::NoMatchingKey.into()),
                result => result?,
            },
        };
        match (entry.security(), entry.rtype(), entry.kind()) {
            (Security::Secure, Rtype::DNSKEY, Kind::Data) => Ok(Some(entry)),
            (Security::Insecure, ..) => Ok(None),
            _ => Err(Failure::Bogus(Flaw::NoMatchingKey).into()),
        }
    }

    pub(super) async fn delegation(
        &self,
        name: &Name,
        anchored: Anchored<'_>,
    ) -> Result<Delegation, Failure> {
        if name == anchored.zone {
            return Ok(Delegation::Signed(None));
        }
        if let Some(known) = self.known_delegation(name) {
            return Ok(known);
        }
        let delegation = self.read_delegation(self.fetch_trust(name, Rtype::DS).await?);
        if let Delegation::Unsigned = delegation {
            self.note(|| {
                Step::about(
                    Event::Proof,
                    name,
                    Rtype::DS,
                    "there is no DS to follow, so all below is insecure",
                )
            });
        }
        Ok(delegation)
    }

    pub(super) fn known_delegation(&self, name: &Name) -> Option<Delegation> {
        self.validated(name, Rtype::DS)
            .map(|entry| self.read_delegation(entry))
    }

    /// What data of `zone` would be without validation: secure stands for "not known to be less".
    pub(crate) fn known_security(&self, zone: &Name) -> Security {
        let Some(anchored) = self.setup.trust.anchored(zone, Rtype::NS) else {
            return self.setup.trust.exemption(zone, Rtype::NS);
        };
        let mut names = zone.ancestors().take_while(|name| name != anchored.zone);
        match names.find_map(|name| self.known_delegation(&name)) {
            Some(Delegation::Unsigned) => Security::Insecure,
            _ => Security::Secure,
        }
    }

    pub(crate) fn validated(&self, name: &Name, rtype: Rtype) -> Option<Arc<Entry>> {
        self.best(name.as_wire(), |entry| {
            entry.rtype() == rtype
                && entry.kind().is_answer()
                && matches!(entry.security(), Security::Secure | Security::Insecure)
        })
    }

    fn read_delegation(&self, entry: Arc<Entry>) -> Delegation {
        let is_signed = match entry.kind() {
            _ if entry.security() == Security::Insecure => false,
            Kind::Data if entry.rtype() == Rtype::DS => !self.usable_ds(entry.rdata()).is_empty(),
            Kind::NoData if shows_delegation(&entry, &self.budget) => false,
            _ => return Delegation::None,
        };
        if is_signed {
            Delegation::Signed(Some(entry))
        } else {
            Delegation::Unsigned
        }
    }

    /// Those of a supported algorithm and digest. SHA-1 counts only for a key that has nothing
    /// better (RFC 4509 section 3).
    fn usable_ds<'d>(&self, records: impl Iterator<Item = &'d [u8]>) -> SmallVec<[Ds<'d>; 4]> {
        let verifier = self.resolver.environment.verifier();
        let is_supported =
            |ds: &Ds<'_>| verifier.supports(ds.algorithm()) && ds.digest_length().is_some();
        let mut usable: SmallVec<[_; 4]> =
            records.filter_map(Ds::new).filter(is_supported).collect();
        let key = |ds: &Ds<'_>| (ds.tag(), ds.algorithm());
        let better: HashSet<_> = usable.iter().filter(|ds| !ds.is_sha1()).map(key).collect();
        usable.retain(|ds| !ds.is_sha1() || !better.contains(&key(ds)));
        usable
    }

    /// The first entry of the validated answer.
    pub(crate) fn fetch_trust(
        &self,
        name: &Name,
        rtype: Rtype,
    ) -> BoxFuture<'_, Result<Arc<Entry>, Failure>> {
        let task = Task::new(name, rtype, Purpose::Trust);
        let errand = self.errand(&self.resolver.steps, task, &(), |work, ()| {
            work.find_trust().boxed()
        });
        let explain = |failure| match failure {
            Failure::Bogus(_) | Failure::RrsetSignatureLimit | Failure::KeyLimit => failure,
            _ if failure.is_of_one_resolution() => failure,
            _ => Failure::NoChain,
        };
        errand
            .map(move |result| {
                result
                    .map(|mut entries| entries.swap_remove(0))
                    .map_err(explain)
            })
            .boxed()
    }

    /// A DS set, or the proof that there is none, usually came with the referral.
    async fn find_trust(&self) -> Result<Entries, Failure> {
        let question = &self.task.question;
        let is_from_referral = |entry: &Entry| {
            (entry.rtype(), entry.rank()) == (Rtype::DS, Rank::B) && entry.kind().is_answer()
        };
        if let Some(entry) = self
            .best(question.name.as_wire(), is_from_referral)
            .filter(|_| question.rtype == Rtype::DS)
        {
            let mut finding = Finding::from_entry(&entry, self.seconds());
            let origin = Origin {
                source: entry.source(),
                as_of: self.seconds(),
            };
            match self.validate(&mut finding, None, origin).await {
                Ok(()) => {
                    let entry = self.store_finding(&finding, origin);
                    self.note_entry(&entry);
                    return Ok(smallvec![entry]);
                }
                Err(Rejection::Failed(failure)) => return Err(failure),
                Err(Rejection::Flawed(_)) => self.resolver.cache.discard(&entry),
            }
        }
        match self.resolver.find(question, self.seconds(), Entry::expires) {
            Some(entries) if entries[0].security() == Security::Secure => Ok(entries),
            _ => self.fetch().await,
        }
    }

    /// Checks a zone's keys against its DS set or, if that is `None`, its anchors. Only a key that
    /// matches may vouch for the set (RFC 4035 section 5.2).
    pub(super) async fn prove_keys(
        &self,
        finding: &mut Finding,
        ds: Option<&Entry>,
        anchored: Anchored<'_>,
    ) -> Result<Security, Rejection> {
        let (zone, verifier) = (&finding.name, self.resolver.environment.verifier());
        let set = finding.answer.as_ref().ok_or(Flaw::NoMatchingKey)?;
        let keys: Vec<_> = set
            .data
            .iter()
            .filter_map(|data| Dnskey::new(data))
            .map(|key| (key.tag(), key))
            .collect();
        let digests = match ds {
            Some(ds) => self.usable_ds(ds.rdata()),
            None => anchored
                .anchors
                .iter()
                .filter_map(|anchor| anchor.ds())
                .collect(),
        };
        let mut trusted: SmallVec<[Dnskey<'_>; 2]> = SmallVec::new();
        let mut unmatched = digests.len() > limits::DS_RECORDS;
        for ds in digests.iter().take(limits::DS_RECORDS) {
            let tagged = keys
                .iter()
                .filter(|(tag, key)| *tag == ds.tag() && key.algorithm() == ds.algorithm());
            match tagged
                .take(limits::KEYS_PER_TAG)
                .find(|(_, key)| ds.matches(zone, *key))
            {
                Some(&(_, key)) if !trusted.contains(&key) => trusted.push(key),
                Some(_) => {}
                None => unmatched = true,
            }
        }
        if ds.is_none() {
            let is_anchor = |key: &Dnskey<'_>| {
                anchored
                    .anchors
                    .iter()
                    .any(|anchor| anchor.key() == Some(*key))
            };
            trusted.extend(keys.iter().map(|&(_, key)| key).filter(is_anchor));
        }
        let Some(first) = trusted.first().copied() else {
            return Err(Flaw::NoMatchingKey.into());
        };
        // An anchor that cannot be used fails, since the operator asked for validation.
        if ds.is_some() && !unmatched && trusted.iter().all(|&key| !verifier.takes_size_of(key)) {
            self.note(|| {
                Step::about(
                    Event::Proof,
                    zone,
                    Rtype::DNSKEY,
                    format!(
                        "the size of key {} is not supported, so the zone is insecure",
                        first.tag()
                    ),
                )
            });
            return Ok(Security::Insecure);
        }
        if !trusted.iter().any(|key| key.can_sign()) {
            return Err(Flaw::NotZoneKey.into());
        }
        let verified = self
            .verify_with(set, zone, &trusted)
            .await
            .map_err(|rejection| match rejection {
                Rejection::Flawed(Flaw::UnknownKey) => Flaw::KeysNotSigned.into(),
                other => other,
            })?;
        finding.valid_for = finding.valid_for.min(verified.valid_for);
        finding.authority.clear();
        Ok(Security::Secure)
    }

    /// The flaw of data at `name`, when the public tree has no zone for it below `signed`.
    pub(super) fn unless_private(&self, name: &Name, signed: &Name, flaw: Flaw) -> Flaw {
        match self.setup.routes.route(name, Rtype::SOA) {
            Route::Forward(zone) if zone.name.is_below(signed) => Flaw::NotDelegated,
            _ => flaw,
        }
    }
}

fn signer(entry: &Entry) -> Option<Name> {
    let signatures = entry
        .records()
        .filter(|record| record.rtype == Rtype::RRSIG);
    let signers = signatures.filter_map(|record| Some(Rrsig::new(record.data)?.signer));
    signers
        .filter(|signer| entry.name().is_below(signer))
        .max_by_key(Name::labels)
}

/// Whether a validated denial of DS shows an NS set at its name.
fn shows_delegation(entry: &Entry, budget: &Budget) -> bool {
    let name = entry.name();
    entry.records().any(|record| {
        let link = Name::from_wire(record.owner).and_then(|owner| match record.rtype {
            Rtype::NSEC => Link::new(&signer(entry)?, &owner, record.rtype, record.data),
            _ => Link::new(&owner.parent(), &owner, record.rtype, record.data),
        });
        link.is_some_and(|link| {
            link.types.is_delegation()
                && link.order.is_affordable()
                && (link.order == Order::Canonical || budget.spend_hash().is_ok())
                && link.from == link.order.position(&name)
        })
    })
}
