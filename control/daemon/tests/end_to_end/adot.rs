//! TLS to authoritative servers, in the complete example of the draft's section 7.1, on NSD.

use domain::base::iana::{OptRcode, OptionCode};
use serde_json::Value;
use shrike_bench::lab::{
    Capture, Certificate, Internet, Knot, Message, Namespace, NsdSettings, Pki, Scratch, Shrike,
    Site, Zone,
};

use crate::internet::{ECDSA, resolving};
use crate::rig::{Rig, Setup, Tier, binary, edns_query};

const SERVER: &str = "ns1.example2.net";
/// The number of the server that has the customers' zones.
const CUSTOMERS: u8 = 5;
const ADOTD: OptionCode = OptionCode::from_int(65_400);
const ADOTA: OptionCode = OptionCode::from_int(65_401);

on_every_tier!(adota_answers_adotd_on_hits_misses_and_streams);

/// The lines for the servers' zone, and those for the parent.
fn records(certificate: &Certificate, flags: &str) -> [String; 2] {
    let command = Namespace::host()
        .command(binary())
        .words("adot records --json")
        .words(flags);
    let lines: Value = serde_json::from_str(
        &command
            .arg("--certificate")
            .arg(&certificate.path)
            .run()
            .unwrap(),
    )
    .unwrap();
    ["servers", "parents"].map(|part| {
        lines[part]
            .as_array()
            .unwrap()
            .iter()
            .map(|line| format!("{}\n", line.as_str().unwrap()))
            .collect()
    })
}

struct Example {
    rig: Rig,
    internet: Internet,
    pki: Pki,
    certificate: Certificate,
}

impl Example {
    fn start(keys: &str) -> Self {
        let (setup, pki) = (Setup::new(Tier::Kernel), Pki::new().unwrap());
        let certificate = pki.with_chain(&pki.issue(SERVER).unwrap()).unwrap();
        let signed =
            |origin, server, text: &str| Site::new(origin, server, text).signed(ECDSA, "").unwrap();
        let protect = |site: Site, server: &str| {
            let [_, nsv] = records(
                &certificate,
                &format!("--ns {server} --zone {}", site.origin),
            );
            site.with(|site| site.ds += &nsv)
        };
        let glueless = |site: Site, server: &str| {
            let servers = format!("{} NS {server}.", site.origin);
            protect(site.served_by(&servers), server)
        };
        let mut sites = vec![
            signed(".", 1, ""),
            signed("com", 2, ""),
            signed("net", 2, ""),
            signed("example", 2, ""),
        ];
        sites.push(protect(
            signed("infra2.example", 3, "ns1 A 10.54.0.4"),
            "ns.infra2.example",
        ));
        let signals = format!(
            "ns1 A 10.54.0.5\n{}",
            records(&certificate, &format!("--ns {SERVER} --usage dane-ta"))[0]
        );
        sites.push(glueless(
            signed("example2.net", 4, &signals),
            "ns1.infra2.example",
        ));
        sites.push(glueless(
            Site::new("example2.com", CUSTOMERS, "* A 192.0.2.80"),
            SERVER,
        ));
        sites.push(glueless(
            signed("example3.com", CUSTOMERS, "* A 192.0.2.80"),
            SERVER,
        ));
        let settings = NsdSettings {
            certificate: Some(certificate.clone()),
            ..NsdSettings::default()
        };
        let internet = Internet::start_with(
            &setup.lab.server.namespace,
            sites,
            [(CUSTOMERS, settings)].into(),
        )
        .unwrap();
        Self {
            rig: resolving(setup, &internet).with(keys).start(),
            internet,
            pki,
            certificate,
        }
    }

    fn serve_with(&mut self, certificate: Option<Certificate>) {
        self.internet
            .settings
            .get_mut(&CUSTOMERS)
            .unwrap()
            .certificate = certificate;
        self.internet.publish(CUSTOMERS).unwrap();
    }

    /// Publishes TLSADOT records, given as text like `3 1 1 ab01`.
    fn publish(&mut self, records: &[String]) {
        let mut text = "ns1 A 10.54.0.5\nns1 TYPE65400 \\# 1 e0\n".to_owned();
        for record in records {
            let hex: String = record
                .split(' ')
                .map(|word| format!("{word:0>2}"))
                .collect();
            text += &format!("ns1 TYPE65401 \\# {} {hex}\n", hex.len() / 2);
        }
        self.internet.site("example2.net").unwrap().records = text;
        self.internet.publish(4).unwrap();
        self.rig.cli("cache flush --all");
    }

    /// The Extended DNS Error, if the name fails.
    fn failure(&self, name: &str) -> Option<u16> {
        let reply = self.rig.ask(&edns_query(name));
        assert_eq!(
            reply.rcode() == OptRcode::NOERROR,
            reply.data() == ["192.0.2.80"]
        );
        reply.extended_error()
    }

    fn status(&self) -> Value {
        self.rig.shrike.json("adot status").unwrap()
    }

    fn capture(&self) -> Capture {
        Capture::start(&self.rig.lab.server.namespace).unwrap()
    }
}

fn desiring(name: &str, desire: u8) -> Message {
    edns_query(name).with_edns(|edns| edns.options.push((ADOTD, vec![desire])))
}

#[test]
fn the_sensitive_name_never_crosses_in_clear_text() {
    let mut example = Example::start("adot.mode = 'upon-request'");
    let (capture, rig) = (example.capture(), &example.rig);
    for name in [
        "sensitive-name.example2.com",
        "sensitive-name.example3.com",
        "sensitive-name2.example2.com",
    ] {
        assert_eq!(rig.miss(&desiring(name, 2)).data(), ["192.0.2.80"]);
    }
    let server = &example.status()["servers"][0];
    assert_eq!(
        (&server["name"], &server["handshakes"]),
        (&format!("{SERVER}.").into(), &1.into())
    );
    assert!(
        rig.cli("trace sensitive-name3.example2.com --adot force")
            .contains("TLS to ns1.example2.net., which signals it")
    );
    assert_eq!(
        rig.miss(&desiring("sensitive-name.infra2.example", 2))
            .extended_error(),
        Some(28)
    );
    assert_eq!(example.failure("public-name.example2.com"), None);

    let (stranger, other_name) = (
        Pki::new().unwrap(),
        example.pki.issue("other.example").unwrap(),
    );
    for (index, certificate) in [
        stranger.with_chain(&stranger.issue(SERVER).unwrap()).ok(),
        example.pki.with_chain(&other_name).ok(),
        None,
    ]
    .into_iter()
    .enumerate()
    {
        example.serve_with(certificate);
        let reply = example.rig.miss(&desiring(
            &format!("sensitive-name-{index}.example2.com"),
            1,
        ));
        assert_eq!(
            (reply.rcode(), reply.extended_error()),
            (OptRcode::SERVFAIL, Some(23))
        );
        assert!(example.rig.cli("adot status").contains("10.54.0.5:853: "));
        // A failed handshake is remembered for a second.
        std::thread::sleep(std::time::Duration::from_millis(1100));
    }
    assert!(capture.shows("public-name").unwrap() && !capture.shows("sensitive-name").unwrap());
}

#[test]
fn every_usage_selector_and_matching_type_authenticates_and_a_new_set_ends_old_sessions() {
    let mut example = Example::start("adot.mode = 'always'");
    let other = Pki::new().unwrap();
    let (own, issuer, stranger) = (
        example.certificate.clone(),
        example.pki.ca.clone(),
        other.ca.clone(),
    );
    let of = |certificate: &Certificate, numbers| certificate.tlsa(numbers).unwrap();
    for (records, is_accepted) in [
        (vec![of(&own, "3 0 0")], true),
        (vec![of(&stranger, "3 1 1")], false),
        (vec![of(&stranger, "3 1 1"), of(&own, "3 1 2")], true),
        (
            vec![of(&issuer, "3 1 1"), of(&own, "2 1 1"), of(&own, "4 1 1")],
            false,
        ),
        (vec![of(&issuer, "2 0 1")], true),
        (vec![of(&issuer, "0 1 1"), of(&own, "1 1 1")], false),
        (vec![of(&issuer, "2 1 0")], true),
    ] {
        example.publish(&records);
        assert_eq!(
            example.failure("www.example2.com"),
            (!is_accepted).then_some(23),
            "{records:?}"
        );
    }

    // With the lab's authority as a public one, the PKIX usages work too.
    example.rig.shrike.process().terminate().unwrap();
    let (host, config) = (&example.rig.lab.server.namespace, example.rig.setup.text());
    example.rig.shrike = Shrike::spawn(
        binary(),
        host,
        &config,
        host.command(binary()).env("SSL_CERT_FILE", &issuer.path),
    )
    .unwrap();
    let address = example.rig.addresses()[0];
    example.rig.shrike.process().wait_for_tcp(address).unwrap();
    for (record, failure) in [
        (of(&issuer, "0 0 2"), None),
        (of(&stranger, "0 1 1"), Some(23)),
        (of(&own, "1 0 1"), None),
        (of(&issuer, "1 1 1"), Some(23)),
    ] {
        example.publish(std::slice::from_ref(&record));
        assert_eq!(example.failure("www.example2.com"), failure, "{record}");
    }

    let expired = example.pki.issue_expired("other.example").unwrap();
    example.serve_with(Some(example.pki.with_chain(&expired).unwrap()));
    for (record, failure) in [
        (of(&expired, "3 1 1"), None),
        (of(&issuer, "2 1 1"), Some(23)),
    ] {
        example.publish(&[record]);
        assert_eq!(example.failure("www.example2.com"), failure);
    }
}

#[test]
fn probing_and_pins_encrypt_without_signals() {
    let mut example = Example::start("adot.probe = true");
    let (capture, mut names) = (example.capture(), 0..);
    assert!(shrike_bench::lab::wait_until(crate::rig::PATIENCE, || {
        let label = format!("probe-{}-", names.next().unwrap());
        example.failure(&format!("{label}x.example2.com")).is_none()
            && !capture.shows(&label).unwrap()
    }));
    let queries = example.status()["queries"].clone();
    assert!(
        queries["authenticated"] == 0 && queries["opportunistic"] != 0 && queries["clear"] != 0,
        "{queries}"
    );

    let key = |certificate: &Certificate| {
        format!("keys = '{}'", &certificate.tlsa("3 1 1").unwrap()[6..])
    };
    let by_name = |name| format!("name = '{name}', ca-file = {:?}", example.pki.ca.path);
    for (keys, failure) in [
        (key(&example.certificate), None),
        (key(&example.pki.ca), Some(23)),
        (by_name(SERVER), None),
        (by_name("other.example"), Some(23)),
    ] {
        let setup = example
            .rig
            .setup
            .clone()
            .with(&format!("adot-pin = [{{ zone = 'example2.com', {keys} }}]"));
        example.rig.shrike.rewrite_config(&setup.text()).unwrap();
        example.rig.cli("reload");
        example.rig.cli("cache flush --all");
        assert_eq!(
            example.failure("pinned-name.example2.com"),
            failure,
            "{keys}"
        );
    }
    example.serve_with(None);
    assert_eq!(example.failure("unprobed.example3.com"), None);
    assert!(!capture.shows("pinned-name").unwrap());
}

fn adota_answers_adotd_on_hits_misses_and_streams(tier: Tier) {
    let rig = Setup::new(tier).start();
    let options = |reply: Message| reply.edns.unwrap().options;
    let (query, never) = (desiring("www.example", 1), [(ADOTA, vec![0])]);
    assert_eq!(options(rig.miss(&query)), never);
    assert_eq!(
        options(rig.answered_by(tier.worker().name(), || {
            rig.client().ask(&desiring("www.example", 2)).unwrap()
        })),
        never
    );
    assert_eq!(options(rig.tcp_client().ask(&query).unwrap()), never);
    assert_eq!(
        options(rig.hit(&rig.client(), &edns_query("www.example"))),
        []
    );
    assert_eq!(
        rig.miss(&desiring("other.example", 2)).extended_error(),
        Some(28)
    );
    assert_eq!(rig.fetches("other.example"), 0);

    rig.shrike
        .rewrite_config(
            &rig.setup
                .clone()
                .with("adot.mode = 'always'\ndnssec.validate = true")
                .text(),
        )
        .unwrap();
    rig.cli("reload");
    assert_eq!(
        options(rig.ask(&desiring("localhost", 0))),
        [(ADOTA, vec![2])]
    );
}

#[test]
fn the_printed_records_load_in_knot_and_bind() {
    let (pki, host, files) = (
        Pki::new().unwrap(),
        Namespace::new().unwrap(),
        Scratch::new().unwrap(),
    );
    let certificate = pki.issue("ns.lab.test").unwrap();
    let command = host
        .command(binary())
        .words("adot records --ns ns.lab.test --zone child.lab.test --certificate");
    let zone = Zone::new(
        "lab.test",
        &format!(
            "child NS ns\n{}",
            command.arg(&certificate.path).run().unwrap()
        ),
    );
    host.command("named-checkzone")
        .arg("lab.test")
        .arg(files.write("zone", &zone.text).unwrap())
        .run()
        .unwrap();
    let _knot = Knot::start(&host, ([127, 0, 0, 1], 53).into(), &zone, "", "").unwrap();
    let served = host
        .command("dig")
        .words("@127.0.0.1 +tcp +short +nosplit ns.lab.test TYPE65401")
        .run()
        .unwrap();
    assert_eq!(
        served.trim().to_lowercase(),
        format!("\\# 35 030101{}", &certificate.tlsa("3 1 1").unwrap()[6..])
    );
}
