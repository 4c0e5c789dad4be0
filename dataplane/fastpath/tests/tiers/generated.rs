//! The XDP program against the workers' code, on seeded frames that are damaged at random.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use shrike_bench::lab::Frame;
use shrike_cache::samples::Sample;
use shrike_cache::table::Scratch;
use shrike_cache::{Cache, clock};
use shrike_fastpath::frame::Envelope;
use shrike_fastpath::{Action, Responder};
use shrike_xdp::Verdict;

use crate::queries::{COOKIE, DO, Query};
use crate::rig;

/// The frame that an AF_XDP worker would send.
fn worker_reply(cache: &Cache, frame: &[u8]) -> Option<Vec<u8>> {
    let (envelope, length) = Envelope::open(frame)?;
    let mut buffer = frame.to_vec();
    buffer.resize(2048, 0xdd);
    let (acl, mut scratch) = (rig::acl(), Scratch::default());
    let mut responder = Responder::new(cache.table(), &acl, clock::now(), &mut scratch);
    let message = &mut buffer[envelope.message_at()..];
    let Action::Reply { length, .. } = responder.datagram(message, length, envelope.client().ip())
    else {
        return None;
    };
    let length = envelope.seal(&mut buffer, length);
    Some(buffer[..length].to_vec())
}

fn damage(bytes: &mut Vec<u8>, random: &mut StdRng) {
    let at = random.random_range(0..bytes.len());
    match random.random_range(0..8) {
        0 => bytes.truncate(at.max(14)),
        1 => bytes.insert(at, random.random()),
        2 => bytes[at] = random.random(),
        _ => bytes[at] ^= 1 << random.random_range(0..8),
    }
}

fn generate(names: &[(String, u16)], random: &mut StdRng) -> Vec<u8> {
    let (name, rtype) = names.choose(random).unwrap();
    let spell = |letter: char| {
        if random.random() {
            letter.to_ascii_uppercase()
        } else {
            letter
        }
    };
    let mut query = Query::new(&name.chars().map(spell).collect::<String>(), *rtype)
        .flags(random.random::<u16>() & 0x07ff);
    if random.random() {
        let options = COOKIE.repeat(random.random_range(0..3));
        query = query.edns(
            random.random_range(400..1400),
            DO * random.random_range(0..2),
            &options,
        );
    }
    if random.random_ratio(1, 3) {
        damage(&mut query.0, random);
    }
    let mut frame = Frame {
        vlans: (0..random.random_range(0..3))
            .map(|_| random.random())
            .collect(),
        padding: vec![0xee; random.random_range(0..20)],
        ..rig::frame(random.random(), &query.0)
    };
    frame.source.set_port(random.random());
    let mut bytes = frame.to_bytes();
    if random.random_ratio(1, 4) {
        damage(&mut bytes, random);
    }
    bytes
}

#[test]
fn the_kernel_sends_a_workers_exact_frame_or_leaves_the_query_intact() {
    for (seed, force_barrier) in [(1, false), (2, true)] {
        let (program, cache) = rig::program(force_barrier);
        rig::fill(&cache, clock::now());
        let known = [
            "www.test",
            "signed.test",
            "alias.test",
            "gone.test",
            "many.test",
            &rig::longest_name(),
        ];
        let mut names: Vec<_> = known.map(|name| (name.to_owned(), 1)).into();
        names.extend(["0501.test", "0512.test", "1221.test"].map(|name| (name.to_owned(), 10)));
        // Each length of the last word, and each parity of the records' place.
        for name in (1..=17).map(|length| "n".repeat(length)) {
            rig::publish(&cache, vec![Sample::address(&name, 9)], clock::now());
            names.push((name, 1));
        }
        let (mut random, mut replies) = (StdRng::seed_from_u64(seed), 0);
        for _ in 0..20_000 {
            let frame = generate(&names, &mut random);
            match rig::within_one_second(|| {
                (
                    program.dry_run(&frame).unwrap(),
                    worker_reply(&cache, &frame),
                )
            }) {
                (Verdict::Reply(reply), expected) => {
                    assert_eq!(Some(&reply), expected.as_ref(), "{frame:02x?}");
                    assert!(
                        Frame::parse(&reply).is_some(),
                        "a checksum is wrong: {reply:02x?}"
                    );
                    replies += 1;
                }
                (verdict, _) => assert_eq!(verdict, Verdict::Pass(frame)),
            }
        }
        assert!(replies > 9_000, "only {replies} replies");
    }
}

#[test]
fn the_kernel_leaves_a_frame_with_a_wrong_checksum_to_the_stack() {
    let (program, cache) = rig::program(false);
    rig::fill(&cache, clock::now());
    for (is_v6, checksum_at) in [(false, 24), (false, 40), (true, 60)] {
        let mut frame = rig::frame(is_v6, &Query::new("www.test", 1).0).to_bytes();
        assert!(matches!(
            program.dry_run(&frame).unwrap(),
            Verdict::Reply(_)
        ));
        frame[checksum_at] ^= 1;
        assert_eq!(
            program.dry_run(&frame).unwrap(),
            Verdict::Pass(frame.clone())
        );
        // Only IPv4 may leave the UDP checksum out.
        frame[checksum_at..checksum_at + 2].fill(0);
        assert_eq!(
            matches!(program.dry_run(&frame).unwrap(), Verdict::Reply(_)),
            checksum_at == 40
        );
    }
}

#[test]
fn the_kernel_leaves_a_frame_for_another_ethernet_address_alone() {
    let (program, cache) = rig::program(false);
    rig::fill(&cache, clock::now());
    for index in 0..6 {
        let mut frame = rig::frame(false, &Query::new("www.test", 1).0).to_bytes();
        frame[index] ^= 0x10;
        assert_eq!(program.dry_run(&frame).unwrap(), Verdict::Pass(frame));
    }
}
