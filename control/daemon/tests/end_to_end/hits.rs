//! What other caches have got wrong about hits, on every tier and in both address families.

use std::thread::sleep;
use std::time::{Duration, Instant};

use domain::base::Rtype;
use domain::base::iana::{OptRcode, OptionCode};
use shrike_bench::lab::{Message, UdpClient};

use crate::rig::{Rig, Setup, Tier, edns_query, query, sized_query};
use crate::world::{self, ADDRESS, TTL};

on_every_tier!(
    one_entry_serves_each_spelling_as_it_was_asked,
    opt_signatures_and_flags_follow_each_query,
    cookies_reach_neither_other_clients_nor_upstream,
    an_answer_cached_by_tcp_is_truncated_for_udp,
    an_answer_is_truncated_only_when_it_does_not_fit,
    the_ttl_falls_by_age_alone,
    no_tier_serves_a_flushed_reply,
    flushing_a_target_ends_the_replies_built_on_it,
    denials_are_hits_too,
    names_of_every_length_are_hits,
    replies_of_every_size_are_hits,
);

fn one_entry_serves_each_spelling_as_it_was_asked(tier: Tier) {
    let rig = Rig::start(tier);
    assert_eq!(rig.miss(&query("eXample.org")).name(), "eXample.org");
    for client in rig.clients() {
        for spelling in ["example.org", "ExAmPlE.oRg", "EXAMPLE.ORG"] {
            let reply = rig.hit(&client, &query(spelling));
            assert_eq!(reply.name(), spelling);
            assert_eq!(reply.answer[0].owner().to_string(), spelling);
            assert_eq!(reply.data(), [ADDRESS]);
        }
    }
    assert_eq!(rig.upstream.requests().len(), 1);
}

fn opt_signatures_and_flags_follow_each_query(tier: Tier) {
    let rig = Rig::start(tier);
    let mut variants = flag_variants("signed.example");
    // The variant that fills the cache must not colour the others, be it the barest or the fullest.
    for _ in 0..2 {
        rig.cli("cache flush --all");
        // Checked data replaces unchecked, so some replies are built a second time.
        for query in variants.iter().chain(&variants) {
            assert_follows(&rig.ask(query), query);
        }
        for client in rig.clients() {
            let ask = |query| assert_follows(&client.ask(query).unwrap(), query);
            let ((), counts) = rig.count(12, || variants.iter().for_each(ask));
            assert_eq!(counts.answered_by(tier.name()), 12, "{counts:?}");
        }
        variants.reverse();
    }
}

/// Every combination of EDNS, DO, AD and CD.
fn flag_variants(name: &str) -> Vec<Message> {
    let with_do = query(name).with_edns(|edns| edns.dnssec_ok = true);
    let mut variants = Vec::new();
    for base in [query(name), edns_query(name), with_do] {
        for (ad, cd) in [(false, false), (true, false), (false, true), (true, true)] {
            variants.push(base.clone().with_header(|header| {
                header.set_ad(ad);
                header.set_cd(cd);
            }));
        }
    }
    variants
}

fn assert_follows(reply: &Message, query: &Message) {
    let dnssec_ok = |message: &Message| message.edns.as_ref().map(|edns| edns.dnssec_ok);
    assert_eq!(dnssec_ok(reply), dnssec_ok(query), "{query:?}");
    assert_eq!(reply.header, query.reply(&[]).header, "{query:?}");
    let types: Vec<_> = reply.answer.iter().map(|record| record.rtype()).collect();
    match dnssec_ok(query) {
        Some(true) => assert_eq!(types, [Rtype::A, Rtype::RRSIG]),
        _ => assert_eq!(types, [Rtype::A]),
    }
}

fn cookies_reach_neither_other_clients_nor_upstream(tier: Tier) {
    let rig = Rig::start(tier);
    let with_cookie = |cookie: &[u8]| {
        query("www.example")
            .with_edns(|edns| edns.options.push((OptionCode::COOKIE, cookie.into())))
    };
    let mut replies = vec![rig.miss(&with_cookie(b"AliceAli"))];
    replies.extend(
        rig.clients()
            .map(|client| rig.hit(&client, &with_cookie(b"BobBobBo"))),
    );
    for reply in replies {
        assert_eq!(reply.data(), [ADDRESS]);
        assert_eq!(reply.edns.unwrap().options, []);
    }
    let [request] = rig.upstream.requests().try_into().unwrap();
    assert_eq!(request.query.edns.unwrap().options, []);
}

fn an_answer_cached_by_tcp_is_truncated_for_udp(tier: Tier) {
    let rig = Rig::start(tier);
    let plain = Message::query("size-3000.example", Rtype::TXT);
    let whole = rig.answered_by("control", || rig.tcp_client().ask(&plain).unwrap());
    assert_eq!((whole.answer.len(), whole.header.tc()), (30, false));
    let fetches = rig.fetches("size-3000.example");

    let sized = |size| plain.clone().with_edns(|edns| edns.size = size);
    let cases = [
        (plain.clone(), 512),
        (sized(100), 512),
        (sized(900), 900),
        (sized(4096), 1232),
    ];
    for client in rig.clients() {
        for (query, limit) in &cases {
            let bytes = rig.answered_by(tier.worker().name(), || exchange(&client, query));
            let reply = Message::parse(&bytes).unwrap();
            assert!(
                reply.header.tc() && bytes.len() <= *limit,
                "{limit}: {reply:?}"
            );
            assert_eq!(reply.questions, query.questions);
            assert_eq!(reply.edns.is_some(), query.edns.is_some());
        }
    }
    assert_eq!(rig.fetches("size-3000.example"), fetches);
}

fn an_answer_is_truncated_only_when_it_does_not_fit(tier: Tier) {
    let rig = Rig::start(tier);
    let sized = |size| sized_query(500).with_edns(|edns| edns.size = size);
    let whole = rig.answered_by("control", || exchange(&rig.client(), &sized(1232)));
    let size = u16::try_from(whole.len()).unwrap();
    for client in rig.clients() {
        let exact = rig.hit(&client, &sized(size));
        assert_eq!((exact.answer.len(), exact.header.tc()), (5, false));
        let short = rig.answered_by(tier.worker().name(), || {
            client.ask(&sized(size - 1)).unwrap()
        });
        assert!(short.header.tc());
    }
}

fn exchange(client: &UdpClient, query: &Message) -> Vec<u8> {
    client.send(&query.to_bytes()).unwrap();
    client.receive_bytes().unwrap()
}

fn the_ttl_falls_by_age_alone(tier: Tier) {
    const HITS: u64 = 2000;
    let rig = Rig::start(tier);
    let (query, clients, started) = (query("alias.example"), rig.clients(), Instant::now());
    rig.miss(&query);
    let ask = |client: &UdpClient| {
        let reply = client.ask(&query).unwrap();
        let [alias, address] = [0, 1].map(|index| reply.answer[index].ttl().as_secs());
        // The daemon's seconds need not begin when ours do.
        let age = u32::try_from(started.elapsed().as_secs()).unwrap() + 2;
        assert!(
            (TTL - age..=TTL).contains(&alias) && alias == address,
            "{reply:?}"
        );
        alias
    };
    let many = || {
        clients
            .iter()
            .cycle()
            .zip(0..HITS)
            .map(|(client, _)| ask(client))
            .collect()
    };
    let (ttls, counts): (Vec<u32>, _) = rig.count(HITS, many);
    assert_eq!(counts.answered_by(tier.name()), HITS);
    assert!(ttls.iter().rev().is_sorted());

    sleep(Duration::from_millis(1100));
    assert!(rig.answered_by(tier.name(), || ask(&clients[0])) < ttls[ttls.len() - 1]);
}

fn no_tier_serves_a_flushed_reply(tier: Tier) {
    let rig = Setup::new(tier).start_with(world::changing(TTL));
    let variants = [
        query("www.example"),
        query("www.example").with_edns(|edns| edns.dnssec_ok = true),
    ];
    for (version, target) in (1..).zip(["WWW.example", "example --tree", "--all", "www.example."]) {
        let expected = [format!("192.0.2.{version}")];
        for query in &variants {
            assert_eq!(rig.ask(query).data(), expected);
            for client in rig.clients() {
                assert_eq!(rig.hit(&client, query).data(), expected);
            }
        }
        rig.cli(&format!("cache flush {target}"));
    }
    assert_eq!(rig.miss(&variants[1]).data(), ["192.0.2.5"]);
}

fn flushing_a_target_ends_the_replies_built_on_it(tier: Tier) {
    let rig = Rig::start(tier);
    for name in ["alias.example", "bystander.example"] {
        rig.miss(&query(name));
        rig.hit(&rig.client(), &query(name));
    }
    rig.cli("cache flush www.example");
    assert_eq!(
        rig.miss(&query("alias.example")).data(),
        ["www.example.", ADDRESS]
    );
    assert_eq!(rig.upstream.requests().len(), 3);
    assert_eq!(rig.ask(&query("bystander.example")).data(), [ADDRESS]);
    assert_eq!(rig.fetches("bystander.example"), 1);
}

fn denials_are_hits_too(tier: Tier) {
    let rig = Rig::start(tier);
    for (query, rcode) in [
        (query("missing.example"), OptRcode::NXDOMAIN),
        (Message::query("www.example", Rtype::MX), OptRcode::NOERROR),
    ] {
        let mut replies = vec![rig.miss(&query)];
        replies.extend(rig.clients().map(|client| rig.hit(&client, &query)));
        for reply in replies {
            assert_eq!((reply.rcode(), reply.answer.len()), (rcode, 0));
            let [soa] = reply.authority.try_into().unwrap();
            assert_eq!(soa.rtype(), Rtype::SOA);
            assert!(
                soa.ttl().as_secs() <= 60,
                "the SOA's minimum bounds a denial: {soa}"
            );
        }
        assert_eq!(rig.fetches(&query.name()), 1);
    }
    assert_eq!(rig.miss(&query("www.example")).data(), [ADDRESS]);
}

/// The room that a frame has to grow in depends on its length.
fn names_of_every_length_are_hits(tier: Tier) {
    let rig = Rig::start(tier);
    let name = |letters| {
        let labels: Vec<_> = vec![(); letters]
            .chunks(63)
            .map(|l| "a".repeat(l.len()))
            .collect();
        labels.join(".") + ".demo"
    };
    // The last of them is as long as a name can be.
    let names: Vec<_> = (1..=245).map(name).collect();
    let [v4, v6] = rig.clients();
    for (client, answerer) in [(&v4, "control"), (&v4, tier.name()), (&v6, tier.name())] {
        let ((), counts) = rig.count(245, || {
            for name in &names {
                let reply = client.ask(&edns_query(&name.to_uppercase())).unwrap();
                assert_eq!(reply.name(), name.to_uppercase());
                assert_eq!(reply.data(), [ADDRESS]);
            }
        });
        assert_eq!(counts.answered_by(answerer), 245, "{counts:?}");
    }
}

fn replies_of_every_size_are_hits(tier: Tier) {
    let rig = Rig::start(tier);
    for size in [100, 200, 300, 500, 1100] {
        let query = sized_query(size);
        let miss = rig.miss(&query);
        assert_eq!(miss.answer.len(), size / 100);
        for client in rig.clients() {
            assert_eq!(rig.hit(&client, &query), miss);
        }
    }
}
