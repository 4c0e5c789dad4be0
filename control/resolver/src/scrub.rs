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
    /// The RRset, after the DNAME if it is a synthesised CNAME.
    pub(crate) answer: Vec<RRset>,
    /// The SOA of a denial, and proofs.
    pub(crate) authority: Vec<RRset>,
}

pub(crate) type Findings = SmallVec<[Finding; 1]>;

/// The findings in order. If the last is an alias, its target has to be asked for separately.
/// `in_bailiwick` says whether this server may speak for a name.
pub(crate) fn scrub(
    reply: &Reply,
    question: &Question,
    in_bailiwick: impl Fn(&Name) -> bool,
) -> Result<Findings, Failure> {
    check_rcode(reply)?;
    let mut findings = Findings::new();
    let mut name = question.name.clone();
    while findings.len() <= limits::ALIAS_STEPS && (findings.is_empty() || in_bailiwick(&name)) {
        // Only the first name of an authoritative answer is sure to be the server's own
        // (RFC 2181 section 5.4.1).
        let rank = if reply.header.aa() && findings.is_empty() {
            Rank::A
        } else {
            Rank::Bb
        };
        let answer = records_at(reply, &name, question.rtype, &in_bailiwick)?;
        let Some(last) = answer.last() else {
            findings.extend(denial(
                reply,
                name,
                question.rtype,
                rank,
                findings.is_empty(),
            )?);
            break;
        };
        let target = (last.rtype == Rtype::CNAME && follows_aliases(question.rtype))
            .then(|| last.target())
            .flatten();
        if last.rtype != Rtype::CNAME && reply.rcode == OptRcode::NXDOMAIN {
            return Err(Failure::UselessReply);
        }
        findings.push(Finding {
            name,
            rtype: last.rtype,
            kind: Kind::Data,
            rank,
            authority: wildcard_signer(&answer[0])
                .map_or_else(Vec::new, |zone| proofs(reply, &zone).collect()),
            answer,
        });
        match target {
            Some(target) => name = target,
            None => break,
        }
    }
    Ok(findings)
}

fn check_rcode(reply: &Reply) -> Result<(), Failure> {
    match reply.rcode {
        OptRcode::NOERROR | OptRcode::NXDOMAIN => Ok(()),
        OptRcode::SERVFAIL => Err(Failure::UpstreamFailed(reply.info_code)),
        OptRcode::NOTIMP => Err(Failure::UpstreamNotImplemented),
        OptRcode::YXDOMAIN => Err(Failure::NameTooLong),
        _ => Err(Failure::UpstreamRefused),
    }
}

/// The RRset or alias for `rtype` at `name`, or nothing.
fn records_at(
    reply: &Reply,
    name: &Name,
    rtype: Rtype,
    in_bailiwick: impl Fn(&Name) -> bool,
) -> Result<Vec<RRset>, Failure> {
    let sets = || reply.answer.iter().filter(|set| !set.data.is_empty());
    let dname = sets().find(|set| {
        set.rtype == Rtype::DNAME
            && set.owner != *name
            && name.is_within(&set.owner)
            && in_bailiwick(&set.owner)
    });
    if let Some(dname) = dname {
        return Ok(vec![single(dname), synthesise(dname, name)?]);
    }
    if rtype == Rtype::RRSIG {
        return Ok(signatures_at(reply, name).into_iter().collect());
    }
    let here = || sets().filter(|set| set.owner == *name);
    let alias = here().find(|set| set.rtype == Rtype::CNAME && rtype != Rtype::NSEC);
    // For ANY, one RRset is enough (RFC 8482 section 4.1).
    let data = || match rtype {
        Rtype::ANY => here().min_by_key(|set| set.rtype),
        _ => here().find(|set| set.rtype == rtype),
    };
    Ok(alias
        .map(single)
        .or_else(|| data().cloned())
        .into_iter()
        .collect())
}

/// A name has one CNAME or DNAME at most (RFC 2181 section 10.1), so only the first counts.
fn single(set: &RRset) -> RRset {
    let mut set = set.clone();
    set.data.truncate(1);
    set
}

/// The CNAME that a DNAME stands for (RFC 6672 section 3.4). The server's own is unsigned, so it
/// is not taken on trust.
fn synthesise(dname: &RRset, name: &Name) -> Result<RRset, Failure> {
    let target = dname
        .target()
        .and_then(|target| name.rebase(&dname.owner, &target));
    Ok(RRset {
        ttl: dname.ttl,
        data: smallvec![Data::from_slice(
            target.ok_or(Failure::NameTooLong)?.as_wire()
        )],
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
    let authority = match above(Rtype::SOA) {
        Some(soa) => std::iter::once(single(soa))
            .chain(proofs(reply, &soa.owner))
            .collect(),
        None if !is_first => return Ok(None),
        // A referral, or records for some other name, deny nothing.
        None if !nxdomain
            && (!reply.answer.is_empty() || !reply.header.aa() && above(Rtype::NS).is_some()) =>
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
        answer: Vec::new(),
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
