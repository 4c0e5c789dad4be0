//! One service on one link: probes for its names, announces, answers and defends (RFC 6762).
//!
//! There is no I/O here, and the time is passed in.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use shrike_cache::Rtype;

use super::answer::{answers, denial, sorted, supports};
use super::schedule::{DEFENCE_INTERVAL, INTERVAL, Schedule};
use crate::facts::Offer;
use crate::records::{Names, service_records};
use crate::wire::{self, LOCAL, Message, Rr};
use crate::{limits, link};

/// Section 8.1.
const PROBES: u8 = 3;
const PROBE_INTERVAL: Duration = Duration::from_millis(250);
const HASTY_CONFLICTS: u32 = 15;
const CONFLICT_MEMORY: Duration = Duration::from_secs(10);
const CONFLICT_PAUSE: Duration = Duration::from_secs(5);
/// Section 8.3 asks for two. The third flushes data that was under a second old at the others.
const ANNOUNCEMENTS: u8 = 3;
/// Section 6.7.
const LEGACY_TTL: u32 = 10;

/// A message to send, to the group unless `to` says otherwise.
pub struct Outgoing {
    pub message: Message,
    pub from: IpAddr,
    pub to: Option<SocketAddr>,
}

#[derive(Clone, Copy)]
enum Phase {
    Probing { sent: u8, next: Instant },
    Announcing { sent: u8, next: Instant },
    Settled,
}

pub struct Claim {
    offer: Offer,
    /// How often the instance name and the host name were lost.
    renames: [u32; 2],
    names: Names,
    records: Vec<Rr>,
    /// For IPv4 and for IPv6.
    schedules: [Schedule; 2],
    phase: Phase,
    /// Conflicts in a row, and the time of the last.
    conflicts: (u32, Instant),
    /// Unicast replies in this second, and its start.
    legacy: (u32, Instant),
}

impl Claim {
    pub fn new(offer: Offer, now: Instant) -> Self {
        let mut claim = Self {
            names: Names::new(&offer, LOCAL, 0, 0),
            offer,
            renames: [0; 2],
            records: Vec::new(),
            schedules: Default::default(),
            phase: Phase::Settled,
            conflicts: (0, now),
            legacy: (0, now),
        };
        claim.probe_from(now);
        claim
    }

    /// Whether `offer` goes by this claim's names.
    pub fn is_for(&self, offer: &Offer) -> bool {
        let key = |offer: &Offer| (offer.kind, offer.port, offer.first);
        key(&self.offer) == key(offer) && self.offer.instance == offer.instance
    }

    /// The address to speak from. Without one, the service is silent in that IP version.
    pub fn source(&self, ipv6: bool) -> Option<IpAddr> {
        let mut addresses = self.offer.addresses.iter().copied();
        addresses.find(|address| address.is_ipv6() == ipv6)
    }

    /// Announces changed data (section 8.4), and returns goodbyes for lost addresses.
    pub fn update(&mut self, offer: Offer, now: Instant) -> Vec<Outgoing> {
        if offer == self.offer {
            return Vec::new();
        }
        let goodbyes = self.withdraw(|rr| {
            rr.address()
                .is_some_and(|ip| !offer.addresses.contains(&ip))
        });
        self.offer = offer;
        self.rebuild();
        if !self.is_probing() {
            self.phase = Phase::Announcing { sent: 0, next: now };
        }
        goodbyes
    }

    /// Section 10.1. The enumeration record stays, since other hosts may share it.
    pub fn goodbye(self) -> Vec<Outgoing> {
        let enumeration = wire::enumeration(LOCAL);
        self.withdraw(|rr| rr.rtype != Rtype::NSEC && !rr.is_at(&enumeration))
    }

    /// When [`Self::poll`] next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        let step = match self.phase {
            Phase::Probing { next, .. } | Phase::Announcing { next, .. } => Some(next),
            Phase::Settled => None,
        };
        let answers = self.schedules.iter().filter_map(Schedule::deadline);
        answers.chain(step).min()
    }

    /// The multicasts that are due.
    pub fn poll(&mut self, now: Instant) -> Vec<Outgoing> {
        match self.phase {
            Phase::Probing { sent, next } if next <= now && sent < PROBES => {
                let (sent, next) = (sent + 1, now + PROBE_INTERVAL);
                self.phase = Phase::Probing { sent, next };
                return self.multicast(&self.probe());
            }
            Phase::Probing { next, .. } if next <= now => self.announce(0, now),
            Phase::Announcing { sent, next } if next <= now => self.announce(sent, now),
            _ => {}
        }
        let due = |ipv6| {
            Some(Outgoing {
                message: self.schedules[usize::from(ipv6)].take(now)?,
                from: self.source(ipv6)?,
                to: None,
            })
        };
        [false, true].into_iter().filter_map(due).collect()
    }

    /// Takes in a message. Only a one-shot query gets its reply at once, by unicast.
    pub fn hear(&mut self, message: &Message, from: SocketAddr, now: Instant) -> Option<Outgoing> {
        let is_peer = from.port() == link::PORT;
        match (message.is_response(), self.is_probing(), is_peer) {
            (true, _, true) => self.look_for_conflict(message, now),
            (false, true, true) => self.break_tie(message, now),
            (false, false, true) => self.plan_answers(message, from.is_ipv6(), now),
            (false, false, false) => return self.answer_legacy(message, from, now),
            (true, _, false) | (false, true, false) => {}
        }
        None
    }

    fn is_probing(&self) -> bool {
        matches!(self.phase, Phase::Probing { .. })
    }

    fn rebuild(&mut self) {
        self.names = Names::new(&self.offer, LOCAL, self.renames[0], self.renames[1]);
        self.records = service_records(&self.offer, &self.names, LOCAL);
        let denials = self.owned().map(|name| denial(name, &self.records));
        self.records.extend(denials);
        for schedule in &mut self.schedules {
            schedule.replace(&self.records);
        }
    }

    fn owned(&self) -> [&[u8]; 2] {
        [&self.names.instance, &self.names.host]
    }

    fn probe_from(&mut self, earliest: Instant) {
        self.rebuild();
        let next = earliest + millis(0, 250);
        self.phase = Phase::Probing { sent: 0, next };
    }

    /// It asks for multicast replies, since the port may be shared (section 15.1).
    fn probe(&self) -> Message {
        let mut probe = Message::query(self.owned().map(|n| (n.to_vec(), Rtype::ANY)).into());
        let proposed = self.records.iter();
        let proposed = proposed.filter(|rr| rr.unique && rr.rtype != Rtype::NSEC);
        probe.authority.extend(proposed.cloned());
        probe.authority.iter_mut().for_each(|rr| rr.unique = false);
        probe
    }

    fn announce(&mut self, sent: u8, now: Instant) {
        for schedule in &mut self.schedules {
            schedule.plan(|rr| rr.rtype != Rtype::NSEC, now, INTERVAL);
        }
        let (sent, next) = (sent + 1, now + INTERVAL * (1 << sent));
        self.phase = match sent {
            ANNOUNCEMENTS => Phase::Settled,
            _ => Phase::Announcing { sent, next },
        };
    }

    fn multicast(&self, message: &Message) -> Vec<Outgoing> {
        let sources = [false, true].into_iter().filter_map(|v6| self.source(v6));
        let outgoing = |from| Outgoing {
            message: message.clone(),
            from,
            to: None,
        };
        sources.map(outgoing).collect()
    }

    fn withdraw(&self, gone: impl Fn(&Rr) -> bool) -> Vec<Outgoing> {
        let mut records: Vec<_> = self.records.iter().filter(|rr| gone(rr)).cloned().collect();
        // Names under probe may be another host's.
        if self.is_probing() || records.is_empty() {
            return Vec::new();
        }
        for record in &mut records {
            (record.ttl, record.unique) = (0, false);
        }
        self.multicast(&Message::response(records))
    }

    /// Section 9. A name under probe is given up, and one that was ours is probed again.
    fn look_for_conflict(&mut self, response: &Message, now: Instant) {
        let probing = self.is_probing();
        let is_rival = |theirs: &Rr| {
            let mut ours = self.records.iter();
            theirs.ttl > 0
                && theirs.rtype != Rtype::NSEC
                && !ours.clone().any(|rr| rr.same(theirs))
                && (probing || ours.any(|rr| rr.is(&theirs.owner, theirs.rtype)))
        };
        let contested = |name| response.records().any(|rr| rr.is_at(name) && is_rival(rr));
        let lost = self.owned().map(contested);
        if lost == [false; 2] || matches!(self.phase, Phase::Probing { sent: 0, .. }) {
            return;
        }
        let (count, last) = self.conflicts;
        let count = if now < last + CONFLICT_MEMORY {
            count
        } else {
            0
        };
        self.conflicts = (count.saturating_add(1), now);
        if probing {
            self.renames = [0, 1].map(|i| self.renames[i].wrapping_add(lost[i].into()));
            tracing::info!(
                "an mDNS name is taken; trying {:?} at {}.local",
                self.offer.instance_label(self.renames[0]),
                self.offer.host_label(self.renames[1]),
            );
        }
        let hasty = self.conflicts.0 >= HASTY_CONFLICTS;
        self.probe_from(if hasty { now + CONFLICT_PAUSE } else { now });
    }

    /// Section 8.2. Of two hosts that probe at once, the one with the earlier data waits.
    fn break_tie(&mut self, query: &Message, now: Instant) {
        let ours = self.probe().authority;
        let loses = |name| sorted(&ours, name) < sorted(&query.authority, name);
        if self.owned().into_iter().any(loses)
            && let Phase::Probing { next, .. } = self.phase
        {
            let next = next.max(now + INTERVAL + millis(0, 250));
            self.phase = Phase::Probing { sent: 0, next };
        }
    }

    fn plan_answers(&mut self, query: &Message, ipv6: bool, now: Instant) {
        let answers = answers(&self.records, query);
        let is_defence = |rr: &Rr| rr.unique && query.authority.iter().any(|p| p.is_at(&rr.owner));
        let delay = if query.flags & wire::TRUNCATED != 0 {
            millis(400, 500)
        } else if answers.iter().all(|rr| rr.unique) {
            Duration::ZERO
        } else {
            millis(20, 120)
        };
        let schedule = &mut self.schedules[usize::from(ipv6)];
        schedule.plan(|rr| answers.contains(rr), now + delay, INTERVAL);
        let defends = |rr: &Rr| answers.contains(rr) && is_defence(rr);
        schedule.plan(defends, now, DEFENCE_INTERVAL);
    }

    /// Section 6.7.
    fn answer_legacy(&mut self, query: &Message, to: SocketAddr, now: Instant) -> Option<Outgoing> {
        if now >= self.legacy.1 + INTERVAL {
            self.legacy = (0, now);
        }
        let mut message = Message::response(answers(&self.records, query));
        if message.answers.is_empty()
            || query.questions.len() > limits::QUESTIONS_PER_PACKET
            || self.legacy.0 >= limits::LEGACY_REPLIES
        {
            return None;
        }
        self.legacy.0 += 1;
        (message.id, message.questions) = (query.id, query.questions.clone());
        let additional = self.records.iter();
        let additional = additional.filter(|rr| supports(rr, &message.answers));
        message.additional = additional.cloned().collect();
        for record in message.answers.iter_mut().chain(&mut message.additional) {
            (record.ttl, record.unique) = (LEGACY_TTL, false);
        }
        let (from, to) = (self.source(to.is_ipv6())?, Some(to));
        Some(Outgoing { message, from, to })
    }
}

fn millis(least: u64, most: u64) -> Duration {
    Duration::from_millis(rand::random_range(least..=most))
}
