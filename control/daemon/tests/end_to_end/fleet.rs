//! The shared cache in Redis.

use std::collections::BTreeMap;

use domain::base::Rtype;
use domain::base::iana::{OptRcode, OptionCode};
use nix::sys::signal::Signal;
use serde_json::Value;
use shrike_bench::lab::{self, Internet, Message, Pki, Redis, Shrike, UdpClient, wait_until};

use crate::internet::{ECDSA, signed, tree};
use crate::rig::{PATIENCE, edns_query, query};
use crate::site::{ANYCAST, ROUTER, Site, await_redis, fleet_stats};
use crate::world::ADDRESS;

#[track_caller]
fn await_key(redis: &Redis, pattern: &str) -> String {
    let find = || redis.cli(&["KEYS", pattern]).unwrap().trim().to_owned();
    assert!(
        wait_until(PATIENCE, || !find().is_empty()),
        "{}",
        redis.cli(&["KEYS", "*"]).unwrap()
    );
    find()
}

fn upstream_queries(node: &Shrike) -> u64 {
    node.json::<Value>("stats").unwrap()["upstream"]["queries"]
        .as_u64()
        .unwrap()
}

fn resolving(internet: &Internet) -> String {
    format!("forward = []\n{}validate = true", internet.shrike_config())
}

#[test]
fn a_flush_reaches_redis_and_every_node_and_nothing_brings_an_entry_back() {
    let site = Site::new();
    let (redis, mut nodes, clients) = (site.start_redis(), site.start(""), site.clients());
    let fetches = || {
        assert_eq!(
            clients[0].ask(&query("alias.example")).unwrap().data()[1],
            ADDRESS
        );
        await_key(&redis, "*.example.www.:1:*");
        assert!(
            clients
                .iter()
                .all(|client| client.ask(&query("alias.example")).unwrap().data()[1] == ADDRESS)
        );
        site.upstream.requests().len()
    };
    assert_eq!(fetches(), 1);
    let key = await_key(&redis, "*.www.:1:*");
    redis.cli(&["COPY", &key, "kept"]).unwrap();
    let flushed: Value = nodes[1].json("cache flush example --tree --fleet").unwrap();
    assert_eq!(
        flushed["fleet"].to_string(),
        r#"{"removed":2,"nodes":3,"confirmed":3}"#
    );
    assert!(
        nodes
            .iter()
            .all(|node| node.json::<Value>("cache lookup www.example").unwrap()[0].is_null())
    );
    redis.cli(&["COPY", "kept", &key]).unwrap();
    clients[2].ask(&query("www.example")).unwrap();
    assert_eq!(fetches(), 3);

    nodes[0].json::<Value>("cache flush www.example").unwrap();
    assert_eq!(fetches(), 4);
    nodes[2].process().terminate().unwrap();
    assert_eq!(
        nodes[0]
            .json::<Value>("cache flush --fleet www.example")
            .unwrap()["fleet"]["nodes"],
        2
    );
    nodes[2].restart(site.address(2)).unwrap();
    await_redis(&nodes[2]);
    assert!(nodes[2].json::<Value>("cache lookup www.example").unwrap()[0].is_null());
    assert!(
        !nodes[2]
            .json::<Value>("cache lookup alias.example")
            .unwrap()[0]
            .is_null()
    );
}

#[test]
fn altered_frozen_or_killed_redis_leaves_the_answers_right() {
    let site = Site::new();
    let (mut redis, nodes, clients) = (site.start_redis(), site.start(""), site.clients());
    let is_right =
        |node: usize, name: &str| clients[node].ask(&query(name)).unwrap().data() == [ADDRESS];
    assert!(
        ["a.example", "b.example", "c.example"]
            .iter()
            .all(|name| is_right(0, name))
    );
    clients[0].ask(&query("missing.example")).unwrap();
    let [a, b, c, denial] = ["a.:1", "b.:1", "c.:1", "missing.:denial"]
        .map(|part| await_key(&redis, &format!("*.{part}:*")));
    redis
        .cli(&[
            "EVAL",
            "return redis.call('SETRANGE', KEYS[1], redis.call('STRLEN', KEYS[1]) - 1, 'x')",
            "1",
            &a,
        ])
        .unwrap();
    redis.cli(&["COPY", &denial, &b, "REPLACE"]).unwrap();
    redis.cli(&["SETRANGE", &c, "5000000", "x"]).unwrap();
    assert!(
        ["a.example", "b.example", "c.example"]
            .iter()
            .all(|name| is_right(1, name))
    );
    assert_eq!(fleet_stats(&nodes[1])["rejected"], 2);

    redis.process.signal(Signal::SIGSTOP).unwrap();
    assert!((0..50).all(|index| is_right(2, &format!("frozen{index}.example"))));
    let stats = fleet_stats(&nodes[2]);
    assert!(
        stats["up"] == false && stats["lookups"].as_u64() <= Some(1),
        "{stats}"
    );
    assert!(
        !nodes[2]
            .cli("cache flush --fleet --all")
            .unwrap()
            .status
            .success()
    );
    redis.process.kill().unwrap();
    assert!((0..3).all(|node| is_right(node, "killed.example")));
    let redis = site.start_redis();
    nodes.iter().for_each(await_redis);
    assert!(
        is_right(0, "back.example")
            && !await_key(&redis, "*.back.*").is_empty()
            && is_right(1, "back.example")
    );
    assert_eq!(site.upstream.requests_for("back.example").len(), 1);
}

#[test]
fn over_tls_nodes_share_proofs_and_cookies_but_not_across_trust_settings() {
    let (site, pki) = (Site::new(), Pki::new().unwrap());
    let redis = Redis::start(site.router(), Some(&pki.issue("redis.example").unwrap())).unwrap();
    let internet = Internet::start(site.router(), tree([signed("shop")])).unwrap();
    let password = site
        .files
        .write("password", format!("{}\r\n", Redis::PASSWORD))
        .unwrap();
    let keys = |name| {
        format!(
            "server.cookies = true\nfleet = {{ redis = 'rediss://default@{ROUTER}:6380#{name}', ca-file = {:?}, password-file = {password:?} }}\n{}",
            pki.ca.path,
            resolving(&internet)
        )
    };
    let (nodes, clients) = (site.start(&keys("redis.example")), site.clients());
    let reload = |node: usize, keys: &str| {
        nodes[node]
            .rewrite_config(&site.setups[node].clone().with(keys).text())
            .unwrap();
        nodes[node].json::<Value>("reload").unwrap();
    };
    reload(
        2,
        &(keys("redis.example") + "\nnegative-anchors = 'shop.example'"),
    );
    let www = edns_query("www.shop.example").with_header(|header| header.set_ad(true));
    assert!(
        !clients[2].ask(&www).unwrap().header.ad() && !await_key(&redis, "*.www.:1:*").is_empty()
    );
    assert!(clients[0].ask(&www).unwrap().header.ad());
    assert!(wait_until(PATIENCE, || await_key(&redis, "*.www.:1:*")
        .lines()
        .count()
        == 2));
    assert!(clients[1].ask(&www).unwrap().header.ad());
    assert_eq!(
        (
            upstream_queries(&nodes[1]),
            &nodes[1]
                .json::<Value>("cache lookup www.shop.example")
                .unwrap()[0]["rank"]
        ),
        (0, &"AAA".into())
    );

    let with_cookie = |cookie: &[u8]| Message {
        questions: Vec::new(),
        ..edns_query(".").with_edns(|edns| edns.options.push((OptionCode::COOKIE, cookie.into())))
    };
    let cookie = clients[0]
        .ask(&with_cookie(b"a client"))
        .unwrap()
        .edns
        .unwrap()
        .options
        .remove(0)
        .1;
    let local = UdpClient::connect(
        &site.setups[1].lab.server.namespace,
        format!("{ANYCAST}:53").parse().unwrap(),
    )
    .unwrap();
    assert_eq!(
        [&clients[1], &local].map(|client| client.ask(&with_cookie(&cookie)).unwrap().rcode()),
        [OptRcode::NOERROR, OptRcode::BADCOOKIE]
    );
    reload(1, &keys("other.example"));
    assert!(
        wait_until(PATIENCE, || fleet_stats(&nodes[1])["failure"]
            .as_str()
            .is_some_and(|cause| cause.contains("other.example"))),
        "{}",
        fleet_stats(&nodes[1])
    );
}

#[test]
#[ignore = "reads ../shared"]
fn three_nodes_ask_upstream_hardly_more_than_one() {
    let text = std::fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../../shared/data/home-lan.queries"
    ))
    .unwrap()
    .to_lowercase();
    let queries: Vec<_> = text
        .lines()
        .filter_map(|line| line.split_once(' '))
        .filter(|(name, _)| name.matches('.').count() > 1)
        .collect();
    // Each domain of the second level is a zone with an address for every name in it.
    let mut zones = BTreeMap::new();
    for (name, _) in &queries {
        let labels: Vec<_> = name.rsplit('.').skip(1).take(2).collect();
        zones.insert(labels[0].to_owned(), (2, ""));
        zones.insert(
            format!("{}.{}", labels[1], labels[0]),
            (3, "@ A 192.0.2.1\n* A 192.0.2.1"),
        );
    }
    let sites = zones
        .iter()
        .map(|(name, (server, records))| lab::Site::new(name, *server, records));
    let site = Site::new();
    let internet = Internet::start(
        site.router(),
        [lab::Site::new(".", 1, "").signed(ECDSA, "").unwrap()]
            .into_iter()
            .chain(sites)
            .collect(),
    )
    .unwrap();
    let replay = |count: usize| {
        let (_redis, nodes, clients) = (
            site.start_redis(),
            site.start(&resolving(&internet)),
            site.clients(),
        );
        let replies = queries.iter().enumerate().map(|(index, (name, rtype))| {
            clients[index % count]
                .ask(&Message::query(name, rtype.parse::<Rtype>().unwrap()))
                .unwrap()
                .data()
        });
        (
            replies.collect::<Vec<_>>(),
            nodes.iter().map(upstream_queries).sum::<u64>(),
        )
    };
    let (one, three) = (replay(1), replay(3));
    println!(
        "{} queries took {} upstream on one node, and {} on three",
        queries.len(),
        one.1,
        three.1
    );
    assert!(
        one.0 == three.0 && one.1 > 2000 && three.1 * 10 <= one.1 * 12,
        "{} and {}",
        one.1,
        three.1
    );
}
