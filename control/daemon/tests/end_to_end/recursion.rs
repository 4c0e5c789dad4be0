//! What an operator sees of iteration, ranks and validation.

use std::fs;

use domain::base::Rtype;
use domain::base::iana::OptRcode;
use serde_json::{Value, json};
use shrike_bench::lab::{Message, Namespace, Scratch, Site, UdpClient, wait_until};

use crate::internet::{self, ECDSA, forged, plain, signed, tree};
use crate::rig::{A_MOMENT, PATIENCE, Rig, Tier, UPSTREAM, binary, edns_query, query};
use crate::world::ADDRESS;

fn start(children: impl IntoIterator<Item = Site>) -> (Rig, shrike_bench::lab::Internet) {
    internet::start(Tier::Kernel, tree(children), "")
}

/// The first entry that `cache lookup` shows, as rank, security and source.
fn standing(rig: &Rig, what: &str) -> String {
    let entries: Value = rig.shrike.json(&format!("cache lookup {what}")).unwrap();
    ["rank", "security", "source"]
        .map(|key| entries[0][key].as_str().unwrap_or("-"))
        .join(", ")
}

fn upstream_queries(rig: &Rig) -> u64 {
    rig.shrike.json::<Value>("stats").unwrap()["upstream"]["queries"]
        .as_u64()
        .unwrap()
}

#[test]
fn with_no_options_it_is_a_resolver_that_sends_nothing_until_asked() {
    // The namespace has no route out, and counts each packet that would have needed one.
    let (host, files) = (Namespace::new().unwrap(), Scratch::new().unwrap());
    let shrike = |words| {
        host.command(binary())
            .env("STATE_DIRECTORY", files.path())
            .words(words)
            .arg("--socket")
            .arg(files.path().join("socket"))
    };
    let (mut daemon, address) = (shrike("run").spawn().unwrap(), ([127, 0, 0, 1], 53).into());
    daemon.wait_for_tcp(address).unwrap();
    let unroutable = || {
        let table = host
            .run(|| fs::read_to_string("/proc/thread-self/net/snmp"))
            .unwrap();
        let mut rows = table.lines().map(str::split_whitespace);
        let mut pairs = rows.next().unwrap().zip(rows.next().unwrap());
        pairs.find(|(name, _)| *name == "OutNoRoutes").unwrap().1 != "0"
    };
    assert!(!wait_until(A_MOMENT, unroutable));
    let hints = shrike("cache lookup . NS").run().unwrap();
    assert!(
        hints.contains("m.root-servers.net.") && hints.contains("rank CC,"),
        "{hints}"
    );

    let reply = UdpClient::connect(&host, address)
        .unwrap()
        .ask(&edns_query("www.example"))
        .unwrap();
    assert_eq!(
        (reply.rcode(), reply.extended_error()),
        (OptRcode::SERVFAIL, Some(22))
    );
    assert!(unroutable());
}

#[test]
fn ranks_rise_from_hints_and_glue_to_the_zones_own_word() {
    let (rig, _internet) = start([signed("safe"), plain("open")]);
    assert_eq!(standing(&rig, ". NS"), "CCC, indeterminate, root hints");
    rig.miss(&query("www.safe.example"));
    rig.miss(&query("www.open.example"));
    for (what, expected) in [
        ("www.safe.example A", "AAA, secure, authority 10.54.0.3"),
        ("www.open.example A", "A, insecure, authority 10.54.0.3"),
        // No client asks for these.
        (". NS", "AAA, secure, authority 10.54.0.1"),
        ("safe.example NS", "AAA, secure, authority 10.54.0.3"),
        ("ns.safe.example A", "AAA, secure, authority 10.54.0.3"),
        ("open.example NS", "A, insecure, authority 10.54.0.3"),
        ("ns.open.example A", "A, insecure, authority 10.54.0.3"),
    ] {
        wait_until(PATIENCE, || standing(&rig, what) == expected);
        assert_eq!(standing(&rig, what), expected, "{what}");
    }
}

#[test]
fn an_upgrade_reaches_the_kernel_tier() {
    let (rig, mut internet) = start([signed("safe")]);
    let unchecked = query("www.safe.example").with_header(|header| {
        header.set_cd(true);
        header.set_ad(true);
    });
    rig.miss(&unchecked);
    assert_eq!(rig.hit(&rig.client(), &unchecked).data(), ["192.0.2.80"]);
    assert_eq!(
        standing(&rig, "www.safe.example A"),
        "A, indeterminate, authority 10.54.0.3"
    );

    internet.site("safe.example").unwrap().records = "www A 192.0.2.99".to_owned();
    internet.publish(3).unwrap();
    rig.miss(&query("www.safe.example"));
    assert_eq!(rig.miss(&unchecked).data(), ["192.0.2.99"]);
    let hit = rig.hit(&rig.client(), &unchecked);
    assert!(hit.header.ad() && hit.data() == ["192.0.2.99"]);
}

#[test]
fn a_withdrawn_delegation_dies_with_the_ttl_of_the_parent() {
    let brief =
        plain("ghost").with(|site| site.delegation = site.delegation.replace(" NS ", " 2 NS "));
    let (rig, mut internet) = start([brief]);
    assert_eq!(
        rig.miss(&query("0.wild.ghost.example")).data(),
        ["192.0.2.81"]
    );
    internet.site("ghost.example").unwrap().delegation.clear();
    internet.publish(2).unwrap();
    let (client, mut names) = (
        rig.client(),
        (1..).map(|n| format!("{n}.wild.ghost.example")),
    );
    let is_gone =
        || client.ask(&query(&names.next().unwrap())).unwrap().rcode() == OptRcode::NXDOMAIN;
    assert!(wait_until(PATIENCE, is_gone));
}

#[test]
fn random_names_under_a_signed_zone_stop_going_upstream() {
    let hashed = plain("hashed").signed(ECDSA, "-n -t 0").unwrap();
    let (rig, _internet) = start([signed("safe"), hashed]);
    let client = rig.client();
    for n in 0..1000 {
        let zone = ["safe", "hashed"][n % 2];
        let reply = client
            .ask(&query(&format!("r{n}.{zone}.example")).with_header(|header| header.set_ad(true)));
        assert!(reply.is_ok_and(|reply| reply.rcode() == OptRcode::NXDOMAIN && reply.header.ad()));
    }
    assert!(upstream_queries(&rig) < 60, "{}", upstream_queries(&rig));
}

#[test]
fn costly_nsec3_and_a_key_of_unsupported_size_count_as_insecure() {
    let costly = plain("costly").signed(ECDSA, "-n -t 51").unwrap();
    let small = plain("small").signed("RSASHA256 -b 512", "").unwrap();
    let (rig, _internet) = start([costly, small]);
    for (name, rcode, is_secure) in [
        ("www.costly.example", OptRcode::NOERROR, true),
        ("none.costly.example", OptRcode::NXDOMAIN, false),
        ("www.small.example", OptRcode::NOERROR, false),
    ] {
        let reply = rig.miss(&query(name).with_header(|header| header.set_ad(true)));
        assert_eq!(
            (reply.rcode(), reply.header.ad()),
            (rcode, is_secure),
            "{name}"
        );
    }
}

#[test]
fn a_bogus_answer_from_one_server_is_fetched_again_from_another() {
    let bad = forged("two").served_by(
        "two.example. NS a.two.example.\na.two.example. A 10.54.0.3\n\
         two.example. NS b.two.example.\nb.two.example. A 10.54.0.4",
    );
    let good = bad
        .clone()
        .with(|site| (site.server, site.damage, site.delegation) = (4, None, String::new()));
    let (rig, _internet) = start([bad, good]);
    for _ in 0..4 {
        assert_eq!(rig.miss(&query("www.two.example")).data(), ["192.0.2.80"]);
        rig.cli("cache flush www.two.example");
    }
}

#[test]
fn the_sentinel_tells_which_root_key_is_trusted() {
    let (rig, internet) = start([signed("safe")]);
    let tag = internet.sites[0].signing.as_ref().unwrap().0.tag().unwrap();
    let answers = |kind, tag: u16| {
        let name = format!("root-key-sentinel-{kind}-ta-{tag:05}.wild.safe.example");
        [0, 1].map(|_| rig.ask(&query(&name)).rcode() == OptRcode::NOERROR)
    };
    let cases = [("is", tag), ("not", tag), ("is", !tag), ("not", !tag)];
    assert_eq!(
        cases.map(|(kind, tag)| answers(kind, tag)),
        [true, false, false, true].map(|one| [one; 2])
    );
}

#[test]
fn a_negative_anchor_lets_a_broken_zone_through_until_it_ends() {
    let (rig, _internet) = start([forged("broken")]);
    let client = rig.client();
    let resolves =
        || client.ask(&query("www.broken.example")).unwrap().rcode() == OptRcode::NOERROR;
    assert!(!resolves());
    rig.cli("nta add broken.example");
    assert!(resolves() && resolves());
    let listed: Value = rig.shrike.json("nta list").unwrap();
    assert!(
        listed[0]["name"] == "broken.example." && listed[0]["seconds-left"].as_u64() > Some(3500)
    );
    rig.cli("nta remove broken.example");
    assert!(!resolves());
    assert_eq!(
        rig.shrike
            .cli("nta remove broken.example")
            .unwrap()
            .status
            .code(),
        Some(1)
    );

    rig.cli("nta add broken.example --for 2s");
    wait_until(PATIENCE, || !resolves());
    assert!(!resolves() && rig.shrike.json::<Value>("nta list").unwrap() == json!([]));
}

#[test]
fn a_private_forward_zone_fails_with_advice_until_it_has_a_negative_anchor() {
    let forward = format!("forward = [{{ zone = 'corp.example', servers = ['{UPSTREAM}'] }}]");
    let (rig, _internet) = internet::start(Tier::Kernel, tree([]), &forward);
    assert_eq!(
        rig.miss(&query("www.corp.example")).rcode(),
        OptRcode::SERVFAIL
    );
    assert!(
        rig.shrike
            .log()
            .contains("negative-anchors = [\"corp.example.\"]"),
        "{}",
        rig.shrike.log()
    );
    let advised = rig
        .setup
        .clone()
        .with("dnssec.negative-anchors = ['corp.example']");
    rig.shrike.rewrite_config(&advised.text()).unwrap();
    rig.cli("reload");
    assert_eq!(rig.miss(&query("www.corp.example")).data(), [ADDRESS]);
}

#[test]
fn trace_shows_each_step_and_why_a_name_fails() {
    let (rig, _internet) = start([signed("safe"), forged("broken")]);
    let text = rig.cli("trace www.safe.example");
    for part in [
        "query     example. NS to 10.54.0.1:53 over udp",
        "delegated to ns.safe.example.",
        "proof     www.safe.example. A: signed by key",
        "rank AAA, secure",
        "NOERROR, validated",
    ] {
        assert!(text.contains(part), "{part}\n{text}");
    }
    let failed = rig.shrike.cli("trace www.broken.example --json").unwrap();
    let trace: Value = serde_json::from_str(&failed.stdout).unwrap();
    assert_eq!(
        (failed.status.code(), &trace["error"]["code"]),
        (Some(1), &json!(6))
    );
    assert!(
        rig.cli("trace www.broken.example --cd")
            .contains("203.0.113.6")
    );
}

#[test]
fn special_use_names_stay_here_unless_a_forward_zone_claims_them() {
    let zones = format!(
        "forward = [{{ servers = ['{UPSTREAM}'] }}, {{ zone = 'lab.test', servers = ['{UPSTREAM}'] }}]"
    );
    let rig = crate::rig::Setup::new(Tier::Kernel).with(&zones).start();
    for (name, rtype, rcode, data) in [
        (
            "a.localhost",
            Rtype::A,
            OptRcode::NOERROR,
            &["127.0.0.1"][..],
        ),
        (
            "1.0.0.127.in-addr.arpa",
            Rtype::PTR,
            OptRcode::NOERROR,
            &["localhost."],
        ),
        (
            "1.1.168.192.in-addr.arpa",
            Rtype::PTR,
            OptRcode::NXDOMAIN,
            &[],
        ),
        ("other.test", Rtype::A, OptRcode::NXDOMAIN, &[]),
        ("hidden.onion", Rtype::A, OptRcode::NXDOMAIN, &[]),
        ("x.resolver.arpa", Rtype::A, OptRcode::NOERROR, &[]),
    ] {
        let reply = rig.miss(&Message::query(name, rtype));
        assert!(reply.rcode() == rcode && reply.data() == data, "{reply:?}");
    }
    assert!(rig.upstream.requests().is_empty());
    assert_eq!(rig.miss(&query("www.lab.test")).data(), [ADDRESS]);
}
