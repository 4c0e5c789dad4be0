//! Frames and queries, through the XDP program and through a worker's code, which must agree.

use std::cell::LazyCell;
use std::sync::Arc;

use shrike_cache::samples::{Sample, name, serve};
use shrike_cache::table::{Geometry, Key, Scratch, Variant};
use shrike_cache::{Cache, Kind, Rtype, clock};
use shrike_fastpath::frame::Envelope;
use shrike_fastpath::{Acl, Action, Cookies, Responder};
use shrike_transport::wire;
use shrike_xdp::{Client, Controls, Listener, Options, Program, Verdict};

use crate::message;

const MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
const SECRET: u8 = 7;

thread_local!(static RIG: LazyCell<(Program, Cache, Acl)> = LazyCell::new(rig));

fn rig() -> (Program, Cache, Acl) {
    let options = Options {
        geometry: Geometry::within(1 << 19),
        answer_hits: true,
        passed_option: None,
        workers: 1,
        force_barrier: false,
    };
    let (mut program, table) = Program::load(options).expect("loading the XDP program needs root");
    let listener = |address: &str| Listener {
        ifindex: 1,
        address: address.parse().unwrap(),
        mac: MAC,
        mtu: 1500,
        first_worker: 0,
        queues: 0,
        has_ingress: false,
    };
    let allowed = ["10.0.0.0/8", "fd00::/8"].map(|prefix| prefix.parse().unwrap());
    program
        .set_listeners(&["10.0.0.2:53", "[fd00::2]:53"].map(listener))
        .unwrap();
    program
        .set_clients(&allowed.map(|prefix| {
            (
                prefix,
                Client::Allowed {
                    group: Acl::GROUP,
                    is_unlimited: false,
                },
            )
        }))
        .unwrap();
    program
        .set_controls(Controls {
            cookies: 1,
            cookie_secret: [u64::from_le_bytes([SECRET; 8]); 2],
            ..Controls::default()
        })
        .unwrap();
    let cache = Cache::with_table(1 << 20, Arc::new(table));
    let many = Sample::data("b", Rtype::A, (0..40).map(|host| vec![192, 0, 2, host]));
    for sample in [
        Sample::address("a", 1).signed(),
        many,
        Sample::denial("c", Rtype::A, Kind::NxDomain),
        Sample::address("a.long-name.test", 2),
    ] {
        let key = |bits: u8| {
            Key::new(
                sample.build().wire_name(),
                Rtype::A,
                Variant {
                    dnssec_ok: bits & 1 != 0,
                    checking_disabled: bits & 2 != 0,
                    group: Acl::GROUP,
                },
            )
        };
        serve(
            &cache,
            &[sample.clone().received(clock::now()).ttl(1 << 24)],
            &[0, 1, 2, 3].map(key),
            clock::now(),
        );
    }
    (
        program,
        cache,
        Acl::new(&allowed).with_guards(
            Some(Cookies {
                secret: [SECRET; 16],
                clock_offset: 0,
            }),
            None,
        ),
    )
}

fn worker_reply(cache: &Cache, acl: &Acl, frame: &[u8], now: u32) -> Option<Vec<u8>> {
    let (envelope, length) = Envelope::open(frame)?;
    let (mut buffer, mut scratch, at) = (frame.to_vec(), Scratch::default(), envelope.message_at());
    buffer.resize(frame.len().max(2048), 0xdd);
    let Action::Reply { length, .. } = Responder::new(cache.table(), acl, now, &mut scratch)
        .datagram(&mut buffer[at..], length, envelope.client().ip())
    else {
        return None;
    };
    message::assert_whole(&buffer[at..][..length]);
    let length = envelope.seal(&mut buffer, length);
    Some(buffer[..length].to_vec())
}

pub fn frame(frame: &[u8]) -> bool {
    RIG.with(|rig| {
        let ((program, cache, acl), now) = (&**rig, clock::now());
        let expected = worker_reply(cache, acl, frame, now);
        // The kernel runs a program on no other frame.
        match (14..3000)
            .contains(&frame.len())
            .then(|| program.dry_run(frame).unwrap())
        {
            // A tick changes TTLs and cookies.
            Some(Verdict::Reply(reply)) => {
                assert!(
                    Some(reply) == expected || clock::now() != now,
                    "the tiers differ"
                );
                true
            }
            verdict => {
                assert!(verdict.is_none_or(|verdict| verdict == Verdict::Pass(frame.to_vec())));
                false
            }
        }
    })
}

pub fn query(query: &[u8]) -> bool {
    RIG.with(|rig| {
        let (mut message, mut scratch) = (
            query[..query.len().min(u16::MAX.into())].to_vec(),
            Scratch::default(),
        );
        wire::has_option(&message, 10);
        wire::add_option(&mut message.clone(), 12, &[0; 8]);
        if let Action::Reply { .. } =
            Responder::new(rig.1.table(), &rig.2, clock::now(), &mut scratch)
                .stream(&mut message, [10, 0, 0, 1].into())
        {
            message::assert_whole(&message);
        }
    });
    query.len() < 1500 && frame(&wrap(query, false, 0)) & frame(&wrap(query, true, 2))
}

/// A frame from host 1 to host 2, with right checksums.
fn wrap(query: &[u8], is_v6: bool, tags: usize) -> Vec<u8> {
    let v6 = |host| [&[0xfd][..], &[0; 14], &[host]].concat();
    let ip = match is_v6 {
        true => [&[0x86, 0xdd][..], &[0; 8], &v6(2), &v6(1)].concat(),
        false => [&[8, 0][..], &[0; 12], &[10, 0, 0, 2, 10, 0, 0, 1]].concat(),
    };
    // Sealing swaps the two ends, and fills in the rest.
    let mut frame = [
        &[2, 0, 0, 0, 0, 1][..],
        &MAC,
        &[0x81, 0, 0, 7].repeat(tags),
        &ip,
        &[0, 53, 0x9c, 0x40, 0, 8, 0, 0],
        query,
        &[0; 60],
    ]
    .concat();
    let length = Envelope::open(&frame)
        .expect("these headers are whole")
        .0
        .seal(&mut frame, query.len());
    frame[..length].to_vec()
}

pub fn queries() -> Vec<Vec<u8>> {
    let with_opt = |owner, options: &[u8]| {
        let mut query = message::build(0x0120, Some((owner, Rtype::A)), [""; 3]);
        query[11] = 1;
        [
            &query[..],
            &[0, 0, 41, 4, 208, 0, 0, 0x80, 0, 0, options.len() as u8],
            options,
        ]
        .concat()
    };
    let plain = [0x0100u16, 0, 1, 0, 0, 0].map(u16::to_be_bytes);
    vec![
        [plain.as_flattened(), name("a").as_wire(), &[0, 1, 0, 1]].concat(),
        with_opt("a", b"\0\x0a\0\x08a client"),
        with_opt("b", b""),
        with_opt("c", b"\0\x0c\0\x02\0\0"),
        with_opt(
            "a.long-name.test",
            b"\0\x0a\0\x18a client\x01\0\0\0timeits hash",
        ),
    ]
}

pub fn frames() -> Vec<Vec<u8>> {
    let mut frames: Vec<_> = queries()
        .iter()
        .flat_map(|query| [wrap(query, false, 0), wrap(query, true, 1)])
        .collect();
    // Without a UDP checksum, mutations of the query get through.
    frames
        .iter_mut()
        .step_by(2)
        .for_each(|frame| frame[40..42].fill(0));
    frames
}
