//! Block lists, allow lists and local records, on every tier.

use domain::base::Rtype;
use domain::base::iana::OptRcode;
use serde_json::Value;
use shrike_bench::lab::{Message, Nsd, NsdSettings, Scratch, Zone, wait_until};

use crate::rig::{OTHER_UPSTREAM, PATIENCE, Rig, Setup, Tier, edns_query, query};
use crate::world::{self, ADDRESS};

on_every_tier!(
    blocked_and_local_answers_are_hits,
    a_reload_reaches_what_is_cached_and_each_group_has_its_own
);

#[track_caller]
fn assert_blocked(reply: &Message) {
    assert_eq!(
        (reply.rcode(), reply.extended_error()),
        (OptRcode::NXDOMAIN, Some(15)),
        "{reply:?}"
    );
}

fn blocked_and_local_answers_are_hits(tier: Tier) {
    let files = Scratch::new().unwrap();
    let list = files
        .write(
            "list",
            b"\xef\xbb\xbf# caf\xe9\r\n0.0.0.0 WWW.example\r\n||ads.example^\r\nnot a rule\r\n",
        )
        .unwrap();
    let keys = format!(
        "block = [{{ file = {list:?} }}, {{ names = 'sink.example', answer = 'null' }}]\nallow = [{{ names = 'ok.ads.example' }}]\nlocal = [{{ records = ['10.0.0.9 nas.lan', 'out.lan CNAME far.example'] }}]"
    );
    let rig = Setup::new(tier).with(&keys).start();
    assert!(rig.shrike.log().contains("1 line cannot be used: line 4"));
    for name in ["wWw.EXAMPLE", "x.ads.example", "alias.example"] {
        assert_blocked(&rig.miss(&edns_query(name)));
        for client in rig.clients() {
            assert_blocked(&rig.hit(&client, &edns_query(name)));
            assert_eq!(rig.hit(&client, &query(name)).rcode(), OptRcode::NXDOMAIN);
        }
        assert_blocked(&rig.tcp_client().ask(&edns_query(name)).unwrap());
    }
    assert_eq!(rig.shrike.json::<Value>("stats").unwrap()["blocked"], 18);
    let pointer = Message::query("9.0.0.10.in-addr.arpa", Rtype::PTR);
    for (query, data, error) in [
        (edns_query("sink.example"), "0.0.0.0", Some(15)),
        (edns_query("ok.ads.example"), ADDRESS, None),
        (edns_query("nas.lan"), "10.0.0.9", None),
        (edns_query("out.lan"), ADDRESS, None),
        (pointer, "nas.lan.", None),
    ] {
        for reply in [rig.miss(&query), rig.hit(&rig.client(), &query)] {
            assert_eq!(
                (reply.data().pop().unwrap(), reply.extended_error()),
                (data.to_owned(), error)
            );
        }
    }
    assert_eq!(
        ["www.example", "x.ads.example", "nas.lan"].map(|name| rig.fetches(name)),
        [0; 3]
    );
    assert!(
        rig.cli("policy why alias.example")
            .starts_with("www.example.: block, by /")
    );
    assert_eq!(
        rig.shrike.json::<Value>("policy list").unwrap()[2]["unusable"],
        1
    );
    let dig = rig
        .lab
        .client
        .namespace
        .command("dig")
        .words("@10.53.0.2 www.example")
        .run()
        .unwrap();
    assert!(dig.contains("EDE: 15 (Blocked)"), "{dig}");
}

fn a_reload_reaches_what_is_cached_and_each_group_has_its_own(tier: Tier) {
    let rig = Setup::new(tier)
        .with("group = [{ name = 'Kids', networks = '10.53.0.64/26' }]")
        .start();
    let (adult, kid, alias) = (rig.client(), rig.client_at(70), edns_query("alias.example"));
    for client in [&adult, &kid] {
        for query in [&alias, &edns_query("other.example")] {
            client.ask(query).unwrap();
        }
    }
    rig.reload("block = [{ names = 'www.example', groups = 'kids' }]");
    assert_blocked(&kid.ask(&alias).unwrap());
    assert_blocked(&rig.hit(&kid, &alias));
    assert_eq!(rig.hit(&adult, &alias).data()[1], ADDRESS);
    rig.hit(&kid, &query("other.example"));
    rig.reload("block = [{ names = 'www.example', groups = 'default' }]");
    assert_blocked(&adult.ask(&alias).unwrap());
    assert_eq!(
        (
            &*kid.ask(&alias).unwrap().data()[1],
            rig.fetches("alias.example")
        ),
        (ADDRESS, 1)
    );
}

#[test]
fn a_policy_zone_comes_from_nsd_and_follows_its_changes() {
    let setup = Setup::new(Tier::Kernel);
    let primary = |serial: &str, records| {
        let mut zone = Zone::new("rpz.test", records);
        zone.text = format!("@ 60 SOA ns hostmaster {serial} 1 1 600 60\n")
            + &zone
                .text
                .lines()
                .filter(|line| !line.contains("SOA"))
                .collect::<Vec<_>>()
                .join("\n")
            + "\n";
        let settings = NsdSettings {
            zone: "provide-xfr: 127.0.0.1 NOKEY".to_owned(),
            ..NsdSettings::default()
        };
        Nsd::start_with(
            &setup.lab.server.namespace,
            &[OTHER_UPSTREAM],
            &[zone],
            &settings,
        )
        .unwrap()
    };
    let nsd = primary(
        "1",
        "bad.example CNAME .\ndrop.example CNAME rpz-drop.\nslow.example CNAME rpz-tcp-only.",
    );
    let rig = setup
        .clone()
        .with(&format!(
            "block = [{{ zone = 'rpz.test', primaries = '{OTHER_UPSTREAM}' }}]"
        ))
        .start();
    let is_blocked = |name| rig.ask(&edns_query(name)).extended_error() == Some(15);
    assert!(wait_until(PATIENCE, || is_blocked("bad.example")) && !is_blocked("www.example"));
    let (_, counts) = rig.count(1, || {
        rig.client()
            .send(&query("drop.example").to_bytes())
            .unwrap()
    });
    assert_eq!(counts.dropped["policy"], 1);
    for _ in 0..2 {
        assert!(rig.ask(&query("slow.example")).header.tc());
        assert_eq!(
            rig.tcp_client().ask(&query("slow.example")).unwrap().data(),
            [ADDRESS]
        );
    }
    nsd.stop().unwrap();
    let _nsd = primary(
        "2",
        "24.0.2.0.192.rpz-ip CNAME .\nbad.example CNAME rpz-passthru.",
    );
    assert!(wait_until(PATIENCE, || is_blocked("www.example")) && !is_blocked("bad.example"));
    assert_blocked(&rig.hit(&rig.client(), &edns_query("www.example")));
}

#[test]
fn rebinding_protection_withholds_private_addresses_from_public_names() {
    let script =
        |request: &shrike_bench::lab::Request| match request.query.name().starts_with("inside") {
            true => vec![
                request
                    .query
                    .reply(&[&format!("{} 60 A 192.168.1.1", request.query.name())])
                    .to_bytes(),
            ],
            false => world::serve(request),
        };
    let rig: Rig = Setup::new(Tier::Kernel).start_with(script);
    assert_eq!(rig.ask(&query("inside.example")).data(), ["192.168.1.1"]);
    rig.reload("policy = { rebinding-protection = true, private-names = 'corp.example' }");
    let reply = rig.ask(&edns_query("inside.example"));
    assert_eq!((reply.data().len(), reply.extended_error()), (0, Some(15)));
    for (name, address) in [
        ("inside.corp.example", "192.168.1.1"),
        ("localhost", "127.0.0.1"),
        ("www.example", ADDRESS),
    ] {
        assert_eq!(rig.ask(&query(name)).data(), [address]);
    }
}
