//! A campus whose parent is healthy, unreachable, has withdrawn it or has handed it to another.

use std::fs;

use domain::base::iana::OptRcode;
use serde_json::Value;
use shrike_bench::lab::{Internet, Scratch, Site, wait_until};

use crate::internet::{self, ECDSA, HOSTS, plain, signed};
use crate::rig::{PATIENCE, Rig, Setup, Tier, UPSTREAM, query};

const TRUE_ADDRESS: [&str; 1] = ["192.0.2.80"];

struct Campus {
    rig: Rig,
    internet: Internet,
    files: Scratch,
    /// What `hints add` printed while all was well.
    section: String,
}

impl Campus {
    fn new() -> Self {
        let campus = signed("campus")
            .with(|site| site.records += "_in-tree TXT 2090-01-01T00:00:00+02:00\n");
        let child = Site::new("lab.campus.example", 4, HOSTS)
            .signed(ECDSA, "")
            .unwrap();
        let (rig, internet) = internet::start(Tier::Kernel, internet::tree([campus, child]), "");
        let files = Scratch::new().unwrap();
        let section = rig.cli(&format!(
            "hints add campus.example --dir {}",
            files.path().display()
        ));
        Self {
            rig,
            internet,
            files,
            section,
        }
    }

    /// Starts again with a cold cache, and these further keys.
    fn restart(&mut self, keys: &str) {
        self.rig.shrike.process().kill().unwrap();
        self.rig
            .shrike
            .rewrite_config(&self.setup(keys).text())
            .unwrap();
        self.rig.shrike.restart(self.rig.addresses()[0]).unwrap();
    }

    fn setup(&self, keys: &str) -> Setup {
        self.rig.setup.clone().with(keys)
    }

    fn change_parent(&mut self, change: impl FnOnce(&mut Site)) {
        change(self.internet.site("campus.example").unwrap());
        self.internet.publish(2).unwrap();
    }

    /// With the hint, the zone and its child validate, and the parent is reported as `state`.
    fn survives(&mut self, state: &str) -> Value {
        self.restart(&self.section.clone());
        for name in ["www.campus.example", "www.lab.campus.example"] {
            let reply = self
                .rig
                .miss(&query(name).with_header(|header| header.set_ad(true)));
            assert!(
                reply.header.ad() && reply.data() == TRUE_ADDRESS,
                "{reply:?}"
            );
        }
        let hint = || self.rig.shrike.json::<Value>("hints list").unwrap()[0].clone();
        wait_until(PATIENCE, || !hint()["parent"].is_null());
        let hint = hint();
        assert!(
            hint["zone"] == "campus.example." && hint["active"] == true && hint["parent"] == state,
            "{hint}"
        );
        assert!(
            self.rig
                .shrike
                .log()
                .contains(&format!("the parent of campus.example. is {state}"))
        );
        hint
    }

    fn without_the_hint(&mut self) -> (OptRcode, Vec<String>) {
        self.restart("");
        let reply = self.rig.miss(&query("www.campus.example"));
        (reply.rcode(), reply.data())
    }
}

#[test]
fn a_healthy_parent_is_consistent_and_one_with_another_server_has_redelegated() {
    let mut campus = Campus::new();
    campus.survives("consistent");
    let anchors = campus.rig.cli("anchors list");
    assert!(
        anchors
            .lines()
            .any(|line| line.starts_with("campus.example.")
                && line.contains("valid")
                && line.contains("refresh at")),
        "{anchors}"
    );
    campus.change_parent(|site| site.delegation += "campus.example. NS ns.example.\n");
    campus.survives("redelegated");
}

#[test]
fn the_zone_outlives_an_unreachable_parent() {
    let mut campus = Campus::new();
    for server in [1, 2] {
        campus.internet.stop(server).unwrap();
    }
    assert_eq!(campus.without_the_hint().0, OptRcode::SERVFAIL);
    campus.survives("unreachable");
}

#[test]
fn the_zone_outlives_its_withdrawal_and_nothing_from_above_hides_it() {
    let mut campus = Campus::new();
    campus.change_parent(|site| site.delegation.clear());
    assert_eq!(campus.without_the_hint().0, OptRcode::NXDOMAIN);
    campus
        .rig
        .shrike
        .rewrite_config(&campus.setup(&campus.section).text())
        .unwrap();
    campus.rig.cli("reload");
    assert_eq!(
        campus.rig.miss(&query("www.campus.example")).data(),
        TRUE_ADDRESS
    );

    campus.survives("withdrawn");
    // This caches the parent's NSEC record, whose range holds the zone.
    assert_eq!(
        campus.rig.miss(&query("campur.example")).rcode(),
        OptRcode::NXDOMAIN
    );
    assert_eq!(
        campus.rig.miss(&query("x.wild.campus.example")).data(),
        ["192.0.2.81"]
    );

    campus.restart(&format!(
        "{}\n[[forward]]\nservers = '{UPSTREAM}'",
        campus.section
    ));
    assert_eq!(
        campus.rig.miss(&query("www.campus.example")).data(),
        TRUE_ADDRESS
    );
    assert_eq!(campus.rig.fetches("www.campus.example"), 0);
}

#[test]
fn the_zone_outlives_a_hijack() {
    let mut campus = Campus::new();
    let impostor = Site::new("campus.example", 5, "www A 203.0.113.66")
        .signed(ECDSA, "")
        .unwrap();
    campus.internet.sites.push(impostor);
    campus.change_parent(|site| site.delegation.clear());
    campus.internet.publish(5).unwrap();
    assert_eq!(campus.without_the_hint().1, ["203.0.113.66"]);
    let hint = campus.survives("conflicting");
    assert_eq!(
        [&hint["ns"]["hint"][0], &hint["ns"]["parent"][0]],
        [
            "ns.campus.example. 10.54.0.3",
            "ns.campus.example. 10.54.0.5"
        ]
    );
    assert!(hint["ds"]["state"] == "conflicting" && hint["ds"]["hint"] != hint["ds"]["parent"]);
}

#[test]
fn a_new_server_is_kept_in_the_state_and_a_damaged_state_is_set_aside() {
    let mut campus = Campus::new();
    let file = campus.files.path().join("campus.example.hints");
    let (written, state) = (
        fs::read(&file).unwrap(),
        campus
            .rig
            .shrike
            .state_dir()
            .join("anchors/campus.example.json"),
    );
    campus.internet.site("campus.example").unwrap().servers += "ns.campus.example. AAAA fd54::3\n";
    campus.internet.publish(3).unwrap();
    campus.survives("consistent");
    assert!(wait_until(PATIENCE, || fs::read_to_string(&state)
        .is_ok_and(|text| text.contains("fd54::3"))));
    assert_eq!(fs::read(&file).unwrap(), written);

    campus.rig.shrike.process().kill().unwrap();
    fs::write(&state, "{\"format\": 1, \"zo").unwrap();
    campus
        .rig
        .shrike
        .restart(campus.rig.addresses()[0])
        .unwrap();
    assert!(
        campus.rig.shrike.log().contains("DAMAGED STATE FILE")
            && state.with_added_extension("damaged-1").exists()
    );
    assert!(
        campus
            .rig
            .miss(&query("www.campus.example").with_header(|header| header.set_ad(true)))
            .header
            .ad()
    );
}

#[test]
fn loading_says_what_a_hint_lacks() {
    let campus = Campus::new();
    for (file, text, cause) in [
        (
            "hints",
            "campus.example NS ns.other.example\nns.other.example A 10.54.0.3",
            "no in-domain server",
        ),
        (
            "hints",
            "campus.example NS ns.campus.example",
            "ns.campus.example. has no address",
        ),
        (
            "key",
            &campus.internet.sites[0].ds,
            "no trust anchor for campus.example.",
        ),
    ] {
        let path = campus.files.path().join(format!("campus.example.{file}"));
        let original = fs::read(&path).unwrap();
        fs::write(&path, text).unwrap();
        campus
            .rig
            .shrike
            .rewrite_config(&campus.setup(&campus.section).text())
            .unwrap();
        let output = campus.rig.shrike.cli("reload").unwrap();
        assert!(
            output.status.code() == Some(2) && output.stderr.contains(cause),
            "{output:?}"
        );
        fs::write(&path, original).unwrap();
    }
}

#[test]
fn check_tells_an_owner_which_practices_are_not_met() {
    let nested = signed("nested")
        .served_by("nested.example. NS ns.net.nested.example.\nns.net.nested.example. A 10.54.0.3");
    let holder = Site::new("net.nested.example", 3, "ns A 10.54.0.3")
        .served_by("net.nested.example. NS ns.open.example.");
    let sites = [
        nested,
        holder.signed(ECDSA, "").unwrap(),
        plain("open"),
        signed("good"),
    ];
    let (rig, _internet) = internet::start(Tier::Kernel, internet::tree(sites), "");
    for (zone, code, first) in [
        ("good", 0, "signal"),
        ("open", 1, "dnssec"),
        ("nested", 1, "in-domain-all-the-way-down"),
    ] {
        let output = rig
            .shrike
            .cli(&format!("hints check {zone}.example --json"))
            .unwrap();
        let practices: Vec<Value> = serde_json::from_str(&output.stdout).unwrap();
        let unmet = practices
            .iter()
            .find(|practice| practice["met"] == false)
            .unwrap();
        assert!(
            output.status.code() == Some(code) && unmet["practice"] == first,
            "{output:?}"
        );
    }
}
