//! The addresses of a zone's servers: those at hand, and those that take a look-up.

use std::net::{IpAddr, SocketAddr};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use shrike_cache::rdata::address;
use shrike_cache::{Entry, Kind, Name, Rtype, Security, Source};
use smallvec::SmallVec;

use super::authorities::Ways;
use super::cut::Cut;
use crate::adot::Protection;
use crate::ask::{Candidates, Servers};
use crate::limits::{ADDRESSES_PER_NAME, ALIAS_STEPS, NAME_SERVERS};
use crate::routes::Route;
use crate::work::{Purpose, Task, Work};
use crate::{Environment, Failure, Recursion};

pub(crate) type Addresses = SmallVec<[IpAddr; 8]>;

/// A name server whose addresses may be looked up.
pub(crate) struct Unresolved<'a> {
    protection: &'a Protection,
    name: Name,
    /// The zone that it serves.
    zone: Name,
    /// The types to try, until one gives an address.
    types: SmallVec<[Rtype; 2]>,
    /// It lies within the zone that it serves.
    is_inside: bool,
    /// Its zone has a hint, and a hijacked parent may have a say in this address.
    pub(crate) is_last_resort: bool,
}

impl<E: Environment> Work<'_, E> {
    /// The servers to ask for the zone. The child's word on them goes first, and the parent's is
    /// there to fall back on.
    pub(crate) fn candidates<'a>(
        &self,
        cut: &Cut,
        protection: &'a Protection,
        avoid: &'a [SocketAddr],
    ) -> Candidates<'a> {
        // A change to a hinted zone's servers counts once the keeper has adopted it.
        let own = self.own_servers(cut).filter(|_| !cut.is_hinted());
        let mut names: SmallVec<[Name; 4]> = own
            .iter()
            .flat_map(|set| set.rdata())
            .take(NAME_SERVERS)
            .filter_map(Name::from_wire)
            .collect();
        let preferred = if names.is_empty() {
            NAME_SERVERS
        } else {
            names.len()
        };
        for name in cut.referral.rdata().filter_map(Name::from_wire) {
            if !names.contains(&name) {
                names.push(name);
            }
        }
        let preferred = names
            .iter()
            .take(preferred)
            .filter(|name| protection.admits(name))
            .count();
        names.retain(|name| protection.admits(name));
        // The child cannot crowd out all that the parent gave.
        while names.len() > NAME_SERVERS {
            names.remove(if preferred >= NAME_SERVERS {
                0
            } else {
                names.len() - 1
            });
        }
        let [mut first, mut second] = [Ways::new(), Ways::new()];
        let mut unresolved = Vec::new();
        for (index, name) in names.into_iter().enumerate() {
            let mut types = SmallVec::new();
            let way = |address| self.way(protection, &name, address);
            for rtype in self.address_types() {
                let mut glue = self.glue_in(&cut.referral, &name, rtype);
                match self.cached_addresses(&name, rtype, cut).filter(|entry| {
                    !cut.is_hinted() && (glue.is_empty() || entry.rank() > cut.referral.rank())
                }) {
                    Some(entry) => {
                        second.extend(glue.into_iter().map(way));
                        glue = self.addresses_in(&entry);
                    }
                    None if glue.is_empty() => types.push(rtype),
                    None => {}
                }
                // Those outside a hinted zone may be cut off with all the rest.
                if index < preferred && (name.is_within(&cut.zone) || !cut.is_hinted()) {
                    first.extend(glue.into_iter().map(way))
                } else {
                    second.extend(glue.into_iter().map(way))
                }
            }
            let is_inside = name.is_within(&cut.zone);
            let is_blank = types.len() == self.address_types().count();
            if is_blank || !is_inside {
                unresolved.push((
                    !is_blank,
                    Unresolved {
                        name,
                        protection,
                        zone: cut.zone.clone(),
                        types,
                        is_inside,
                        is_last_resort: cut.is_hinted(),
                    },
                ));
            }
        }
        // Only the zone's own servers can give an address inside it, and one try at that is enough.
        let is_inside_already = |task: &Task| {
            task.purpose == Purpose::Address && task.question.name.is_within(&cut.zone)
        };
        unresolved.retain(|(_, server)| !(server.is_inside && self.tasks().any(is_inside_already)));
        unresolved.sort_by_key(|(has_address, server)| (*has_address, server.is_inside));
        Candidates {
            known: self
                .resolver
                .authorities
                .order(&cut.zone, first, second, self.now()),
            unresolved: unresolved.into_iter().map(|(_, server)| server).collect(),
            avoid,
        }
    }

    /// An address within the zone counts only if it came by way of this referral.
    pub(super) fn cached_addresses(
        &self,
        name: &Name,
        rtype: Rtype,
        cut: &Cut,
    ) -> Option<std::sync::Arc<Entry>> {
        let since = if name.is_within(&cut.zone) {
            cut.referral.received()
        } else {
            0
        };
        self.best(name.as_wire(), |entry| {
            (entry.rtype(), entry.kind()) == (rtype, Kind::Data)
                && may_steer(entry)
                && entry.received() >= since
        })
    }

    pub(crate) fn look_up<'a>(
        &'a self,
        server: &'a Unresolved<'a>,
    ) -> BoxFuture<'a, Result<Servers, Failure>> {
        async move {
            let mut result = Ok(Addresses::new());
            for &rtype in &server.types {
                self.budget.spend_lookup()?;
                match self.resolve_address(server, rtype).await {
                    Ok(Some(addresses)) if addresses.is_empty() => continue,
                    other => result = other.map(Option::unwrap_or_default),
                }
                break;
            }
            let is_only_hope = server.types.len() == self.address_types().count();
            if is_only_hope && result.as_ref().is_ok_and(Addresses::is_empty) || result.is_err() {
                self.budget.note_failed_lookup();
            }
            // The server's own zone may be wrong about it, where that zone's parent is right.
            let referrals = server
                .name
                .suffixes()
                .filter_map(|zone| self.best(zone, |entry| entry.kind() == Kind::Referral))
                .chain(
                    self.known_cut(&server.name)
                        .filter(super::Cut::is_hinted)
                        .map(|cut| cut.referral),
                );
            let glue: Addresses = referrals
                .flat_map(|referral| {
                    self.address_types()
                        .flat_map(move |rtype| self.glue_in(&referral, &server.name, rtype))
                })
                .take(2 * ADDRESSES_PER_NAME)
                .collect();
            let mut addresses = if glue.is_empty() {
                result?
            } else {
                result.unwrap_or_default()
            };
            addresses.extend(glue);
            let addresses: Ways = addresses
                .into_iter()
                .map(|address| self.way(server.protection, &server.name, address))
                .collect();
            Ok(self
                .resolver
                .authorities
                .servers(&server.zone, &addresses, self.now()))
        }
        .boxed()
    }

    /// `None` if the name does not exist. RFC 2181 section 10.3 forbids an alias here, but they occur.
    async fn resolve_address(
        &self,
        server: &Unresolved<'_>,
        rtype: Rtype,
    ) -> Result<Option<Addresses>, Failure> {
        let mut name = server.name.clone();
        for _ in 0..ALIAS_STEPS {
            if let Route::Special(_) = self.setup.routes.route(&name, rtype) {
                break;
            }
            let suits = |entry: &Entry| {
                entry.relevance(rtype).is_some() && may_steer(entry) && !server.is_inside
            };
            let entry = match self.best(name.as_wire(), suits) {
                Some(entry) => entry,
                None => {
                    let entries = self
                        .fetch_shared(Task::new(&name, rtype, Purpose::Address))
                        .await?;
                    let Some(last) = entries.into_iter().next_back() else {
                        break;
                    };
                    last
                }
            };
            match entry.redirects(rtype) {
                Some(target) => name = target,
                None if entry.kind() == Kind::NxDomain || entry.rtype() != rtype => break,
                None => return Ok(Some(self.addresses_in(&entry))),
            }
        }
        Ok(None)
    }

    pub(crate) fn address_types(&self) -> impl Iterator<Item = Rtype> + use<E> {
        let Recursion { ipv4, ipv6, .. } = self.setup.settings.recursion;
        [ipv4.then_some(Rtype::A), ipv6.then_some(Rtype::AAAA)]
            .into_iter()
            .flatten()
    }

    pub(super) fn glue_in(&self, referral: &Entry, name: &Name, rtype: Rtype) -> Addresses {
        let glue = referral
            .records()
            .filter(|record| record.rtype == rtype && record.owner == name.as_wire());
        glue.filter_map(|record| self.usable(record.data)).collect()
    }

    pub(crate) fn addresses_in(&self, entry: &Entry) -> Addresses {
        entry
            .rdata()
            .filter_map(|data| self.usable(data))
            .take(ADDRESSES_PER_NAME)
            .collect()
    }

    pub(super) fn usable(&self, data: &[u8]) -> Option<IpAddr> {
        address(data).filter(|&address| self.setup.settings.recursion.may_ask(address))
    }
}

impl Recursion {
    /// Whether a query may go to a name server at `address`. A zone must not aim Shrike at its own
    /// host, at its links or at a group.
    pub fn may_ask(&self, address: IpAddr) -> bool {
        let is_sane = match address {
            IpAddr::V4(v4) => {
                self.ipv4 && !v4.is_link_local() && (1..224).contains(&v4.octets()[0])
            }
            IpAddr::V6(v6) => {
                self.ipv6
                    && !(v6.is_unspecified()
                        || v6.is_multicast()
                        || v6.is_unicast_link_local()
                        || v6.to_ipv4_mapped().is_some())
            }
        };
        is_sane && (self.allow_loopback_servers || !address.is_loopback())
    }
}

/// What a forwarder said never steers iteration, nor does what is known to be false.
pub(super) fn may_steer(entry: &Entry) -> bool {
    matches!(
        entry.source(),
        Source::Authority(_) | Source::Zone | Source::Transfer(_) | Source::Mirror
    ) && entry.security() != Security::Bogus
}
