//! What a zone's NSEC or NSEC3 chain proves (RFC 4035 section 5.4, RFC 5155 section 8).
//!
//! The links may be those of one reply or those in the cache. All must be validated.

use shrike_cache::{Kind, Name, Rtype, Security};

use super::link::{Link, Order, Position, Types};
use crate::Failure;
use crate::budget::Budget;

/// A result, or `None` if the links do not prove one. It fails only on a limit.
type Proven<T> = Result<Option<T>, Failure>;

/// Reasons from the links of one zone.
pub(crate) struct Prover<'a, F> {
    pub(crate) zone: &'a Name,
    pub(crate) order: &'a Order,
    pub(crate) budget: &'a Budget,
    /// Finds the link that starts at a position, or else one that covers it.
    pub(crate) link_at: F,
}

/// What the chain says of one name.
enum Standing {
    /// An empty non-terminal has no types.
    Exists(Types),
    Absent {
        opt_out: bool,
    },
    Unknown,
}

/// The longest existing ancestor of a name that does not exist.
pub(crate) struct Encloser {
    pub(crate) name: Name,
    /// Insecure if an unsigned delegation could lie in between.
    pub(crate) security: Security,
}

impl<F: FnMut(&[u8]) -> Option<Link>> Prover<'_, F> {
    /// Proves a denial of this kind.
    pub(crate) fn denial(&mut self, name: &Name, rtype: Rtype, kind: Kind) -> Proven<Security> {
        if let Some(types) = self.types(name)? {
            return Ok(
                (kind == Kind::NoData && lacks(&types, name, rtype)).then_some(Security::Secure)
            );
        }
        let Some(encloser) = self.encloser(name)? else {
            return Ok(None);
        };
        // An unsigned delegation, or an empty non-terminal above one, has no link of its own
        // (RFC 5155 section 8.6 and erratum 3441).
        if kind == Kind::NoData && encloser.security == Security::Insecure {
            return Ok(Some(Security::Insecure));
        }
        let proven = self.wildcard_denial(&encloser, rtype)?;
        Ok((proven == Some(kind)).then_some(encloser.security))
    }

    /// The denial that the wildcard at `encloser` leads to, if it leads to one.
    pub(crate) fn wildcard_denial(&mut self, encloser: &Encloser, rtype: Rtype) -> Proven<Kind> {
        let Some(wildcard) = encloser.name.child(b"*") else {
            return Ok(None);
        };
        Ok(match self.standing(&wildcard)? {
            Standing::Absent { .. } => Some(Kind::NxDomain),
            Standing::Exists(types) => lacks(&types, &wildcard, rtype).then_some(Kind::NoData),
            Standing::Unknown => None,
        })
    }

    /// Proves that the wildcard below `parent` applies to `name`: no closer name exists.
    pub(crate) fn expansion(&mut self, name: &Name, parent: &Name) -> Proven<Security> {
        Ok(match self.standing(&name.ancestor(parent.labels() + 1))? {
            Standing::Absent { opt_out: true } => Some(Security::Insecure),
            Standing::Absent { opt_out: false } => Some(Security::Secure),
            _ => None,
        })
    }

    pub(crate) fn is_empty_non_terminal(&mut self, name: &Name) -> Result<bool, Failure> {
        Ok(self.types(name)?.is_some_and(|types| types.is_empty()))
    }

    /// The types at `name`, if it is known to exist.
    pub(crate) fn types(&mut self, name: &Name) -> Proven<Types> {
        Ok(match self.standing(name)? {
            Standing::Exists(types) => Some(types),
            _ => None,
        })
    }

    /// Proves that `name`, which has no link of its own, does not exist.
    pub(crate) fn encloser(&mut self, name: &Name) -> Proven<Encloser> {
        let ancestors = name
            .ancestors()
            .skip(1)
            .take_while(|ancestor| ancestor.is_within(self.zone));
        let mut closest = None;
        if *self.order == Order::Canonical {
            // The ends of the link that covers the name exist, and so do their ancestors.
            let Some(link) = (self.link_at)(&self.order.position(name)) else {
                return Ok(None);
            };
            let holds_an_end =
                |at: Position| link.from.starts_with(&at) || link.to.starts_with(&at);
            closest = ancestors
                .into_iter()
                .find(|ancestor| holds_an_end(self.order.position(ancestor)));
            if !matches!(self.standing(name)?, Standing::Absent { .. }) {
                return Ok(None);
            }
            return Ok(closest.map(|name| Encloser {
                name,
                security: Security::Secure,
            }));
        }
        for ancestor in ancestors {
            if let Some(types) = self.types(&ancestor)? {
                closest = (!types.ends_zone()).then_some(ancestor);
                break;
            }
        }
        let Some(closest) = closest else {
            return Ok(None);
        };
        Ok(self.expansion(name, &closest)?.map(|security| Encloser {
            name: closest,
            security,
        }))
    }

    fn standing(&mut self, name: &Name) -> Result<Standing, Failure> {
        let is_canonical = *self.order == Order::Canonical;
        if !is_canonical {
            self.budget.spend_hash()?;
        }
        let position = self.order.position(name);
        let link = (self.link_at)(&position)
            .filter(|link| link.order == *self.order && name.is_within(self.zone));
        Ok(match link {
            Some(link) if link.from == position => Standing::Exists(link.types),
            Some(link) if link.covers(&position) => match is_canonical {
                true if position.starts_with(&link.from) && link.types.ends_zone() => {
                    Standing::Unknown
                }
                true if link.to.starts_with(&position) => Standing::Exists(Types::default()),
                _ => Standing::Absent {
                    opt_out: link.opt_out,
                },
            },
            _ => Standing::Unknown,
        })
    }
}

/// Whether a name with these types has no answer for `rtype`. At a zone cut the parent speaks for
/// DS only, and the child for all else (RFC 6840 sections 4.1 to 4.4).
pub(crate) fn lacks(types: &Types, name: &Name, rtype: Rtype) -> bool {
    let is_right_side = match rtype {
        Rtype::DS => !types.has(Rtype::SOA) || name.is_root(),
        Rtype::ANY => types.has_no_data(),
        _ => !types.is_delegation(),
    };
    is_right_side && !types.has(rtype) && !types.has(Rtype::CNAME)
}

/// Finds links in a short list, for [`Prover::link_at`].
pub(crate) fn among(links: &[Link]) -> impl FnMut(&[u8]) -> Option<Link> {
    move |position| {
        let exact = links.iter().find(|link| link.from[..] == *position);
        exact
            .or_else(|| links.iter().find(|link| link.covers(position)))
            .cloned()
    }
}
