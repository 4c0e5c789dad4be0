//! Claims joined by an in-memory link, with a clock that jumps.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use proptest::prelude::*;
use shrike_cache::Rtype;

use super::claim::Claim;
use crate::facts::{Kind, sample};
use crate::limits;
use crate::wire::{LOCAL, Message, Rr};

const STEP: Duration = Duration::from_millis(10);
const PEER: &str = "10.0.0.9:5353";
const HOST: &[u8] = b"\x08edge-dot\x05local\0";

struct Network {
    claims: Vec<Claim>,
    now: Instant,
    sent: Vec<(Instant, Message)>,
}

impl Network {
    fn new(addresses: &[&str]) -> Self {
        let now = Instant::now();
        let offer = |address| sample(&[(Kind::Dot, address)]).offers(&[]).remove(0);
        let claims = addresses.iter().map(|a| Claim::new(offer(*a), now));
        Self {
            claims: claims.collect(),
            now,
            sent: Vec::new(),
        }
    }

    fn settled() -> Self {
        let mut network = Self::new(&["10.0.0.1:853"]);
        network.run(1000, None);
        network.sent.clear();
        network
    }

    /// Runs for some steps, in each of which a peer sends `noise`.
    fn run(&mut self, steps: u32, noise: Option<&Message>) {
        for _ in 0..steps {
            self.now += STEP;
            let now = self.now;
            let sent = Vec::from_iter(self.claims.iter_mut().flat_map(|claim| claim.poll(now)));
            for claim in &mut self.claims {
                for out in &sent {
                    claim.hear(&out.message, SocketAddr::new(out.from, 5353), now);
                }
                if let Some(noise) = noise {
                    claim.hear(noise, PEER.parse().unwrap(), now);
                }
            }
            self.sent.extend(sent.into_iter().map(|o| (now, o.message)));
        }
    }

    fn answers(&self, rtype: Rtype) -> Vec<(Instant, &Rr)> {
        let responses = self.sent.iter().filter(|(_, m)| m.is_response());
        let records = responses.flat_map(|(at, m)| m.records().map(|rr| (*at, rr)));
        records.filter(|(_, rr)| rr.rtype == rtype).collect()
    }

    fn least_gap(&self, rtype: Rtype) -> Duration {
        let answers = self.answers(rtype);
        answers.windows(2).map(|w| w[1].0 - w[0].0).min().unwrap()
    }
}

fn query(name: &[u8], rtype: Rtype) -> Message {
    Message::query(vec![(name.to_vec(), rtype)])
}

fn rival_address() -> Rr {
    Rr {
        owner: HOST.to_vec(),
        rtype: Rtype::A,
        unique: true,
        ttl: 120,
        data: vec![10, 0, 0, 9],
    }
}

#[test]
fn three_probes_come_before_the_announcements_and_then_silence() {
    let mut network = Network::new(&["10.0.0.1:853"]);
    network.run(1000, None);
    let kinds = Vec::from_iter(network.sent.iter().map(|(_, m)| m.is_response()));
    assert_eq!(kinds, [false, false, false, true, true, true]);
    assert_eq!(network.claims[0].deadline(), None);
}

#[test]
fn hosts_that_probe_at_once_end_with_different_names() {
    for _ in 0..50 {
        let mut network = Network::new(&["10.0.0.1:853", "10.0.0.2:8853"]);
        network.run(1500, None);
        for rtype in [Rtype::SRV, Rtype::A] {
            let mut records = Vec::from_iter(network.answers(rtype).iter().map(|a| a.1.clone()));
            records.sort_by_key(|rr| rr.owner.clone());
            records.dedup();
            assert_eq!(records.len(), 2);
            assert_ne!(records[0].owner, records[1].owner);
        }
    }
}

#[test]
fn a_record_is_multicast_once_a_second_or_four_times_against_probes() {
    let mut network = Network::settled();
    let mut flood = query(HOST, Rtype::ANY);
    flood.questions.push((Kind::Dot.under(LOCAL), Rtype::PTR));
    network.run(500, Some(&flood));
    for rtype in [Rtype::PTR, Rtype::SRV, Rtype::TXT, Rtype::A] {
        assert!(network.least_gap(rtype) >= Duration::from_secs(1));
    }
    flood.authority.push(rival_address());
    network.run(200, Some(&flood));
    assert_eq!(network.least_gap(Rtype::A), Duration::from_millis(250));
}

#[test]
fn a_known_answer_is_not_repeated_and_a_missing_type_is_denied() {
    let mut network = Network::settled();
    let mut question = query(HOST, Rtype::A);
    question.answers.push(rival_address());
    question.answers[0].data = vec![10, 0, 0, 1];
    network.run(10, Some(&question));
    assert!(network.sent.is_empty());
    network.run(10, Some(&query(HOST, Rtype::AAAA)));
    let denial = &network.answers(Rtype::NSEC)[0].1.data;
    assert_eq!(*denial, [HOST, &[0, 1, 0x40]].concat());
}

#[test]
fn a_late_conflict_leads_to_new_probes_and_a_new_host_name() {
    let mut network = Network::settled();
    network.run(500, Some(&Message::response(vec![rival_address()])));
    let owner = &network.answers(Rtype::A)[0].1.owner;
    assert_eq!(owner, b"\x0aedge-dot-2\x05local\0");
}

#[test]
fn one_shot_queries_get_a_limited_number_of_plain_replies() {
    let Network { claims, now, .. } = &mut Network::settled();
    let (mut question, from) = (query(HOST, Rtype::A), "10.0.0.9:4000".parse().unwrap());
    question.id = 7;
    let replies = Vec::from_iter((0..99).filter_map(|_| claims[0].hear(&question, from, *now)));
    assert_eq!(replies.len(), limits::LEGACY_REPLIES as usize);
    let (reply, record) = (&replies[0], &replies[0].message.answers[0]);
    assert_eq!((reply.to, reply.message.id), (Some(from), 7));
    assert_eq!((record.ttl, record.unique), (10, false));
}

proptest! {
    #[test]
    fn no_packet_panics_the_responder(
        which in 0..6usize,
        edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..6),
    ) {
        let mut network = Network::new(&["10.0.0.1:853"]);
        network.run(600, None);
        let mut packet = network.sent[which].1.to_bytes();
        for (at, byte) in edits {
            *at.get_mut(&mut packet) = byte;
        }
        network.run(100, Message::parse_multicast(&packet).as_ref());
    }
}
