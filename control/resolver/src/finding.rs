//! What a reply says about one name, on its way into the cache.

use std::sync::Arc;

use shrike_cache::{
    Entry, Facts, Kind, Name, Rank, Record, Rtype, Seconds, Section, Security, Source,
};
use smallvec::SmallVec;

use crate::dnssec::Rrsig;
use crate::limits;
use crate::message::{Data, RRset};

#[derive(Clone, Debug)]
pub(crate) struct Finding {
    pub(crate) name: Name,
    pub(crate) rtype: Rtype,
    pub(crate) kind: Kind,
    pub(crate) rank: Rank,
    pub(crate) security: Security,
    /// A bound on its life that even `min-ttl` keeps, such as the end of a signature.
    pub(crate) valid_for: Seconds,
    /// See [`Facts::via`].
    pub(crate) via: Option<Name>,
    /// The reply had another CNAME than this one, which its DNAME made.
    pub(crate) is_disputed: bool,
    /// The RRset, unless this is a denial.
    pub(crate) answer: Option<RRset>,
    /// The SOA of a denial, and proofs.
    pub(crate) authority: Vec<RRset>,
    /// Proofs that came beside an RRset because NSECD asked for them. They are cached apart.
    pub(crate) spare: Vec<RRset>,
    /// The glue of a referral.
    pub(crate) additional: Vec<RRset>,
}

pub(crate) type Findings = SmallVec<[Finding; 1]>;

/// Where and when findings were got.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Origin {
    pub(crate) source: Source,
    /// Now, or the last second of the delegation that led to them if that has ended meanwhile.
    /// Data from an old delegation's servers then never looks newer than the next delegation.
    pub(crate) as_of: Seconds,
}

impl Finding {
    pub(crate) fn data(set: RRset, rank: Rank) -> Self {
        let empty = Self::denial(set.owner.clone(), set.rtype, Kind::Data, rank, Vec::new());
        Self {
            answer: Some(set),
            ..empty
        }
    }

    pub(crate) fn denial(
        name: Name,
        rtype: Rtype,
        kind: Kind,
        rank: Rank,
        authority: Vec<RRset>,
    ) -> Self {
        Self {
            name,
            rtype,
            kind,
            rank,
            security: Security::Indeterminate,
            valid_for: Seconds::MAX,
            via: None,
            is_disputed: false,
            answer: None,
            authority,
            spare: Vec::new(),
            additional: Vec::new(),
        }
    }

    /// What is left of `entry` at `now`.
    pub(crate) fn from_entry(entry: &Entry, now: Seconds) -> Self {
        let ttl = entry.expires().saturating_sub(now);
        let mut finding = Self::denial(
            entry.name(),
            entry.rtype(),
            entry.kind(),
            entry.rank(),
            Vec::new(),
        );
        (finding.security, finding.valid_for) = (entry.security(), ttl);
        for record in entry.records() {
            let Some(owner) = Name::from_wire(record.owner) else {
                continue;
            };
            let signature = Rrsig::new(record.data).filter(|_| record.rtype == Rtype::RRSIG);
            let rtype = signature.as_ref().map_or(record.rtype, Rrsig::covers);
            let empty = || RRset {
                ttl,
                ..RRset::empty(owner.clone(), rtype)
            };
            let set = match (record.section, finding.authority.last_mut()) {
                (Section::Answer, _) => finding.answer.get_or_insert_with(empty),
                (_, Some(last)) if last.owner == owner && last.rtype == rtype => last,
                _ => finding.authority.push_mut(empty()),
            };
            match signature {
                Some(_) => set.signatures.push(Data::from_slice(record.data)),
                None => set.data.push(Data::from_slice(record.data)),
            }
        }
        finding
    }

    pub(crate) fn soa(&self) -> Option<&RRset> {
        self.authority.iter().find(|set| set.rtype == Rtype::SOA)
    }

    /// The entry to store at `now`.
    pub(crate) fn to_entry(
        &self,
        origin: Origin,
        cd_only: bool,
        (min_ttl, max_ttl): (Seconds, Seconds),
        now: Seconds,
    ) -> Arc<Entry> {
        let waited = now.saturating_sub(origin.as_of);
        // A signature's time ran on while later steps of the reply were validated.
        let valid_for = match self.security {
            Security::Secure => self.valid_for.saturating_sub(waited),
            _ => self.valid_for,
        };
        let ttl = self.ttl().max(min_ttl).min(max_ttl).min(valid_for);
        let facts = Facts {
            name: &self.name,
            rtype: self.rtype,
            kind: self.kind,
            via: self.via.as_ref(),
            rank: self.rank,
            security: self.security,
            cd_only,
            source: origin.source,
            received: origin.as_of,
            ttl: ttl.saturating_add(waited),
        };
        let sections = [
            (Section::Answer, self.answer.as_slice()),
            (Section::Authority, &self.authority),
            (Section::Additional, &self.additional),
        ];
        let sets = sections
            .into_iter()
            .flat_map(|(section, sets)| sets.iter().map(move |set| (section, set)));
        Arc::new(Entry::new(
            facts,
            sets.flat_map(|(section, set)| records(set, section)),
        ))
    }

    /// Zero for a denial with neither an SOA nor a proof to give it one (RFC 2308 section 5).
    pub(crate) fn ttl(&self) -> Seconds {
        let sets = self
            .answer
            .iter()
            .chain(&self.authority)
            .chain(&self.additional);
        let lowest = sets.map(|set| set.ttl).min().unwrap_or(0);
        if self.answer.is_some() {
            return lowest;
        }
        let minimum = match self.soa().and_then(|soa| soa.data.first()?.last_chunk()) {
            Some(&minimum) => Seconds::from_be_bytes(minimum),
            None if self.rank.can_answer() && self.security != Security::Secure => 0,
            None => lowest,
        };
        lowest.min(minimum).min(limits::DENIAL_TTL)
    }
}

fn records(set: &RRset, section: Section) -> impl Iterator<Item = Record<'_>> {
    set.each_record().map(move |(rtype, data)| Record {
        section,
        owner: set.owner.as_wire(),
        rtype,
        data,
    })
}
