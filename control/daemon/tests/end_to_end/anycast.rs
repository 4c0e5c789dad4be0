//! Three nodes behind one address, with BIRD on each and on the router.

use nix::sys::signal::Signal;
use serde_json::Value;
use shrike_bench::lab::{Bird, DnsperfReport, Process, Shrike, UdpClient, wait_until};

use crate::rig::{PATIENCE, binary, query};
use crate::site::{ANYCAST, Site};
use crate::world::ADDRESS;

const NODE: &str = include_str!("../../../../deploy/anycast/bird.conf");
/// Queries a second from dnsperf.
const RATE: u64 = 300;

struct Routed {
    site: Site,
    nodes: [Shrike; 3],
    birds: Vec<Bird>,
    watchers: Vec<Process>,
}

impl Routed {
    fn start(site: Site) -> Self {
        let peers = (1..=3).map(|node| format!("protocol bgp {{ local as 65000; neighbor 10.53.{node}.2 as 65053; bfd on; ipv4 {{ import all; export none; }}; ipv6 {{ import all; export none; }}; }}\n"));
        let kernels = ["ipv4", "ipv6"].map(|family| {
            format!("protocol kernel {{ merge paths on; {family} {{ export all; }}; }}\n")
        });
        let config = "router id 10.53.0.2; protocol device {} protocol bfd { interface \"*\" { interval 1 s; }; }\n".to_owned() + &kernels.concat() + &peers.collect::<String>();
        let (nodes, mut birds, mut watchers) = (
            site.start("metrics.listen = '127.0.0.1'"),
            vec![Bird::start(site.router(), &config).unwrap()],
            Vec::new(),
        );
        for (setup, node) in site.setups.iter().zip(&nodes) {
            let (end, router) = (&setup.lab.server, setup.lab.client.ipv4);
            let config = NODE
                .replace("192.0.2.11", &end.ipv4.to_string())
                .replace("192.0.2.1;", &format!("{router};"))
                .replace("198.51.100.53", ANYCAST)
                .replace("2001:db8:53::53", "fd99::53");
            let bird = birds.push_mut(Bird::start(&end.namespace, &config).unwrap());
            watchers.push(
                end.namespace
                    .command(binary())
                    .words("anycast --bird-socket")
                    .arg(bird.socket())
                    .arg("--socket")
                    .arg(node.control_socket())
                    .spawn()
                    .unwrap(),
            );
        }
        let routed = Self {
            site,
            nodes,
            birds,
            watchers,
        };
        routed.await_routes([true; 3]);
        routed
    }

    #[track_caller]
    fn await_routes(&self, wanted: [bool; 3]) {
        let routes = || {
            ["-4 route show 10.99.0.53", "-6 route show fd99::53"]
                .map(|command| self.site.router().ip(command).unwrap())
        };
        let nodes_in =
            |routes: &String| [1, 2, 3].map(|node| routes.contains(&format!("client{node}")));
        assert!(
            wait_until(PATIENCE, || {
                let [v4, v6] = routes();
                // The third node does not listen on the IPv6 address.
                nodes_in(&v4) == wanted && nodes_in(&v6) == [wanted[0], wanted[1], false]
            }),
            "{:?}\n{}",
            routes(),
            self.watchers[0].log()
        );
    }

    /// Runs `work` under dnsperf's load of cached and new names, and returns the queries that were lost.
    fn lost_during(&mut self, round: u32, work: impl FnOnce(&mut Self)) -> u64 {
        let names: String = (0..10_000)
            .map(|index| format!("www.example A\nr{round}-{index}.example A\n"))
            .collect();
        let command = self
            .site
            .lab
            .client
            .namespace
            .command("dnsperf")
            .words(&format!(
                "-s {ANYCAST} -c 64 -q 2000 -Q {RATE} -l 60 -t 5 -d"
            ));
        let counts = |routed: &Self| {
            routed
                .nodes
                .each_ref()
                .map(|node| node.stats().unwrap().answered_by("kernel"))
        };
        let (before, mut load) = (
            counts(self),
            command
                .arg(self.site.files.write("queries", names).unwrap())
                .spawn()
                .unwrap(),
        );
        assert!(wait_until(PATIENCE, || counts(self)
            .iter()
            .zip(before)
            .all(|(now, before)| *now > before + 10)));
        work(self);
        load.signal(Signal::SIGINT).unwrap();
        load.wait().unwrap();
        let report: DnsperfReport = load.log().parse().unwrap();
        assert_eq!(report.noerror, report.completed);
        // Those that were on their way at the interruption are not counted as lost.
        report.lost
    }
}

#[test]
fn the_route_follows_each_nodes_health_and_a_drain_loses_no_query() {
    let site = Site::new();
    let _redis = site.start_redis();
    let mut routed = Routed::start(site);
    let ready = |routed: &Routed| {
        routed.site.setups[0]
            .lab
            .server
            .namespace
            .command("curl")
            .words("-s --noproxy * -w %{http_code} http://127.0.0.1:9153/ready")
            .run()
            .unwrap()
    };
    let lost = routed.lost_during(1, |routed| {
        let drained: Value = routed.nodes[0].json("drain").unwrap();
        assert_eq!(
            drained.to_string(),
            r#"{"drained":true,"announced":false,"quiet":true,"in-flight":0}"#
        );
        routed.await_routes([false, true, true]);
        routed.nodes[0].process().terminate().unwrap();
        routed.nodes[0].restart(routed.site.address(0)).unwrap();
        assert!(ready(routed).ends_with("drained\n503"));
        routed.nodes[0].json::<Value>("undrain").unwrap();
        routed.await_routes([true; 3]);
        routed.nodes[1].process().terminate().unwrap();
        routed.await_routes([true, false, true]);
        routed.nodes[1].restart(routed.site.address(1)).unwrap();
        routed.await_routes([true; 3]);
        // dnsperf calls a query lost only after its time-out.
        std::thread::sleep(std::time::Duration::from_secs(5));
    });
    assert_eq!((lost, &*ready(&routed)), (0, "ready\n200"));

    let all_answer = |routed: &Routed| {
        (0..50).all(|_| {
            let client = UdpClient::connect(
                &routed.site.lab.client.namespace,
                format!("{ANYCAST}:53").parse().unwrap(),
            )
            .unwrap();
            client.ask(&query("www.example")).unwrap().data() == [ADDRESS]
        })
    };
    routed.nodes[0].process().signal(Signal::SIGSTOP).unwrap();
    routed.nodes[1].process().kill().unwrap();
    routed.await_routes([false, false, true]);
    assert!(all_answer(&routed));
    routed.nodes[0].process().signal(Signal::SIGCONT).unwrap();
    routed.await_routes([true, false, true]);
    routed.watchers[2].terminate().unwrap();
    routed.await_routes([true, false, false]);

    routed.site.setups[0]
        .lab
        .server
        .namespace
        .ip("rule add dport 5301 unreachable")
        .unwrap();
    assert!(
        routed.site.clients()[0]
            .ask(&query("new.example"))
            .unwrap()
            .data()
            .is_empty()
    );
    assert!(ready(&routed).ends_with("200") && all_answer(&routed));
    routed.birds[1].process.signal(Signal::SIGSTOP).unwrap();
    routed.await_routes([false; 3]);
}
