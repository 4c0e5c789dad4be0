//! Metrics, dnstap, `top` and `doctor`, read by the tools that operators use.

use std::os::unix::net::UnixListener;
use std::path::Path;

use serde_json::Value;
use shrike_bench::lab::{Lab, Scratch, Veth, wait_until};

use crate::rig::{PATIENCE, Rig, Setup, Tier, binary, query};
use crate::world::ADDRESS;

const MONITORING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../deploy/monitoring");

on_every_tier!(dnstap_has_each_query_and_reply);

#[test]
fn metrics_pass_promtool_and_have_all_that_the_dashboard_and_alerts_use() {
    let (rig, files) = (
        Setup::new(Tier::Kernel)
            .with("metrics.listen = '127.0.0.1'")
            .start(),
        Scratch::new().unwrap(),
    );
    let host = &rig.lab.server.namespace;
    let get = |path| {
        host.command("curl")
            .words("-s --noproxy * -w #%{http_code}")
            .arg(format!("http://127.0.0.1:9153{path}"))
            .run()
            .unwrap()
    };
    let _silent: Vec<_> = host.run(|| {
        (0..50)
            .map(|_| std::net::TcpStream::connect("127.0.0.1:9153").unwrap())
            .collect()
    });
    rig.miss(&query("secret.example"));
    rig.hit(&rig.client(), &query("secret.example"));
    let page = get("/metrics") + "\n";
    assert!(get("/ready").ends_with("#200") && get("/").ends_with("#404"));
    assert!(
        page.contains("shrike_answered_total{tier=\"kernel\"} 1\n")
            && !page.contains("secret")
            && !page.contains("10.53")
    );
    host.command("sh")
        .args(["-c", "promtool check metrics < $0"])
        .arg(files.write("page", &page).unwrap())
        .run()
        .unwrap();

    let read = |name| std::fs::read_to_string(Path::new(MONITORING).join(name)).unwrap();
    let dashboard: Value = serde_json::from_str(&read("grafana.json")).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules = targets.map(|target| {
        format!("      - {{record: panel, expr: {}}}\n", target["expr"])
            .replace("$__rate_interval", "1m")
    });
    let rules = read("alerts.yml") + &rules.collect::<String>();
    host.command("promtool")
        .words("check rules --lint=none")
        .arg(files.write("rules.yml", &rules).unwrap())
        .run()
        .unwrap();
    for name in rules
        .split(|character: char| !character.is_alphanumeric() && character != '_')
        .filter(|word| word.starts_with("shrike_"))
    {
        assert!(
            [' ', '{']
                .iter()
                .any(|end| page.contains(&format!("\n{name}{end}"))),
            "{name}"
        );
    }
}

fn dnstap_has_each_query_and_reply(tier: Tier) {
    let files = Scratch::new().unwrap();
    let path = files.path().join("log");
    let mut rig = Setup::new(tier)
        .with(&format!("dnstap.file = {path:?}"))
        .start();
    rig.miss(&query("www.example"));
    rig.hit(&rig.clients()[1], &query("www.example"));
    rig.tcp_client().ask(&query("www.example")).unwrap();
    rig.shrike.process().terminate().unwrap();
    let read = |format| {
        rig.lab
            .server
            .namespace
            .command("dnstap")
            .args([format, "-r"])
            .arg(&path)
            .run()
            .unwrap()
    };
    let mut lines: Vec<_> = read("-q")
        .lines()
        .map(|line| {
            line.split(' ')
                .skip(1)
                .take(3)
                .collect::<Vec<_>>()
                .join(" ")
        })
        .collect();
    lines.sort();
    assert_eq!(
        lines,
        [
            "CQ 10.53.0.1 TCP",
            "CQ 10.53.0.1 UDP",
            "CQ fd53::1 UDP",
            "CR 10.53.0.1 TCP",
            "CR 10.53.0.1 UDP",
            "CR fd53::1 UDP"
        ]
    );
    let whole = read("-y");
    assert_eq!(
        [
            whole.matches(ADDRESS).count(),
            whole.matches("response_port: 53\n").count()
        ],
        [3, 6]
    );
}

#[test]
fn a_stalled_collector_costs_no_query_and_a_good_one_takes_over() {
    let files = Scratch::new().unwrap();
    let (socket, log) = (files.path().join("socket"), files.path().join("log"));
    let stalled = UnixListener::bind(&socket).unwrap();
    let rig = Setup::new(Tier::AfXdp)
        .with(&format!("dnstap.socket = {socket:?}"))
        .start();
    let client = rig.client();
    let ask = || (0..50).all(|_| client.ask(&query("www.example")).unwrap().data() == [ADDRESS]);
    assert!(wait_until(PATIENCE, || ask()
        && rig.shrike.json::<Value>("stats").unwrap()["lost-samples"]
            != 0));
    drop(stalled);
    let _collector = rig
        .lab
        .server
        .namespace
        .command("dnstap")
        .args(["-q", "-u"])
        .arg(&socket)
        .arg("-w")
        .arg(&log)
        .spawn()
        .unwrap();
    assert!(wait_until(PATIENCE, || ask()
        && std::fs::read_to_string(&log)
            .is_ok_and(|text| text.contains("\"www.example.\" IN A"))));
}

#[test]
fn top_shows_the_kernel_tiers_names_in_a_terminal_and_as_json() {
    let (rig, files) = (Rig::start(Tier::Kernel), Scratch::new().unwrap());
    let (client, hostile) = (rig.client(), query("\\027[2J.example"));
    rig.miss(&hostile);
    let tmux = |words| {
        rig.lab
            .server
            .namespace
            .command("tmux")
            .env("SHELL", "/bin/sh")
            .args(["-f", "/dev/null", "-S"])
            .arg(files.path().join("tmux"))
            .words(words)
    };
    let command = format!(
        "timeout --foreground 60 {} top --socket {}",
        binary().display(),
        rig.shrike.control_socket().display()
    );
    let _server = tmux("-D").spawn().unwrap();
    assert!(wait_until(PATIENCE, || files.path().join("tmux").exists()));
    tmux("new-session -d -x 100 -y 30")
        .arg(command)
        .run()
        .unwrap();
    let screen = || tmux("capture-pane -p").output().unwrap().stdout;
    let shows_all = |screen: String| {
        [
            "\\027[2j.example.",
            "10.53.0.1 ",
            "127.0.0.1:5301",
            "hits 100.0%",
        ]
        .iter()
        .all(|part| screen.contains(part))
    };
    assert!(
        wait_until(PATIENCE, || (0..100).all(|_| client.ask(&hostile).is_ok())
            && shows_all(screen())),
        "{}",
        screen()
    );
    assert_eq!(
        rig.shrike.json::<Value>("top").unwrap()["clients"][0][0],
        "10.53.0.1"
    );
    assert!(rig.cli("top").contains("Upstreams"));
    tmux("send-keys q").run().unwrap();
    assert!(wait_until(PATIENCE, || screen().is_empty()));
}

#[test]
fn doctor_finds_what_is_wrong_and_its_commands_mend_it() {
    let lab = Lab::with(Veth {
        mtu: 9000,
        ..Veth::default()
    })
    .unwrap();
    let host = &lab.server.namespace;
    let fixes = |prefix: &str| {
        let output = host
            .command("setpriv")
            .words(prefix)
            .arg(binary())
            .words("doctor server0 --json")
            .output()
            .unwrap();
        let findings: Vec<Value> = serde_json::from_str(&output.stdout).unwrap();
        (
            output.status.success(),
            findings
                .iter()
                .filter_map(|finding| Some(finding["fix"].as_str()?.to_owned()))
                .collect::<Vec<_>>(),
        )
    };
    assert!(matches!(fixes("--bounding-set=-bpf"), (false, fixes) if fixes[0].contains("setcap")));
    let (files, program) = (
        Scratch::new().unwrap(),
        "__attribute__((section(\"xdp\"))) int other(void *frame) { return 2; }",
    );
    let object = files.path().join("other.o");
    host.command("clang")
        .words("-target bpf -O2 -c")
        .arg(files.write("other.c", program).unwrap())
        .arg("-o")
        .arg(&object)
        .run()
        .unwrap();
    host.ip(&format!(
        "link set dev server0 xdpgeneric object {} section xdp",
        object.display()
    ))
    .unwrap();
    let (is_fine, commands) = fixes("");
    assert!(!is_fine && commands.len() == 2, "{commands:?}");
    host.command("sh")
        .arg("-c")
        .arg(commands.join("\n"))
        .run()
        .unwrap();
    assert_eq!(fixes(""), (true, Vec::new()));
}
