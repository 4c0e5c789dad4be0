//! Local zones, from files and from primaries.

use std::net::SocketAddr;

use domain::base::Rtype;
use domain::base::iana::{Opcode, OptRcode};
use serde_json::Value;
use shrike_bench::lab::{
    Internet, Knot, Message, Nsd, NsdSettings, Record, Scratch, Site, TcpClient, Zone, ZoneKey,
    wait_until,
};

use crate::internet::{self, ECDSA, HOSTS, signed};
use crate::rig::{OTHER_UPSTREAM, PATIENCE, Rig, Setup, Tier, edns_query, query};

on_every_tier!(hits_on_a_local_zone_are_authoritative_and_a_reload_replaces_them);

const SECRET: &str = "c2VjcmV0IG9mIHRoZSBsYWIgYW5kIG5vIG90aGVyISE=";

const RECORDS: &str = "www A 192.0.2.80
www TXT hello
alias CNAME www
dangling CNAME none
out CNAME www.elsewhere.example.
*.wild A 192.0.2.81
real.wild TXT real
*.walias CNAME www
a.b.empty A 192.0.2.82
moved DNAME empty
sub NS ns.sub
ns.sub A 192.0.2.83
safe NS ns.sub
safe DS 1 13 2 0000000000000000000000000000000000000000000000000000000000000000
";

fn with_file(setup: Setup, files: &Scratch, zone: &Zone) -> Setup {
    let path = files.write("zone", &zone.text).unwrap();
    setup.with(&format!(
        "zone = [{{ name = '{}', file = {path:?} }}]",
        zone.origin
    ))
}

fn standing(rig: &Rig, what: &str) -> String {
    let entries: Value = rig.shrike.json(&format!("cache lookup {what}")).unwrap();
    format!(
        "{} {}",
        entries[0]["rank"].as_str().unwrap(),
        entries[0]["source"].as_str().unwrap()
    )
}

#[test]
fn plain_and_signed_zones_answer_as_nsd_does() {
    let (plain, key) = (
        Zone::new("corp.example", RECORDS),
        ZoneKey::new("corp.example", ECDSA).unwrap(),
    );
    let signed = ["", "-n -t 1 -s abcd", "-n -p -t 0 -z 1:1"]
        .map(|flags| plain.signed(&key, flags).unwrap());
    for zone in signed.into_iter().chain([plain]) {
        let files = Scratch::new().unwrap();
        let rig = with_file(Setup::new(Tier::Kernel), &files, &zone).start();
        let settings = NsdSettings {
            server: "  minimal-responses: yes".to_owned(),
            ..NsdSettings::default()
        };
        let _nsd = Nsd::start_with(
            &rig.lab.server.namespace,
            &[OTHER_UPSTREAM],
            &[zone],
            &settings,
        )
        .unwrap();
        let (ours, theirs) = (
            rig.tcp_client(),
            TcpClient::connect(&rig.lab.server.namespace, OTHER_UPSTREAM).unwrap(),
        );
        // NSD 4.6 leaves out a proof when a DNAME leads to no name, and adds one for a literal wildcard.
        // Those two cases are not here.
        let names = "|www.|none.|x.www.|alias.|dangling.|out.|x.wild.|y.z.wild.|real.wild.|x.real.wild.|wild.|x.walias.|\
                     b.empty.|c.empty.|moved.|b.moved.|a.b.moved.|sub.|x.sub.|ns.sub.|safe.|x.safe.";
        for (name, rtype) in names.split('|').flat_map(|name| {
            [Rtype::A, Rtype::TXT, Rtype::CNAME, Rtype::NS, Rtype::DS].map(|rtype| (name, rtype))
        }) {
            // The parent has the DS set at the top.
            if (name, rtype) == ("", Rtype::DS) {
                continue;
            }
            let query = Message::query(&format!("{name}corp.example"), rtype)
                .with_header(|header| header.set_rd(false));
            let query = query.with_edns(|edns| edns.dnssec_ok = true);
            assert_eq!(
                gist(&ours.ask(&query).unwrap()),
                gist(&theirs.ask(&query).unwrap()),
                "{name} {rtype}"
            );
        }
        assert!(rig.upstream.requests().is_empty());
    }
}

/// RCODE, AA and the records, but for additional ones beside an answer.
fn gist(reply: &Message) -> (OptRcode, bool, [Vec<String>; 3]) {
    let section = |records: &[Record]| {
        let text =
            |record: &Record| format!("{} {} {}", record.owner(), record.rtype(), record.data());
        let mut lines: Vec<_> = records.iter().map(text).collect();
        lines.sort();
        lines
    };
    let additional = if reply.header.aa() {
        &[][..]
    } else {
        &reply.additional
    };
    (
        reply.rcode(),
        reply.header.aa(),
        [&reply.answer, &reply.authority, additional].map(section),
    )
}

fn hits_on_a_local_zone_are_authoritative_and_a_reload_replaces_them(tier: Tier) {
    let (files, zone) = (Scratch::new().unwrap(), |address| {
        Zone::new("corp.example", &format!("www A {address}"))
    });
    let rig = with_file(Setup::new(tier), &files, &zone("192.0.2.80")).start();
    let serves = |address| {
        rig.ask(&query("www.corp.example"));
        let hit = rig.hit(&rig.client(), &query("www.corp.example"));
        assert!(hit.header.aa() && hit.data() == [address], "{hit:?}");
    };
    serves("192.0.2.80");
    files.write("zone", zone("192.0.2.81").text).unwrap();
    rig.cli("reload");
    serves("192.0.2.81");
    files.write("zone", zone("192.0.2").text).unwrap();
    let refused = rig.shrike.cli("reload").unwrap().stderr;
    assert!(refused.contains("zone:6: bad A data"), "{refused}");
    serves("192.0.2.81");
}

#[test]
fn a_delegation_only_steers_and_its_ds_validates_the_child() {
    let (files, child) = (
        Scratch::new().unwrap(),
        Site::new("sub.corp.example", 4, HOSTS)
            .signed(ECDSA, "")
            .unwrap(),
    );
    let zone = Zone::new(
        "corp.example",
        &format!("{}{}www.sub A 203.0.113.6", child.delegation, child.ds),
    );
    let setup = Setup::new(Tier::Kernel);
    let internet = Internet::start(
        &setup.lab.server.namespace,
        internet::tree([child.with(|site| site.delegation.clear())]),
    )
    .unwrap();
    let rig = with_file(internet::resolving(setup, &internet), &files, &zone).start();
    assert_eq!(
        [
            standing(&rig, "ns.corp.example A"),
            standing(&rig, "www.sub.corp.example A")
        ],
        ["AAA zone file", "BBB zone file"]
    );
    let query = query("www.sub.corp.example").with_header(|header| header.set_ad(true));
    for reply in [rig.miss(&query), rig.hit(&rig.client(), &query)] {
        assert!(
            reply.header.ad() && !reply.header.aa() && reply.data() == ["192.0.2.80"],
            "{reply:?}"
        );
    }
}

/// Version `serial` has that as the last byte of its address, among enough records for many messages.
fn version(serial: u8, timers: &str) -> Zone {
    let filler: String = (0..5000)
        .map(|n| format!("host{n} TXT {n:040}\n"))
        .collect();
    let mut zone = Zone::new("corp.example", &format!("{filler}www A 192.0.2.{serial}"));
    zone.text = zone
        .text
        .replace(" 1 3600 600 86400 ", &format!(" {serial} {timers} "));
    zone
}

fn secondary(files: &Scratch, key: &str) -> Setup {
    let key = files.write("key", key).unwrap();
    Setup::new(Tier::Kernel).with(&format!(
        "zone = [{{ name = 'corp.example', primaries = '{OTHER_UPSTREAM}', tsig-key = {key:?} }}]"
    ))
}

fn nsd(setup: &Setup, zone: Zone) -> Nsd {
    let settings = NsdSettings {
        server: format!("key:\n  name: lab\n  algorithm: hmac-sha256\n  secret: \"{SECRET}\""),
        zone:
            "  provide-xfr: 0.0.0.0/0 lab\n  notify: 10.53.0.2 lab\n  outgoing-interface: 127.0.0.1"
                .to_owned(),
        ..NsdSettings::default()
    };
    Nsd::start_with(
        &setup.lab.server.namespace,
        &[OTHER_UPSTREAM],
        &[zone],
        &settings,
    )
    .unwrap()
}

fn comes_to_serve(rig: &Rig, serial: u8) {
    let (client, expected) = (rig.client(), [format!("192.0.2.{serial}")]);
    assert!(
        wait_until(PATIENCE, || client
            .ask(&query("www.corp.example"))
            .unwrap()
            .data()
            == expected),
        "{serial}"
    );
}

#[test]
fn nsd_transfers_a_zone_notifies_and_is_outlived_by_the_copy() {
    let files = Scratch::new().unwrap();
    let setup = secondary(
        &files,
        &format!("key \"lab\" {{\n\talgorithm hmac-sha256;\n\tsecret \"{SECRET}\";\n}};\n"),
    );
    let primary = nsd(&setup, version(1, "3600 600 86400"));
    let mut rig = setup.start();
    assert_eq!(
        rig.client().ask(&query("www.corp.example")).unwrap().data(),
        ["192.0.2.1"]
    );
    assert_eq!(
        standing(&rig, "www.corp.example A"),
        "AA transfer from 127.0.0.1"
    );
    primary.stop().unwrap();
    let primary = nsd(&rig.setup, version(2, "3600 600 86400"));
    comes_to_serve(&rig, 2);
    let notify = Message::query("corp.example", Rtype::SOA)
        .with_header(|header| header.set_opcode(Opcode::NOTIFY));
    assert_eq!(
        rig.client().ask(&notify).unwrap().rcode(),
        OptRcode::REFUSED
    );

    primary.stop().unwrap();
    rig.shrike.process().kill().unwrap();
    rig.shrike.restart(rig.addresses()[0]).unwrap();
    assert_eq!(rig.miss(&query("www.corp.example")).data(), ["192.0.2.2"]);
}

#[test]
fn knot_transfers_a_zone_and_takes_the_signed_reply_to_its_notify() {
    let files = Scratch::new().unwrap();
    let rig = secondary(&files, &format!("hmac-sha256:lab:{SECRET}")).start();
    let sections = format!(
        "log:\n- target: {:?}\n  any: info\nkey:\n- id: lab\n  algorithm: hmac-sha256\n  secret: {SECRET}\n\
         remote:\n- id: shrike\n  address: 10.53.0.2\n  via: 127.0.0.1\n  key: lab\nacl:\n- id: all\n  key: lab\n  action: transfer",
        files.path().join("log")
    );
    let zone = version(3, "3600 600 86400");
    let _knot = Knot::start(
        &rig.lab.server.namespace,
        OTHER_UPSTREAM,
        &zone,
        &sections,
        "  acl: all\n  notify: shrike",
    )
    .unwrap();
    comes_to_serve(&rig, 3);
    let log = || std::fs::read_to_string(files.path().join("log")).unwrap();
    assert!(
        wait_until(PATIENCE, || log().lines().any(|line| line
            .contains("notify, outgoing")
            && line.contains("serial 3"))),
        "{}",
        log()
    );
}

#[test]
fn a_zone_follows_its_timers_and_without_a_good_copy_fails_rather_than_leaks() {
    let files = Scratch::new().unwrap();
    let setup = secondary(&files, "hmac-sha256:lab:d3Jvbmc=");
    let silent = |zone| {
        let settings = NsdSettings {
            zone: "  provide-xfr: 0.0.0.0/0 NOKEY".to_owned(),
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
    let primary = silent(version(1, "1 1 4"));
    let rig = setup.clone().start();
    let fails = || {
        rig.client()
            .ask(&edns_query("www.corp.example"))
            .unwrap()
            .extended_error()
            == Some(14)
    };
    assert!(fails() && rig.cli("zones list").contains("NOTAUTH"));

    let keyless = setup.clone().with(&format!(
        "zone = [{{ name = 'corp.example', primaries = '{OTHER_UPSTREAM}' }}]"
    ));
    rig.shrike.rewrite_config(&keyless.text()).unwrap();
    rig.cli("reload");
    comes_to_serve(&rig, 1);
    primary.stop().unwrap();
    let primary = silent(version(2, "1 1 4"));
    comes_to_serve(&rig, 2);
    primary.stop().unwrap();
    assert!(wait_until(PATIENCE, fails) && rig.upstream.requests().is_empty());
}

#[test]
fn a_copy_of_the_root_stands_in_for_its_servers_only_if_it_validates() {
    let mut sites = internet::tree([signed("safe")]);
    sites[0].signing.as_mut().unwrap().1 = "-z 1:1".to_owned();
    let setup = Setup::new(Tier::Kernel);
    let settings = NsdSettings {
        zone: "  provide-xfr: 0.0.0.0/0 NOKEY".to_owned(),
        ..NsdSettings::default()
    };
    let mut internet =
        Internet::start_with(&setup.lab.server.namespace, sites, [(1, settings)].into()).unwrap();
    let (setup, files) = (
        internet::resolving(setup, &internet),
        Scratch::new().unwrap(),
    );
    let primary = SocketAddr::from((Internet::ipv4(1), 53));
    let rig = setup
        .clone()
        .with(&format!(
            "zone = [{{ name = '.', primaries = '{primary}' }}]"
        ))
        .start();
    let is_active = || rig.shrike.json::<Value>("zones list").unwrap()[0]["active"] == true;
    assert!(wait_until(PATIENCE, is_active));
    let root = internet.zone(&internet.sites[0]).unwrap();
    internet.stop(1).unwrap();
    rig.cli("reload");
    for (name, rcode) in [
        ("www.safe.example", OptRcode::NOERROR),
        ("nowhere", OptRcode::NXDOMAIN),
    ] {
        let reply = rig.miss(&query(name).with_header(|header| header.set_ad(true)));
        assert!(
            reply.rcode() == rcode && reply.header.ad() && !reply.header.aa(),
            "{reply:?}"
        );
    }

    let reload = |zone: &Zone| {
        rig.shrike
            .rewrite_config(&with_file(setup.clone(), &files, zone).text())
            .unwrap();
        let output = rig.shrike.cli("reload").unwrap();
        output.stdout + &output.stderr
    };
    let other_glue = Zone {
        text: root.text.replace("10.54.0.2", "10.54.0.66"),
        ..root.clone()
    };
    assert!(reload(&other_glue).contains("ZONEMD record does not match"));
    let other_key = Zone::new(".", "")
        .signed(&ZoneKey::new(".", ECDSA).unwrap(), "")
        .unwrap();
    assert!(reload(&other_key).contains("does not validate") && is_active());
    assert_eq!(reload(&root), "Reloaded.\n");
}
