//! A digest of the settings that an entry rests on: who was asked for it, and what it was validated from.
//!
//! Data from another process is taken only if it has the same digest here. Snapshots store these, so
//! what goes into one is part of their format.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use ring::digest::{Context, SHA256};
use shrike_cache::{Answer, Entry, Name, Question, Rtype, Source};

use crate::adot::Mode;
use crate::routes::{Route, Start};
use crate::setup::Setup;
use crate::validate::Point;
use crate::work::lock;
use crate::{Environment, Resolver};

/// The digests under the settings of one moment.
pub struct Contexts(Arc<Setup>);

/// The digests that have been made, by route and trust point.
pub(crate) type Known = Mutex<HashMap<(Way, Name, Option<Name>), u64>>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Way {
    Root = 0,
    Forward = 1,
    Hint = 2,
    Delegation = 3,
}

impl Setup {
    pub(crate) fn context(&self, name: &Name, rtype: Rtype) -> Option<u64> {
        let Setup {
            routes,
            trust,
            settings,
            ..
        } = self;
        let (route, point) = (routes.route(name, rtype), trust.covering(name, rtype));
        let (way, top) = match route {
            Route::Local(zone) | Route::Iterate(Start::Delegation(zone, _)) if zone.is_mirror() => {
                (Way::Root, Name::root())
            }
            Route::Special(_) | Route::Local(_) | Route::Absent(..) => return None,
            Route::Forward(_) => (Way::Forward, route.top()),
            Route::Iterate(Start::Root) => (Way::Root, Name::root()),
            Route::Iterate(Start::Hint(..)) => (Way::Hint, route.top()),
            Route::Iterate(Start::Delegation(..)) => (Way::Delegation, route.top()),
        };
        let make = || {
            let servers: BTreeSet<Vec<u8>> = match (way, route) {
                (Way::Root, _) => settings
                    .recursion
                    .root_hints
                    .servers()
                    .iter()
                    .flat_map(|(_, addresses)| addresses)
                    .map(|address: &IpAddr| address.to_string().into())
                    .collect(),
                (Way::Delegation, Route::Iterate(Start::Delegation(_, servers))) => {
                    servers.data.iter().map(|data| data.to_vec()).collect()
                }
                _ => settings
                    .forward
                    .iter()
                    .filter(|forward| forward.zone == top)
                    .flat_map(|forward| match forward.terms[..] {
                        [] => forward
                            .servers
                            .iter()
                            .map(|server| format!("{} {}", server.protocol.name(), server.address))
                            .collect(),
                        _ => forward.terms.clone(),
                    })
                    .map(String::into_bytes)
                    .collect(),
            };
            let has_adot = way != Way::Forward && settings.adot.mode == Mode::Always;
            let anchors: BTreeSet<Vec<u8>> = match point {
                Some((_, Point::Anchors(anchors))) => {
                    anchors.iter().map(|anchor| anchor.data.clone()).collect()
                }
                Some((_, Point::Negative)) => [Vec::new()].into(),
                None => BTreeSet::new(),
            };
            let head: [&[u8]; 3] = [
                &[way as u8 | u8::from(has_adot) << 7, servers.len() as u8],
                top.as_wire(),
                point.map_or(&[], |(zone, _)| zone.as_wire()),
            ];
            digest(
                head.into_iter()
                    .chain(servers.iter().chain(&anchors).map(Vec::as_slice)),
            )
        };
        Some(
            *lock(&self.contexts)
                .entry((way, top.clone(), point.map(|(zone, _)| zone.clone())))
                .or_insert_with(make),
        )
    }
}

impl Contexts {
    /// The digest for `rtype` at `name`. `None` if no server is asked for that.
    pub fn of(&self, name: &Name, rtype: Rtype) -> Option<u64> {
        self.0.context(name, rtype)
    }

    /// The digest for an entry in the cache. `None` also if it is from a forwarder that is asked no more.
    pub fn of_entry(&self, entry: &Entry) -> Option<u64> {
        let name = entry.name();
        if let (Source::Forwarder(ip, port), Route::Forward(zone)) =
            (entry.source(), self.0.routes.route(&name, entry.rtype()))
            && !zone.has_server(ip, port)
        {
            return None;
        }
        self.of(&name, entry.rtype())
    }

    /// One digest that changes whenever any other does.
    pub fn of_all(&self) -> u64 {
        let setup = &self.0;
        let tops = setup
            .routes
            .tops()
            .chain(setup.trust.zones())
            .cloned()
            .chain([Name::root()]);
        let parts: BTreeSet<_> = tops
            .map(|top| {
                [
                    top.as_wire(),
                    &self.of(&top, Rtype::SOA).unwrap_or(0).to_be_bytes(),
                ]
                .concat()
            })
            .collect();
        digest(parts.iter().map(Vec::as_slice))
    }
}

fn digest<'a>(parts: impl Iterator<Item = &'a [u8]>) -> u64 {
    let mut context = Context::new(&SHA256);
    for part in parts {
        context.update(&(part.len() as u32).to_be_bytes());
        context.update(part);
    }
    u64::from_be_bytes(context.finish().as_ref().as_chunks().0[0])
}

impl<E: Environment> Resolver<E> {
    /// The digests under the settings in force. This waits until the cache has caught up with those.
    pub fn contexts(&self) -> Contexts {
        let _settled = lock(&self.changing);
        Contexts(self.setup.load_full())
    }

    /// Stores an entry of an earlier process, even one that can serve only as stale data.
    pub fn restore(&self, entry: Entry) -> bool {
        let is_of_use = self.environment.seconds()
            < entry
                .expires()
                .saturating_add(self.setup.load().settings.serve_stale);
        let (rtype, as_of) = (entry.rtype(), entry.received());
        is_of_use
            && entry.is_fresh(as_of)
            && self.cache.insert(&Arc::new(entry), rtype, as_of).is_ok()
    }

    /// The whole answer, if the cache has it fresh.
    pub fn fresh(&self, question: &Question) -> Option<Answer> {
        self.cached(question, 0)
    }
}
