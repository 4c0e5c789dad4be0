//! Takes from a reply what answers the question, and nothing else.
//!
//! That is the chain of aliases from the question's name, as far as the server is the one to ask
//! about each name, and the RRset or denial at its end.

use std::sync::Arc;

use domain::base::iana::OptRcode;
use shrike_cache::{
    Entry, Facts, Kind, Name, Question, Rank, Record, Rtype, Seconds, Section, Security, Source,
    follows_aliases,
};
use smallvec::{SmallVec, smallvec};

use crate::message::{Data, RRset, Reply};
use crate::{Failure, Settings, limits};

/// Where an RRSIG's data has the label count, and the signer's name.
const RRSIG_LABELS: usize = 3;
const RRSIG_SIGNER: usize = 18;

/// What a reply says about one name.
#[derive(Clone, Debug)]
pub(crate) struct Finding {
    pub(crate) name: Name,
    pub(crate) rtype: Rtype,
    pub(crate) kind: Kind,
    pub(crate) rank: Rank,
    /// The owner of the DNAME, if this is the CNAME that it made.
    pub(crate) via: Option<Name>,
    /// The RRset, unless this is a denial.
    pub(crate) answer: Option<RRset>,
    /// The SOA of a denial, and proofs.
    pub(crate) authority: Vec<RRset>,
}

pub(crate) type Findings = SmallVec<[Finding; 1]>;

/// The findings in order. If the last is an alias, its target has to be asked for separately.
/// If it is a DNAME that was not asked for, the name overflowed.
/// `in_bailiwick` says whether this server may speak for a name and type.
pub(crate) fn scrub(
    reply: &Reply,
    question: &Question,
    in_bailiwick: impl Fn(&Name, Rtype) -> bool,
) -> Result<Findings, Failure> {
    check_rcode(reply)?;
    let mut findings = Findings::new();
    let mut name = question.name.clone();
    for step in 0..=limits::ALIAS_STEPS {
        // Only the first name of an authoritative answer is sure to be the server's own
        // (RFC 2181 section 5.4.1).
        let rank = if reply.header.aa() && step == 0 {
            Rank::A
        } else {
            Rank::Bb
        };
        let dname =
            dname_above(reply, &name).filter(|dname| in_bailiwick(&dname.owner, Rtype::DNAME));
        let set = match dname {
            Some(dname) => synthesise(dname, &name),
            None => rrset_at(reply, &name, question.rtype),
        };
        if !in_bailiwick(&name, set.as_ref().map_or(question.rtype, |set| set.rtype)) {
            break;
        }
        findings.extend(dname.map(|dname| data(reply, single(dname), rank)));
        let Some(set) = set else {
            if dname.is_none() {
                findings.extend(denial(reply, name, question.rtype, rank, step == 0)?);
            }
            break;
        };
        let is_alias = set.rtype == Rtype::CNAME;
        if !is_alias && reply.rcode != OptRcode::NOERROR {
            return Err(Failure::UselessReply);
        }
        let target = (is_alias && follows_aliases(question.rtype))
            .then(|| set.target())
            .flatten();
        let via = dname.map(|dname| dname.owner.clone());
        findings.push(Finding {
            via,
            ..data(reply, set, rank)
        });
        let Some(target) = target else { break };
        name = target;
    }
    if findings.is_empty() {
        Err(Failure::UselessReply)
    } else {
        Ok(findings)
    }
}

fn data(reply: &Reply, set: RRset, rank: Rank) -> Finding {
    Finding {
        name: set.owner.clone(),
        rtype: set.rtype,
        kind: Kind::Data,
        rank,
        via: None,
        authority: wildcard_signer(&set)
            .map_or_else(Vec::new, |zone| proofs(reply, &zone).collect()),
        answer: Some(set),
    }
}

fn check_rcode(reply: &Reply) -> Result<(), Failure> {
    match reply.rcode {
        OptRcode::NOERROR | OptRcode::NXDOMAIN | OptRcode::YXDOMAIN => Ok(()),
        OptRcode::SERVFAIL => Err(Failure::UpstreamFailed(reply.info_code)),
        OptRcode::NOTIMP => Err(Failure::UpstreamNotImplemented),
        _ => Err(Failure::UpstreamRefused),
    }
}

fn dname_above<'a>(reply: &'a Reply, name: &Name) -> Option<&'a RRset> {
    let applies =
        |set: &&RRset| set.owner != *name && name.is_within(&set.owner) && !set.data.is_empty();
    reply
        .answer
        .iter()
        .filter(|set| set.rtype == Rtype::DNAME)
        .find(applies)
}

/// The RRset for `rtype` at `name`, or else its CNAME.
fn rrset_at(reply: &Reply, name: &Name, rtype: Rtype) -> Option<RRset> {
    let here = || {
        reply
            .answer
            .iter()
            .filter(|set| set.owner == *name && !set.data.is_empty())
    };
    let alias = here().find(|set| set.rtype == Rtype::CNAME).map(single);
    let exact = || here().find(|set| set.rtype == rtype).cloned();
    match rtype {
        Rtype::RRSIG => signatures_at(reply, name).or(alias),
        Rtype::NSEC => exact().or(alias),
        // One RRset is enough (RFC 8482 section 4.1).
        Rtype::ANY => alias.or_else(|| here().min_by_key(|set| set.rtype).cloned()),
        _ => alias.or_else(exact),
    }
}

/// A name has one CNAME or DNAME at most (RFC 2181 section 10.1), so only the first counts.
fn single(set: &RRset) -> RRset {
    let mut set = set.clone();
    set.data.truncate(1);
    set
}

/// The CNAME that a DNAME stands for (RFC 6672 section 3.4). The server's own is unsigned, so it
/// is not taken on trust.
fn synthesise(dname: &RRset, name: &Name) -> Option<RRset> {
    let target = dname
        .target()
        .and_then(|target| name.rebase(&dname.owner, &target));
    Some(RRset {
        ttl: dname.ttl,
        data: smallvec![Data::from_slice(target?.as_wire())],
        ..RRset::empty(name.clone(), Rtype::CNAME)
    })
}

/// All signatures at `name`, as one set.
fn signatures_at(reply: &Reply, name: &Name) -> Option<RRset> {
    let mut all = RRset::empty(name.clone(), Rtype::RRSIG);
    for set in reply.answer.iter().filter(|set| set.owner == *name) {
        all.ttl = all.ttl.min(set.ttl);
        all.data.extend(set.signatures.iter().cloned());
    }
    (!all.data.is_empty()).then_some(all)
}

/// The denial of `name` (RFC 2308 section 2), or `None` if the reply just ends at an alias.
fn denial(
    reply: &Reply,
    name: Name,
    rtype: Rtype,
    rank: Rank,
    is_first: bool,
) -> Result<Option<Finding>, Failure> {
    let above = |rtype| {
        let sets = reply.authority.iter();
        sets.filter(|set| set.rtype == rtype && !set.data.is_empty() && name.is_within(&set.owner))
            .max_by_key(|set| set.owner.as_wire().len())
    };
    let nxdomain = reply.rcode == OptRcode::NXDOMAIN;
    let (aa, ra) = (reply.header.aa(), reply.header.ra());
    let authority = match above(Rtype::SOA) {
        _ if reply.rcode == OptRcode::YXDOMAIN => return Err(Failure::UselessReply),
        Some(soa) => std::iter::once(single(soa))
            .chain(proofs(reply, &soa.owner))
            .collect(),
        None if !is_first => return Ok(None),
        // Nothing is denied by a server that has neither authority nor recursion, by a referral,
        // or by records for some other name.
        None if !aa && !ra
            || !nxdomain && (!reply.answer.is_empty() || !aa && above(Rtype::NS).is_some()) =>
        {
            return Err(Failure::UselessReply);
        }
        None => Vec::new(),
    };
    Ok(Some(Finding {
        name,
        rtype,
        kind: if nxdomain {
            Kind::NxDomain
        } else {
            Kind::NoData
        },
        rank,
        via: None,
        answer: None,
        authority,
    }))
}

/// The zone that signed `set`, if the signature shows that a wildcard made it. A client that
/// validates then needs the proof that the name itself does not exist (RFC 4035 section 3.1.3.3).
fn wildcard_signer(set: &RRset) -> Option<Name> {
    let labels = set.owner.suffixes().count() - 1;
    let signature = set
        .signatures
        .iter()
        .find(|data| usize::from(data[RRSIG_LABELS]) < labels)?;
    Name::from_wire(&signature[RRSIG_SIGNER..])
}

fn proofs<'a>(reply: &'a Reply, zone: &'a Name) -> impl Iterator<Item = RRset> + 'a {
    let is_proof =
        |set: &&RRset| matches!(set.rtype, Rtype::NSEC | Rtype::NSEC3) && !set.data.is_empty();
    let in_zone = |set: &&RRset| set.owner.is_within(zone);
    reply
        .authority
        .iter()
        .filter(is_proof)
        .filter(in_zone)
        .take(limits::PROOFS)
        .cloned()
}

impl Finding {
    /// The entry to store, received at `now`.
    pub(crate) fn to_entry(
        &self,
        source: Source,
        cd_only: bool,
        settings: &Settings,
        now: Seconds,
    ) -> Arc<Entry> {
        let facts = Facts {
            name: &self.name,
            rtype: self.rtype,
            kind: self.kind,
            via: self.via.as_ref(),
            rank: self.rank,
            security: Security::Indeterminate,
            cd_only,
            source,
            received: now,
            ttl: self
                .ttl()
                .map_or(0, |ttl| ttl.max(settings.min_ttl).min(settings.max_ttl)),
        };
        let answer = self
            .answer
            .iter()
            .flat_map(|set| records(set, Section::Answer));
        let authority = self
            .authority
            .iter()
            .flat_map(|set| records(set, Section::Authority));
        Arc::new(Entry::new(facts, answer.chain(authority)))
    }

    /// `None` for a denial without an SOA, which must not be cached (RFC 2308 section 5).
    fn ttl(&self) -> Option<Seconds> {
        let lowest = self
            .answer
            .iter()
            .chain(&self.authority)
            .map(|set| set.ttl)
            .min()?;
        if self.kind == Kind::Data {
            return Some(lowest);
        }
        let minimum = Seconds::from_be_bytes(*self.authority.first()?.data.first()?.last_chunk()?);
        Some(lowest.min(minimum).min(limits::DENIAL_TTL))
    }
}

fn records(set: &RRset, section: Section) -> impl Iterator<Item = Record<'_>> {
    let data = set.data.iter().map(|data| (set.rtype, data));
    let signatures = set.signatures.iter().map(|data| (Rtype::RRSIG, data));
    data.chain(signatures).map(move |(rtype, data)| Record {
        section,
        owner: set.owner.as_wire(),
        rtype,
        data,
    })
}
