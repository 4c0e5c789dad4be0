//! Takes from a reply what answers the question, and nothing else.
//!
//! That is the chain of aliases from the question's name, as far as the server is the one to ask
//! about each name, and the RRset or denial at its end.

use domain::base::iana::OptRcode;
use shrike_cache::{Kind, Name, Question, Rank, Rtype, follows_aliases};
use smallvec::smallvec;

use crate::finding::{Finding, Findings};
use crate::message::{Data, RRset, Reply};
use crate::{Failure, limits};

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
        let sent = dname.and_then(|_| rrset_at(reply, &name, Rtype::CNAME));
        findings.push(Finding {
            via,
            is_disputed: sent.is_some_and(|sent| sent.target() != set.target()),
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
    let authority =
        wildcard_signer(&set).map_or_else(Vec::new, |zone| proofs(reply, &zone).collect());
    Finding {
        authority,
        ..Finding::data(set, rank)
    }
}

pub(crate) fn check_rcode(reply: &Reply) -> Result<(), Failure> {
    match reply.rcode {
        OptRcode::NOERROR | OptRcode::NXDOMAIN | OptRcode::YXDOMAIN => Ok(()),
        OptRcode::SERVFAIL => Err(Failure::UpstreamFailed(reply.info_code)),
        OptRcode::NOTIMP => Err(Failure::UpstreamNotImplemented),
        _ => Err(Failure::UpstreamRefused),
    }
}

fn dname_above<'a>(reply: &'a Reply, name: &Name) -> Option<&'a RRset> {
    let applies = |set: &&RRset| name.is_below(&set.owner) && !set.data.is_empty();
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
pub(crate) fn synthesise(dname: &RRset, name: &Name) -> Option<RRset> {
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
        None => proofs(reply, &Name::root()).collect(),
    };
    let kind = if nxdomain {
        Kind::NxDomain
    } else {
        Kind::NoData
    };
    Ok(Some(Finding::denial(name, rtype, kind, rank, authority)))
}

/// The zone that signed `set`, if the signature shows that a wildcard made it. A client that
/// validates then needs the proof that the name itself does not exist (RFC 4035 section 3.1.3.3).
fn wildcard_signer(set: &RRset) -> Option<Name> {
    let signature = set
        .rrsigs()
        .find(|signature| signature.wildcard_parent(&set.owner).is_some())?;
    Some(signature.signer)
}

/// The NSEC and NSEC3 sets within `zone`.
pub(crate) fn proofs<'a>(reply: &'a Reply, zone: &'a Name) -> impl Iterator<Item = RRset> + 'a {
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
