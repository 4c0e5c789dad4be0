//! Checks the signatures of one RRset (RFC 4035 section 5.3).

use shrike_cache::{Entry, Kind, Name, Rtype, Seconds, Security};
use smallvec::SmallVec;

use super::Rejection;
use crate::dnssec::{Dnskey, Flaw, Rrsig};
use crate::message::RRset;
use crate::trace::{Event, Step};
use crate::work::Work;
use crate::{Environment, Failure, Resolver, limits};

/// What a good signature says.
pub(super) struct Verified {
    /// The most that the RRset may be kept (RFC 4035 section 5.3.3).
    pub(super) valid_for: Seconds,
    /// The name whose wildcard made the RRset, if one did.
    pub(super) wildcard_parent: Option<Name>,
}

impl<E: Environment> Work<'_, E> {
    /// Finds a signature over `set` by one of the `keys` of `zone`.
    pub(super) async fn verify(
        &self,
        set: &RRset,
        zone: &Name,
        keys: &Entry,
    ) -> Result<Verified, Rejection> {
        let keys: SmallVec<[_; 4]> = keys.rdata().filter_map(Dnskey::new).collect();
        self.verify_with(set, zone, &keys).await
    }

    pub(super) async fn verify_with(
        &self,
        set: &RRset,
        zone: &Name,
        keys: &[Dnskey<'_>],
    ) -> Result<Verified, Rejection> {
        let verifier = self.resolver.environment.verifier();
        let is_usable = |key: &&Dnskey<'_>| {
            key.can_sign() && verifier.supports(key.algorithm()) && verifier.takes_size_of(**key)
        };
        let keys: SmallVec<[_; 4]> = keys
            .iter()
            .filter(is_usable)
            .map(|&key| (key.tag(), key))
            .collect();
        let (mut checks, mut rejection) = (0, None);
        for signature in set.rrsigs() {
            let mut candidates = keys.iter().filter(|(tag, key)| {
                *tag == signature.tag() && key.algorithm() == signature.algorithm()
            });
            let verified = match self.admit(&signature, set, zone) {
                // A signature by some other key says less about what is wrong.
                _ if signature.signer == *zone && candidates.clone().next().is_none() => continue,
                Ok(verified) => verified,
                Err(flaw) => {
                    rejection.get_or_insert(flaw.into());
                    continue;
                }
            };
            let data = signature.signed_data(&set.owner, set.data.iter().map(|data| &data[..]));
            for &(tag, key) in candidates.by_ref().take(limits::KEYS_PER_TAG) {
                if checks == limits::SIGNATURES_PER_RRSET {
                    return Err(Failure::RrsetSignatureLimit.into());
                }
                checks += 1;
                if self.check(key, &data, signature.signature).await? {
                    self.note(|| {
                        Step::about(
                            Event::Proof,
                            &set.owner,
                            set.rtype,
                            format!(
                                "signed by key {tag} of {zone}, algorithm {}",
                                key.algorithm()
                            ),
                        )
                    });
                    return Ok(verified);
                }
            }
            rejection = Some(if candidates.next().is_some() {
                Failure::KeyLimit.into()
            } else {
                Flaw::BadSignature.into()
            });
        }
        Err(rejection.unwrap_or(
            if set.signatures.is_empty() {
                Flaw::Unsigned
            } else {
                Flaw::UnknownKey
            }
            .into(),
        ))
    }

    /// The checks of RFC 4035 section 5.3.1 that need no key.
    fn admit(&self, signature: &Rrsig<'_>, set: &RRset, zone: &Name) -> Result<Verified, Flaw> {
        let is_its_zone = match set.rtype {
            Rtype::SOA | Rtype::NS => set.owner == *zone,
            Rtype::DS => set.owner.is_below(zone),
            _ => set.owner.is_within(zone),
        };
        if signature.signer != *zone || !is_its_zone {
            return Err(Flaw::WrongSigner);
        }
        let wildcard_parent = signature.wildcard_parent(&set.owner);
        // Fewer labels than the signer has would make this a wildcard of some zone above it.
        if !(zone.labels()..=set.owner.labels()).contains(&signature.labels())
            || set.rtype == Rtype::DS && wildcard_parent.is_some()
        {
            return Err(Flaw::WrongLabels);
        }
        let left = signature.time_left(self.resolver.environment.unix_time())?;
        Ok(Verified {
            valid_for: left.min(signature.original_ttl()),
            wildcard_parent,
        })
    }

    /// A proof or SOA that is cached as validated, byte for byte, needs no second check. Most
    /// denials of a zone share their SOA and the proof about the wildcard.
    pub(super) fn recall(&self, set: &RRset, zone: &Name) -> Option<Verified> {
        let entry = self.proof(set.owner.as_wire(), set.rtype, zone)?;
        let sent = set.data.iter().chain(&set.signatures).map(|data| &data[..]);
        let is_same = entry.records().map(|record| record.data).eq(sent);
        let left = entry.expires().saturating_sub(self.seconds());
        // One near its end would cut short all that is built on it.
        (is_same && left >= (entry.expires() - entry.received()) / 2).then_some(Verified {
            valid_for: left,
            wildcard_parent: None,
        })
    }

    pub(super) fn proof(
        &self,
        owner: &[u8],
        rtype: Rtype,
        zone: &Name,
    ) -> Option<std::sync::Arc<Entry>> {
        self.best(owner, |entry| {
            (entry.kind(), entry.rtype()) == (Kind::Proof, rtype)
                && entry.via().as_ref() == Some(zone)
        })
    }
}

impl<E: Environment> Resolver<E> {
    /// Whether an expired entry may still be served as what it is. A secure one may not outlive
    /// its signatures.
    pub(crate) fn signatures_hold(&self, entry: &Entry) -> bool {
        // Which of several was checked is not known any more, so all must hold.
        let mut signatures = entry
            .records()
            .filter(|record| record.rtype == Rtype::RRSIG);
        let holds =
            |signature: Rrsig<'_>| signature.time_left(self.environment.unix_time()).is_ok();
        entry.security() != Security::Secure
            || signatures.all(|record| Rrsig::new(record.data).is_none_or(holds))
    }
}
