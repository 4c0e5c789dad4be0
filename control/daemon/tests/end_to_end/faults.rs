//! What the host and the network can do to a running daemon. `interfaces` has the faults of links.

use std::fs;
use std::sync::Mutex;
use std::thread::sleep;
use std::time::Duration;

use domain::base::iana::OptRcode;
use nix::sys::signal::Signal;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;
use shrike_bench::lab::{Cmd, Internet, Scratch, Shrike, UdpClient, Upstream, wait_until};

use crate::internet::{resolving, signed, tree};
use crate::rig::{PATIENCE, Setup, Tier, UPSTREAM, binary, edns_query, query};
use crate::world::{self, ADDRESS, Switch};

fn launch(setup: &Setup, launcher: Cmd) -> (Shrike, UdpClient) {
    let (server, address) = (&setup.lab.server, (setup.lab.server.ipv4, 53).into());
    let mut shrike = Shrike::spawn(binary(), &server.namespace, &setup.text(), launcher).unwrap();
    shrike.process().wait_for_tcp(address).unwrap();
    (
        shrike,
        UdpClient::connect(&setup.lab.client.namespace, address).unwrap(),
    )
}

#[test]
fn loss_delay_and_flapping_upstream_give_right_answers_or_honest_failures() {
    let (random, outage) = (Mutex::new(StdRng::seed_from_u64(1)), Switch::default());
    let serve = outage.silences();
    let rig = Setup::new(Tier::Kernel).start_with(move |request| {
        let fate = random.lock().unwrap().random_range(0..1000);
        sleep(Duration::from_millis(fate));
        if fate % 4 == 0 {
            Vec::new()
        } else {
            serve(request)
        }
    });
    let client = rig.client();
    assert!(wait_until(PATIENCE, || client
        .ask(&query("www.example"))
        .unwrap()
        .data()
        == [ADDRESS]));
    let (waiting, mut right) = (rig.client(), 0);
    for index in 0..120 {
        outage.set(index / 20 % 2 == 1 && index < 100);
        waiting
            .send(&edns_query(&format!("host{index}.example")).to_bytes())
            .unwrap();
        assert_eq!(client.ask(&query("www.example")).unwrap().data(), [ADDRESS]);
        sleep(Duration::from_millis(15));
    }
    for reply in (0..120).map(|_| waiting.receive().unwrap()) {
        right += usize::from(reply.data() == [ADDRESS]);
        assert!(
            reply.data() == [ADDRESS]
                || reply.rcode() == OptRcode::SERVFAIL && reply.extended_error().is_some(),
            "{reply:?}"
        );
    }
    assert!(right > 80 && rig.shrike.settled_stats().is_ok(), "{right}");
}

#[test]
fn the_wall_clock_may_start_in_1970_and_jump_either_way() {
    let (setup, files) = (Setup::new(Tier::Kernel), Scratch::new().unwrap());
    let internet = Internet::start(&setup.lab.server.namespace, tree([signed("shop")])).unwrap();
    let setup = resolving(setup, &internet)
        .with("server.cookies = true\nencrypted.dot = '10.53.0.2'\ncache.save-every = '1s'");
    let set_clock = |time: &str| {
        fs::rename(
            files.write("new", time).unwrap(),
            files.path().join("clock"),
        )
        .unwrap()
    };
    set_clock("@1970-01-01 00:00:01");
    let launcher = setup
        .lab
        .server
        .namespace
        .command(binary())
        .env(
            "LD_PRELOAD",
            format!(
                "/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1",
                std::env::consts::ARCH
            ),
        )
        .env("FAKETIME_TIMESTAMP_FILE", files.path().join("clock"))
        .env("FAKETIME_NO_CACHE", "1")
        .env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
        .env("TZ", "UTC");
    let (mut shrike, client) = launch(&setup, launcher);
    let ask = |name: &str| {
        client
            .ask(
                &edns_query(&format!("{name}.shop.example"))
                    .with_header(|header| header.set_ad(true)),
            )
            .unwrap()
    };
    // RFC 8914: 7 is a signature that has expired, and 8 one that is not yet valid.
    assert_eq!(ask("www").extended_error(), Some(8), "{}", shrike.log());
    for (jump, error) in [("+3650d", 7), ("-3650d", 8)] {
        set_clock("+0");
        assert!(
            wait_until(PATIENCE, || {
                shrike.cli("cache flush --all").unwrap();
                ask("www").header.ad()
            }),
            "{}",
            shrike.log()
        );
        let ttl = ask("www").answer[0].ttl().as_secs();
        set_clock(jump);
        assert!((ttl - 60..=ttl).contains(&ask("www").answer[0].ttl().as_secs()));
        assert_eq!(ask("mail").extended_error(), Some(error));
    }
    assert!(
        shrike.process().terminate().unwrap().success(),
        "{}",
        shrike.log()
    );
}

#[test]
fn a_full_or_read_only_state_directory_costs_only_what_would_be_saved() {
    for options in ["size=4k", "ro"] {
        let setup = Setup::new(Tier::Kernel).with("server.cookies = true");
        let _upstream =
            Upstream::start(&setup.lab.server.namespace, UPSTREAM, world::serve).unwrap();
        let script = format!(
            r#"d="$(dirname "$3")/state"; mkdir "$d" && mount -t tmpfs -o {options} tmpfs "$d" || exit; echo full > "$d/filler"; exec "$0" "$@""#
        );
        let (mut shrike, client) = launch(
            &setup,
            setup
                .lab
                .server
                .namespace
                .command("sh")
                .args(["-c", &script])
                .arg(binary()),
        );
        for command in ["cache flush --all", "drain", "undrain", "reload"] {
            assert_eq!(client.ask(&query("www.example")).unwrap().data(), [ADDRESS]);
            shrike.json::<Value>(command).unwrap();
        }
        assert!(shrike.process().terminate().unwrap().success());
        assert!(
            shrike.log().contains("cannot save the cache"),
            "{}",
            shrike.log()
        );
    }
}

on_every_tier!(without_descriptors_hits_go_on_and_misses_recover);

fn without_descriptors_hits_go_on_and_misses_recover(tier: Tier) {
    let mut rig = Setup::new(tier).start();
    let (pid, client) = (rig.shrike.process().pid(), rig.client());
    let limit = |files| {
        rig.lab
            .server
            .namespace
            .command("prlimit")
            .words(&format!("--pid {pid} --nofile={files}:"))
            .run()
            .unwrap()
    };
    rig.miss(&query("www.example"));
    limit(8);
    let waiting = rig.tcp_client();
    // A socket that is kept for reuse may serve some.
    let failed = (0..50)
        .map(|index| {
            client
                .ask(&edns_query(&format!("host{index}.example")))
                .unwrap()
        })
        .filter(|reply| reply.rcode() == OptRcode::SERVFAIL);
    assert!(failed.count() > 0);
    assert_eq!(client.ask(&query("www.example")).unwrap().data(), [ADDRESS]);
    limit(1024);
    assert_eq!(
        waiting.ask(&query("new.example")).unwrap().data(),
        [ADDRESS]
    );
    assert!(rig.shrike.settled_stats().is_ok());
}

#[test]
fn a_hundred_kills_at_random_moments_leave_the_state_whole() {
    let setup = Setup::new(Tier::Socket);
    let internet = Internet::start(&setup.lab.server.namespace, tree([signed("shop")])).unwrap();
    let setup =
        resolving(setup, &internet).with("server.cookies = true\nencrypted.dot = '10.53.0.2'");
    let (namespace, address, mut random) = (
        &setup.lab.server.namespace,
        (setup.lab.server.ipv4, 53).into(),
        StdRng::seed_from_u64(1),
    );
    let (mut shrike, client) = launch(&setup, namespace.command(binary()));
    let mut pause = |longest| sleep(Duration::from_micros(random.random_range(0..longest)));
    assert_eq!(
        client.ask(&query("www.shop.example")).unwrap().data(),
        ["192.0.2.80"]
    );
    assert!(shrike.process().terminate().unwrap().success());
    for round in 0..50 {
        // A start has to write these anew, and an exit writes the snapshot.
        for file in ["cookie-secret", "tls-key.pem", "anchors/@.json"] {
            let _ = fs::remove_file(shrike.state_dir().join(file));
        }
        let mut starting = namespace
            .command(binary())
            .words("run -c")
            .arg(shrike.config_path())
            .spawn()
            .unwrap();
        pause(100_000);
        starting.kill().unwrap();
        shrike.restart(address).unwrap();
        assert_eq!(
            client
                .ask(&query(&format!("r{round}.wild.shop.example")))
                .unwrap()
                .data(),
            ["192.0.2.81"]
        );
        assert_eq!(
            shrike
                .json::<Value>("cache lookup www.shop.example")
                .unwrap()[0]["security"],
            "secure"
        );
        shrike.process().signal(Signal::SIGTERM).unwrap();
        pause(10_000);
        // It may have ended by now.
        let _ = shrike.process().kill();
        let log = (starting.log() + &shrike.log()).to_lowercase();
        assert!(!log.contains("damaged") && !log.contains("panic"), "{log}");
    }
}
