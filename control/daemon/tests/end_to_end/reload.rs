//! Changing the config of a running daemon.

use domain::base::iana::OptRcode;
use shrike_bench::lab::Upstream;

use crate::rig::{OTHER_UPSTREAM, Rig, Tier, query};
use crate::world::{self, ADDRESS};

on_every_tier!(a_new_access_list_holds_as_soon_as_reload_returns);

fn a_new_access_list_holds_as_soon_as_reload_returns(tier: Tier) {
    let rig = Rig::start(tier);
    rig.miss(&query("www.example"));
    let [v4, v6] = rig.clients();
    for (allow, allowed, denied) in [("10.53.0.0/24", &v4, &v6), ("fd53::/64", &v6, &v4)] {
        reload(&rig, &format!("server.allow = ['{allow}']"));
        let (refusal, _) = rig.count(1, || denied.ask(&query("www.example")).unwrap());
        assert_eq!(refusal.rcode(), OptRcode::REFUSED);
        assert_eq!(rig.hit(allowed, &query("www.example")).data(), [ADDRESS]);
    }
}

#[test]
fn reload_changes_the_upstream_and_keeps_cache_counters_and_connections() {
    let rig = Rig::start(Tier::Kernel);
    let other = Upstream::start(&rig.lab.server.namespace, OTHER_UPSTREAM, world::serve).unwrap();
    let connection = rig.tcp_client();
    rig.answered_by("control", || connection.ask(&query("old.example")).unwrap());

    reload(
        &rig,
        &format!("forward = [{{ zone = '.', servers = ['{OTHER_UPSTREAM}'] }}]"),
    );
    assert_eq!(rig.shrike.stats().unwrap().queries, 1);
    assert_eq!(
        rig.hit(&rig.client(), &query("old.example")).data(),
        [ADDRESS]
    );
    assert_eq!(
        connection.ask(&query("new.example")).unwrap().data(),
        [ADDRESS]
    );
    assert_eq!(
        (
            rig.fetches("new.example"),
            other.requests_for("new.example").len()
        ),
        (0, 1)
    );
}

#[test]
fn reload_applies_new_ttl_limits() {
    let rig = Rig::start(Tier::Kernel);
    reload(&rig, "cache.max-ttl = '50s'");
    assert!(rig.miss(&query("www.example")).answer[0].ttl().as_secs() <= 50);
}

#[test]
fn a_bad_config_is_refused_with_file_and_line_and_the_old_one_keeps_running() {
    let rig = Rig::start(Tier::Kernel);
    rig.miss(&query("www.example"));
    rig.shrike
        .rewrite_config("[server]\nallow = ['127.0.0.1/32']\nlisen = []\n")
        .unwrap();

    let output = rig.shrike.cli("reload").unwrap();
    assert_eq!(output.status.code(), Some(2), "{output:?}");
    // The lab adds lines for the control socket and the state.
    assert!(output.stderr.contains("shrike.toml:5"), "{output:?}");
    assert_eq!(
        rig.hit(&rig.client(), &query("www.example")).data(),
        [ADDRESS]
    );
    assert_eq!(rig.miss(&query("new.example")).data(), [ADDRESS]);
}

#[test]
fn a_change_that_needs_a_restart_is_named_and_not_silently_ignored() {
    let rig = Rig::start(Tier::Kernel);
    let changed = rig.setup.clone().with("server.listen = ['10.53.0.2:5300']");
    rig.shrike.rewrite_config(&changed.text()).unwrap();
    let output = rig.shrike.cli("reload").unwrap();
    let said = output.stdout + &output.stderr;
    assert!(
        said.contains("server.listen") && said.contains("Restart"),
        "{said}"
    );
    assert_eq!(rig.miss(&query("www.example")).data(), [ADDRESS]);
}

#[track_caller]
fn reload(rig: &Rig, keys: &str) {
    rig.shrike
        .rewrite_config(&rig.setup.clone().with(keys).text())
        .unwrap();
    rig.cli("reload");
}
