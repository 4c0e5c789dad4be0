//! The command line: what it prints, and its exit codes.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use domain::base::Rtype;
use serde_json::{Value, json};
use shrike_bench::lab::{Lab, Message, Namespace, Output, Scratch, UdpClient, Upstream};

use crate::rig::{OTHER_UPSTREAM, Rig, Setup, Tier, UPSTREAM, binary, query};
use crate::world::{self, ADDRESS, TTL};

on_every_tier!(stats_count_each_query_once_and_reading_resets_nothing);

#[test]
fn run_needs_only_flags_to_answer_from_the_kernel() {
    let (Lab { client, server }, files) = (Lab::new().unwrap(), Scratch::new().unwrap());
    let _upstream = Upstream::start(&server.namespace, UPSTREAM, world::serve).unwrap();
    let shrike = |words: &str| {
        let command = server
            .namespace
            .command(binary())
            .env("STATE_DIRECTORY", files.path())
            .words(words);
        command.arg("--socket").arg(files.path().join("socket"))
    };
    let flags = format!("run --listen 10.53.0.2 --interface server0 --forward {UPSTREAM}");
    let (mut daemon, address) = (shrike(&flags).spawn().unwrap(), (server.ipv4, 53).into());
    daemon.wait_for_tcp(address).unwrap();

    let client = UdpClient::connect(&client.namespace, address).unwrap();
    // The scripted server has nothing that the root's keys prove.
    let query = query("www.example").with_header(|header| header.set_cd(true));
    for _ in 0..2 {
        assert_eq!(client.ask(&query).unwrap().data(), [ADDRESS]);
    }
    let stats: Value = serde_json::from_str(&shrike("stats --json").run().unwrap()).unwrap();
    assert_eq!(stats["answered"]["kernel"], 1);
    assert!(daemon.terminate().unwrap().success());
}

#[test]
fn check_accepts_a_good_config() {
    let files = Scratch::new().unwrap();
    files
        .write(
            "good.toml",
            "[[forward]]\nzone = '.'\nservers = ['127.0.0.1:5301']\n",
        )
        .unwrap();
    let output = shrike(&files, "check -c good.toml");
    assert_eq!((output.status.code(), &*output.stderr), (Some(0), ""));
}

#[test]
fn check_and_run_refuse_a_bad_config_with_file_line_and_remedy() {
    let files = Scratch::new().unwrap();
    files
        .write("bad.toml", "[cache]\nsize = '16MiB'\nmax-tll = '1h'\n")
        .unwrap();
    for command in ["check", "run"] {
        let Output { status, stderr, .. } = shrike(&files, &format!("{command} -c bad.toml"));
        assert_eq!(status.code(), Some(2));
        assert!(
            stderr.contains("bad.toml:3") && stderr.contains("max-ttl"),
            "{stderr}"
        );
    }
}

#[test]
fn bad_usage_exits_with_2() {
    let files = Scratch::new().unwrap();
    for words in [
        "",
        "fly",
        "check -c absent.toml",
        "check --listen nowhere",
        "cache flush",
    ] {
        let output = shrike(&files, words);
        assert_eq!(output.status.code(), Some(2), "{words}: {output:?}");
        assert!(
            output.stdout.is_empty() && !output.stderr.is_empty(),
            "{words}: {output:?}"
        );
    }
}

#[test]
fn commands_exit_with_3_when_no_daemon_runs() {
    let files = Scratch::new().unwrap();
    for words in [
        "status",
        "stats",
        "upstreams",
        "reload",
        "cache dump",
        "cache flush --all",
    ] {
        let output = shrike(&files, words);
        assert_eq!(output.status.code(), Some(3), "{words}: {output:?}");
        assert!(output.stderr.contains("not running"), "{words}: {output:?}");
    }
}

/// Runs a command in `files`, in a namespace where no daemon is.
fn shrike(files: &Scratch, words: &str) -> Output {
    let command = Namespace::new()
        .unwrap()
        .command(binary())
        .current_dir(files.path());
    command
        .words("--socket control.sock")
        .words(words)
        .output()
        .unwrap()
}

#[test]
fn status_names_the_mode_that_auto_chose() {
    let mut rig = Setup::new(Tier::Kernel)
        .with("fast-path.mode = 'auto'")
        .start();
    let status: Value = rig.shrike.json("status").unwrap();
    assert_eq!(status["pid"], rig.shrike.process().pid());
    assert_eq!(status["mode"], "kernel");
    assert_eq!(status["listen"], json!(["10.53.0.2:53", "[fd53::2]:53"]));
    assert_fields(
        &status["interfaces"][0],
        json!({"name": "server0", "attach": "native", "workers": 1}),
    );
    assert!(rig.cli("status").contains("server0"));
}

fn stats_count_each_query_once_and_reading_resets_nothing(tier: Tier) {
    let rig = Rig::start(tier);
    let client = rig.client();
    rig.count(9, || {
        client.send(b"noise").unwrap();
        for _ in 0..6 {
            client.ask(&query("www.example")).unwrap();
        }
        client.ask(&query("missing.example")).unwrap();
        rig.tcp_client().ask(&query("www.example")).unwrap();
    });
    let mut answered = json!({"kernel": 0, "af-xdp": 0, "socket": 0, "control": 3});
    answered[tier.name()] = 5.into();
    assert!(rig.cli("stats").contains(tier.name()));
    for _ in 0..2 {
        let stats: Value = rig.shrike.json("stats").unwrap();
        assert_fields(&stats, json!({"queries": 9, "answered": answered}));
        assert_eq!(stats["dropped"]["malformed"], 1);
        let latency = &stats["latency"]["control"];
        let percentiles = ["p50-us", "p99-us", "max-us"].map(|key| latency[key].as_f64().unwrap());
        assert!(percentiles[0] > 0.0 && percentiles.is_sorted(), "{latency}");
    }
}

#[test]
fn upstreams_tells_a_living_server_from_a_dead_one() {
    let rig = Setup::new(Tier::Kernel)
        .with(&format!(
            "forward = [{{ zone = '.', servers = ['{UPSTREAM}'] }},
                        {{ zone = 'dead.example', servers = ['{OTHER_UPSTREAM}'] }}]"
        ))
        .start();
    for name in [
        "www.example",
        "a.dead.example",
        "b.dead.example",
        "c.dead.example",
    ] {
        rig.miss(&query(name));
    }
    let servers: Vec<Value> = rig.shrike.json("upstreams").unwrap();
    let of_zone = |zone| {
        servers
            .iter()
            .find(|server| server["zone"] == zone)
            .unwrap()
    };
    assert_fields(
        of_zone("."),
        json!({"address": UPSTREAM, "state": "up", "replies": 1}),
    );
    assert_fields(
        of_zone("dead.example."),
        json!({"state": "down", "replies": 0}),
    );
    assert!(of_zone(".")["rtt-ms"].as_f64().unwrap() > 0.0);
    assert!(rig.cli("upstreams").contains(&UPSTREAM.to_string()));
}

#[test]
fn cache_lookup_shows_the_rank_that_each_kind_of_reply_earns() {
    let rig = Setup::new(Tier::Kernel).start_with(|request| {
        let is_authoritative = request.query.name() == "own.example";
        vec![
            world::reply(&request.query)
                .with_header(|h| h.set_aa(is_authoritative))
                .to_bytes(),
        ]
    });
    for (name, rank) in [("www.example.", "BB"), ("own.example.", "A")] {
        rig.miss(&query(name));
        rig.miss(&Message::query(name, Rtype::MX));
        let words = format!("cache lookup {}", name.to_uppercase());
        let [entry]: [Value; 1] = rig.shrike.json(&format!("{words} a")).unwrap();
        assert_fields(
            &entry,
            json!({"name": name, "type": "A", "rank": rank, "records": [ADDRESS]}),
        );
        assert!((1..=u64::from(TTL)).contains(&entry["ttl"].as_u64().unwrap()));
        assert!(
            entry["source"]
                .as_str()
                .unwrap()
                .contains(&UPSTREAM.to_string())
        );
        assert_eq!(rig.shrike.json::<Vec<Value>>(&words).unwrap().len(), 2);
        assert!(rig.cli(&words).contains(ADDRESS));
    }
    assert_eq!(
        rig.shrike
            .json::<Value>("cache lookup other.example")
            .unwrap(),
        json!([])
    );
}

#[test]
fn cache_flush_removes_a_name_a_tree_or_all_as_dump_shows() {
    let rig = Rig::start(Tier::Kernel);
    let names = [
        "a.example.",
        "b.a.example.",
        "c.b.a.example.",
        "nota.example.",
    ];
    for name in names {
        rig.miss(&query(name));
    }
    for (target, left) in [
        ("absent.example", 0..),
        ("a.example", 1..),
        ("a.example --tree", 3..),
        ("--all", 4..),
    ] {
        rig.cli(&format!("cache flush {target}"));
        let entries: Vec<Value> = rig.shrike.json("cache dump").unwrap();
        let mut dumped: Vec<_> = entries
            .iter()
            .map(|entry| entry["name"].as_str().unwrap())
            .collect();
        dumped.sort_unstable();
        assert_eq!(dumped, names[left], "after flushing {target}");
    }
}

#[test]
fn the_control_socket_has_mode_0660_and_speaks_a_json_object_per_line() {
    let rig = Rig::start(Tier::Socket);
    let path = rig.shrike.control_socket();
    assert_eq!(
        fs::metadata(&path).unwrap().permissions().mode() & 0o777,
        0o660
    );
    let mut socket = UnixStream::connect(path).unwrap();
    socket
        .write_all(b"{\"command\": \"stats\"}\nnonsense\n")
        .unwrap();
    let lines = BufReader::new(socket).lines().take(2);
    let replies: Vec<Value> = lines.map(|line| line.unwrap().parse().unwrap()).collect();
    assert_eq!(replies[0]["result"]["queries"], 0);
    assert_eq!(replies[1]["error"]["kind"], "bad-request");
}

/// Insists that `object` has the fields of `expected`, among others.
#[track_caller]
fn assert_fields(object: &Value, expected: Value) {
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&object[key], value, "{key} in {object}");
    }
}
