//! A small signed tree of zones. The number of a zone is that of its key and its server.
//!
//! | 1 | 2 | 3 | 4 | 5 |
//! |---|---|---|---|---|
//! | `.` | `example` | `a.example` | `b.example` | `plain.example`, unsigned |

use shrike_cache::{Name, Rtype, Security};

use super::authority::{Draft, Zone};
use super::signer::key;
use super::world::{Asked, CLIENT, Response, World, question};
use crate::step::holder;
use crate::{Dnssec, Failure, Outcome, RootHints, Settings};

#[derive(Clone)]
pub struct Tree(pub Vec<(u8, Zone)>);

/// The NS record of `zone` and its address, as both sides of the cut have them.
pub fn servers(zone: &str, number: u8) -> String {
    let zone = zone.trim_matches('.');
    let name = format!("ns.{zone}.").replace("..", ".");
    format!("{zone}. NS {name}\n{name} A 192.0.2.{number}\n")
}

pub fn delegation(zone: &str, number: u8) -> String {
    servers(zone, number) + &key(number).ds(zone)
}

/// A signed zone with its own NS set and `text`.
pub fn zone(origin: &str, number: u8, text: &str) -> Zone {
    Zone::new(origin, &(servers(origin, number) + text)).signed(&[key(number)], &[key(number)])
}

/// Resolution from the root of the tree, with no background work.
pub fn settings() -> Settings {
    let mut settings = Settings {
        dnssec: Dnssec {
            anchors: vec![key(1).anchor(".")],
            ..Dnssec::default()
        },
        ..Settings::default()
    };
    settings.recursion.root_hints = RootHints::read(&servers(".", 1)).unwrap();
    (settings.recursion.upgrades, settings.recursion.ipv6) = (false, false);
    settings
}

impl Tree {
    pub fn new() -> Self {
        let children =
            delegation("a.example", 3) + &delegation("b.example", 4) + &servers("plain.example", 5);
        let hosts = "www A 192.0.2.80\n*.wild A 192.0.2.81\nreal.wild A 192.0.2.82\n";
        Self(vec![
            (1, zone(".", 1, &delegation("example", 2))),
            (2, zone("example", 2, &children)),
            (3, zone("a.example", 3, hosts)),
            (4, zone("b.example", 4, hosts)),
            (
                5,
                Zone::new("plain.example", &(servers("plain.example", 5) + hosts)),
            ),
        ])
    }

    /// Makes `zone` all that server `number` has.
    pub fn with(mut self, number: u8, zone: Zone) -> Self {
        self.0.retain(|(other, _)| *other != number);
        self.0.push((number, zone));
        self
    }

    pub fn zone(&self, number: u8) -> &Zone {
        &self.0.iter().find(|(other, _)| *other == number).unwrap().1
    }

    /// The honest reply, unless there is no such server.
    pub fn draft(&self, asked: &Asked) -> Option<Draft> {
        let (name, rtype) = asked.question();
        let mut served = self
            .0
            .iter()
            .filter(|(number, _)| *number == asked.server)
            .peekable();
        served.peek()?;
        let zone = (served.map(|(_, zone)| zone))
            .filter(|zone| name.is_within(&zone.origin))
            .max_by_key(|zone| {
                (
                    holder(&name, rtype).is_within(&zone.origin),
                    zone.origin.labels(),
                )
            });
        let refusal = Draft {
            rcode: 5,
            ..Draft::default()
        };
        Some(zone.map_or(refusal, |zone| zone.answer(&name, rtype)))
    }

    pub fn script(self) -> impl Fn(&Asked) -> Response + Send {
        move |asked| {
            self.draft(asked)
                .map_or(Response::Silence, |draft| draft.send(asked))
        }
    }

    pub fn start(self) -> World {
        World::with(settings(), self.script())
    }

    /// Starts with `forge` changing each authoritative reply about `name`.
    pub fn forging(self, name: &str, forge: impl Fn(&Tree, &mut Draft) + Send + 'static) -> World {
        let name: Name = name.parse().unwrap();
        World::with(settings(), move |asked| {
            let mut draft = self.draft(asked).unwrap();
            if draft.is_authoritative && asked.question() == (name.clone(), Rtype::A) {
                forge(&self, &mut draft);
            }
            draft.send(asked)
        })
    }
}

impl World {
    /// The DNSSEC state of the last step of the answer for an address.
    pub async fn security(&self, name: &str) -> Result<Security, Failure> {
        match self.resolve(question(name, Rtype::A), CLIENT).await {
            Outcome::Fresh(answer) | Outcome::Stale(answer) | Outcome::Partial(answer) => {
                Ok(answer.entries().last().unwrap().security())
            }
            Outcome::Failed(failure) => Err(failure),
        }
    }
}
