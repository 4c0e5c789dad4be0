//! The steps of one resolution, for an operator to read.

use std::fmt;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use shrike_cache::{Answer, Cache, Entry, Kind, Name, Question, Rank, Rtype, Security, rdata};

use crate::adot::Desire;
use crate::work::{Purpose, Resolution, Task, Work, lock};
use crate::{Environment, Failure, Protocol, Resolver};

/// Room for all that one budget can fetch.
const CACHE_SIZE: usize = 16 << 20;
/// Characters of one entry's records that a step shows.
const SHOWN: usize = 160;

/// One resolution, from an empty cache.
#[derive(Debug)]
pub struct Trace {
    /// What happened, in order.
    pub steps: Vec<Step>,
    /// How it ended.
    pub result: Result<Answer, Failure>,
}

/// One thing that happened.
#[derive(Clone, Debug)]
pub struct Step {
    /// The time since the start.
    pub at: Duration,
    /// How many look-ups wait for the one that this is part of.
    pub depth: usize,
    /// What kind of thing it is.
    pub event: Event,
    /// The name that it concerns.
    pub name: Name,
    /// The type that it concerns.
    pub rtype: Rtype,
    /// The server, if one has a part in it.
    pub server: Option<SocketAddr>,
    /// How the message travelled.
    pub protocol: Option<Protocol>,
    /// The rank and DNSSEC state of what was found.
    pub standing: Option<(Rank, Security)>,
    /// The rest, in printable ASCII.
    pub text: String,
}

/// The kinds of [`Step`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// Clients now get this from the cache. The trace goes on as if they did not.
    Cached,
    /// The servers of this zone are asked next.
    Zone,
    /// Why they are asked over TLS or in clear text.
    Transport,
    /// A query went out.
    Query,
    /// Its reply came.
    Reply,
    /// The last server asked is overdue.
    Timeout,
    /// A server's reply was of no use.
    Rejected,
    /// A signature or a denial was proven, or a zone proven to be unsigned.
    Proof,
    /// Validation failed.
    Bogus,
    /// An RRset, denial or referral was taken.
    Found,
}

pub(crate) struct Tracer {
    started: Duration,
    steps: Mutex<Vec<Step>>,
}

impl<E: Environment> Resolver<E> {
    /// Resolves `question` under the present settings, and in a cache of its own so that every step
    /// shows. Clients see nothing of it.
    ///
    /// # Errors
    ///
    /// There is no memory for that cache.
    pub async fn trace(&self, question: Question, desire: Desire) -> std::io::Result<Trace> {
        let tracer = Tracer {
            started: self.environment.now(),
            steps: Mutex::default(),
        };
        let (setup, cache) = (self.setup.load_full(), Arc::new(Cache::new(CACHE_SIZE)?));
        let private = Resolver {
            tracer: Some(tracer),
            authorities: Arc::clone(&self.authorities),
            ..Self::with(Arc::clone(&self.environment), cache, Arc::clone(&setup))
        };
        let resolution = Resolution::new(Arc::new(private), setup);
        let task = Task {
            question,
            purpose: Purpose::Answer,
            desire,
        };
        let work = resolution.work(&task);
        for entry in self
            .cached(&task.question, 0)
            .iter()
            .flat_map(Answer::entries)
        {
            work.note(|| Step {
                event: Event::Cached,
                ..work.describe(entry)
            });
        }
        if let Some(failure) = self.recent_failure(&task) {
            work.note(|| Step::new(Event::Cached, &task.question, failure.text()));
        }
        let result = work.complete(false).await;
        let steps = resolution
            .resolver
            .tracer
            .iter()
            .flat_map(|tracer| lock(&tracer.steps).clone());
        Ok(Trace {
            steps: steps.collect(),
            result,
        })
    }
}

impl<E: Environment> Work<'_, E> {
    pub(crate) fn note(&self, step: impl FnOnce() -> Step) {
        if let Some(tracer) = &self.resolver.tracer {
            lock(&tracer.steps).push(Step {
                at: self.now() - tracer.started,
                depth: self.depth,
                ..step()
            });
        }
    }

    pub(crate) fn note_entry(&self, entry: &Entry) {
        self.note(|| self.describe(entry));
    }

    fn describe(&self, entry: &Entry) -> Step {
        let record = |data| match crate::dnssec::Dnskey::new(data)
            .filter(|_| entry.rtype() == Rtype::DNSKEY)
        {
            Some(key) => format!("key {}", key.tag()),
            None => rdata::to_text(entry.rtype(), data),
        };
        let mut records = entry.rdata().map(record).collect::<Vec<_>>().join(", ");
        if records.len() > SHOWN {
            records.replace_range(SHOWN.., "...");
        }
        let content = match entry.kind() {
            Kind::NoData => "no such data".to_owned(),
            Kind::NxDomain => "no such name".to_owned(),
            Kind::Referral => format!("delegated to {records}"),
            Kind::Data | Kind::Proof => records,
        };
        let ttl = entry.expires().saturating_sub(self.seconds());
        let text = format!("{content} (TTL {ttl}, {})", entry.source());
        Step {
            standing: Some((entry.rank(), entry.security())),
            ..Step::about(Event::Found, &entry.name(), entry.rtype(), text)
        }
    }
}

impl Step {
    pub(crate) fn new(event: Event, question: &Question, text: impl Into<String>) -> Self {
        Self::about(event, &question.name, question.rtype, text)
    }

    pub(crate) fn about(event: Event, name: &Name, rtype: Rtype, text: impl Into<String>) -> Self {
        Self {
            at: Duration::ZERO,
            depth: 0,
            event,
            name: name.clone(),
            rtype,
            server: None,
            protocol: None,
            standing: None,
            text: text.into(),
        }
    }

    pub(crate) fn from(self, server: SocketAddr) -> Self {
        Self {
            server: Some(server),
            ..self
        }
    }

    pub(crate) fn over(self, protocol: Protocol) -> Self {
        Self {
            protocol: Some(protocol),
            ..self
        }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
