//! Being found on the link, and finding others.

use domain::base::iana::OptRcode;
use serde_json::Value;
use shrike_bench::lab::{Avahi, Certificate, Output, Pki, Shrike, UdpClient, wait_until};

use crate::encrypted::presenting;
use crate::rig::{PATIENCE, Rig, Setup, Tier, binary, query};
use crate::world::ADDRESS;

fn start(keys: &str) -> (Rig, Pki, Certificate) {
    let pki = Pki::new().unwrap();
    let certificate = pki.issue("dns.example").unwrap();
    (
        presenting(Setup::new(Tier::Kernel), &certificate)
            .with(keys)
            .start(),
        pki,
        certificate,
    )
}

fn hex(certificate: &Certificate) -> String {
    certificate
        .fingerprint()
        .unwrap()
        .replace(':', "")
        .to_lowercase()
}

fn discover(rig: &Rig, flags: &str) -> Output {
    rig.lab
        .client
        .namespace
        .command(binary())
        .arg("discover")
        .words(flags)
        .output()
        .unwrap()
}

/// The rows of `discover`, once there are `count`.
fn rows(rig: &Rig, flags: &str, count: usize) -> Vec<Value> {
    let mut rows = Vec::new();
    wait_until(PATIENCE, || {
        rows = serde_json::from_str(&discover(rig, &format!("--json {flags}")).stdout).unwrap();
        rows.len() == count
    });
    assert_eq!(rows.len(), count, "{rows:?}");
    rows
}

#[test]
fn avahi_sees_all_three_services_their_new_certificate_and_their_end() {
    let (mut rig, pki, certificate) = start("mdns = { advertise = true, instance = 'Edge' }");
    let avahi = Avahi::start(&rig.lab.client.namespace, "laptop").unwrap();
    let shows = |kind, certificate: &Certificate| {
        let wanted = format!("fp_sha256={}", hex(certificate));
        wait_until(PATIENCE, || {
            let found = avahi.browse(kind).unwrap();
            found.iter().any(|one| {
                one.instance == "Edge"
                    && one
                        .txt
                        .iter()
                        .any(|text| text.eq_ignore_ascii_case(&wanted))
            })
        })
    };
    assert!(
        ["_dot._tcp", "_doh._tcp", "_doq._udp"]
            .iter()
            .all(|kind| shows(kind, &certificate))
    );
    let renewed = pki.issue("dns.example").unwrap();
    rig.shrike
        .rewrite_config(&presenting(rig.setup.clone(), &renewed).text())
        .unwrap();
    rig.cli("reload");
    assert!(shows("_dot._tcp", &renewed));
    rig.shrike.process().terminate().unwrap();
    assert!(wait_until(PATIENCE, || avahi
        .browse("_dot._tcp")
        .unwrap()
        .is_empty()));
}

#[test]
fn only_the_operators_own_trust_makes_a_resolver_verified() {
    let (rig, pki, certificate) = start("mdns.advertise = true");
    let (pin, ca) = (hex(&certificate), pki.ca.path.display());
    for (flags, status, detail) in [
        (
            String::new(),
            "unverified",
            "only its own advertised fingerprint",
        ),
        (format!("--pin {pin}"), "verified", "your pin"),
        (format!("--ca-file {ca}"), "verified", "your CA"),
        (
            format!("--name dns.example --pin {}", hex(&pki.ca)),
            "unverified",
            "matches no pin",
        ),
    ] {
        for row in rows(&rig, &flags, 3) {
            assert!(
                row["status"] == status && row["detail"].as_str().unwrap().contains(detail),
                "{row}"
            );
        }
    }
    assert_eq!(discover(&rig, "--toml").status.code(), Some(1));
}

#[test]
fn what_avahi_publishes_is_found_in_order_and_a_false_fingerprint_is_refused() {
    let (rig, pki, certificate) = start("");
    let avahi = Avahi::start(&rig.lab.server.namespace, "router").unwrap();
    let publish = |instance, priority, of| {
        let txt = [
            priority,
            "domain=dns.example",
            &format!("fp_sha256={}", hex(of).to_uppercase()),
        ];
        avahi.publish(instance, "_dot._tcp", 853, &txt).unwrap()
    };
    let _published = [
        publish("False", "pri=1", &pki.ca),
        publish("True", "pri=2", &certificate),
    ];
    let rows = rows(&rig, &format!("--pin {}", hex(&certificate)), 2);
    let shown: Vec<_> = rows
        .iter()
        .map(|row| [&row["instance"], &row["status"]])
        .collect();
    assert_eq!(shown, [["False", "refused"], ["True", "verified"]]);
}

#[test]
fn a_custom_domain_is_found_by_unicast_and_its_block_works_as_printed() {
    let (rig, pki, _) = start("mdns.domain = 'corp.example'");
    let flags = format!(
        "--domain corp.example --server 10.53.0.2 --toml --ca-file {}",
        pki.ca.path.display()
    );
    let block = discover(&rig, &flags).stdout;
    assert_eq!(block.matches("#dns.example").count(), 3, "{block}");
    let (_follower, client) = follower(&rig, &block);
    assert_eq!(client.ask(&query("www.example")).unwrap().data(), [ADDRESS]);
}

#[test]
fn a_forward_zone_follows_verified_resolvers_and_no_others() {
    let (rig, pki, certificate) = start("mdns.advertise = true");
    let following = |of| {
        follower(
            &rig,
            &format!("[[forward]]\ndiscover = true\npins = '{}'\n", hex(of)),
        )
    };
    let (trusting, client) = following(&certificate);
    assert!(wait_until(PATIENCE, || client
        .ask(&query("www.example"))
        .unwrap()
        .data()
        == [ADDRESS]));
    drop(trusting);
    let (_wary, client) = following(&pki.ca);
    assert_eq!(
        client.ask(&query("other.example")).unwrap().rcode(),
        OptRcode::SERVFAIL
    );
    assert_eq!(rig.fetches("other.example"), 0);
}

/// A daemon on the client's host, with this forward zone.
fn follower(rig: &Rig, forward: &str) -> (Shrike, UdpClient) {
    let (host, address) = (&rig.lab.client.namespace, ([127, 0, 0, 1], 53).into());
    let config =
        format!("[server]\n[cache]\nsize = '16MiB'\n[dnssec]\nvalidate = false\n{forward}");
    (
        Shrike::start(binary(), host, &config, address).unwrap(),
        UdpClient::connect(host, address).unwrap(),
    )
}
