//! Rate limits, server cookies, and the limit on one zone's resolutions.

use domain::base::iana::{OptRcode, OptionCode};
use serde_json::Value;
use shrike_bench::lab::{Message, UdpClient};

use crate::rig::{Rig, Setup, Tier, edns_query, query};
use crate::world::{self, ADDRESS};

on_every_tier!(
    a_prefix_over_its_limit_is_sent_to_tcp,
    a_cookie_holds_on_every_tier_and_lifts_the_limit
);

fn with_cookie(name: &str, cookie: &[u8]) -> Message {
    edns_query(name).with_edns(|edns| edns.options.push((OptionCode::COOKIE, cookie.into())))
}

fn cookie_of(reply: &Message) -> Vec<u8> {
    let mut options = reply.edns.iter().flat_map(|edns| &edns.options);
    options
        .find(|(code, _)| *code == OptionCode::COOKIE)
        .map_or(Vec::new(), |(_, cookie)| cookie.clone())
}

/// Asks until the limit is reached, which at one query a second takes a few tries at most.
#[track_caller]
fn exhaust(client: &UdpClient, query: &Message) -> usize {
    (0..100)
        .position(|_| client.ask(query).unwrap().header.tc())
        .unwrap()
}

fn a_prefix_over_its_limit_is_sent_to_tcp(tier: Tier) {
    let (rig, www) = (Rig::start(tier), query("www.example"));
    rig.miss(&www);
    let limit = |slip| {
        format!(
            "rate-limit = {{ per-second = 1, burst = 10, slip = {slip}, ipv4-prefix = 28, exempt = '10.53.0.3' }}"
        )
    };
    rig.reload(&limit(1));
    let (neighbour, exempt, other) = (rig.client_at(2 + 5), rig.client_at(3), rig.client_at(70));
    let before = rig.shrike.settled_stats().unwrap();
    for client in rig.clients() {
        assert!(exhaust(&client, &www) >= 10);
    }
    assert_eq!(
        rig.shrike
            .settled_stats()
            .unwrap()
            .since(&before)
            .answered
            .into_keys()
            .collect::<Vec<_>>(),
        [tier.name()]
    );
    assert!(exhaust(&neighbour, &query("miss.example")) < 10);
    assert!(
        (0..30).all(|_| !exempt.ask(&www).unwrap().header.tc())
            && !other.ask(&www).unwrap().header.tc()
    );
    let dig = rig
        .lab
        .client
        .namespace
        .command("dig")
        .words("@10.53.0.2 +short")
        .args(["www.example"; 20])
        .run()
        .unwrap();
    assert_eq!(dig.matches(ADDRESS).count(), 20);

    rig.reload(&limit(2));
    let truncated = || {
        rig.shrike.json::<Value>("stats").unwrap()["rate-truncated"]
            .as_u64()
            .unwrap()
    };
    let (before, (_, counts)) = (
        truncated(),
        rig.count(200, || {
            (0..200).for_each(|_| neighbour.send(&www.to_bytes()).unwrap())
        }),
    );
    assert!(
        counts.dropped["rate-limited"] > 40 && truncated() - before > 40,
        "{counts:?}"
    );
}

fn a_cookie_holds_on_every_tier_and_lifts_the_limit(tier: Tier) {
    let mut rig = Setup::new(tier)
        .with("server.cookies = true\nblock = [{ names = 'bad.example' }]")
        .start();
    let cookies = rig.clients().map(|client| {
        let from_control = cookie_of(
            &client
                .ask(&with_cookie(
                    &format!("n{}.example", rand::random::<u32>()),
                    b"a client",
                ))
                .unwrap(),
        );
        assert!(from_control.len() == 24 && from_control.starts_with(b"a client\x01\0\0\0"));
        for name in ["www.example", "bad.example"] {
            let expected = client.ask(&with_cookie(name, &from_control)).unwrap();
            assert_eq!(
                (
                    rig.hit(&client, &with_cookie(name, &from_control)).edns,
                    cookie_of(&expected)
                ),
                (expected.edns, from_control.clone())
            );
        }
        assert_eq!(
            client
                .ask(&with_cookie("www.example", b"short"))
                .unwrap()
                .rcode(),
            OptRcode::FORMERR
        );
        cookie_of(&rig.hit(&client, &with_cookie("www.example", &[b'x'; 24])))
    });
    let bare = |cookie: &[u8]| {
        rig.ask(&Message {
            questions: Vec::new(),
            ..with_cookie(".", cookie)
        })
        .rcode()
    };
    assert_eq!(
        [bare(b"a client"), bare(&cookies[0]), bare(&cookies[1])],
        [OptRcode::NOERROR, OptRcode::NOERROR, OptRcode::BADCOOKIE]
    );
    assert!(
        rig.lab
            .client
            .namespace
            .command("dig")
            .words("@10.53.0.2 www.example")
            .run()
            .unwrap()
            .contains("(good)")
    );

    rig.reload("rate-limit = { per-second = 1, slip = 1 }");
    rig.shrike.process().terminate().unwrap();
    rig.shrike.restart(rig.addresses()[0]).unwrap();
    for (client, cookie) in rig.clients().iter().zip(cookies) {
        exhaust(client, &with_cookie("www.example", &[b'x'; 24]));
        for name in
            (0..10).flat_map(|index| ["www.example".to_owned(), format!("host{index}.example")])
        {
            assert_eq!(
                client.ask(&with_cookie(&name, &cookie)).unwrap().data(),
                [ADDRESS]
            );
        }
    }
}

#[test]
fn a_flood_under_one_zone_leaves_the_others_alone() {
    let rig = Setup::new(Tier::Kernel)
        .with("rate-limit.resolutions-per-zone = 20")
        .start_with(|request| match request.query.name().contains("victim") {
            true => Vec::new(),
            false => world::serve(request),
        });
    let client = rig.client();
    for index in 0..100 {
        client
            .send(&edns_query(&format!("a.r{index}.victim.example")).to_bytes())
            .unwrap();
    }
    assert!((0..60).all(|_| client.receive().unwrap().rcode() == OptRcode::SERVFAIL));
    assert_eq!(
        rig.client()
            .ask(&query("www.other.example"))
            .unwrap()
            .data(),
        [ADDRESS]
    );
    assert_eq!(
        rig.shrike.json::<Value>("stats").unwrap()["failures"]["zone-limit"],
        60
    );
}
