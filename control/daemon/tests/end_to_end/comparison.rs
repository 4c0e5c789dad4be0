//! Shrike and Unbound, asked the same questions in the same small internet.

use std::net::SocketAddr;

use domain::base::Rtype;
use domain::base::iana::OptRcode;
use shrike_bench::lab::{Internet, Message, Site, TcpClient, Unbound};

use crate::internet::{self, ECDSA, HOSTS, SECURE, forged, plain, signed};
use crate::rig::{OTHER_UPSTREAM, Rig, Tier};

const QUESTIONS: [(&str, Rtype); 20] = [
    ("www.", Rtype::A),
    ("www.", Rtype::AAAA),
    ("www.", Rtype::DS),
    ("none.", Rtype::A),
    ("x.y.none.", Rtype::A),
    ("alias.", Rtype::TXT),
    ("alias.", Rtype::CNAME),
    ("far.", Rtype::A),
    ("dangling.", Rtype::A),
    ("x.wild.", Rtype::A),
    ("y.z.wild.", Rtype::A),
    ("x.wild.", Rtype::TXT),
    ("x.walias.", Rtype::A),
    ("b.empty.", Rtype::A),
    ("a.b.empty.", Rtype::A),
    ("www.moved.", Rtype::A),
    ("none.moved.", Rtype::A),
    ("mail.", Rtype::MX),
    ("", Rtype::DS),
    ("", Rtype::DNSKEY),
];

/// The zones that must fail, and the Extended DNS Error for `www` in each.
fn broken() -> Vec<(Site, u16)> {
    let dated = |label, flags| plain(label).signed(ECDSA, flags).unwrap();
    let without =
        |label, damage: fn(&str) -> String| signed(label).with(|site| site.damage = Some(damage));
    fn unless(line: &str, is_dropped: bool) -> String {
        if is_dropped {
            String::new()
        } else {
            line.to_owned()
        }
    }
    vec![
        (forged("forged"), 6),
        (dated("expired", "-i 20200101 -e 20200201"), 7),
        (dated("early", "-i 20500101 -e 20500201"), 8),
        (
            signed("wrong-ds").with(|site| site.ds = signed("wrong-ds").ds),
            9,
        ),
        (
            plain("stripped").with(|site| site.ds = signed("stripped").ds),
            9,
        ),
        (
            without("no-rrsig", |line| unless(line, line.contains("RRSIG\tA "))),
            10,
        ),
        (
            plain("lame").served_by("lame.example. NS ns.child.opt-out.example."),
            22,
        ),
    ]
}

fn sound() -> Vec<Site> {
    let secure =
        SECURE.map(|(label, algorithm, flags)| plain(label).signed(algorithm, flags).unwrap());
    let others = [
        plain("unsigned"),
        signed("island").with(|site| site.ds.clear()),
        plain("unknown").with(|site| site.ds = format!("unknown.example. DS 1 200 2 {:064}\n", 0)),
        plain("opt-out").signed(ECDSA, "-n -p -t 0").unwrap(),
        Site::new("child.opt-out.example", 4, HOSTS),
        Site::new("same.p256.example", 3, HOSTS)
            .signed(ECDSA, "")
            .unwrap(),
        Site::new("deep.below.p384.example", 4, HOSTS)
            .signed(ECDSA, "")
            .unwrap(),
        signed("glueless").served_by("glueless.example. NS ns.unsigned.example."),
        signed("six").served_by("six.example. NS ns.six.example.\nns.six.example. AAAA fd54::3"),
        signed("half-dead").served_by(
            "half-dead.example. NS ns.p256.example.\nhalf-dead.example. NS ns.half-dead.example.\n\
             ns.half-dead.example. A 10.54.0.99",
        ),
        signed("half-lame")
            .served_by("half-lame.example. NS ns.\nhalf-lame.example. NS ns.p256.example."),
    ];
    secure.into_iter().chain(others).collect()
}

fn unbound(rig: &Rig, internet: &Internet, address: SocketAddr) -> Unbound {
    let (hints, anchor) = (internet.hints(), internet.anchor());
    let config = format!("  root-hints: {hints:?}\n  trust-anchor-file: {anchor:?}\n");
    Unbound::start(&rig.lab.server.namespace, address, &config).unwrap()
}

/// RCODE, AD and the answer section, in any order and with any TTLs.
fn gist(reply: &Message) -> (OptRcode, bool, Vec<String>) {
    let text = |record: &shrike_bench::lab::Record| {
        format!("{} {} {}", record.owner(), record.rtype(), record.data())
    };
    let mut records: Vec<_> = reply.answer.iter().map(text).collect();
    records.sort();
    (reply.rcode(), reply.header.ad(), records)
}

fn dnssec_query(name: &str, rtype: Rtype) -> Message {
    Message::query(name, rtype).with_edns(|edns| edns.dnssec_ok = true)
}

#[test]
fn shrike_answers_as_unbound_does_when_iterating_and_when_forwarding() {
    let (sound, broken) = (sound(), broken());
    let origins: Vec<_> = sound.iter().map(|site| site.origin.clone()).collect();
    let sites = sound
        .into_iter()
        .chain(broken.iter().map(|(site, _)| site.clone()));
    let (rig, internet) = internet::start(Tier::Kernel, internet::tree(sites), "");
    let _unbound = unbound(&rig, &internet, OTHER_UPSTREAM);
    let theirs = TcpClient::connect(&rig.lab.server.namespace, OTHER_UPSTREAM).unwrap();
    let ours = rig.tcp_client();
    for is_forwarding in [false, true] {
        let mut differences = Vec::new();
        let mut compare = |name: &str, rtype| {
            let query = dnssec_query(name, rtype);
            let (reply, expected) = (
                ours.ask(&query).unwrap(),
                gist(&theirs.ask(&query).expect(name)),
            );
            if gist(&reply) != expected {
                differences.push(format!(
                    "{name} {rtype}: {:?}, but Unbound {expected:?}",
                    gist(&reply)
                ));
            }
            reply
        };
        for (origin, (prefix, rtype)) in origins
            .iter()
            .flat_map(|origin| QUESTIONS.map(|one| (origin, one)))
        {
            compare(&format!("{prefix}{origin}"), rtype);
        }
        for (label, ..) in SECURE {
            assert!(
                compare(&format!("www.{label}.example"), Rtype::TXT)
                    .header
                    .ad(),
                "{label}"
            );
        }
        for (site, code) in &broken {
            let reply = compare(&format!("www.{}", site.origin), Rtype::A);
            // A zone that was never signed lacks keys and signatures alike.
            let is_other_lack =
                site.signing.is_none() && (*code, reply.extended_error()) == (9, Some(10));
            assert!(
                reply.extended_error() == Some(*code) || is_other_lack,
                "{reply:?}"
            );
        }
        assert!(
            differences.is_empty(),
            "forwarding: {is_forwarding}\n{}",
            differences.join("\n")
        );

        let forwarding = rig
            .setup
            .clone()
            .with(&format!("forward = [{{ servers = ['{OTHER_UPSTREAM}'] }}]"));
        rig.shrike.rewrite_config(&forwarding.text()).unwrap();
        rig.cli("reload");
    }
}
