//! Choosing a way onto an interface, working there, and leaving it.

use std::fs;
use std::net::SocketAddr;
use std::thread::sleep;
use std::time::Duration;

use shrike_bench::lab::{Lab, Shrike, UdpClient, Upstream, Veth, wait_until};

use crate::rig::{PATIENCE, Rig, Setup, Tier, UPSTREAM, binary, query, sized_query};
use crate::world;

const AUTO: &str = "fast-path.mode = 'auto'";
const HIGH_PORT: &str = "server.listen = ['10.53.0.2:5300']";

on_every_tier!(
    sigterm_ends_the_daemon_with_success_and_nothing_attached,
    kill_9_leaves_nothing_attached_and_a_restart_works,
    an_idle_daemon_sleeps,
);

#[test]
fn auto_takes_native_xdp_where_the_driver_has_it() {
    let rig = Setup::new(Tier::Kernel).with(AUTO).start();
    assert_serves(&rig);
    assert_eq!(attachment(&rig.lab), Some("xdp"));
    assert_says(&rig.shrike.log(), &["server0", "native"]);
}

#[test]
fn auto_takes_generic_xdp_on_a_bridge_and_says_so() {
    let rig = Setup::in_lab(bridged_lab(), Tier::Kernel)
        .with(AUTO)
        .start();
    assert_serves(&rig);
    assert_eq!(attachment(&rig.lab), Some("xdpgeneric"));
    assert_says(&rig.shrike.log(), &["bridge0", "generic", "native"]);
}

#[test]
fn a_strict_mode_takes_generic_xdp_only_when_told_to() {
    for tier in [Tier::Kernel, Tier::AfXdp] {
        let setup = Setup::in_lab(bridged_lab(), tier);
        assert_says(&failure(launch(&setup)), &["bridge0", "native"]);
        assert_eq!(attachment(&setup.lab), None);
        assert_serves(&setup.with("fast-path.attach = 'generic'").start());
    }
}

#[test]
fn auto_takes_sockets_without_privileges_and_says_so() {
    let setup = Setup::new(Tier::Socket).with(AUTO).with(HIGH_PORT);
    let rig = listening(
        launch_without_privileges(&setup),
        setup,
        ([10, 53, 0, 2], 5300).into(),
    );
    let client = rig.client_of(([10, 53, 0, 2], 5300).into());
    assert_serves_client(&rig, &client);
    assert_eq!(attachment(&rig.lab), None);
    assert_says(&rig.shrike.log(), &["sockets", "CAP_"]);
}

#[test]
fn a_strict_mode_fails_without_privileges() {
    for tier in [Tier::Kernel, Tier::AfXdp] {
        let setup = Setup::new(tier).with(HIGH_PORT);
        assert_says(&failure(launch_without_privileges(&setup)), &["CAP_"]);
    }
}

#[test]
fn auto_takes_sockets_on_loopback() {
    let keys = "server.listen = ['127.0.0.1:53']\nfast-path.interfaces = ['lo']";
    let (setup, address) = (
        Setup::new(Tier::Socket).with(AUTO).with(keys),
        ([127, 0, 0, 1], 53).into(),
    );
    let rig = listening(launch(&setup), setup, address);
    let client = UdpClient::connect(&rig.lab.server.namespace, address).unwrap();
    assert_serves_client(&rig, &client);
    assert_says(&rig.shrike.log(), &["lo:", "sockets", "Ethernet"]);
}

#[test]
fn an_interface_or_address_that_does_not_exist_is_an_error() {
    let setup = Setup::new(Tier::Kernel).with(AUTO);
    let interface = setup.clone().with("fast-path.interfaces = ['absent0']");
    assert_says(&failure(launch(&interface)), &["absent0"]);
    let address = setup.with("server.listen = ['10.53.0.99:53']");
    assert_says(&failure(launch(&address)), &["10.53.0.99", "free-bind"]);
}

#[test]
fn a_second_daemon_on_the_same_address_fails_and_harms_nothing() {
    let rig = Rig::start(Tier::Kernel);
    assert_says(
        &failure(launch(&rig.setup.clone().with(AUTO))),
        &["10.53.0.2:53"],
    );
    assert_serves(&rig);
}

fn sigterm_ends_the_daemon_with_success_and_nothing_attached(tier: Tier) {
    let mut rig = Rig::start(tier);
    assert_serves(&rig);
    assert_eq!(attachment(&rig.lab).is_some(), tier != Tier::Socket);
    assert_eq!(rig.shrike.process().terminate().unwrap().code(), Some(0));
    assert_gone(&rig);
    assert!(!rig.shrike.control_socket().exists());
}

fn kill_9_leaves_nothing_attached_and_a_restart_works(tier: Tier) {
    let mut rig = Rig::start(tier);
    assert_serves(&rig);
    rig.shrike.process().kill().unwrap();
    assert_gone(&rig);
    // This one finds the old control socket in its way.
    rig.shrike.restart(rig.addresses()[0]).unwrap();
    assert_serves(&rig);
}

fn an_idle_daemon_sleeps(tier: Tier) {
    let mut rig = Rig::start(tier);
    assert_serves(&rig);
    let pid = rig.shrike.process().pid();
    let (ticks, wakes) = (cpu_ticks(pid), wake_ups(pid));
    sleep(Duration::from_secs(1));
    // A spinning thread takes up to 100 ticks, and one on a short timer wakes far more often.
    assert!(cpu_ticks(pid) - ticks < 20);
    assert!(wake_ups(pid).saturating_sub(wakes) < 100);
}

#[test]
fn busy_polling_workers_answer_and_stop() {
    let mut rig = Setup::new(Tier::AfXdp)
        .with("fast-path.busy-poll = true")
        .start();
    assert_serves(&rig);
    assert!(rig.shrike.process().terminate().unwrap().success());
}

#[test]
fn each_queue_has_a_worker_pinned_to_a_listed_core() {
    let core = allowed_cores("self").pop().unwrap();
    let core = core.rsplit(['-', ',']).next().unwrap();
    let lab = Lab::with(Veth {
        queues: 3,
        ..Veth::default()
    })
    .unwrap();
    let mut rig = Setup::in_lab(lab, Tier::AfXdp)
        .with(&format!("fast-path.cores = [{core}]"))
        .start();
    let pid = rig.shrike.process().pid().to_string();
    let pinned = || {
        allowed_cores(&pid)
            .iter()
            .filter(|cores| *cores == core)
            .count()
    };
    assert!(
        wait_until(PATIENCE, || pinned() >= 3),
        "{:?}",
        allowed_cores(&pid)
    );
}

/// A lab whose server is a bridge, which has no native XDP, with the veth as its port.
fn bridged_lab() -> Lab {
    let mut lab = Lab::new().unwrap();
    let (ipv4, ipv6) = (lab.server.ipv4, lab.server.ipv6);
    for words in [
        "address flush dev server0",
        "link add bridge0 up type bridge",
        "link set server0 master bridge0",
        &format!("address add {ipv4}/24 dev bridge0"),
        &format!("address add {ipv6}/64 dev bridge0 nodad"),
    ] {
        lab.server.namespace.ip(words).unwrap();
    }
    lab.server.name = "bridge0".to_owned();
    lab.server.wait_until_up().unwrap();
    lab
}

/// How a program is attached to the server's interface, in the words of `ip`.
fn attachment(lab: &Lab) -> Option<&'static str> {
    let link = lab
        .server
        .namespace
        .ip(&format!("link show {}", lab.server.name))
        .unwrap();
    ["xdp", "xdpgeneric"]
        .into_iter()
        .find(|way| link.split_whitespace().any(|word| word == *way))
}

fn launch(setup: &Setup) -> Shrike {
    let host = &setup.lab.server.namespace;
    Shrike::spawn(binary(), host, &setup.text(), host.command(binary())).unwrap()
}

fn launch_without_privileges(setup: &Setup) -> Shrike {
    let host = &setup.lab.server.namespace;
    let launcher = host
        .command("setpriv")
        .words("--bounding-set -all --inh-caps -all");
    Shrike::spawn(binary(), host, &setup.text(), launcher.arg(binary())).unwrap()
}

/// Completes the rig of a daemon that listens in an unusual place.
fn listening(mut shrike: Shrike, setup: Setup, address: SocketAddr) -> Rig {
    shrike.process().wait_for_tcp(address).unwrap();
    let upstream = Upstream::start(&setup.lab.server.namespace, UPSTREAM, world::serve).unwrap();
    Rig {
        shrike,
        upstream,
        lab: setup.lab.clone(),
        tier: setup.tier,
        setup,
    }
}

/// The log of a daemon that must fail to start.
#[track_caller]
fn failure(mut shrike: Shrike) -> String {
    let code = shrike.process().wait().unwrap().code();
    assert!(matches!(code, Some(1 | 2)), "{code:?}");
    shrike.log()
}

#[track_caller]
fn assert_says(log: &str, words: &[&str]) {
    assert!(
        words.iter().all(|word| log.contains(word)),
        "expected {words:?} in:\n{log}"
    );
}

#[track_caller]
fn assert_serves(rig: &Rig) {
    for client in rig.clients() {
        assert_serves_client(rig, &client);
    }
}

/// Insists on an answer to a miss, and then on a hit from the rig's tier. A long hit must arrive
/// too, though generic XDP has no room for it and leaves it to a worker.
#[track_caller]
fn assert_serves_client(rig: &Rig, client: &UdpClient) {
    rig.cli("cache flush --all");
    for answerer in ["control", rig.tier.name()] {
        let short = rig.answered_by(answerer, || client.ask(&query("www.example")).unwrap());
        let (long, _) = rig.count(1, || client.ask(&sized_query(500)).unwrap());
        assert_eq!((short.answer.len(), long.answer.len()), (1, 5));
    }
}

/// `ip` shows only the XDP hook. A program left on another would answer what was cached.
#[track_caller]
fn assert_gone(rig: &Rig) {
    assert_eq!(attachment(&rig.lab), None);
    assert!(rig.client().ask(&sized_query(500)).is_err());
}

fn cpu_ticks(pid: u32) -> u64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
    let user_and_system = stat
        .rsplit_once(") ")
        .unwrap()
        .1
        .split(' ')
        .skip(11)
        .take(2);
    user_and_system
        .map(|ticks| ticks.parse::<u64>().unwrap())
        .sum()
}

fn wake_ups(pid: u32) -> u64 {
    let counts = thread_status(&pid.to_string(), "voluntary_ctxt_switches:");
    counts
        .iter()
        .map(|count| count.parse::<u64>().unwrap())
        .sum()
}

fn allowed_cores(pid: &str) -> Vec<String> {
    thread_status(pid, "Cpus_allowed_list:")
}

/// One field from the status of each of a process's threads.
fn thread_status(pid: &str, field: &str) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    threads
        .filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("status")).ok())
        .filter_map(|status| {
            Some(
                status
                    .lines()
                    .find_map(|line| line.strip_prefix(field))?
                    .trim()
                    .to_owned(),
            )
        })
        .collect()
}
