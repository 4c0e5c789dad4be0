//! The NSEC or NSEC3 records that a signed zone sends along (RFC 4035 section 3.1.3, RFC 5155
//! section 7.2).

use shrike_cache::{Name, Rtype};

use super::LocalZone;
use crate::dnssec::link::Order;
use crate::message::RRset;

impl LocalZone {
    /// That no name closer than the wildcard at `encloser` exists.
    pub(super) fn prove_expansion(&self, name: &Name, encloser: &Name) -> Vec<RRset> {
        self.links([self.missing(name, encloser)])
    }

    /// That `name`, whose longest existing ancestor is `encloser`, has no such data.
    pub(super) fn prove_denial(&self, name: &Name, encloser: &Name) -> Vec<RRset> {
        let wildcard = |parent: &Name| parent.child(b"*").filter(|_| encloser != name);
        if self.order == Order::Canonical {
            return self.links([name.clone()].into_iter().chain(wildcard(encloser)));
        }
        // Under opt-out a name may exist without a record of its own.
        let is_hashed = |name: &Name| self.hashed.contains_key(&self.order.position(name));
        let provable = encloser
            .ancestors()
            .find(is_hashed)
            .unwrap_or_else(|| self.origin.clone());
        let missing = (provable != *name).then(|| self.missing(name, &provable));
        self.links(
            missing
                .into_iter()
                .chain(wildcard(&provable))
                .chain([provable.clone()]),
        )
    }

    /// The name whose absence has to be shown.
    fn missing(&self, name: &Name, encloser: &Name) -> Name {
        match self.order {
            Order::Canonical => name.clone(),
            Order::Hashed { .. } => name.ancestor(encloser.labels() + 1),
        }
    }

    fn links(&self, names: impl IntoIterator<Item = Name>) -> Vec<RRset> {
        let mut links: Vec<RRset> = Vec::new();
        for link in names.into_iter().filter_map(|name| self.link(&name)) {
            if links.iter().all(|other| other.owner != link.owner) {
                links.push(link.clone());
            }
        }
        links
    }

    /// The record that is at the name's place in the chain, or covers it.
    fn link(&self, name: &Name) -> Option<&RRset> {
        let position = self.order.position(name);
        if self.order != Order::Canonical {
            let before = self.hashed.range(..=position).next_back();
            return before
                .or_else(|| self.hashed.last_key_value())
                .map(|(_, set)| set);
        }
        self.get(&self.origin, Rtype::NSEC)?;
        let mut before = self
            .nodes
            .range(..=position)
            .rev()
            .flat_map(|(_, node)| node);
        before.find(|set| set.rtype == Rtype::NSEC && !set.data.is_empty())
    }
}
