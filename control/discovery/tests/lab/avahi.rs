//! Avahi as the other party, and as a neighbour on the same host.

use shrike_bench::lab::{Avahi, AvahiService, Lab, wait_until};
use shrike_discovery::Kind;

use crate::{PATIENCE, advertise, browse_until, facts};

fn sees(avahi: &Avahi, kind: Kind, wanted: impl Fn(&[AvahiService]) -> bool) -> Vec<AvahiService> {
    let mut seen = Vec::new();
    let succeeded = wait_until(PATIENCE, || {
        seen = avahi.browse(kind.service_type()).unwrap();
        wanted(&seen)
    });
    assert!(succeeded, "{seen:#?}");
    seen
}

#[test]
fn avahi_sees_all_three_services_then_a_new_fingerprint_then_the_goodbye() {
    let Lab { client, server } = Lab::new().unwrap();
    let mut facts = facts();
    let advertiser = advertise(&server, &facts);
    let avahi = Avahi::start(&client.namespace, "laptop").unwrap();
    let common = format!("domain=dns.lab.test fp_sha256={}", "AB".repeat(32));
    let expected = [
        (853, format!("alpn=dot {common} pri=10")),
        (443, format!("alpn=h2,h3 {common} path=/dns-query pri=10")),
        (853, format!("alpn=doq {common} pri=10")),
    ];
    for (kind, (port, txt)) in Kind::ALL.into_iter().zip(expected) {
        // Once for each IP version.
        for service in sees(&avahi, kind, |seen| seen.len() == 2) {
            assert_eq!((service.port, &service.txt.join(" ")), (port, &txt));
            assert_eq!(service.instance, "Edge");
            assert_eq!(service.host, format!("edge-{kind}.local"));
        }
    }

    // Avahi would keep the old records for two minutes, unless it was told.
    facts.fingerprint = [0xcd; 32];
    advertiser.update(&facts).unwrap();
    let pin = format!("fp_sha256={}", "CD".repeat(32));
    sees(&avahi, Kind::Dot, |seen| {
        seen.len() == 2 && seen.iter().all(|service| service.txt.contains(&pin))
    });
    drop(advertiser);
    sees(&avahi, Kind::Doq, <[_]>::is_empty);
}

#[test]
fn browsing_finds_what_avahi_publishes() {
    let Lab { client, server } = Lab::new().unwrap();
    let avahi = Avahi::start(&server.namespace, "router").unwrap();
    let txt = ["path=/internal/dns", "alpn=h2,h3", "pri=5"];
    let _service = avahi
        .publish("Office DoH.1", "_doh._tcp", 8443, &txt)
        .unwrap();
    let found = browse_until(&client, |found| found.services.len() == 2);
    let service = &found.services[0];
    assert_eq!(
        (service.kind, &*service.instance),
        (Kind::Doh, "Office DoH.1")
    );
    assert_eq!(service.target.to_string(), "router.local.");
    assert_eq!(service.addresses[0], (server.ipv4, 8443).into());
    assert_eq!(service.path.as_deref(), Some("/internal/dns"));
    assert_eq!(service.alpn, ["h2", "h3"]);
    assert_eq!(service.priority, Some(5));
    assert_eq!(found.services[1].addresses, [(server.ipv6, 8443).into()]);
    assert_eq!(found.refused, []);
}

#[test]
fn avahi_the_advertiser_and_a_browser_share_one_host() {
    let Lab { client, server } = Lab::new().unwrap();
    let avahi = Avahi::start(&server.namespace, "edge").unwrap();
    let _service = avahi.publish("Edge", "_dot._tcp", 8853, &[]).unwrap();
    let _advertiser = advertise(&server, &facts());
    for host in [&server, &client] {
        let found = browse_until(host, |found| found.services.len() == 5);
        let names = found.services.iter();
        let names = Vec::from_iter(names.map(|s| format!("{} {}", s.instance, s.target)));
        let expected = [
            "Edge (2) edge-dot.local.",
            "Edge edge-doh.local.",
            "Edge edge-doq.local.",
            "Edge edge.local.",
            "Edge edge.local.",
        ];
        assert_eq!(names, expected);
    }
    sees(&avahi, Kind::Doh, |seen| !seen.is_empty());
}
