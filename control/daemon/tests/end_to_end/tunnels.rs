//! Forwarding over TLS, HTTPS and QUIC.

use domain::base::iana::OptRcode;
use serde_json::Value;
use shrike_bench::lab::{Certificate, DnsperfReport, Pki, Scratch, Shrike, Unbound, wait_until};

use crate::rig::{OTHER_UPSTREAM, PATIENCE, Rig, Setup, Tier, UPSTREAM, binary, edns_query, query};
use crate::world::{self, ADDRESS};

const SERVERS: [&str; 3] = [
    "tls://127.0.0.1:8853",
    "https://127.0.0.1:8443",
    "quic://127.0.0.1:8853",
];

fn forwarding(server: &str, keys: &str) -> String {
    format!("[[forward]]\nservers = ['{server}']\n{keys}")
}

/// A second Shrike, between the first and the scripted server.
fn relay(rig: &Rig, Certificate { path, key }: &Certificate) -> Shrike {
    let config = format!(
        "[server]\nlisten = '{OTHER_UPSTREAM}'\ntcp-idle-timeout = '1s'\n[cache]\nsize = '16MiB'\n\
         [dnssec]\nvalidate = false\n[[forward]]\nservers = '{UPSTREAM}'\n\
         [encrypted]\ndot = '127.0.0.1:8853'\ndoq = '127.0.0.1:8853'\ndoh = '127.0.0.1:8443'\n\
         certificate = {path:?}\nkey = {key:?}\n"
    );
    Shrike::start(binary(), &rig.lab.server.namespace, &config, OTHER_UPSTREAM).unwrap()
}

fn switch(rig: &Rig, keys: &str) {
    rig.shrike
        .rewrite_config(&rig.setup.clone().with(keys).text())
        .unwrap();
    rig.cli("reload");
    rig.cli("cache flush --all");
}

fn upstream(rig: &Rig) -> Value {
    rig.shrike.json::<Value>("upstreams").unwrap()[0].clone()
}

fn a_thousand_misses_take_a_handful_of_handshakes(rig: &Rig) {
    let files = Scratch::new().unwrap();
    let names: String = (0..1000).map(|n| format!("host{n}.example A\n")).collect();
    let dnsperf = rig
        .lab
        .client
        .namespace
        .command("dnsperf")
        .words("-s 10.53.0.2 -n 1 -t 20 -q 50 -d");
    let report: DnsperfReport = dnsperf
        .arg(files.write("names", names).unwrap())
        .run()
        .unwrap()
        .parse()
        .unwrap();
    let upstream = upstream(rig);
    assert!(
        report.noerror == 1000 && (1..=4).contains(&upstream["handshakes"].as_u64().unwrap()),
        "{report:?} {upstream}"
    );
}

#[test]
fn unbound_is_asked_over_dot_and_doh() {
    let (rig, pki) = (Rig::start(Tier::Kernel), Pki::new().unwrap());
    let Certificate { path, key } = pki.issue("dns.example").unwrap();
    let config = format!(
        "interface: 127.0.0.1@8853\ninterface: 127.0.0.1@8443\ntls-port: 8853\nhttps-port: 8443\n\
         tls-service-pem: {path:?}\ntls-service-key: {key:?}\nmodule-config: iterator\n\
         local-zone: example redirect\nlocal-data: \"example A {ADDRESS}\"\n"
    );
    let _unbound = Unbound::start(&rig.lab.server.namespace, OTHER_UPSTREAM, &config).unwrap();
    for server in &SERVERS[..2] {
        switch(
            &rig,
            &forwarding(
                &format!("{server}#dns.example"),
                &format!("ca-file = {:?}", pki.ca.path),
            ),
        );
        a_thousand_misses_take_a_handful_of_handshakes(&rig);
    }
}

#[test]
fn a_connection_that_the_server_closes_or_forgets_is_replaced_unnoticed() {
    let (rig, pki) = (Rig::start(Tier::Kernel), Pki::new().unwrap());
    let certificate = pki.issue("dns.example").unwrap();
    let mut relay = relay(&rig, &certificate);
    for server in SERVERS {
        switch(
            &rig,
            &forwarding(
                server,
                &format!("pins = '{}'", certificate.fingerprint().unwrap()),
            ),
        );
        a_thousand_misses_take_a_handful_of_handshakes(&rig);
        assert!(wait_until(PATIENCE, || relay
            .json::<Value>("status")
            .unwrap()["tcp-connections"]
            == 0));
        assert_eq!(
            rig.miss(&query("idle.example")).data(),
            [ADDRESS],
            "{server}"
        );
        relay.process().kill().unwrap();
        relay.restart(OTHER_UPSTREAM).unwrap();
        assert_eq!(
            rig.miss(&query("killed.example")).data(),
            [ADDRESS],
            "{server}"
        );
    }
}

#[test]
fn a_wrong_name_pin_or_ca_and_an_expired_certificate_are_refused_with_their_reason() {
    let (rig, pki, other) = (
        Rig::start(Tier::Kernel),
        Pki::new().unwrap(),
        Pki::new().unwrap(),
    );
    let (valid, expired) = (
        pki.issue("dns.example").unwrap(),
        pki.issue_expired("dns.example").unwrap(),
    );
    let (ca, pin) = (
        |pki: &Pki| format!("ca-file = {:?}", pki.ca.path),
        |of: &Certificate| format!("pins = '{}'", of.fingerprint().unwrap()),
    );
    for (certificate, name, keys, reason) in [
        (
            &valid,
            "other.example",
            ca(&pki),
            "not for the name other.example",
        ),
        (&valid, "dns.example", ca(&other), "not from a trusted CA"),
        (
            &valid,
            "dns.example",
            String::new(),
            "not from a trusted CA",
        ),
        (&valid, "dns.example", pin(&expired), "matches no pin"),
        (&expired, "dns.example", ca(&pki), "has expired"),
        (&expired, "dns.example", pin(&expired), "has expired"),
    ] {
        let mut relay = relay(&rig, certificate);
        for server in SERVERS {
            switch(&rig, &forwarding(&format!("{server}#{name}"), &keys));
            let reply = rig.miss(&edns_query("www.example"));
            assert_eq!(
                (reply.rcode(), reply.extended_error()),
                (OptRcode::SERVFAIL, Some(23)),
                "{server}"
            );
            assert!(
                upstream(&rig)["failure"].as_str().unwrap().contains(reason),
                "{}",
                upstream(&rig)
            );
        }
        assert_eq!(relay.stats().unwrap().queries, 0);
        relay.process().terminate().unwrap();
    }
    assert!(
        rig.shrike
            .log()
            .contains("cannot use quic://127.0.0.1:8853#dns.example: the certificate has expired")
    );
    assert!(rig.upstream.requests().is_empty());
}

#[test]
fn a_server_that_is_given_by_name_is_found_without_asking_it() {
    let pki = Pki::new().unwrap();
    let keys = format!("ca-file = {:?}\nbootstrap = '{UPSTREAM}'", pki.ca.path);
    let rig = Setup::new(Tier::Kernel)
        .with(&forwarding("tls://dns.example:8853", &keys))
        .start_with(
            |request| match (&*request.query.name(), request.query.questions[0].qtype()) {
                ("dns.example", domain::base::Rtype::A) => vec![
                    request
                        .query
                        .reply(&["dns.example 60 A 127.0.0.1"])
                        .to_bytes(),
                ],
                _ => world::serve(request),
            },
        );
    let relay = relay(&rig, &pki.issue("dns.example").unwrap());
    assert_eq!(rig.miss(&query("www.example")).data(), [ADDRESS]);
    assert_eq!(
        upstream(&rig)["address"],
        "tls://127.0.0.1:8853#dns.example"
    );
    assert_eq!(
        (relay.stats().unwrap().queries, rig.fetches("dns.example")),
        (1, 2)
    );
}
