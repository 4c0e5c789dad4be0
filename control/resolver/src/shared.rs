//! A second-level cache, which several resolvers fill and which is asked before any server.
//!
//! Referrals are shared as well as answers, so that a zone is found once for all of them.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use shrike_cache::{Entry, Kind, Name, Rtype, follows_aliases};

use crate::routes::Route;
use crate::step::Entries;
use crate::work::{Resolution, Work};
use crate::{Environment, Resolver};

/// The cuts above a name that are looked for. Deeper ones are rare.
const CUTS: usize = 6;

/// The place of one entry. Resolvers with other servers or anchors have other places.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    /// The entry's name.
    pub name: Name,
    /// Which of that name's entries it is.
    pub shelf: Shelf,
    /// See [`Contexts`](crate::Contexts).
    pub context: u64,
}

/// The entries that one name can have at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shelf {
    /// The RRset of a type, or its denial.
    Type(Rtype),
    /// The denial of the name.
    Denial,
    /// The parent's referral.
    Referral,
}

/// Where entries are shared. What it gives back is believed, so it must authenticate that.
pub trait SharedCache: Send + Sync {
    /// Whether it is worth asking just now.
    fn is_up(&self) -> bool;

    /// What these places hold. It ends in a short time, whatever happens.
    fn recall(&self, places: Vec<Place>) -> BoxFuture<'_, Vec<Entry>>;

    /// Puts an entry in its place, without waiting.
    fn offer(&self, place: &Place, entry: &Entry);
}

impl<E: Environment> Resolver<E> {
    /// Starts or stops using a shared cache.
    pub fn share(&self, cache: Option<Box<dyn SharedCache>>) {
        self.shared.store(cache.map(Arc::new));
    }
}

impl<E: Environment> Resolution<E> {
    pub(crate) fn offer(&self, entry: &Entry) {
        let shared = self.resolver.shared.load();
        let Some(shared) = shared
            .as_ref()
            .filter(|shared| shared.is_up() && self.resolver.is_current(&self.setup))
        else {
            return;
        };
        let shelf = match entry.kind() {
            _ if entry.is_cd_only() || !entry.is_fresh(self.seconds()) => return,
            Kind::Referral => Shelf::Referral,
            kind if !(kind.is_answer() && entry.rank().can_answer()) => return,
            Kind::NxDomain if entry.rtype() != Rtype::DS => Shelf::Denial,
            _ => Shelf::Type(entry.rtype()),
        };
        self.place(&entry.name(), shelf)
            .inspect(|place| shared.offer(place, entry));
    }

    fn place(&self, name: &Name, shelf: Shelf) -> Option<Place> {
        // Only DS can have another route or anchor than the rest of its name.
        let rtype = if shelf == Shelf::Type(Rtype::DS) {
            Rtype::DS
        } else {
            Rtype::NS
        };
        Some(Place {
            name: name.clone(),
            shelf,
            context: self.setup.context(name, rtype)?,
        })
    }
}

impl<E: Environment> Work<'_, E> {
    /// The shared cache, unless this task takes another route than clients' queries do.
    pub(crate) fn shared_cache(&self, route: Route<'_>) -> Option<Arc<Box<dyn SharedCache>>> {
        let question = &self.task.question;
        self.resolver.shared.load_full().filter(|shared| {
            shared.is_up()
                && self.budget.may_wait_for_shared()
                && route == self.setup.routes.route(&question.name, question.rtype)
        })
    }

    /// Stores what others know of this task's question and of the way to it, and returns the step if that settles it.
    pub(crate) async fn ask_shared(&self, shared: &dyn SharedCache) -> Option<Entries> {
        let (question, now) = (&self.task.question, self.seconds());
        let shelves = [Shelf::Type(question.rtype), Shelf::Denial]
            .into_iter()
            .chain(follows_aliases(question.rtype).then_some(Shelf::Type(Rtype::CNAME)));
        let mut places: Vec<_> = shelves
            .filter_map(|shelf| self.place(&question.name, shelf))
            .collect();
        if self
            .setup
            .routes
            .is_iterated(&question.name, question.rtype)
        {
            let known = self
                .known_cut(&question.name)
                .map_or(0, |cut| cut.zone.labels());
            for zone in (known + 1..=question.name.labels())
                .take(CUTS)
                .map(|labels| question.name.ancestor(labels))
            {
                places.extend(
                    [Shelf::Referral, Shelf::Type(Rtype::NS)]
                        .into_iter()
                        .filter_map(|shelf| self.place(&zone, shelf)),
                );
            }
        }
        let asked = self.now();
        let mut entries = shared.recall(places).await;
        self.budget.note_shared_wait(self.now() - asked);
        // Where two contradict each other, the later has the last word.
        entries.sort_by_key(Entry::received);
        for entry in entries.into_iter().filter(|entry| entry.is_fresh(now)) {
            let is_newer = |old: &Entry| {
                !old.is_cd_only()
                    && old.rank() >= entry.rank()
                    && old.received() >= entry.received()
                    && (old.kind() == Kind::Referral) == (entry.kind() == Kind::Referral)
                    && (old.rtype() == entry.rtype() || old.relevance(question.rtype).is_some())
            };
            if self.best(entry.wire_name(), is_newer).is_none() {
                let asked =
                    if entry.name() == question.name && entry.relevance(question.rtype).is_some() {
                        question.rtype
                    } else {
                        entry.rtype()
                    };
                self.store_here(&Arc::new(entry), asked);
            }
        }
        // One that is near its end is fetched anew, which is also what a refresh wants.
        self.resolver
            .find(question, self.seconds(), Entry::refresh_at)
    }
}
