//! Data without signatures is good only below a delegation that is proven to be unsigned.

use shrike_cache::{Kind, Name, Rtype, Security};

use super::Rejection;
use super::keys::Delegation;
use super::trust::Anchored;
use crate::dnssec::Flaw;
use crate::finding::Finding;
use crate::work::Work;
use crate::{Environment, Failure};

/// After this many labels in a row that are no zone cut, the rest is skipped. The reply for the
/// whole name then tells which zone holds it, unless that is an alias.
const LABELS_TO_TRY: usize = 2;

impl<E: Environment> Work<'_, E> {
    /// Finds the unsigned delegation between the anchor and `holder`.
    pub(super) async fn prove_unsigned(
        &self,
        finding: &Finding,
        holder: &Name,
        anchored: Anchored<'_>,
        cut: Option<&Name>,
    ) -> Result<Security, Rejection> {
        let below =
            |top: &Name| (top.labels() + 1..=holder.labels()).map(|labels| holder.ancestor(labels));
        let soa = finding.soa().map(|soa| &soa.owner);
        let mut signed = anchored.zone.clone();
        // The cuts that are known or claimed cost few queries, and usually none.
        for name in below(anchored.zone) {
            let is_known = || {
                self.best(name.as_wire(), |entry| {
                    entry.kind() == Kind::Referral || entry.rtype() == Rtype::DS
                })
                .is_some()
            };
            if [cut, soa].contains(&Some(&name)) || is_known() {
                match self.delegation(&name, anchored).await? {
                    Delegation::Signed(_) => signed = name,
                    Delegation::Unsigned => return Ok(Security::Insecure),
                    Delegation::None => {}
                }
            }
        }
        let has_signatures = finding
            .answer
            .iter()
            .chain(&finding.authority)
            .any(|set| !set.signatures.is_empty());
        let flaw = if has_signatures {
            Flaw::WrongSigner
        } else {
            Flaw::Unsigned
        };
        let mut misses = 0;
        // An SOA says which zone the server answered from, so there is no deeper cut to find.
        for name in below(&signed).take_while(|_| !soa.is_some_and(|soa| holder.is_within(soa))) {
            if misses >= LABELS_TO_TRY && name != *holder && finding.rtype != Rtype::CNAME {
                continue;
            }
            match self.delegation(&name, anchored).await {
                Ok(Delegation::Signed(_)) => (signed, misses) = (name, 0),
                Ok(Delegation::Unsigned) => return Ok(Security::Insecure),
                Ok(Delegation::None) => misses += 1,
                // This alias is itself the reply to the query for DS.
                Err(Failure::Cycle) if name == *holder && finding.rtype == Rtype::CNAME => {}
                // The server that lost the signatures may have spoilt this answer too.
                Err(Failure::Bogus(_) | Failure::NoChain) if cut == Some(&signed) => {
                    return Err(flaw.into());
                }
                Err(failure) => return Err(failure.into()),
            }
        }
        match self.keys(&signed, anchored).await? {
            Some(_) => Err(self.unless_private(holder, &signed, flaw).into()),
            None => Ok(Security::Insecure),
        }
    }
}
