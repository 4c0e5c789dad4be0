//! Validation (RFC 4035 section 5): decides whether each finding is secure, insecure or bogus.

mod aggressive;
mod checks;
mod keys;
mod proof_index;
pub(crate) mod sentinel;
mod signatures;
mod trust;
mod unsigned;

use shrike_cache::{Entry, Kind, Name, Rank, Rtype, Security};

use crate::dnssec::Flaw;
use crate::dnssec::denial::{Prover, among};
use crate::dnssec::link::{Link, Order};
use crate::finding::{Finding, Origin};
use crate::step::{Heard, holder};
use crate::trace::{Event, Step};
use crate::work::Work;
use crate::{Environment, Failure};
pub(crate) use checks::Checks;
use keys::Delegation;
pub(crate) use proof_index::ProofIndex;
use trust::Anchored;
pub(crate) use trust::{Point, TrustPoints};

/// Why a finding is not accepted.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Rejection {
    /// The reply is at fault, and another server's may be better.
    Flawed(Flaw),
    /// The chain of trust above it is, or a limit was met.
    Failed(Failure),
}

impl From<Flaw> for Rejection {
    fn from(flaw: Flaw) -> Self {
        Self::Flawed(flaw)
    }
}

impl From<Failure> for Rejection {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl<E: Environment> Work<'_, E> {
    /// Validates each step of a reply. If a later step fails, the reply ends before it, and its
    /// name is then asked for by itself.
    pub(crate) async fn validate_chain(&self, heard: &mut Heard) -> Result<(), Rejection> {
        for index in 0..heard.findings.len() {
            let (earlier, rest) = heard.findings.split_at_mut(index);
            let finding = &mut rest[0];
            match earlier.last() {
                // No zone above an anchor may redirect the names below it.
                Some(dname) if finding.via.is_some() && self.is_above_anchor(dname, finding) => {
                    heard.findings.truncate(index.max(2) - 1);
                    return if index == 1 {
                        Err(Flaw::WrongSigner.into())
                    } else {
                        Ok(())
                    };
                }
                // RFC 6672 section 5.3.1. The DNAME is proven all the same.
                Some(dname) if finding.is_disputed && dname.security == Security::Secure => {
                    self.store_finding(dname, heard.origin);
                    return Err(Flaw::WrongAlias.into());
                }
                // A CNAME that a DNAME made is as good as the DNAME.
                Some(dname) if finding.via.is_some() => {
                    (finding.security, finding.rank, finding.valid_for) =
                        (dname.security, dname.rank, dname.valid_for.min(dname.ttl()));
                }
                _ if finding.security != Security::Indeterminate => {}
                _ => match self
                    .validate(
                        finding,
                        heard.zone.as_ref().filter(|_| index == 0),
                        heard.origin,
                    )
                    .await
                {
                    Ok(()) => {}
                    Err(rejection) if index == 0 => return Err(rejection),
                    Err(_) => {
                        heard.findings.truncate(index);
                        break;
                    }
                },
            }
        }
        Ok(())
    }

    fn is_above_anchor(&self, dname: &Finding, alias: &Finding) -> bool {
        let anchored = self.setup.trust.anchored(&alias.name, alias.rtype);
        anchored.is_some_and(|anchored| !dname.name.is_within(anchored.zone))
    }

    /// Sets the finding's DNSSEC state, rank and lifetime. `cut` is the zone that its server was
    /// asked for.
    pub(crate) async fn validate(
        &self,
        finding: &mut Finding,
        cut: Option<&Name>,
        origin: Origin,
    ) -> Result<(), Rejection> {
        let Some(anchored) = self.setup.trust.anchored(&finding.name, finding.rtype) else {
            finding.security = self.setup.trust.exemption(&finding.name, finding.rtype);
            return Ok(());
        };
        // Nothing signs signatures, nor the record that stands in for ANY.
        if finding.kind == Kind::Data && matches!(finding.rtype, Rtype::RRSIG | Rtype::ANY) {
            return Ok(());
        }
        let result = self.prove(finding, anchored, cut, origin).await;
        if let Err(Rejection::Flawed(flaw)) = result {
            self.note(|| {
                Step::about(
                    Event::Bogus,
                    &finding.name,
                    finding.rtype,
                    flaw.describe().1,
                )
            });
        }
        finding.security = result?;
        // A denial from a referral has no SOA, so it is good for the chain of trust only.
        let is_whole = finding.rank.can_answer() || finding.kind == Kind::Data;
        if finding.security == Security::Secure && is_whole {
            finding.rank = Rank::Aaa;
        }
        Ok(())
    }

    async fn prove(
        &self,
        finding: &mut Finding,
        anchored: Anchored<'_>,
        cut: Option<&Name>,
        origin: Origin,
    ) -> Result<Security, Rejection> {
        if (finding.rtype, finding.kind) == (Rtype::DNSKEY, Kind::Data) {
            match self.delegation(&finding.name, anchored).await? {
                Delegation::Signed(entry) => {
                    return self.prove_keys(finding, entry.as_deref(), anchored).await;
                }
                Delegation::Unsigned => return Ok(Security::Insecure),
                Delegation::None => {}
            }
        }
        let holder = holder(&finding.name, finding.rtype);
        let Some(signer) = signer(finding, &holder, anchored.zone) else {
            return self.prove_unsigned(finding, &holder, anchored, cut).await;
        };
        // A zone has no say below its cuts, as far as they are known.
        for name in holder.ancestors().take_while(|name| *name != signer) {
            let delegation = match Some(&name) == cut {
                true => Some(self.delegation(&name, anchored).await?),
                false => self.known_delegation(&name),
            };
            match delegation {
                Some(Delegation::Signed(_)) => return Err(Flaw::WrongSigner.into()),
                Some(Delegation::Unsigned) if Some(&name) == cut => return Ok(Security::Insecure),
                _ => {}
            }
        }
        match self.keys(&signer, anchored).await? {
            Some(keys) => self.prove_signed(finding, &signer, &keys, origin).await,
            None => Ok(Security::Insecure),
        }
    }

    /// Checks a finding of a signed zone against that zone's keys.
    async fn prove_signed(
        &self,
        finding: &mut Finding,
        zone: &Name,
        keys: &Entry,
        origin: Origin,
    ) -> Result<Security, Rejection> {
        let mut wildcard_parent = None;
        if let Some(set) = &finding.answer {
            let verified = self.verify(set, zone, keys).await?;
            finding.valid_for = finding.valid_for.min(verified.valid_for);
            wildcard_parent = verified.wildcard_parent;
            if wildcard_parent.is_none() {
                finding.authority.clear();
                self.keep_spare_proofs(finding, zone, keys, origin).await;
                return Ok(Security::Secure);
            }
        }
        let (links, discarded) = self.verify_authority(finding, zone, keys).await?;
        let lacking = discarded.unwrap_or(if wildcard_parent.is_some() {
            Flaw::NoWildcardProof
        } else {
            Flaw::NoProof
        });
        let order = &links.first().ok_or(lacking)?.order;
        if !order.is_affordable() {
            self.note(|| {
                Step::about(
                    Event::Proof,
                    zone,
                    Rtype::NSEC3,
                    "too many iterations, so this counts as insecure",
                )
            });
            return Ok(Security::Insecure);
        }
        let mut prover = Prover {
            zone,
            order,
            budget: &self.budget,
            link_at: among(&links),
        };
        let security = match &wildcard_parent {
            Some(parent) => prover.expansion(&finding.name, parent)?,
            None => {
                // Some servers deny an empty non-terminal. The proof is signed, and the RCODE is not.
                if finding.kind == Kind::NxDomain && prover.is_empty_non_terminal(&finding.name)? {
                    finding.kind = Kind::NoData;
                }
                prover.denial(&finding.name, finding.rtype, finding.kind)?
            }
        };
        let security = security.ok_or(lacking)?;
        self.note(|| {
            let what = if wildcard_parent.is_some() {
                "that the wildcard applies"
            } else {
                "the denial"
            };
            let (records, but) = match (order, security) {
                (Order::Canonical, _) => ("NSEC", ""),
                (_, Security::Secure) => ("NSEC3", ""),
                _ => ("NSEC3", ", but with opt-out"),
            };
            Step::about(
                Event::Proof,
                &finding.name,
                finding.rtype,
                format!("{records} records of {zone} prove {what}{but}"),
            )
        });
        if security == Security::Secure {
            self.remember_proofs(finding, zone, wildcard_parent.as_ref(), origin);
        }
        Ok(security)
    }

    /// Those that fail are dropped, since the answer does not rest on them.
    async fn keep_spare_proofs(
        &self,
        finding: &mut Finding,
        zone: &Name,
        keys: &Entry,
        origin: Origin,
    ) {
        if finding.spare.is_empty() {
            return;
        }
        let mut spare = Finding {
            authority: std::mem::take(&mut finding.spare),
            ..finding.clone()
        };
        if let Ok((links, _)) = Box::pin(self.verify_authority(&mut spare, zone, keys)).await
            && links.iter().all(|link| link.order.is_affordable())
        {
            self.remember_proofs(&spare, zone, None, origin);
        }
    }

    /// Checks the SOA and the proofs, and drops those proofs that fail. Returns the others' links,
    /// and what was wrong with the first that failed.
    async fn verify_authority(
        &self,
        finding: &mut Finding,
        zone: &Name,
        keys: &Entry,
    ) -> Result<(Vec<Link>, Option<Flaw>), Rejection> {
        let (mut links, mut discarded, mut kept) = (Vec::new(), None, Vec::new());
        for set in &finding.authority {
            let link = set
                .data
                .first()
                .and_then(|data| Link::new(zone, &set.owner, set.rtype, data))
                .filter(|_| set.data.len() == 1);
            if link.is_none() && set.rtype != Rtype::SOA {
                continue;
            }
            let verified = match self.recall(set, zone) {
                Some(verified) => Ok(verified),
                None => self.verify(set, zone, keys).await,
            };
            match verified {
                Ok(verified) if verified.wildcard_parent.is_none() => {
                    finding.valid_for = finding.valid_for.min(verified.valid_for);
                    links.extend(link);
                    kept.push(set.clone());
                }
                Ok(_) => discarded = discarded.or(Some(Flaw::WrongLabels)),
                Err(Rejection::Flawed(flaw)) if set.rtype != Rtype::SOA => {
                    discarded = discarded.or(Some(flaw))
                }
                Err(rejection) => return Err(rejection),
            }
        }
        finding.authority = kept;
        Ok((links, discarded))
    }
}

/// The deepest zone that claims the finding and could hold it.
fn signer(finding: &Finding, holder: &Name, anchor: &Name) -> Option<Name> {
    let sets = finding
        .answer
        .as_ref()
        .map_or(&finding.authority[..], std::slice::from_ref);
    let signers = sets
        .iter()
        .flat_map(|set| set.rrsigs())
        .map(|signature| signature.signer);
    signers
        .filter(|signer| holder.is_within(signer) && signer.is_within(anchor))
        .max_by_key(Name::labels)
}
