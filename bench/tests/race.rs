//! The race with the real peers, too short to measure anything. These tests need root.

use std::process::{Command, Output};

use serde_json::Value;

#[test]
fn every_peer_starts_and_answers_from_its_cache() {
    let peers = "unbound,dnsdist,pdns-recursor,knot-resolver";
    let output = race(&format!("--only {peers} --section one-core --json"));
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let rows = report["sections"][0]["rows"].as_array().unwrap();
    let names: Vec<_> = rows
        .iter()
        .filter_map(|row| row["contestant"].as_str())
        .collect();
    assert_eq!(names.join(","), format!("reflector,{peers}"));
    for row in rows {
        assert_eq!(row["wrong"], 0, "{row}");
    }
}

#[test]
fn a_race_that_cannot_run_as_asked_fails_before_it_starts() {
    for (flags, cause) in [
        ("--shrike /nonexistent --section memory", "pass --shrike"),
        ("--only unbound --section memory", "none of the chosen"),
    ] {
        let output = race(flags);
        assert_eq!(output.status.code(), Some(1));
        assert!(
            String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
}

fn race(flags: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_shrike-bench"))
        .args("race --names 1000 --rounds 1 --seconds 0.5".split(' '))
        .args(flags.split(' '))
        .output()
        .unwrap()
}
