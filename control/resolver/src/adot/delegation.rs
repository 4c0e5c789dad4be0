//! Which names of a zone's servers its parent has signed for, by NSV records (sections 6.3, 6.4).

use std::sync::Arc;

use shrike_cache::{Entry, Kind, Name, Rtype, Security};

use super::Obstacle;
use crate::dnssec::Ds;
use crate::iterate::Cut;
use crate::limits::{DS_RECORDS, NAME_SERVERS};
use crate::routes::Start;
use crate::work::Work;
use crate::{Environment, Failure};

/// What protects a delegation.
pub(crate) enum Shield {
    /// The operator configured its names.
    Hint,
    /// This validated DS set has NSV records.
    Nsv(Arc<Entry>),
}

impl<E: Environment> Work<'_, E> {
    /// It costs no query that validation would not make, since the DS set comes with the referral.
    pub(crate) async fn shield(&self, zone: &Name) -> Result<Option<Shield>, Failure> {
        if matches!(self.setup.routes.start(zone), Start::Hint(top, _) if top == zone) {
            return Ok(Some(Shield::Hint));
        }
        let is_provable = self.setup.trust.is_anchored(zone, Rtype::DS) && !zone.is_root();
        if !is_provable || self.known_security(&zone.parent()) != Security::Secure {
            return Ok(None);
        }
        let entry = match self.validated(zone, Rtype::DS) {
            Some(entry) => entry,
            None => self.fetch_trust(zone, Rtype::DS).await?,
        };
        let is_proven = (entry.security(), entry.kind(), entry.rtype())
            == (Security::Secure, Kind::Data, Rtype::DS);
        Ok((is_proven && self.nsv_records(&entry).next().is_some()).then_some(Shield::Nsv(entry)))
    }

    /// The names of the referral that may be used, and whether the parent has signed for more.
    pub(super) fn proven_names(
        &self,
        cut: &Cut,
        shield: &Shield,
        more: Option<&Entry>,
    ) -> Result<(Vec<Name>, bool), Failure> {
        let mut names = Vec::new();
        let listed = cut
            .referral
            .rdata()
            .chain(more.into_iter().flat_map(Entry::rdata).take(NAME_SERVERS));
        for name in listed.filter_map(|name| Name::from_wire(&name.to_ascii_lowercase())) {
            if !names.contains(&name) {
                names.push(name);
            }
        }
        let Shield::Nsv(set) = shield else {
            return Ok((names, false));
        };
        names.retain(|name| self.nsv_records(set).any(|nsv| nsv.is_digest_of(name)));
        if names.is_empty() {
            return Err(Failure::Adot(Obstacle::NoMatchingName));
        }
        let is_missing = self
            .nsv_records(set)
            .any(|nsv| names.iter().all(|name| !nsv.is_digest_of(name)));
        Ok((names, is_missing))
    }

    fn nsv_records<'a>(&self, set: &'a Entry) -> impl Iterator<Item = Ds<'a>> + use<'a, E> {
        let algorithm = self.setup.settings.adot.codes.nsv;
        let is_nsv = move |ds: &Ds<'_>| ds.algorithm() == algorithm && ds.digest_length().is_some();
        set.rdata()
            .filter_map(Ds::new)
            .filter(is_nsv)
            .take(DS_RECORDS)
    }
}
