//! Upstream replies, through the scrubber, iteration and the validator.
//!
//! An input is a byte of settings, and then messages behind their lengths. The client asks the first
//! one's question, and each upstream query gets those that the resolver takes as replies to it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use ring::digest::{SHA256, digest};
use shrike_cache::{Cache, Name, Question, Rtype, Seconds, samples};
use shrike_resolver::adot::Mode;
use shrike_resolver::dnssec::{Dnskey, Ring, TrustAnchor, Verifier};
use shrike_resolver::{
    Clock, Environment, ForwardZone, Network, Outcome, Protocol, Resolver, RootHints, Settings,
    limits,
};
use tokio::time::Instant;

use crate::{block_on, message};

pub const UNIX_TIME: u64 = 1_800_000_000;
const FORWARD: u8 = 1;
const ADOT: u8 = 2;
const UPGRADES: u8 = 4;
const CD: u8 = 8;
const MINIMISE: u8 = 16;
/// The one key of every zone.
const KEY: [u8; 36] = *b"\x01\x01\x03\x0f0123456789abcdef0123456789abcdef";

pub struct Script {
    started: Instant,
    messages: Vec<Vec<u8>>,
    queries: AtomicU32,
}

impl Clock for Script {
    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn seconds(&self) -> Seconds {
        1000 + self.now().as_secs() as Seconds
    }

    fn unix_time(&self) -> u64 {
        UNIX_TIME + self.now().as_secs()
    }

    async fn sleep_until(&self, deadline: Duration) {
        tokio::time::sleep_until(self.started + deadline).await;
    }
}

impl Network for Script {
    async fn exchange<T: Send>(
        &self,
        _: SocketAddr,
        _: Protocol,
        _: &[u8],
        mut accept: impl FnMut(&[u8]) -> Option<T> + Send,
    ) -> io::Result<T> {
        self.queries.fetch_add(1, Relaxed);
        // A question that is asked again, of a zone further down, gets a later message.
        let fits: Vec<_> = self
            .messages
            .iter()
            .filter_map(|message| accept(message))
            .collect();
        let turn = (self.queries.load(Relaxed) as usize - 1) % fits.len().max(1);
        fits.into_iter()
            .nth(turn)
            .ok_or(io::ErrorKind::ConnectionRefused.into())
    }
}

/// A fuzzer cannot sign, so any signature holds unless it starts with an odd byte.
impl Verifier for Script {
    fn supports(&self, algorithm: u8) -> bool {
        Ring.supports(algorithm)
    }

    fn takes_size_of(&self, key: Dnskey<'_>) -> bool {
        Ring.takes_size_of(key)
    }

    fn verify(&self, _: Dnskey<'_>, _: &[u8], signature: &[u8]) -> bool {
        signature.first().is_some_and(|byte| byte % 2 == 0)
    }
}

impl Environment for Script {
    fn verifier(&self) -> &dyn Verifier {
        self
    }
}

pub fn resolver(flags: u8, messages: Vec<Vec<u8>>) -> (Arc<Resolver<Script>>, Arc<Cache>) {
    let mut settings = Settings::default();
    settings.dnssec.anchors = vec![TrustAnchor {
        zone: Name::root(),
        rtype: Rtype::DNSKEY,
        data: KEY.into(),
    }];
    settings.recursion.root_hints = RootHints::read(". NS a.root.\na.root. A 192.0.2.1").unwrap();
    (
        settings.recursion.upgrades,
        settings.recursion.qname_minimisation,
    ) = (flags & UPGRADES != 0, flags & MINIMISE != 0);
    settings.adot.mode = if flags & ADOT != 0 {
        Mode::Always
    } else {
        Mode::Never
    };
    settings
        .forward
        .extend((flags & FORWARD != 0).then(|| ForwardZone {
            zone: Name::root(),
            servers: vec![SocketAddr::from(([192, 0, 2, 53], 53)).into()],
            terms: Vec::new(),
        }));
    let cache = Arc::new(Cache::new(1 << 17).unwrap());
    (
        Resolver::new(
            Script {
                started: Instant::now(),
                messages,
                queries: 0.into(),
            },
            Arc::clone(&cache),
            settings,
        ),
        cache,
    )
}

pub fn run(input: &[u8]) -> bool {
    let (Some((&flags, mut rest)), mut messages) = (input.split_first(), Vec::new()) else {
        return false;
    };
    while let Some(&[high, low]) = rest.split_off(..2) {
        messages.extend(
            rest.split_off(..usize::from(u16::from_be_bytes([high, low])).min(rest.len()))
                .map(Vec::from),
        );
    }
    let Some(asked) = messages.first().and_then(|first| question(first, flags)) else {
        return false;
    };
    block_on(async {
        let resolver = resolver(flags, messages).0;
        // The second meets what the first has cached, and the third its proofs.
        let beside = Question {
            name: asked.name.parent().child(b"wwx").unwrap_or_else(Name::root),
            ..asked.clone()
        };
        let is_secure = ask(&resolver, asked.clone()).await;
        assert!(resolver.environment().queries.load(Relaxed) <= limits::UPSTREAM_QUERIES);
        ask(&resolver, asked).await;
        ask(&resolver, beside).await;
        is_secure
    })
}

fn question(message: &[u8], flags: u8) -> Option<Question> {
    let name = Name::from_wire(message.get(12..)?)?;
    let rtype = Rtype::from_int(u16::from_be_bytes(
        *message[12 + name.as_wire().len()..].first_chunk()?,
    ));
    Some(Question {
        name,
        rtype,
        checking_disabled: flags & CD != 0,
    })
}

/// Whether the answer is secure.
async fn ask(resolver: &Arc<Resolver<Script>>, question: Question) -> bool {
    let ((sender, receiver), name) = (tokio::sync::oneshot::channel(), question.name.clone());
    resolver.resolve(
        question,
        std::net::IpAddr::from([10, 0, 0, 1]).into(),
        |outcome: &Outcome| drop(sender.send(outcome.clone())),
    );
    let outcome = tokio::time::timeout(limits::RESOLUTION_TIME + Duration::from_secs(1), receiver)
        .await
        .expect("a resolution ends in time")
        .expect("it has an outcome");
    outcome
        .answer()
        .inspect(|answer| message::exercise(answer, &name, resolver.environment().seconds()))
        .is_some_and(|answer| answer.is_secure())
}

/// The record, and its signature by `zone`.
fn signed(zone: &str, record: &str) -> String {
    let (words, tag): (Vec<_>, _) = (
        record.split(' ').collect(),
        Dnskey::new(&KEY).unwrap().tag(),
    );
    let labels = samples::name(words[0]).labels() - usize::from(words[0].starts_with("any."));
    format!(
        "{record}\n{} RRSIG {} 15 {labels} 300 20300101000000 20200101000000 {tag} {zone} AAAA\n",
        words[0], words[1]
    )
}

fn in_z(records: &[&str]) -> String {
    records.iter().map(|record| signed("z.", record)).collect()
}

fn reply(rcode: u16, name: &str, rtype: Rtype, answer: &str, authority: &str) -> Vec<u8> {
    message::build(0x8480 | rcode, Some((name, rtype)), [answer, authority, ""])
}

/// One of each kind that zone `z` can give.
fn first_replies() -> [Vec<u8>; 7] {
    let (soa, address, all_hashes) = (
        "z. SOA ns.z. a.z. 1 2 3 4 300",
        "www.z. A 192.0.2.1",
        "0".repeat(32),
    );
    let apex = domain::utils::base32::encode_string_hex(
        digest(&ring::digest::SHA1_FOR_LEGACY_USE_ONLY, b"\x01z\0").as_ref(),
    );
    let nsec3 = [
        format!("{apex}.z. NSEC3 1 0 0 - {all_hashes} SOA NS"),
        format!("{all_hashes}.z. NSEC3 1 0 0 - {apex} A"),
    ];
    [
        reply(0, "www.z.", Rtype::A, &in_z(&[address]), ""),
        reply(
            0,
            "to.z.",
            Rtype::A,
            &in_z(&["to.z. CNAME www.z.", address]),
            "",
        ),
        reply(
            0,
            "www.d.z.",
            Rtype::A,
            &(in_z(&["d.z. DNAME z."]) + "www.d.z. CNAME www.z.\n" + &in_z(&[address])),
            "",
        ),
        reply(
            0,
            "any.z.",
            Rtype::MX,
            &in_z(&["any.z. MX 1 www.z."]),
            &in_z(&["*.z. NSEC www.z. MX"]),
        ),
        reply(
            0,
            "www.z.",
            Rtype::TXT,
            "",
            &in_z(&[soa, "www.z. NSEC z. A RRSIG NSEC"]),
        ),
        reply(
            3,
            "no.z.",
            Rtype::A,
            "",
            &in_z(&[soa, "z. NSEC zz.z. SOA NS"]),
        ),
        reply(
            3,
            "no.z.",
            Rtype::A,
            "",
            &in_z(&[soa, &nsec3[0], &nsec3[1]]),
        ),
    ]
}

pub fn seeds() -> Vec<Vec<u8>> {
    let hex = |bytes: &[u8]| {
        bytes
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect::<String>()
    };
    let keys = |zone| {
        reply(
            0,
            zone,
            Rtype::DNSKEY,
            &signed(zone, &format!("{zone} DNSKEY \\# 36 {}", hex(&KEY))),
            "",
        )
    };
    let ds = signed(
        ".",
        &format!(
            "z. DS {} 15 2 {}",
            Dnskey::new(&KEY).unwrap().tag(),
            hex(digest(&SHA256, &[&b"\x01z\0"[..], &KEY].concat()).as_ref())
        ),
    );
    let referral = message::build(
        0x8000,
        Some(("z.", Rtype::NS)),
        ["", &format!("z. NS ns.z.\n{ds}"), "ns.z. A 192.0.2.2"],
    );
    let common = [
        keys("."),
        keys("z."),
        reply(0, "z.", Rtype::DS, &ds, ""),
        referral,
        reply(0, "z.", Rtype::NS, &in_z(&["z. NS ns.z."]), ""),
    ];
    let pack =
        |flags: u8, first: &Vec<u8>| {
            [flags]
                .into_iter()
                .chain([first].into_iter().chain(&common).flat_map(|message| {
                    [&(message.len() as u16).to_be_bytes(), &message[..]].concat()
                }))
                .collect()
        };
    first_replies()
        .iter()
        .flat_map(|first| {
            // Only names just below `z` have replies for each minimised step.
            let is_shallow = question(first, 0).is_some_and(|asked| asked.name.labels() == 2);
            [
                pack(FORWARD, first),
                pack(
                    if is_shallow {
                        MINIMISE | UPGRADES | ADOT
                    } else {
                        0
                    },
                    first,
                ),
            ]
        })
        .collect()
}
