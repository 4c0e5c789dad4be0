//! Both ends of the control socket, with a made-up daemon between them.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use serde_json::Value;
use shrike_cache::Rtype;
use tempfile::TempDir;
use tokio::io::AsyncReadExt;
use tokio::runtime::Runtime;

use super::server::{MAX_CONNECTIONS, MAX_REQUEST, REQUEST_TIMEOUT};
use super::*;
use crate::config::{Attach, Mode};

/// Has `entries` copies of one entry, and refuses every reload.
#[derive(Default)]
pub(crate) struct Fake {
    entries: usize,
    dumped: AtomicUsize,
    pub(crate) flushes: Mutex<Vec<Request>>,
}

fn entry() -> CacheEntry {
    CacheEntry {
        name: "a.example.".into(),
        rtype: "TXT".into(),
        ttl: 57,
        rank: "A".into(),
        security: "indeterminate".into(),
        source: "192.0.2.53:53".into(),
        records: vec!["\"\x1b[2J\"".into()],
        kind: EntryKind::Data,
        stale: false,
        cd_only: true,
    }
}

impl Fake {
    fn status() -> Status {
        let interface = Interface {
            name: "eth0".into(),
            attach: Some(Attach::Generic),
            queues: 1,
            workers: 1,
            zero_copy: false,
            cores: vec![2],
            note: Some("the driver has no XDP".into()),
        };
        Status {
            drained: false,
            version: "1.2.3".into(),
            pid: 7,
            uptime_seconds: 61,
            config_file: None,
            listen: vec![([192, 0, 2, 2], 53).into()],
            mode: Mode::AfXdp,
            interfaces: vec![interface],
            socket_workers: 2,
            tcp_connections: 0,
            forward_zones: 1,
            validating: true,
            encrypted: None,
            cache: CacheStats::default(),
        }
    }

    fn stats() -> Stats {
        let mut stats = Stats::default();
        (stats.queries, stats.answered.kernel, stats.answered.af_xdp) = (5, 3, 1);
        stats.dropped.insert("malformed".into(), 1);
        let latency = stats.latency.entry("af-xdp".into()).or_default();
        (latency.count, latency.p999_us) = (1, 2.5);
        stats
    }

    fn upstreams() -> Vec<Upstream> {
        vec![Upstream {
            zone: ".".into(),
            address: "192.0.2.53:53".into(),
            state: UpstreamState::Up,
            rtt_ms: Some(1.5),
            queries: 3,
            replies: 2,
            timeouts: 1,
            errors: 0,
            handshakes: None,
            failure: None,
        }]
    }
}

impl Handler for Fake {
    fn handle(&self, request: Request) -> Result<Response<'_>, Failure> {
        Ok(match request {
            Request::Status {} => Response::of(Self::status()),
            Request::Stats {} => Response::of(Self::stats()),
            Request::Upstreams {} => Response::of(Self::upstreams()),
            Request::CacheLookup { name, rtype } => {
                let is_type = rtype.is_none_or(|rtype| rtype.0 == Rtype::TXT);
                let found = name.0.to_string() == entry().name && is_type;
                Response::of(Vec::from_iter(found.then(entry)))
            }
            Request::CacheFlush { .. } | Request::CacheFlushAll { .. } => {
                self.flushes.lock().unwrap().push(request);
                Response::of(Flushed {
                    flushed: 1,
                    fleet: None,
                })
            }
            Request::CacheDump {} => Response::Entries(Box::new((0..self.entries).map(|_| {
                self.dumped.fetch_add(1, Relaxed);
                entry()
            }))),
            _ => {
                return Err(Failure::new(
                    FailureKind::Config,
                    "shrike.toml:3: a mistake",
                ));
            }
        })
    }
}

/// A [`Fake`] behind a real socket, on a runtime of one thread.
pub(crate) struct Daemon {
    pub(crate) fake: Arc<Fake>,
    pub(crate) path: PathBuf,
    _runtime: Runtime,
    _directory: TempDir,
}

impl Daemon {
    pub(crate) fn with_entries(entries: usize) -> Self {
        let (_directory, path) = socket_path();
        let fake = Arc::new(Fake {
            entries,
            ..Fake::default()
        });
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let _runtime = builder.worker_threads(1).enable_all().build().unwrap();
        _runtime.spawn(Server::bind(&path).unwrap().serve(fake.clone()));
        Self {
            fake,
            path,
            _runtime,
            _directory,
        }
    }

    fn client(&self) -> Client {
        Client::connect(Some(&self.path)).unwrap()
    }

    fn raw(&self) -> BufReader<UnixStream> {
        BufReader::new(UnixStream::connect(&self.path).unwrap())
    }
}

fn socket_path() -> (TempDir, PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("control.sock");
    (directory, path)
}

fn ask(stream: &mut BufReader<UnixStream>, request: &str) -> Value {
    stream
        .get_mut()
        .write_all(format!("{request}\n").as_bytes())
        .unwrap();
    let mut line = String::new();
    stream.read_line(&mut line).unwrap();
    serde_json::from_str(&line).unwrap()
}

#[test]
fn the_socket_gets_its_directory_and_mode_and_goes_with_the_server() {
    let (directory, _) = socket_path();
    let path = directory.path().join("new/run/control.sock");
    let server = Server::bind(&path).unwrap();
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o660);
    drop(server);
    assert!(!path.exists());
}

#[test]
fn a_stale_socket_is_replaced_and_a_live_one_is_not() {
    let (_directory, path) = socket_path();
    drop(UnixListener::bind(&path).unwrap());
    assert!(matches!(
        Client::connect(Some(&path)),
        Err(ClientError::NotRunning(_))
    ));
    let _live = Server::bind(&path).unwrap();
    assert!(matches!(Server::bind(&path), Err(BindError::InUse(_))));
    assert!(Client::connect(Some(&path)).is_ok());
}

#[test]
fn a_file_that_is_not_ours_is_never_removed() {
    let (_directory, path) = socket_path();
    let server = Server::bind(&path).unwrap();
    std::fs::remove_file(&path).unwrap();
    std::fs::write(&path, "precious").unwrap();
    drop(server);
    assert!(matches!(Server::bind(&path), Err(BindError::NotASocket(_))));
    assert_eq!(std::fs::read(&path).unwrap(), b"precious");
}

#[test]
fn a_bad_request_gets_an_error_and_the_connection_lives_on() {
    let daemon = Daemon::with_entries(0);
    let mut stream = daemon.raw();
    for request in [
        "status",
        r#"{"command": "dance"}"#,
        r#"{"command": "cache-flush-all", "name": "a.example"}"#,
        r#"{"command": "cache-flush", "name": "", "tree": true}"#,
        r#"{"command": "cache-lookup", "name": "a", "type": "TYPé"}"#,
    ] {
        assert_eq!(
            ask(&mut stream, request)["error"]["kind"],
            "bad-request",
            "{request}"
        );
    }
    assert_eq!(
        ask(&mut stream, r#"{"command": "status"}"#)["result"]["pid"],
        7
    );
    assert_eq!(*daemon.fake.flushes.lock().unwrap(), []);
}

#[test]
fn an_oversized_request_gets_an_error_and_ends_the_connection() {
    let daemon = Daemon::with_entries(0);
    let mut stream = daemon.raw();
    let reply = ask(&mut stream, &" ".repeat(MAX_REQUEST));
    assert_eq!(
        reply["error"]["message"],
        "a request has at most 4096 bytes"
    );
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}

#[test]
fn one_connection_too_many_is_told_so() {
    let daemon = Daemon::with_entries(0);
    let _open: Vec<_> = (0..MAX_CONNECTIONS).map(|_| daemon.raw()).collect();
    let error = daemon
        .client()
        .call::<Stats>(&Request::Stats {})
        .unwrap_err();
    assert!(matches!(error, ClientError::Refused(failure) if failure.kind == FailureKind::Busy));
}

#[tokio::test(start_paused = true)]
async fn a_silent_client_is_closed() {
    let (_directory, path) = socket_path();
    tokio::spawn(
        Server::bind(&path)
            .unwrap()
            .serve(Arc::new(Fake::default())),
    );
    let start = tokio::time::Instant::now();
    let mut stream = tokio::net::UnixStream::connect(&path).await.unwrap();
    assert_eq!(stream.read(&mut [0]).await.unwrap(), 0);
    assert!(start.elapsed() >= REQUEST_TIMEOUT);
}

#[test]
fn a_dump_of_many_chunks_arrives_whole() {
    let daemon = Daemon::with_entries(5000);
    let mut count = 0;
    let each = |found| {
        count += usize::from(found == entry());
        Ok::<_, ClientError>(())
    };
    daemon.client().dump(each).unwrap();
    assert_eq!(count, 5000);
}

#[test]
fn an_unread_dump_waits_and_other_requests_go_on() {
    let daemon = Daemon::with_entries(usize::MAX);
    let mut stalled = daemon.raw();
    assert_eq!(
        ask(&mut stalled, r#"{"command": "cache-dump"}"#)["entry"]["ttl"],
        57
    );
    let mut client = daemon.client();
    for _ in 0..200 {
        assert_eq!(client.call::<Stats>(&Request::Stats {}).unwrap().queries, 5);
    }
    assert!(daemon.fake.dumped.load(Relaxed) < 100_000);
}
