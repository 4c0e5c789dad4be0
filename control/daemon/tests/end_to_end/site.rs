//! Three nodes on XDP behind one router, which also hosts their upstream servers and Redis.

use std::net::SocketAddr;

use serde_json::Value;
use shrike_bench::lab::{
    Lab, Namespace, Redis, Scratch, Shrike, UdpClient, Upstream, Veth, wait_until,
};

use crate::rig::{PATIENCE, Setup, Tier};
use crate::world;

pub const ANYCAST: &str = "10.99.0.53";
/// The router's own address, for every node.
pub const ROUTER: &str = "10.53.0.2";

pub struct Site {
    /// Its server is the router.
    pub lab: Lab,
    /// In the lab of each, the client is the router.
    pub setups: [Setup; 3],
    pub upstream: Upstream,
    pub files: Scratch,
}

impl Site {
    pub fn new() -> Self {
        let (lab, files) = (Lab::new().unwrap(), Scratch::new().unwrap());
        let router = &lab.server.namespace;
        for key in ["ip_forward", "fib_multipath_hash_policy"] {
            router.sysctl(&format!("net/ipv4/{key}"), "1").unwrap();
        }
        lab.client
            .namespace
            .ip(&format!("route add 10.0.0.0/8 via {ROUTER}"))
            .unwrap();
        let secret = files.write("secret", rand::random::<[u8; 32]>()).unwrap();
        let setups = [1, 2, 3].map(|subnet| {
            let link = Veth::default().connect(router, &Namespace::new().unwrap(), subnet).unwrap();
            for command in [format!("address add {ANYCAST}/32 dev lo"), "address add fd99::53 dev lo".to_owned(),  format!("route add 10.0.0.0/8 via {}", link.client.ipv4)] { link.server.namespace.ip(&command).unwrap(); }
            let more = if subnet < 3 { ", 'fd99::53'" } else { "" };
            // Other tests share the cores, so Redis gets more time than usual.
            let keys = format!("server.listen = ['{}', '{ANYCAST}'{more}]\nforward = [{{ servers = '{ROUTER}:5301' }}]\nfleet = {{ redis = 'redis://:lab%20p%40ss@{ROUTER}', secret-file = {secret:?}, timeout = '1s' }}", link.server.ipv4);
            Setup::in_lab(Lab { client: link.client, server: link.server }, Tier::Kernel).with(&keys)
        });
        let upstream = Upstream::start(
            router,
            format!("{ROUTER}:5301").parse().unwrap(),
            world::serve,
        )
        .unwrap();
        Self {
            lab,
            setups,
            upstream,
            files,
        }
    }

    pub fn router(&self) -> &Namespace {
        &self.lab.server.namespace
    }

    pub fn start_redis(&self) -> Redis {
        Redis::start(self.router(), None).unwrap()
    }

    /// Starts each node with these keys, and waits until it uses Redis.
    pub fn start(&self, keys: &str) -> [Shrike; 3] {
        let nodes = self
            .setups
            .each_ref()
            .map(|setup| setup.clone().with(keys).start_daemon());
        nodes.iter().for_each(await_redis);
        nodes
    }

    /// A node's own address.
    pub fn address(&self, node: usize) -> SocketAddr {
        (self.setups[node].lab.server.ipv4, 53).into()
    }

    /// A client of each node.
    pub fn clients(&self) -> [UdpClient; 3] {
        [0, 1, 2]
            .map(|node| UdpClient::connect(&self.lab.client.namespace, self.address(node)).unwrap())
    }
}

pub fn fleet_stats(node: &Shrike) -> Value {
    node.json::<Value>("stats").unwrap()["fleet"].take()
}

#[track_caller]
pub fn await_redis(node: &Shrike) {
    assert!(
        wait_until(PATIENCE, || fleet_stats(node)["up"] == true),
        "{}",
        node.log()
    );
}
