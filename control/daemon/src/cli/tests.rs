//! Whole commands against a made-up daemon.

use serde_json::{Value, json};

use super::*;
use crate::control::tests::Daemon;

fn run_into(writer: &mut dyn Write, socket: &Path, line: &str) -> Result<()> {
    let start = ["shrike", "--socket", socket.to_str().unwrap()];
    execute(
        Cli::try_parse_from(start.into_iter().chain(line.split(' ')))?,
        writer,
    )
}

fn text(daemon: &Daemon, line: &str) -> String {
    let mut printed = Vec::new();
    run_into(&mut printed, &daemon.path, line).unwrap();
    String::from_utf8(printed).unwrap()
}

fn json(daemon: &Daemon, line: &str) -> Value {
    serde_json::from_str(&text(daemon, &format!("{line} --json"))).unwrap()
}

#[test]
fn json_has_the_field_names_that_scripts_rely_on() {
    let daemon = Daemon::with_entries(2);
    let stats = json(&daemon, "stats");
    assert_eq!(
        stats["answered"],
        json!({"kernel": 3, "af-xdp": 1, "socket": 0, "control": 0})
    );
    assert_eq!(stats["dropped"], json!({"malformed": 1}));
    assert_eq!(stats["latency"]["af-xdp"]["p999-us"], 2.5);

    let status = json(&daemon, "status");
    assert_eq!(status["mode"], "af-xdp");
    assert_eq!(status["interfaces"][0]["attach"], "generic");
    assert_eq!(json(&daemon, "upstreams")[0]["rtt-ms"], 1.5);

    let entry = json!({
        "name": "a.example.", "type": "TXT", "ttl": 57, "rank": "A", "security": "indeterminate",
        "source": "192.0.2.53:53", "records": ["\"\x1b[2J\""], "kind": "data", "stale": false,
        "cd-only": true,
    });
    assert_eq!(json(&daemon, "cache lookup A.Example txt"), json!([entry]));
    assert_eq!(json(&daemon, "cache dump"), json!([entry, entry]));
}

#[test]
fn text_is_aligned_and_escaped() {
    let daemon = Daemon::with_entries(1);
    assert_eq!(
        text(&daemon, "upstreams"),
        "ZONE  ADDRESS        STATE      RTT  QUERIES  REPLIES  TIMEOUTS  ERRORS\n\
         .     192.0.2.53:53  up     1.50 ms        3        2         1       0\n"
    );
    for (command, part) in [
        (
            "status",
            "generic XDP, 1 queue, 1 worker, copy mode, pinned to 2\n",
        ),
        ("status", "the driver has no XDP\n"),
        ("stats", " 3   75.0%\n"),
        ("cache dump", r#"57 TXT    "\027[2J""#),
        (
            "cache lookup a.example",
            "; rank A, indeterminate, 192.0.2.53:53, CD only\n",
        ),
    ] {
        let printed = text(&daemon, command);
        assert!(printed.contains(part), "{printed}");
    }
}

#[test]
fn finding_nothing_is_not_a_failure() {
    let daemon = Daemon::with_entries(0);
    assert_eq!(text(&daemon, "cache lookup b.example --json"), "[]\n");
    assert_eq!(text(&daemon, "cache dump --json"), "[]\n");
    assert_eq!(
        text(&daemon, "cache lookup a.example TYPE999"),
        "a.example. TYPE999 is not in the cache.\n"
    );
}

#[test]
fn each_kind_of_flush_reaches_the_daemon() {
    let daemon = Daemon::with_entries(0);
    for what in ["A.example", "a.example --tree", "--all"] {
        assert_eq!(
            json(&daemon, &format!("cache flush {what}")),
            json!({"flushed": 1})
        );
    }
    let flush = |tree| Request::CacheFlush {
        fleet: false,
        name: "a.example.".parse().unwrap(),
        tree,
    };
    let expected = [
        flush(false),
        flush(true),
        Request::CacheFlushAll { fleet: false },
    ];
    assert_eq!(*daemon.fake.flushes.lock().unwrap(), expected);
}

#[test]
fn failures_have_their_exit_codes() {
    let daemon = Daemon::with_entries(0);
    let code = |socket, line| exit_code(&run_into(&mut Vec::new(), socket, line).unwrap_err());
    let absent = daemon.path.with_file_name("absent");
    assert_eq!(code(&daemon.path, "reload"), 2);
    assert_eq!(code(&absent, "check --listen nowhere"), 2);
    assert_eq!(code(&absent, "stats"), 3);
    assert_eq!(code(&absent, "cache dump"), 3);

    let wrapped = anyhow::Error::from(config::Error::new("a mistake")).context("while starting");
    assert_eq!(exit_code(&wrapped), 2);
    assert_eq!(
        exit_code(&io::Error::from(io::ErrorKind::BrokenPipe).into()),
        1
    );
}

#[test]
fn a_closed_pipe_ends_even_an_endless_dump() {
    let daemon = Daemon::with_entries(usize::MAX);
    let (reader, mut writer) = io::pipe().unwrap();
    drop(reader);
    let error = run_into(&mut writer, &daemon.path, "cache dump").unwrap_err();
    assert!(
        error
            .downcast_ref()
            .is_some_and(OutputError::is_closed_pipe)
    );
}
