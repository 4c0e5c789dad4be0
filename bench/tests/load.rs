//! The load generator against real servers in the lab. These tests need root.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use domain::base::Rtype;
use serde_json::Value;
use shrike_bench::lab::{Lab, Nsd, Output, Scratch, Upstream, Veth, Zone};
use shrike_bench::load::{Dialect, Expected, Fault, Load, Outcome, Queries};
use shrike_bench::race::Reflector;

/// Only a failure waits this long.
const PATIENCE: Duration = Duration::from_secs(30);

#[test]
fn nsd_is_found_and_judged_over_both_families_with_and_without_edns() {
    let lab = Lab::new().unwrap();
    for server in addresses(&lab) {
        let _nsd = nsd(&lab, server);
        for edns in [false, true] {
            let dialect = Dialect {
                edns,
                cookie: edns,
                ..Dialect::default()
            };
            let outcome = run(
                &lab,
                &Load {
                    dialect,
                    ..once(server)
                },
                &queries(300, 7),
            );
            assert_eq!((outcome.sent, outcome.right), (300, 300), "{outcome}");
        }
        let outcome = run(&lab, &once(server), &queries(10, 8));
        assert_eq!(outcome.faults, [(Fault::Answer, 10)].into());
        assert_eq!((outcome.right, outcome.rate), (0, 0.0));
    }
}

#[test]
fn the_reflector_echoes_both_families_for_a_bounded_time() {
    let lab = Lab::new().unwrap();
    let _reflector = Reflector::attach(&lab.server).unwrap();
    for server in addresses(&lab) {
        let load = Load {
            dialect: Dialect {
                echo: true,
                ..Dialect::default()
            },
            timeout: PATIENCE,
            ..Load::new(server, Duration::from_millis(300))
        };
        let outcome = run(&lab, &load, &queries(3, 7));
        assert!(outcome.sent > 3, "{outcome}");
        assert_eq!(outcome.right, outcome.sent, "{outcome}");
    }
}

#[test]
fn replies_are_collected_from_every_queue() {
    let lab = Lab::with(Veth {
        queues: 4,
        ..Veth::default()
    })
    .unwrap();
    let server = addresses(&lab)[0];
    let _nsd = nsd(&lab, server);
    // Each run has a source port of its own, which the server's end hashes to a queue.
    for _ in 0..6 {
        assert_eq!(run(&lab, &once(server), &queries(5, 7)).right, 5);
    }
}

#[test]
fn lost_queries_give_up_their_place_in_the_window() {
    let lab = Lab::new().unwrap();
    let server = addresses(&lab)[0];
    let _silent = Upstream::start(&lab.server.namespace, server, |_| Vec::new()).unwrap();
    let load = Load {
        in_flight: 2,
        timeout: Duration::from_millis(20),
        ..once(server)
    };
    let outcome = run(&lab, &load, &queries(6, 7));
    assert_eq!((outcome.sent, outcome.lost, outcome.right), (6, 6, 0));
}

#[test]
fn the_command_prints_json_and_leaves_no_program_attached() {
    let lab = Lab::new().unwrap();
    let _nsd = nsd(&lab, addresses(&lab)[0]);
    let flags = format!("--server {} --once --timeout 30 --json", lab.server.ipv4);
    let output = command(&lab, &flags, "a.load.test A\n. NS\nload.test mx\n");
    assert!(output.status.success(), "{output:?}");
    let result: Value = serde_json::from_str(&output.stdout).unwrap();
    assert_eq!(result["right"], 2);
    assert_eq!(result["faults"]["rcode"], 1);
    assert!(result["latency-us"]["p99"].is_number());
    assert!(
        !lab.client
            .namespace
            .ip("link show")
            .unwrap()
            .contains("xdp")
    );
}

#[test]
fn the_command_explains_why_it_cannot_run() {
    let lab = Lab::new().unwrap();
    for (server, file, cause) in [
        (lab.client.ipv4, "a.test A\n", "is a local address"),
        (lab.server.ipv4, "a.test A\nb.test\n", "queries:2: "),
        (lab.server.ipv4, "a.test A\n", "no right reply"),
    ] {
        let output = command(&lab, &format!("--server {server} --once -t 0.05"), file);
        assert_eq!(output.status.code(), Some(1));
        assert!(output.stderr.contains(cause), "{output:?}");
    }
}

fn addresses(lab: &Lab) -> [SocketAddr; 2] {
    [IpAddr::from(lab.server.ipv4), lab.server.ipv6.into()].map(|ip| (ip, 53).into())
}

fn nsd(lab: &Lab, address: SocketAddr) -> Nsd {
    let zone = Zone::new("load.test", "* A 192.0.2.7");
    Nsd::start(&lab.server.namespace, address, &[zone]).unwrap()
}

/// Questions that expect the address 192.0.2.`host`.
fn queries(count: usize, host: u8) -> Queries {
    let mut queries = Queries::default();
    let expected = Expected {
        data: &[192, 0, 2, host],
        max_ttl: 3600,
    };
    for index in 0..count {
        queries
            .push(&format!("n{index}.load.test"), Rtype::A, Some(expected))
            .unwrap();
    }
    queries
}

fn once(server: SocketAddr) -> Load {
    Load {
        once: true,
        in_flight: 32,
        timeout: PATIENCE,
        ..Load::new(server, PATIENCE)
    }
}

fn run(lab: &Lab, load: &Load, queries: &Queries) -> Outcome {
    lab.client.namespace.run(|| load.run(queries)).unwrap()
}

fn command(lab: &Lab, flags: &str, queries: &str) -> Output {
    let files = Scratch::new().unwrap();
    let file = files.write("queries", queries).unwrap();
    let command = lab
        .client
        .namespace
        .command(env!("CARGO_BIN_EXE_shrike-bench"));
    command
        .arg("load")
        .words(flags)
        .arg("--queries")
        .arg(file)
        .output()
        .unwrap()
}
