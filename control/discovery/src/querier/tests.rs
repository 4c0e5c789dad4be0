//! The querier's judgement of packets, without a network.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use proptest::prelude::*;
use shrike_cache::Rtype;

use super::heard::Heard;
use crate::facts::sample;
use crate::link::Link;
use crate::records::{Names, service_records};
use crate::wire::{self, LOCAL, Message, Rr};
use crate::{Found, Kind, limits};

fn link() -> Link {
    Link {
        name: "eth0".to_owned(),
        index: 7,
        networks: vec!["10.0.0.1/16".parse().unwrap()],
    }
}

fn records(kind: Kind, instance: &str, addresses: &[&str], txt: &[&str]) -> Vec<Rr> {
    let mut offer = sample(&[(kind, "10.0.0.2:853")]).offers(&[]).remove(0);
    offer.instance = instance.to_owned();
    offer.addresses = addresses.iter().map(|ip| ip.parse().unwrap()).collect();
    offer.txt = wire::strings(txt);
    service_records(&offer, &Names::new(&offer, LOCAL, 0, 0), LOCAL)
}

fn tell(heard: &mut Heard, source: &str, records: Vec<Rr>) {
    let from = SocketAddr::new(source.parse().unwrap(), 5353);
    heard.hear(&Message::response(records).to_bytes(), from, &link());
}

fn judge(kind: Kind, txt: &[&str]) -> Found {
    let mut heard = Heard::default();
    tell(
        &mut heard,
        "10.0.0.2",
        records(kind, "A", &["10.0.0.2"], txt),
    );
    heard.found()
}

#[test]
fn keys_and_digits_have_no_case_and_the_first_key_counts() {
    let pin = format!("FP_Sha256={}", "aB".repeat(32));
    let txt = [
        &pin,
        "PRI=5",
        "pri=6",
        "Path=/a%20b",
        "x",
        "domain=DNS.test",
    ];
    let service = judge(Kind::Doh, &txt).services.remove(0);
    assert_eq!(service.fingerprint, Some([0xab; 32]));
    assert_eq!(service.priority, Some(5));
    assert_eq!(service.path.as_deref(), Some("/a%20b"));
    assert_eq!(service.domain, "dns.test".parse().ok());
}

#[test]
fn a_malformed_key_is_refused_by_name() {
    let signed = format!("fp_sha256={}", "+1".repeat(32));
    let numbers = ["pri=65536", "pri=+1", "pri", "fp_sha256=ab", &signed];
    let names = ["domain=a..b", "domain=.", "domain=a\"b", "alpn=\x1b[2J"];
    let paths = ["path=dns", "path=/a b", "path=/\"", "path=/%z", "path=/é"];
    for pair in [&numbers[..], &names, &paths].concat() {
        let Found { services, refused } = judge(Kind::Doh, &[pair, "path=/"]);
        let key = pair.split('=').next().unwrap();
        assert_eq!(services, [], "{pair}");
        assert!(refused[0].reason.contains(&format!("key {key} is not")));
    }
    let reason = &judge(Kind::Doh, &[]).refused[0].reason;
    assert!(reason.contains("without the TXT key path"));
}

#[test]
fn services_are_ordered_by_pri_then_srv_priority_then_weight() {
    let mut heard = Heard::default();
    let services = [
        ("a", "x", 0, 9),
        ("b", "pri=10", 1, 9),
        ("c", "pri=10", 0, 1),
        ("d", "pri=10", 0, 5),
        ("e", "pri=9", 9, 0),
    ];
    for (instance, pri, priority, weight) in services {
        let mut records = records(Kind::Dot, instance, &["10.0.0.2"], &[pri]);
        records[2].data[..4].copy_from_slice(&[0, priority, 0, weight]);
        tell(&mut heard, "10.0.0.2", records);
    }
    let order = heard.found().services.into_iter().map(|s| s.instance);
    assert_eq!(order.collect::<String>(), "edcba");
}

#[test]
fn another_host_can_neither_withdraw_a_service_nor_add_to_its_addresses() {
    let mut heard = Heard::default();
    let truth = records(Kind::Dot, "A", &["fe80::2", "10.0.0.2", "127.0.0.1"], &[]);
    tell(&mut heard, "fe80::2", truth.clone());
    tell(&mut heard, "10.0.0.2", truth.clone());
    let before = heard.found().services;
    let addresses = ["10.0.0.2:853", "[fe80::2%7]:853"].map(|a| a.parse().unwrap());
    assert_eq!(
        (before.len(), &before[0].addresses[..]),
        (1, &addresses[..])
    );

    let goodbye = Vec::from_iter(truth.into_iter().map(|rr| Rr { ttl: 0, ..rr }));
    tell(&mut heard, "10.0.0.0", goodbye.clone());
    let both = records(Kind::Dot, "A", &["10.0.0.0", "10.0.0.2"], &[]);
    tell(&mut heard, "10.0.0.0", both);
    assert!(heard.found().services.contains(&before[0]));

    tell(&mut heard, "10.0.0.2", goodbye.clone());
    tell(&mut heard, "fe80::2", goodbye);
    assert!(!heard.found().services.contains(&before[0]));
}

#[test]
fn a_reply_from_another_port_is_ignored() {
    let (mut heard, from) = (Heard::default(), "10.0.0.2:5354".parse().unwrap());
    let reply = Message::response(records(Kind::Dot, "A", &["10.0.0.2"], &[]));
    heard.hear(&reply.to_bytes(), from, &link());
    assert_eq!(heard.found(), Found::default());
}

#[test]
fn enumeration_comes_first_and_what_is_missing_is_asked_again() {
    let (mut heard, now) = (Heard::default(), Instant::now());
    let enumeration = (wire::enumeration(LOCAL), Rtype::PTR);
    assert_eq!(heard.questions(&link(), now), [enumeration]);
    let records = records(Kind::Dot, "A", &["10.0.0.2"], &[]);
    let mut after = |count: usize, seconds| {
        tell(&mut heard, "10.0.0.2", records[..count].to_vec());
        let questions = heard.questions(&link(), now + Duration::from_secs(seconds));
        Vec::from_iter(questions.into_iter().map(|(_, rtype)| rtype))
    };
    assert_eq!(after(1, 0), [Rtype::PTR]);
    assert_eq!(after(2, 0), [Rtype::SRV, Rtype::TXT]);
    assert_eq!(after(3, 0), [Rtype::A, Rtype::AAAA]);
    assert_eq!(after(5, 0), []);
    assert_eq!(after(5, 1), [Rtype::PTR, Rtype::PTR, Rtype::AAAA]);
    assert_eq!(after(5, 2), []);
}

#[test]
fn floods_are_bounded_and_leave_room_for_an_honest_host() {
    let mut heard = Heard::default();
    for n in 0..500 {
        let flood = records(Kind::Dot, &n.to_string(), &["10.0.0.3"], &[]);
        tell(&mut heard, &format!("2001:db8::{n}"), flood.clone());
        tell(&mut heard, "10.0.0.3", flood);
    }
    let honest = records(Kind::Dot, "A", &["10.0.0.2"], &[]);
    tell(&mut heard, "10.0.0.2", honest);
    let Found { services, refused } = heard.found();
    assert_eq!(services.len(), limits::INSTANCES_PER_SOURCE + 1);
    assert_eq!(refused.len(), limits::SOURCES);
}

#[test]
fn a_compression_loop_is_not_followed() {
    let packet = b"\0\0\0\0\0\x01\0\0\0\0\0\0\xc0\x0c\0\x01\0\x01";
    assert!(Message::parse(packet).is_none());
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(4000))]

    #[test]
    fn no_packet_panics_the_querier(
        edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 0..4),
        noise in prop::collection::vec(any::<u8>(), 0..100),
        cut in any::<prop::sample::Index>(),
    ) {
        let pin = format!("fp_sha256={}", "ab".repeat(32));
        let txt = [&pin, "path=/a%20", "pri=1", "domain=a.test", "alpn=h2,h3"];
        let records = records(Kind::Doh, "A", &["10.0.0.2", "fe80::2"], &txt);
        let mut packet = Message::response(records).to_bytes();
        for (at, byte) in edits {
            *at.get_mut(&mut packet) = byte;
        }
        let spliced = [&packet[..cut.index(packet.len())], &noise].concat();
        let mut heard = Heard::default();
        for packet in [packet, spliced, noise] {
            heard.hear(&packet, "10.0.0.2:5353".parse().unwrap(), &link());
        }
        heard.questions(&link(), Instant::now());
        for refusal in heard.found().refused {
            prop_assert!(refusal.reason.bytes().all(|byte| matches!(byte, b' '..=b'~')));
        }
    }
}
