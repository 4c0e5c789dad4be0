//! Forwarding: asks the servers that the operator named for a zone.

use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{Either, select};
use shrike_cache::{Name, Question, Rank, Rtype, Source};
use smallvec::smallvec;

use crate::adot::Desire;
use crate::ask::{Candidates, Server, plan};
use crate::dnssec::Flaw;
use crate::finding::{Finding, Origin};
use crate::limits::{ADVICE_INTERVAL, LAST_WAIT, PLACEHOLDER_TTL};
use crate::message::{Data, RRset, Reply};
use crate::routes::Route;
use crate::scrub::scrub;
use crate::step::Heard;
use crate::work::{Resolution, Task, Work, lock};
use crate::{Environment, Failure, ForwardZone, Forwarder, Protocol};

#[derive(Clone)]
pub(crate) struct Zone {
    pub(crate) name: Name,
    servers: Vec<Arc<Server>>,
    /// When the log may next say why the zone does not validate.
    next_advice: Arc<Mutex<Duration>>,
}

/// One server of one forward zone, as last seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Upstream {
    /// The forward zone.
    pub zone: Name,
    /// The server.
    pub address: SocketAddr,
    /// How it is asked.
    pub protocol: Protocol,
    /// Whether it answers.
    pub state: ServerState,
    /// Its smoothed round-trip time.
    pub rtt: Option<Duration>,
    /// Queries sent to it.
    pub queries: u64,
    /// Replies that matched one.
    pub replies: u64,
    /// Queries that were given up on, or sent again.
    pub timeouts: u64,
    /// Queries that ended in a network error or an unusable reply.
    pub errors: u64,
}

/// Whether a server answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerState {
    /// It answered last time.
    Up,
    /// Nothing is known of it yet.
    Untried,
    /// It failed last time, and is asked after the others.
    Down,
}

impl Zone {
    /// A server that `previous` has too keeps what is known of it.
    pub(crate) fn new(settings: &ForwardZone, previous: Option<&Zone>) -> Self {
        let known = previous.map_or(&[][..], |zone| &zone.servers);
        let server = |forwarder: &Forwarder| {
            let same = known
                .iter()
                .find(|server| server.forwarder.as_ref() == Some(forwarder));
            same.map_or_else(|| Arc::new(Server::forwarder(forwarder)), Arc::clone)
        };
        Self {
            name: settings.zone.clone(),
            servers: settings.servers.iter().map(server).collect(),
            next_advice: Arc::default(),
        }
    }

    pub(crate) fn has_server(&self, ip: IpAddr, port: u16) -> bool {
        self.servers
            .iter()
            .any(|server| (server.address.ip(), server.address.port()) == (ip, port))
    }

    pub(crate) fn upstreams(&self) -> impl Iterator<Item = Upstream> {
        self.servers.iter().map(|server| server.report(&self.name))
    }
}

impl<E: Environment> Work<'_, E> {
    /// What the servers of `zone` say to this task's question, leaving out those to `avoid`.
    pub(crate) async fn forward(
        &self,
        zone: &Zone,
        avoid: &[SocketAddr],
    ) -> Result<Heard, Failure> {
        let mut question = self.task.question.clone();
        // RFC 6840 section 5.9: who validates wants the data, whatever the forwarder thinks of it.
        question.checking_disabled |= self.setup.trust.is_anchored(&question.name, question.rtype);
        let mut plan = plan(&zone.servers, self.now());
        let is_forced = self.task.desire == Desire::Force;
        // The keys of a forced name would give its zone away.
        if self.tasks().any(|task| task.desire == Desire::Force) {
            plan.order
                .retain(|server| server.protocol.channel().is_some());
            plan.probe = None;
        }
        if let Some(server) = plan.probe {
            let resolution = Resolution::new(Arc::clone(&self.resolver), Arc::clone(&self.setup));
            tokio::spawn(resolution.measure(Arc::clone(server), self.task.clone()));
        }
        // What that gets past the forwarder's checks is taken only where the anchors decide instead.
        let is_ours_to_check = question.checking_disabled != self.task.question.checking_disabled;
        let in_bailiwick = |name: &_, rtype| {
            self.setup.routes.route(name, rtype) == Route::Forward(zone)
                && (!is_ours_to_check || self.setup.trust.covering(name, rtype).is_some())
        };
        let judge = |_: &Server, reply: Reply| scrub(&reply, &question, in_bailiwick);
        let candidates = Candidates {
            known: match is_forced {
                true => self.those_with_adot(&zone.name, plan.order).boxed().await?,
                false => plan.order,
            },
            unresolved: Vec::new(),
            avoid,
        };
        let (findings, server) = match self.ask(candidates, &question, judge).await {
            Err(Failure::UpstreamNotImplemented) if question.rtype == Rtype::ANY => {
                let findings = smallvec![placeholder(&question)];
                return Ok(Heard {
                    findings,
                    server: zone.servers[0].address,
                    origin: self.own_origin(),
                    zone: None,
                });
            }
            result => result?,
        };
        let origin = Origin {
            source: Source::Forwarder(server.ip(), server.port()),
            as_of: self.seconds(),
        };
        Ok(Heard {
            findings,
            server,
            origin,
            zone: None,
        })
    }

    /// Tells the operator, now and then, what to do about a forward zone that cannot validate.
    pub(crate) fn advise(&self, zone: &Zone, failure: Failure) {
        let (name, now) = (&zone.name, self.now());
        let cause = match failure {
            Failure::Bogus(Flaw::NotDelegated) => "the signed public tree denies it",
            Failure::NoChain => "the DS and DNSKEY records above it cannot be fetched",
            _ => return,
        };
        let mut next = lock(&zone.next_advice);
        if now < *next {
            return;
        }
        *next = now + ADVICE_INTERVAL;
        if name.is_root() {
            tracing::warn!(
                "cannot validate: the forwarders give no DS or DNSKEY records; \
                 use forwarders that support DNSSEC, or set dnssec.validate = false"
            );
        } else {
            tracing::warn!(
                "forward zone {name} does not validate, because {cause}; if it is private, add a negative anchor: \
                 dnssec.negative-anchors = [\"{name}\"], or `shrike nta add {name}`"
            );
        }
    }
}

impl<E: Environment> Resolution<E> {
    /// Measures a server that is not the first choice. Its answer is not used.
    async fn measure(self, server: Arc<Server>, task: Task) {
        let (work, sent) = (self.work(&task), self.now());
        let attempt = pin!(work.attempt(&server, &task.question, server.protocol));
        let timer = pin!(self.resolver.environment.sleep_until(sent + LAST_WAIT));
        let Either::Left((reply, _)) = select(attempt, timer).await else {
            self.resolver.counters.upstream_timeouts.bump();
            return server.timed_out(sent, self.now());
        };
        match reply.and_then(|reply| scrub(&reply, &task.question, |_, _| true)) {
            Ok(_) => server.answered(self.now()),
            Err(failure) => {
                server.errors.bump();
                server.failed(sent, self.now(), failure.text());
            }
        }
    }
}

/// The HINFO record of RFC 8482 section 4.2, for when the servers do not take ANY. It is filed
/// under ANY, since it must not answer a query for HINFO.
fn placeholder(question: &Question) -> Finding {
    let set = RRset {
        ttl: PLACEHOLDER_TTL,
        data: smallvec![Data::from_slice(b"\x07RFC8482\0")],
        ..RRset::empty(question.name.clone(), Rtype::HINFO)
    };
    Finding {
        rtype: Rtype::ANY,
        ..Finding::data(set, Rank::Bb)
    }
}
