//! One table of frames, sent over veth to each tier.

use shrike_bench::lab::{Frame, Message};
use shrike_cache::clock;
use shrike_fastpath::{Action, Hook, Mode, Tier};

use crate::queries::{AD, CD, COOKIE, DO, Query, RD};
use crate::rig::{Fate, Rig, SERVER, longest_name, within_one_second};

const A: u16 = 1;
const NULL: u16 = 10;

/// What must become of a query, and the first tier that can see to it.
#[derive(Clone, Copy, Debug)]
pub enum Expect {
    /// The XDP program sends this header word (flags and RCODE) with this many records.
    Kernel(u16, usize),
    /// A worker does.
    Worker(u16, usize),
    /// A socket does, because the framing is unusual.
    Socket(u16, usize),
    Miss,
    Dropped,
}

use Expect::{Dropped, Kernel, Miss, Socket, Worker};

fn queries() -> Vec<(Query, Expect)> {
    let www = || Query::new("www.test", A);
    let signed = || Query::new("signed.test", A);
    let sized = |length: usize| Query::new(&format!("{length:04}.test"), NULL);
    let padding = [&[0, 12, 4, 0][..], &[0; 1024]].concat();
    vec![
        (www(), Kernel(0x8180, 1)),
        (Query::new("WwW.tEsT", A), Kernel(0x8180, 1)),
        (Query::new(".", 2), Kernel(0x8180, 1)),
        (
            Query::new(&longest_name().to_uppercase(), A),
            Kernel(0x8180, 1),
        ),
        (Query::new("Alias.Test", A), Kernel(0x8180, 2)),
        (Query::new("gone.test", A), Kernel(0x8183, 1)),
        (
            Query::new("gone.test", A).edns(1232, DO, &[]),
            Kernel(0x8183, 2),
        ),
        (Query::new("empty.test", A), Kernel(0x8180, 1)),
        // Flags.
        (www().flags(0), Kernel(0x8080, 1)),
        (www().flags(RD | AD | CD), Kernel(0x8190, 1)),
        (www().flags(0x07cf), Kernel(0x8180, 1)),
        (signed(), Kernel(0x8180, 1)),
        (signed().flags(RD | AD), Kernel(0x81a0, 1)),
        (signed().edns(1232, DO, &[]), Kernel(0x81a0, 2)),
        // EDNS.
        (www().edns(4096, 0, COOKIE), Kernel(0x8180, 1)),
        (www().edns(0, 0x7fff, b"\xfd\xe9\0\x01x"), Kernel(0x8180, 1)),
        (www().edns(1232, 0, &padding), Kernel(0x8180, 1)),
        (www().edns(1232, 0, &COOKIE.repeat(9)), Worker(0x8180, 1)),
        (www().edns(1232, 1 << 16, &[]), Worker(0x8180, 0)),
        (www().edns(1232, 0, &COOKIE[..9]), Worker(0x8181, 0)),
        (
            www().edns(1232, 0, &[]).edns(1232, 0, &[]),
            Worker(0x8181, 0),
        ),
        // Sizes, up to each limit and one byte past it.
        (sized(200), Kernel(0x8180, 1)),
        (sized(400), Kernel(0x8180, 1)),
        (sized(512), Kernel(0x8180, 1)),
        (sized(513), Worker(0x8380, 0)),
        (sized(501).edns(100, 0, &[]), Kernel(0x8180, 1)),
        (sized(502).edns(512, 0, &[]), Worker(0x8380, 0)),
        (sized(1221).edns(4096, 0, &[]), Kernel(0x8180, 1)),
        (sized(1222).edns(4096, 0, &[]), Worker(0x8380, 0)),
        (sized(3000).edns(4096, DO, &[]), Worker(0x8380, 0)),
        (
            Query::new("many.test", A).edns(1232, 0, &[]),
            Kernel(0x8180, 70),
        ),
        // Not cached, not supported, or damaged.
        (Query::new("www.test", 28), Miss),
        (Query::new("ww.wtest", A), Miss),
        (www().edit(|bytes| bytes.push(0)), Worker(0x8180, 1)),
        (www().edit(|bytes| bytes[25] = 3), Worker(0x8185, 0)),
        (www().edit(|bytes| bytes[5] = 2), Worker(0x8181, 0)),
        (www().edit(|bytes| bytes.truncate(24)), Worker(0x8181, 0)),
        (www().flags(0x2800), Worker(0xa884, 0)),
        (www().flags(0x8180), Dropped),
        (www().edit(|bytes| bytes.truncate(11)), Dropped),
    ]
}

type Framing = (fn(&mut Frame), Expect);

fn framings() -> [Framing; 5] {
    [
        (|frame| frame.padding = vec![0xee; 40], Kernel(0x8180, 1)),
        // Priority tags belong to no VLAN, so the socket tier gets them without a VLAN device.
        (|frame| frame.vlans = vec![0xa000], Kernel(0x8180, 1)),
        (
            |frame| frame.vlans = vec![0x2000, 0xa000],
            Kernel(0x8180, 1),
        ),
        (|frame| frame.ip_options = true, Socket(0x8180, 1)),
        (
            |frame| {
                let outsider = if frame.source.is_ipv6() {
                    "fd53::200"
                } else {
                    "10.53.0.200"
                };
                frame.source.set_ip(outsider.parse().unwrap());
            },
            Worker(0x8185, 0),
        ),
    ]
}

/// A fast path in each mode, with the same answers.
pub struct Tiers(pub [(Mode, Rig); 4]);

impl Tiers {
    pub fn start() -> Self {
        let now = clock::now();
        let ways = [
            (Mode::Kernel, Hook::Native),
            (Mode::Kernel, Hook::Generic),
            (Mode::AfXdp, Hook::Native),
            (Mode::Off, Hook::Native),
        ];
        Self(ways.map(|(mode, hook)| (mode, Rig::start(mode, hook, now))))
    }

    pub fn frame(&self, server: &str, payload: &[u8]) -> Frame {
        self.0[0].1.lab.frame(server.parse().unwrap(), payload)
    }

    /// Sends `frames`, which carry `query`, to each tier, and holds all to `expect` and to the
    /// bytes that a TCP client would get.
    pub fn check(&self, query: &Frame, frames: &[Vec<u8>], expect: Expect) {
        let (fates, over_tcp) = within_one_second(|| {
            let mut message = query.payload.clone();
            let action = self.0[0]
                .1
                .fast_path
                .answer_stream(&mut message, query.source);
            let over_tcp = matches!(action, Action::Reply { .. }).then_some(message);
            (self.0.each_ref().map(|(_, rig)| rig.send(frames)), over_tcp)
        });
        let mut payloads = Vec::new();
        for ((mode, rig), (fate, tier)) in self.0.iter().zip(fates) {
            let context = format!("{mode:?}, {expect:?}, {query:02x?}");
            let (flags, records, expected_tier) = match (expect, mode) {
                (Miss | Dropped, _) => {
                    assert_eq!(
                        fate,
                        if matches!(expect, Miss) {
                            Fate::Miss
                        } else {
                            Fate::Dropped
                        },
                        "{context}"
                    );
                    continue;
                }
                (Socket(flags, records), _)
                | (Kernel(flags, records) | Worker(flags, records), Mode::Off) => {
                    (flags, records, Tier::Socket)
                }
                (Kernel(flags, records), Mode::Kernel) => (flags, records, Tier::Kernel),
                (Kernel(flags, records) | Worker(flags, records), _) => {
                    (flags, records, Tier::AfXdp)
                }
            };
            let Fate::Reply(reply) = fate else {
                panic!("{fate:?}: {context}")
            };
            // Generic XDP may lack the room for a long reply, and then a worker sends it.
            let is_cramped =
                rig.hook == Hook::Generic && reply.payload.len() > query.payload.len() + 200;
            assert!(
                tier == Some(expected_tier) || is_cramped && tier == Some(Tier::AfXdp),
                "{tier:?}: {context}"
            );
            assert_addressed_back(&reply, query, expected_tier != Tier::Socket);
            assert_answers(&reply.payload, &query.payload, flags, records, &context);
            payloads.push(reply.payload);
        }
        let is_whole = payloads.first().is_some_and(|reply| reply[2] & 2 == 0);
        payloads.extend(over_tcp.filter(|_| is_whole));
        assert!(
            payloads.windows(2).all(|pair| pair[0] == pair[1]),
            "{payloads:02x?}"
        );
    }
}

fn assert_addressed_back(reply: &Frame, query: &Frame, keeps_tags: bool) {
    assert_eq!(
        (reply.source, reply.destination),
        (query.destination, query.source)
    );
    assert_eq!(
        (reply.source_mac, reply.destination_mac),
        (query.destination_mac, query.source_mac)
    );
    assert!(!keeps_tags || reply.vlans == query.vlans);
}

fn assert_answers(reply: &[u8], query: &[u8], flags: u16, records: usize, context: &str) {
    let message = Message::parse(reply).unwrap();
    assert_eq!(
        reply[..4],
        [&query[..2], &flags.to_be_bytes()].concat(),
        "{context}"
    );
    assert_eq!(
        message.answer.len() + message.authority.len(),
        records,
        "{context}"
    );
    if let [question] = &message.questions[..] {
        let end = 12 + question.qname().len() + 4;
        assert_eq!(reply[12..end], query[12..end], "{context}");
    }
    assert_eq!(message.edns.is_some(), query[11] > 0, "{context}");
}

#[test]
fn every_tier_gives_the_same_reply_to_each_frame() {
    let tiers = Tiers::start();
    for server in SERVER {
        for (query, expect) in queries() {
            let frame = tiers.frame(server, &query.0);
            tiers.check(&frame, &[frame.to_bytes()], expect);
        }
        for (change, expect) in framings() {
            let mut frame = tiers.frame(server, &Query::new("www.test", A).0);
            change(&mut frame);
            tiers.check(&frame, &[frame.to_bytes()], expect);
        }
    }
}

#[test]
fn a_long_reply_keeps_its_vlan_tags() {
    let now = clock::now();
    for (mode, tier) in [(Mode::Kernel, Tier::Kernel), (Mode::AfXdp, Tier::AfXdp)] {
        let rig = Rig::start(mode, Hook::Native, now);
        for (vlans, name) in [
            (vec![11], "0200.test"),
            (vec![11], "0512.test"),
            (vec![7, 11], "0512.test"),
        ] {
            let query = Frame {
                vlans,
                ..rig
                    .lab
                    .frame(SERVER[0].parse().unwrap(), &Query::new(name, NULL).0)
            };
            let (Fate::Reply(reply), answered) = rig.send(&[query.to_bytes()]) else {
                panic!("no reply")
            };
            assert_eq!(answered, Some(tier));
            assert_addressed_back(&reply, &query, true);
        }
    }
}
