//! Whole files through the loader.

use std::collections::BTreeSet;
use std::time::Duration;

use super::*;

const REFERENCE: &str = include_str!("../../../../docs/configuration.md");

const EVERY_KEY: &str = r#"
[server]
listen = ["192.0.2.2", "[2001:db8::2]:5353"]
allow = ["192.0.2.9/24", "192.0.2.0/24", "2001:db8::7"]
control-socket = "/run/other.sock"
state-dir = "/srv/state"
free-bind = true
tcp-idle-timeout = "1500MS"
tcp-connections = 2_000
tcp-connections-per-client = 5

[fast-path]
interfaces = "eth0"
mode = "AF_XDP"
attach = "Generic"
cores = [3, 2]
busy-poll = true
pin-dir = "/run/pins"

[cache]
size = "48mib"
min-ttl = "5M"
max-ttl = "1h 30m"
serve-stale = "0s"
prefetch = false

[[forward]]
servers = ["192.0.2.53"]

[[forward]]
zone = "Corp.Example"
servers = ["2001:db8::53", "192.0.2.54:5353"]

[encrypted]
dot = "192.0.2.2"
doh = "192.0.2.2"
doq = "192.0.2.2"

[adot]
mode = "Upon_Request"
adotd-option = 65001

[metrics]
listen = "::1"
"#;

/// A file, the line of its mistake, and a part of the message.
const MISTAKES: &[(&str, u32, &str)] = &[
    ("[server]\nlisen = []", 2, "did you mean \"listen\"?"),
    ("[cache]\n\nmax_ttl = 1", 3, "did you mean \"max-ttl\"?"),
    (
        "[server]\nsize = 1",
        2,
        "\"size\", which belongs under [cache]",
    ),
    ("[[forward]]\nserver = 1", 2, "did you mean \"servers\"?"),
    ("listen = []", 1, "belongs under [server]"),
    ("\n[fastpath]", 2, "did you mean [fast-path]?"),
    ("[[forwards]]", 1, "did you mean [[forward]]?"),
    ("\n[forward]", 2, "write [[forward]]"),
    ("forward = ['192.0.2.1']", 1, "write [[forward]]"),
    ("[[cache]]", 1, "write [cache]"),
    ("[cache]\nsize = 64MiB", 2, "invalid TOML in `size = 64MiB`"),
    ("[cache]\nsize = “1GiB”", 2, "typographic quotes"),
    ("[cache]\n[cache]", 2, "once"),
    (
        "[[block]]\nnames = ['a.test',\n'a test']",
        3,
        "more than one word",
    ),
    (
        "[[block]]\nnames = 'a.test'\ngroups = 'kids'",
        3,
        "there is no group",
    ),
    ("[[block]]\nzone = 'rpz.test'", 2, "both zone and primaries"),
    ("[[block]]\nfile = '/dev/null'", 2, "no line is usable"),
    (
        "[[local]]\nrecords = ['a.test A 192.0.2.1', 'a.test CNAME b.test']",
        2,
        "a CNAME and another",
    ),
    ("[[group]]\nname = 'Default'", 2, "already"),
    (
        "[policy]\nprivate-names = 'lan'",
        2,
        "needs rebinding-protection",
    ),
    ("[rate-limit]\nburst = 5", 2, "needs per-second"),
    ("[dnstap]\nfile = 'a'\nsocket = 'b'", 2, "only one"),
    (
        "[fast-path]\nkeep-answering = true",
        2,
        "needs an interface",
    ),
    (
        "[fleet]\nredis = 'redis://192.0.2.7'",
        2,
        "needs secret-file",
    ),
    ("[fleet]\nsecret-file = '/dev/null'", 2, "32 bytes or more"),
    ("[fleet]\nredis = 'http://192.0.2.7'", 2, "rediss://"),
    ("[server]\nlisten = []", 2, "the list is empty"),
    (
        "[server]\nlisten = [\n'::1',\n'[::1]:53']",
        4,
        "[::1]:53 is given twice",
    ),
    (
        "[server]\nlisten = ['127.0.0.1',\n'0.0.0.0']",
        2,
        "0.0.0.0:53 already covers",
    ),
    ("[server]\nlisten = '127.0.0.1:0'", 2, "port 0"),
    ("[server]\nlisten = '224.0.0.251'", 2, "multicast"),
    ("[server]\nlisten = 53", 2, "not an IP address"),
    ("[server]\nallow = []", 2, "refuse everyone"),
    ("[server]\nallow = [true]", 2, "found a TOML boolean"),
    ("[server]\nallow = ['10.0.0.0/33']", 2, "not a network"),
    ("[server]\ncontrol-socket = ''", 2, "not a path"),
    ("[server]\nfree-bind = 'yes'", 2, "write true or false"),
    (
        "[server]\ntcp-idle-timeout = '0s'",
        2,
        "write \"100ms\" to \"1h\"",
    ),
    ("[server]\ntcp-connections = -1", 2, "from 1 to 100000"),
    (
        "[fast-path]\nmode = 'xdp'",
        2,
        "one of \"auto\", \"kernel\"",
    ),
    ("[fast-path]\nmode = 'kernel'", 2, "needs an interface"),
    (
        "[fast-path]\ninterfaces = ['eth0 eth1']",
        2,
        "not an interface name",
    ),
    ("[fast-path]\ncores = [1, 1]", 2, "given twice"),
    ("[cache]\nsize = 256", 2, "write \"1 MiB\" to \"16 GiB\""),
    ("[cache]\nsize = '17GiB'", 2, "out of range"),
    ("[cache]\nmax-ttl = 60", 2, "a number and a unit"),
    ("[cache]\nmax-ttl = '1500ms'", 2, "whole number"),
    ("[cache]\nmin-ttl = '2d'", 2, "2d is above max-ttl, 1d"),
    ("\n[[forward]]\nzone = 'a'", 2, "has no server"),
    ("[[forward]]\nservers = []", 2, "has no server"),
    (
        "[[forward]]\nzone = '_dns.Resolver.arpa'",
        2,
        "never forwarded",
    ),
    (
        "[recursion]\nroot-hints = 'absent'",
        2,
        "absent: cannot read",
    ),
    (
        "[recursion]\nipv4 = false\nipv6 = false",
        3,
        "turn one of them on",
    ),
    ("[dnssec]\ntrust-anchors = []", 2, "would validate nothing"),
    (
        "[dnssec]\ntrust-anchors = '/dev/null'",
        2,
        "no trust anchor",
    ),
    ("[dnssec]\nnegative-anchors = ['a', 'A.']", 2, "given twice"),
    ("[[forward]]\nservers = 'ftp://::2'", 2, "write tls://"),
    (
        "[[forward]]\nservers = '::2'\npins = 'ab'",
        3,
        "64 hex digits",
    ),
    (
        "[[forward]]\nservers = '::2'\nbootstrap = '::3'",
        3,
        "only for servers that are given by name",
    ),
    (
        "[[forward]]\nservers = 'tls://::2'\nca-file = '/dev/null'",
        3,
        "no certificate",
    ),
    (
        "[[forward]]\ndiscover = true",
        2,
        "nothing could be verified",
    ),
    (
        "encrypted.dot = '::2'\n[[forward]]\nservers = 'tls://::2'",
        3,
        "would loop",
    ),
    (
        "[encrypted]\ndoh = '0.0.0.0:853'\ndoq = '192.0.2.1'",
        3,
        "another listener has",
    ),
    ("[encrypted]\nkey = 'key.pem'", 2, "no certificate for it"),
    ("[mdns]\nadvertise = true", 2, "nothing to advertise"),
    ("[[zone]]\nname = 'a'", 1, "either file or primaries"),
    (
        "[[zone]]\nname = 'a'\nfile = '/dev/null'",
        3,
        "no SOA record",
    ),
    (
        "[[zone]]\nname = 'a'\nprimaries = '::2'\ntsig-key = '/dev/null'",
        4,
        "not a TSIG key",
    ),
    (
        "[[forward]]\nservers = '::2'\n[[zone]]\nname = '.'\nprimaries = '::2'",
        4,
        "a forward zone already",
    ),
    ("[[in-tree]]\nzone = 'a'", 1, "no in-domain server"),
    (
        "dnssec.validate = false\n[[in-tree]]\nzone = 'a'",
        3,
        "must be validated",
    ),
    (
        "dnssec.validate = false\nadot.mode = 'always'",
        2,
        "must be validated",
    ),
    ("[adot]\nadota-option = 65400", 2, "ADOTD has that number"),
    ("[[adot-pin]]\nzone = 'a'", 1, "need a name"),
    ("[[forward]]\nzone = 'a..b'", 2, "not a domain name"),
    ("[[forward]]\nzone = '*.lan'", 2, "write \"lan\""),
    ("[[forward]]\nservers = '0.0.0.0'", 2, "wildcard"),
    ("[[forward]]\nservers = '127.0.0.1'", 2, "would loop"),
    (
        "server.listen = '0.0.0.0'\n[[forward]]\nservers = '127.0.0.9'",
        3,
        "would loop",
    ),
    (
        "[[forward]]\nservers = '::2'\n[[forward]]\nservers = '::3'",
        3,
        "forwarded twice",
    ),
    (
        "[[forward]]\nzone = 'a'\nservers = '::2'\n[[forward]]\nzone = 'A.'",
        5,
        "forwarded twice",
    ),
];

fn load_with(text: &str, mut source: Source) -> Result<Config, Error> {
    let directory = tempfile::tempdir().unwrap();
    let file = source.file.insert(directory.path().join("shrike.toml"));
    std::fs::write(file, text).unwrap();
    source.load()
}

fn load(text: &str) -> Result<Config, Error> {
    load_with(text, Source::default())
}

fn shown(items: &[impl ToString]) -> Vec<String> {
    items.iter().map(ToString::to_string).collect()
}

#[test]
fn without_a_file_only_loopback_listens_and_only_private_ranges_are_served() {
    let server = Source::default().load().unwrap().server;
    assert_eq!(shown(&server.listen), ["127.0.0.1:53", "[::1]:53"]);
    assert!(server.listen_defaulted && server.control_socket_defaulted);
    let allows = |ip: &str| {
        let ip: std::net::IpAddr = ip.parse().unwrap();
        server.allow.iter().any(|net| net.contains(&ip))
    };
    assert!(
        [
            "127.0.0.2",
            "172.31.0.1",
            "100.127.0.1",
            "fd00::1",
            "fe80::1"
        ]
        .into_iter()
        .all(allows)
    );
    assert!(
        !["192.0.2.1", "172.32.0.1", "2001:db8::1"]
            .into_iter()
            .any(allows)
    );
}

#[test]
fn every_key_reaches_its_field() {
    let config = load(EVERY_KEY).unwrap();
    let server = Server {
        state_dir: "/srv/state".into(),
        listen: ["192.0.2.2:53", "[2001:db8::2]:5353"]
            .map(|a| a.parse().unwrap())
            .into(),
        listen_defaulted: false,
        allow: ["192.0.2.0/24", "2001:db8::7/128"]
            .map(|a| a.parse().unwrap())
            .into(),
        control_socket: "/run/other.sock".into(),
        control_socket_defaulted: false,
        free_bind: true,
        tcp_idle_timeout: Duration::from_millis(1500),
        tcp_connections: 2000,
        tcp_connections_per_client: 5,
        cookies: false,
    };
    let fast_path = FastPath {
        interfaces: vec!["eth0".into()],
        mode: Mode::AfXdp,
        attach: Some(Attach::Generic),
        cores: vec![3, 2],
        busy_poll: true,
        keep_answering: false,
        pin_dir: "/run/pins".into(),
    };
    let cache = Cache {
        size: 48 << 20,
        min_ttl: Duration::from_mins(5),
        max_ttl: Duration::from_mins(90),
        serve_stale: Duration::ZERO,
        prefetch: false,
        save_every: Some(Duration::from_mins(10)),
    };
    assert_eq!(
        (config.server, config.fast_path, config.cache),
        (server, fast_path, cache)
    );
    assert!(config.forward[0].zone.is_root());
    assert_eq!(config.forward[1].zone.to_string(), "corp.example.");
    assert_eq!(
        shown(&config.forward[1].servers),
        ["[2001:db8::53]:53", "192.0.2.54:5353"]
    );
}

#[test]
fn each_mistake_is_refused_with_its_line_and_a_remedy() {
    for (text, line, advice) in MISTAKES {
        let error = load(text).expect_err(text).to_string();
        let placed = error.contains(&format!("shrike.toml:{line}: "));
        assert!(placed && error.contains(advice), "{text}\n{error}");
    }
}

#[test]
fn flags_replace_the_values_of_the_file() {
    let flags = Source {
        file: None,
        listen: vec!["127.0.0.1:5300".into()],
        forward: vec!["192.0.2.99".into()],
        interfaces: vec!["eth1".into()],
        socket: Some("flag.sock".into()),
    };
    let config = load_with(EVERY_KEY, flags).unwrap();
    assert_eq!(shown(&config.server.listen), ["127.0.0.1:5300"]);
    assert_eq!(config.server.control_socket, PathBuf::from("flag.sock"));
    assert_eq!(config.fast_path.interfaces, ["eth1"]);
    let [root, corp] = &config.forward[..] else {
        panic!("{:?}", config.forward);
    };
    assert_eq!(corp.servers.len(), 2);
    assert_eq!(shown(&root.servers), ["192.0.2.99:53"]);
}

#[test]
fn a_mistake_in_a_flag_names_the_flag() {
    let source = Source {
        forward: vec!["dns.example".into()],
        ..Source::default()
    };
    let error = source.load().unwrap_err().to_string();
    assert!(
        error.starts_with("--forward: \"dns.example\" is not"),
        "{error}"
    );
}

#[test]
fn a_relative_path_starts_at_the_file() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("shrike.toml");
    std::fs::write(&file, "server.control-socket = 'run/c.sock'").unwrap();
    let source = Source {
        file: Some(file),
        ..Source::default()
    };
    let socket = source.load().unwrap().server.control_socket;
    assert_eq!(socket, directory.path().join("run/c.sock"));
}

#[test]
fn the_allow_list_has_a_limit() {
    let file = |count: usize| {
        let line = |n| format!("'{}',\n", std::net::Ipv4Addr::from(n as u32));
        format!(
            "server.allow = [{}]",
            (0..count).map(line).collect::<String>()
        )
    };
    assert_eq!(
        load(&file(MAX_ALLOW)).unwrap().server.allow.len(),
        MAX_ALLOW
    );
    let error = load(&file(MAX_ALLOW + 1)).unwrap_err().to_string();
    assert!(error.contains(":65537: server.allow: more than"), "{error}");
}

#[test]
fn only_auto_falls_back_to_generic_unasked() {
    let order = |keys: &str| {
        let config = load(&format!("[fast-path]\ninterfaces = 'lo'\n{keys}")).unwrap();
        config.fast_path.attach_order()
    };
    assert_eq!(order(""), [Attach::Native, Attach::Generic]);
    assert_eq!(order("attach = 'native'"), [Attach::Native]);
    assert_eq!(order("mode = 'kernel'"), [Attach::Native]);
    assert_eq!(
        order("mode = 'kernel'\nattach = 'generic'"),
        [Attach::Generic]
    );
    assert_eq!(order("mode = 'off'\nattach = 'generic'"), []);
}

#[test]
fn doubtful_settings_get_a_warning() {
    assert_eq!(load(EVERY_KEY).unwrap().warnings(), [""; 0]);
    for (text, warning) in [
        ("dnssec.negative-anchors = '.'", "turns validation off"),
        (
            "server.allow = ['0.0.0.0/1', '128.0.0.0/1']",
            "0.0.0.0/0, which makes this an open",
        ),
        ("server.allow = '2000::/3'", "open resolver"),
        (
            "fast-path.interfaces = 'eth0'",
            "every listen address is on loopback",
        ),
        ("fast-path.busy-poll = true", "without an interface"),
    ] {
        let warnings = load(text).unwrap().warnings();
        assert!(warnings[0].contains(warning), "{warnings:?}");
    }
}

#[test]
fn only_keys_that_reload_cannot_apply_need_a_restart() {
    let (old, mut new) = (load("").unwrap(), load("").unwrap());
    new.server.listen.reverse();
    assert_eq!(old.needs_restart(&new), [""; 0]);

    let mut new = load(EVERY_KEY).unwrap();
    new.fast_path.keep_answering = true;
    let changed = old.needs_restart(&new);
    let documented = documented_keys().filter(|(_, row)| row.contains("| restart |"));
    assert_eq!(changed, documented.map(|(key, _)| key).collect::<Vec<_>>());
}

/// Each `section.key` in the reference's tables, with its row.
fn documented_keys() -> impl Iterator<Item = (String, &'static str)> {
    REFERENCE.split("\n## `[").skip(1).flat_map(|part| {
        let section = part.trim_start_matches('[').split(']').next().unwrap();
        let rows = part.lines().take_while(|line| !line.starts_with("## "));
        rows.filter_map(move |row| {
            let (key, _) = row.strip_prefix("| `")?.split_once('`')?;
            Some((format!("{section}.{key}"), row))
        })
    })
}

#[test]
fn the_reference_lists_exactly_the_keys_of_the_loader() {
    let loaded = keys::SECTIONS
        .iter()
        .flat_map(|keys| (keys.names.iter()).map(|name| format!("{}.{name}", keys.section)));
    let documented: BTreeSet<_> = documented_keys().map(|(key, _)| key).collect();
    assert_eq!(documented, loaded.collect());
}

#[test]
fn the_defaults_in_the_reference_are_the_real_ones() {
    let assignments: String = documented_keys()
        .filter(|(key, _)| {
            ![
                "forward.",
                "zone.",
                "in-tree.",
                "adot-pin.",
                "odar-trust.",
                "group.",
                "local.",
                "allow.",
                "block.",
            ]
            .iter()
            .any(|section| key.starts_with(section))
        })
        .filter_map(|(key, row)| {
            let default = row
                .split(" | ")
                .nth(1)?
                .strip_prefix('`')?
                .strip_suffix('`')?;
            Some(format!("{key} = {default}\n"))
        })
        .collect();
    assert!(assignments.contains("cache.size = "));
    assert_eq!(load(&assignments), load(""));
}

#[test]
fn the_example_in_the_reference_loads_without_warnings() {
    let (_, example) = REFERENCE.split_once("```toml\n").unwrap();
    let (example, _) = example.split_once("```").unwrap();
    assert_eq!(load(example).unwrap().warnings(), [""; 0]);
}
