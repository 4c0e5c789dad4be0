//! Decides what an authority's reply is: a referral, an answer or of no use.

use domain::base::iana::OptRcode;
use shrike_cache::{Kind, Name, Question, Rank, Rtype};

use super::cut::{Cut, Referral};
use crate::adot::Desire;
use crate::finding::{Finding, Findings};
use crate::message::{RRset, Reply};
use crate::routes::Route;
use crate::scrub::{check_rcode, proofs, scrub};
use crate::step::holder;
use crate::work::Work;
use crate::{Environment, Failure};

pub(super) struct Verdict {
    pub(super) said: Said,
    /// It is not authoritative, and comes from a server that recurses or holds nothing at all.
    pub(super) is_doubtful: bool,
    pub(super) extras: Extras,
}

#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
pub(super) enum Said {
    Referral(Box<Referral>),
    Answer(Findings),
}

/// What is taken from an answer besides the answer itself.
#[derive(Default)]
pub(super) struct Extras {
    /// The zone's own NS set, from the authority section of an authoritative answer.
    pub(super) own_servers: Option<RRset>,
    /// The addresses that came with an NS set that was asked for.
    pub(super) glue: Vec<RRset>,
}

impl<E: Environment> Work<'_, E> {
    pub(super) fn judge(
        &self,
        mut reply: Reply,
        question: &Question,
        cut: &Cut,
    ) -> Result<Verdict, Failure> {
        check_rcode(&reply)?;
        let zone = &cut.zone;
        let has = |reply: &Reply, rtype| {
            reply
                .authority
                .iter()
                .any(|set| set.rtype == rtype && !set.data.is_empty())
        };
        let (names_servers, has_soa) = (has(&reply, Rtype::NS), has(&reply, Rtype::SOA));
        for section in [&mut reply.answer, &mut reply.authority, &mut reply.glue] {
            section.retain(|set| set.owner.is_within(zone));
        }
        // A parent has no say over the addresses in a hinted or local zone.
        reply.glue.retain(
            |set| match self.setup.routes.route_for_address(&set.owner, set.rtype) {
                Route::Iterate(start) => zone.is_within(&start.zone()),
                route => route.top().is_root(),
            },
        );
        let (aa, ra) = (reply.header.aa(), reply.header.ra());
        let is_answered = reply
            .answer
            .iter()
            .any(|set| question.name.is_within(&set.owner));
        if !is_answered && !has_soa && names_servers && reply.rcode == OptRcode::NOERROR {
            if let Some(referral) =
                referral(&mut reply, &holder(&question.name, question.rtype), zone)
            {
                return Ok(Verdict {
                    said: Said::Referral(Box::new(referral)),
                    is_doubtful: false,
                    extras: Extras::default(),
                });
            }
            // A referral upwards, sideways or to itself. Only with AA and the zone's own NS set is
            // it a denial (RFC 2308 section 2.2.1).
            if !aa
                || !reply
                    .authority
                    .iter()
                    .any(|set| set.rtype == Rtype::NS && set.owner == *zone)
            {
                return Err(Failure::Lame);
            }
        }
        let is_empty = !is_answered && !has_soa;
        // What is left is a denial, even from a server that claims neither authority nor recursion.
        reply.header.set_ra(true);
        let in_bailiwick =
            |name: &Name, rtype| *name == question.name || self.speaks_for(cut, name, rtype);
        let mut findings = scrub(&reply, question, in_bailiwick)?;
        if self.task.desire == Desire::Learning && findings[0].kind == Kind::Data {
            findings[0].spare = proofs(&reply, zone).collect();
        }
        let extras = extras(reply, &findings[0], zone);
        Ok(Verdict {
            said: Said::Answer(findings),
            is_doubtful: !aa && (ra || is_empty),
            extras,
        })
    }

    /// Whether the servers of `cut` are the ones to ask for a name that their answer leads to.
    fn speaks_for(&self, cut: &Cut, name: &Name, rtype: Rtype) -> bool {
        let holder = holder(name, rtype);
        holder.is_within(&cut.zone)
            && self.setup.routes.is_iterated(name, rtype)
            && self
                .known_cut(&holder)
                .is_none_or(|closest| !closest.zone.is_below(&cut.zone))
    }
}

/// The delegation in `reply`, if it leads from `zone` towards `name`.
fn referral(reply: &mut Reply, name: &Name, zone: &Name) -> Option<Referral> {
    let leads_on = |set: &&RRset| {
        set.rtype == Rtype::NS
            && !set.data.is_empty()
            && set.owner.is_below(zone)
            && name.is_within(&set.owner)
    };
    let servers = reply
        .authority
        .iter()
        .filter(leads_on)
        .min_by_key(|set| set.owner.labels())?
        .clone();
    let child = &servers.owner;
    let ds = reply
        .authority
        .iter()
        .find(|set| set.rtype == Rtype::DS && set.owner == *child && !set.data.is_empty());
    let trust = match ds {
        Some(ds) => Some(Finding::data(ds.clone(), Rank::B)),
        None => Some(proofs(reply, zone).collect::<Vec<_>>())
            .filter(|proofs| !proofs.is_empty())
            .map(|proofs| Finding::denial(child.clone(), Rtype::DS, Kind::NoData, Rank::B, proofs)),
    };
    Some(Referral {
        glue: glue_for(&servers, std::mem::take(&mut reply.glue)),
        servers,
        trust,
    })
}

fn extras(mut reply: Reply, first: &Finding, zone: &Name) -> Extras {
    match &first.answer {
        Some(servers) if servers.rtype == Rtype::NS => Extras {
            own_servers: None,
            glue: glue_for(servers, reply.glue),
        },
        Some(_) if reply.header.aa() => {
            let at = reply
                .authority
                .iter()
                .position(|set| set.rtype == Rtype::NS && set.owner == *zone);
            Extras {
                own_servers: at.map(|at| reply.authority.swap_remove(at)),
                glue: Vec::new(),
            }
        }
        _ => Extras::default(),
    }
}

fn glue_for(servers: &RRset, mut addresses: Vec<RRset>) -> Vec<RRset> {
    addresses.retain(|set| {
        servers
            .data
            .iter()
            .any(|name| name.eq_ignore_ascii_case(set.owner.as_wire()))
    });
    addresses
}
