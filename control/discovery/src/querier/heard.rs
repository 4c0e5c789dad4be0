//! What a browse has heard on the links, what it asks next, and whom it believes.
//!
//! There is no I/O here, and the time is passed in.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use shrike_cache::Rtype;

use super::testimony::{Testimony, label};
use super::{Found, Refusal, Service};
use crate::link::{self, Link};
use crate::wire::{self, LOCAL, Message, Question};
use crate::{Kind, limits};

/// The wait before a question is repeated, which doubles each time (RFC 6762 section 5.2).
const FIRST_REPEAT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Heard {
    on_link: Vec<Testimony>,
    off_link: Vec<Testimony>,
    /// For each interface and question, when it may be repeated and the wait after that.
    asked: HashMap<(u32, Question), (Instant, Duration)>,
}

impl Heard {
    pub fn hear(&mut self, packet: &[u8], from: SocketAddr, link: &Link) {
        let Some(message) = Message::parse_multicast(packet) else {
            return;
        };
        // RFC 6762 section 6: responses from other ports are silently ignored.
        if !message.is_response() || from.port() != link::PORT {
            return;
        }
        let (source, scope) = (from.ip(), Some(link.index));
        let known = if link.holds(source) {
            &mut self.on_link
        } else {
            &mut self.off_link
        };
        let is_sender = |t: &Testimony| t.source == source && t.scope == scope;
        if let Some(at) = known.iter().position(is_sender) {
            known[at].add(&message);
        } else if known.len() < limits::SOURCES {
            let mut testimony = Testimony::new(source, scope, LOCAL);
            testimony.add(&message);
            known.extend((!testimony.is_empty()).then_some(testimony));
        }
    }

    /// The questions that are due on `link`.
    ///
    /// A service type is asked for only once a host has listed it, so that a link without
    /// encrypted DNS never learns of our interest (section 6.3 of the draft).
    pub fn questions(&mut self, link: &Link, now: Instant) -> Vec<Question> {
        let mut questions = vec![(wire::enumeration(LOCAL), Rtype::PTR)];
        for testimony in self.on_link.iter().filter(|t| t.scope == Some(link.index)) {
            questions.extend(testimony.listed_types());
            questions.extend(testimony.missing());
        }
        questions.retain(|(name, rtype)| {
            let key = (link.index, (name.to_ascii_lowercase(), *rtype));
            if self.asked.len() >= limits::QUESTIONS && !self.asked.contains_key(&key) {
                return false;
            }
            let (next, wait) = self.asked.entry(key).or_insert((now, FIRST_REPEAT));
            let is_due = *next <= now;
            if is_due {
                (*next, *wait) = (now + *wait, *wait * 2);
            }
            is_due
        });
        questions
    }

    /// Judges what was heard (section 6.1 of the draft).
    pub fn found(&self) -> Found {
        let mut found = Found::default();
        for testimony in &self.on_link {
            for (kind, instance) in testimony.instances() {
                match testimony.service(kind, instance).and_then(check_source) {
                    Ok(service) => add(&mut found.services, service),
                    Err(reason) => found
                        .refused
                        .push(refusal(testimony, kind, instance, &reason)),
                }
            }
        }
        for testimony in &self.off_link {
            let source = testimony.source;
            let reason = format!("the reply came from {source}, which is off-link");
            for (kind, instance) in testimony.instances() {
                found
                    .refused
                    .push(refusal(testimony, kind, instance, &reason));
            }
        }
        found.ordered()
    }
}

pub fn refusal(testimony: &Testimony, kind: Kind, instance: &[u8], reason: &str) -> Refusal {
    Refusal {
        instance: label(instance),
        source: testimony.source,
        reason: format!("{reason} ({kind})"),
    }
}

fn check_source(service: Service) -> Result<Service, String> {
    let Service { source, target, .. } = &service;
    if !lists(&service, *source) {
        return Err(format!(
            "the reply came from {source}, which is not an address of {target}"
        ));
    }
    Ok(service)
}

/// Adds a service, unless it is a known one that was heard from another of its addresses.
///
/// Each of the two must list the other's source. A forger can list the true host's address, but
/// the true host does not list the forger's. Avahi gives no IPv4 address over IPv6, so its
/// services appear once for each IP version.
fn add(services: &mut Vec<Service>, service: Service) {
    let is_twin = |known: &Service| {
        agree(known, &service) && lists(known, service.source) && lists(&service, known.source)
    };
    match services.iter().position(is_twin) {
        Some(at) if service.source < services[at].source => services[at] = service,
        Some(_) => {}
        None => services.push(service),
    }
}

fn lists(service: &Service, ip: IpAddr) -> bool {
    service.addresses.iter().any(|address| address.ip() == ip)
}

/// Whether the two have the same SRV and TXT data.
fn agree(one: &Service, other: &Service) -> bool {
    (one.kind, &one.instance, one.port) == (other.kind, &other.instance, other.port)
        && *one
            == Service {
                addresses: one.addresses.clone(),
                source: one.source,
                ..other.clone()
            }
}
