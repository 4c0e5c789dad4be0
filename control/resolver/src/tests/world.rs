//! Scripted servers, and a resolver among them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{future, io};

use domain::base::iana::Rcode;
use domain::base::{Message, MessageBuilder, StaticCompressor};
use domain::zonefile::inplace::{Entry, Zonefile};
use shrike_cache::{Cache, Name, Question, Rtype, Seconds, rdata};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::adot::Credentials;
use crate::dnssec::{Dnskey, Ring, Verifier};
use crate::{
    Asker, Channel, Clock, Dnssec, Environment, Failure, ForwardZone, Network, Outcome, Protocol,
    Resolver, Settings,
};

pub const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1));
pub const SOA: &str = "test. 900 IN SOA ns.test. admin.test. 1 2 3 4 60";

/// A query as a server saw it.
#[derive(Clone, Debug)]
pub struct Asked {
    /// The last byte of the server's address.
    pub server: u8,
    pub protocol: Protocol,
    pub at: Duration,
    pub message: Message<Vec<u8>>,
}

impl Asked {
    pub fn name(&self) -> String {
        self.question().0.to_string()
    }

    pub fn question(&self) -> (Name, Rtype) {
        let question = self.message.sole_question().unwrap();
        (Name::from_parsed(question.qname()), question.qtype())
    }

    /// A reply with records in zone-file form.
    pub fn reply(&self, rcode: Rcode, answer: &[&str], authority: &[&str]) -> Response {
        let target = StaticCompressor::new(Vec::new());
        let mut builder = MessageBuilder::from_target(target)
            .unwrap()
            .start_answer(&self.message, rcode)
            .unwrap();
        builder.header_mut().set_ra(true);
        records(answer).for_each(|record| builder.push(record).unwrap());
        let mut builder = builder.authority();
        records(authority).for_each(|record| builder.push(record).unwrap());
        Response::Messages(
            Duration::from_millis(10),
            vec![builder.finish().into_target()],
        )
    }

    pub fn answer(&self, answer: &[&str]) -> Response {
        self.reply(Rcode::NOERROR, answer, &[])
    }

    /// An address with a TTL of 100, whose last byte names the server.
    pub fn address(&self) -> Response {
        self.answer(&[&format!("{} 100 IN A 192.0.2.{}", self.name(), self.server)])
    }
}

fn records(
    lines: &[&str],
) -> impl Iterator<Item = domain::zonefile::inplace::ScannedRecord> + use<> {
    Zonefile::from(format!("{}\n", lines.join("\n")).as_str()).map(|entry| match entry.unwrap() {
        Entry::Record(record) => record,
        Entry::Include { .. } => unreachable!(),
    })
}

pub enum Response {
    /// These, after a delay.
    Messages(Duration, Vec<Vec<u8>>),
    Silence,
    Unreachable,
    WrongCertificate,
}

impl Response {
    pub fn after(self, milliseconds: u64) -> Self {
        match self {
            Self::Messages(_, messages) => {
                Self::Messages(Duration::from_millis(milliseconds), messages)
            }
            other => other,
        }
    }

    pub fn edit(mut self, change: impl FnOnce(&mut Vec<Vec<u8>>)) -> Self {
        if let Self::Messages(_, messages) = &mut self {
            change(messages);
        }
        self
    }

    pub fn authoritative(self) -> Self {
        self.edit(|messages| messages[0][2] |= 4)
    }
}

type Script = Box<dyn Fn(&Asked) -> Response + Send>;

pub struct Simulation {
    started: Instant,
    script: Mutex<Script>,
    log: Mutex<Vec<Asked>>,
    /// Signatures checked so far.
    pub checks: AtomicU32,
}

impl Clock for Simulation {
    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn seconds(&self) -> Seconds {
        self.now().as_secs() as Seconds
    }

    fn unix_time(&self) -> u64 {
        1_800_000_000 + self.now().as_secs()
    }

    async fn sleep_until(&self, deadline: Duration) {
        sleep_until(self.started + deadline).await;
    }
}

impl Environment for Simulation {
    fn verifier(&self) -> &dyn Verifier {
        self
    }
}

impl Verifier for Simulation {
    fn supports(&self, algorithm: u8) -> bool {
        Ring.supports(algorithm)
    }

    fn takes_size_of(&self, key: Dnskey<'_>) -> bool {
        Ring.takes_size_of(key)
    }

    fn verify(&self, key: Dnskey<'_>, data: &[u8], signature: &[u8]) -> bool {
        self.checks.fetch_add(1, Relaxed);
        Ring.verify(key, data, signature)
    }
}

impl Network for Simulation {
    /// Zero stands for no authentication.
    fn channel(&self, _: SocketAddr, credentials: &Credentials) -> Channel {
        Channel((*credentials != Credentials::None).into())
    }

    async fn exchange<T: Send>(
        &self,
        server: SocketAddr,
        protocol: Protocol,
        query: &[u8],
        mut accept: impl FnMut(&[u8]) -> Option<T> + Send,
    ) -> io::Result<T> {
        let IpAddr::V4(address) = server.ip() else {
            unreachable!()
        };
        let asked = Asked {
            server: address.octets()[3],
            protocol,
            at: self.now(),
            message: Message::from_octets(query.to_vec()).unwrap(),
        };
        let response = self.script.lock().unwrap()(&asked);
        self.log.lock().unwrap().push(asked);
        match response {
            Response::Messages(delay, messages) => {
                sleep(delay).await;
                if let Some(reply) = messages.iter().find_map(|message| accept(message)) {
                    return Ok(reply);
                }
            }
            Response::Silence => {}
            Response::Unreachable => return Err(io::ErrorKind::ConnectionRefused.into()),
            Response::WrongCertificate => return Err(io::ErrorKind::InvalidData.into()),
        }
        future::pending().await
    }
}

/// The defaults, with these zones and the last bytes of their servers' addresses.
pub fn settings(zones: &[(&str, &[u8])]) -> Settings {
    let zone = |(zone, servers): &(&str, &[u8])| ForwardZone {
        terms: Vec::new(),
        zone: zone.parse().unwrap(),
        servers: servers
            .iter()
            .map(|&host| SocketAddr::from(([192, 0, 2, host], 53)).into())
            .collect(),
    };
    Settings {
        forward: zones.iter().map(zone).collect(),
        dnssec: Dnssec::default(),
        special_use: false,
        ..Settings::default()
    }
}

pub fn question(name: &str, rtype: Rtype) -> Question {
    Question {
        name: name.parse().unwrap(),
        rtype,
        checking_disabled: false,
    }
}

pub struct World(pub Arc<Resolver<Simulation>>);

impl World {
    /// Everything is forwarded to server 1.
    pub fn new(script: impl Fn(&Asked) -> Response + Send + 'static) -> Self {
        Self::with(settings(&[(".", &[1])]), script)
    }

    pub fn with(settings: Settings, script: impl Fn(&Asked) -> Response + Send + 'static) -> Self {
        let simulation = Simulation {
            started: Instant::now(),
            script: Mutex::new(Box::new(script)),
            log: Mutex::default(),
            checks: AtomicU32::new(0),
        };
        Self(Resolver::new(
            simulation,
            Arc::new(Cache::new(1 << 20).unwrap()),
            settings,
        ))
    }

    pub fn rescript(&self, script: impl Fn(&Asked) -> Response + Send + 'static) {
        *self.0.environment.script.lock().unwrap() = Box::new(script);
    }

    /// The queries since the last call.
    pub fn asked(&self) -> Vec<Asked> {
        std::mem::take(&mut self.0.environment.log.lock().unwrap())
    }

    /// Starts the query at once, whether or not the result is awaited.
    pub fn resolve(
        &self,
        question: Question,
        client: IpAddr,
    ) -> impl Future<Output = Outcome> + use<> {
        self.resolve_for(question, client.into())
    }

    pub fn resolve_for(
        &self,
        question: Question,
        asker: Asker,
    ) -> impl Future<Output = Outcome> + use<> {
        let (sender, receiver) = oneshot::channel();
        self.0.resolve(question, asker, |outcome| {
            drop(sender.send(outcome.clone()))
        });
        // A script that panics takes the resolution with it, which must not hang the test.
        async {
            timeout(Duration::from_hours(1), receiver)
                .await
                .unwrap()
                .unwrap()
        }
    }

    /// The records for a query, as `owner type data`, after "stale" if they are.
    pub async fn ask(&self, name: &str, rtype: Rtype) -> Result<Vec<String>, Failure> {
        let (mut lines, answer) = match self.resolve(question(name, rtype), CLIENT).await {
            Outcome::Fresh(answer) | Outcome::Partial(answer) => (Vec::new(), answer),
            Outcome::Stale(answer) => (vec!["stale".to_owned()], answer),
            Outcome::Failed(failure) => return Err(failure),
        };
        for record in answer.entries().iter().flat_map(|entry| entry.records()) {
            let data = match record.rtype {
                Rtype::SOA | Rtype::RRSIG | Rtype::NSEC => String::new(),
                rtype => format!(" {}", rdata::to_text(rtype, record.data)),
            };
            lines.push(format!(
                "{} {}{data}",
                Name::from_wire(record.owner).unwrap(),
                record.rtype
            ));
        }
        Ok(lines)
    }

    pub async fn address(&self, name: &str) -> Result<Vec<String>, Failure> {
        self.ask(name, Rtype::A).await
    }

    /// Each entry as `name type rank expiry`.
    pub fn cached(&self) -> Vec<String> {
        let describe = |entry: Arc<shrike_cache::Entry>| {
            format!(
                "{} {} {} {}",
                entry.name(),
                entry.rtype(),
                entry.rank(),
                entry.expires()
            )
        };
        let mut entries: Vec<_> = self.0.cache.entries().map(describe).collect();
        entries.sort();
        entries
    }
}

pub async fn seconds_pass(seconds: u64) {
    sleep(Duration::from_secs(seconds)).await;
}
