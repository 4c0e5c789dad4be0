//! The usual arrangement: a client, the daemon across a veth pair, and a scripted server behind it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use domain::base::Rtype;
use shrike_bench::lab::{
    Lab, Message, Request, Shrike, Stats, TcpClient, UdpClient, Upstream, wait_until,
};

use crate::world;

/// How long to wait for what must happen. Only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(20);
/// How long to watch for what must not happen.
pub const A_MOMENT: Duration = Duration::from_millis(150);
/// Where the upstream server listens, on the daemon's own host.
pub const UPSTREAM: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 5301);
/// A second place for an upstream server.
pub const OTHER_UPSTREAM: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 5302);

pub fn binary() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_shrike"))
}

/// A query for the address of `name`, without EDNS.
pub fn query(name: &str) -> Message {
    Message::query(name, Rtype::A)
}

/// A query for the address of `name`, with EDNS.
pub fn edns_query(name: &str) -> Message {
    query(name).with_edns(|_| {})
}

/// A query with EDNS whose reply has about `size` bytes, in records of 100.
pub fn sized_query(size: usize) -> Message {
    Message::query(&format!("size-{size}.example"), Rtype::TXT).with_edns(|_| {})
}

/// A tier that answers hits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Kernel,
    AfXdp,
    Socket,
}

impl Tier {
    /// Its name in `stats`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Kernel => "kernel",
            Self::AfXdp => "af-xdp",
            Self::Socket => "socket",
        }
    }

    /// The tier that builds the replies which the XDP program leaves alone.
    pub fn worker(self) -> Self {
        match self {
            Self::Kernel | Self::AfXdp => Self::AfXdp,
            Self::Socket => Self::Socket,
        }
    }

    fn mode(self) -> &'static str {
        match self {
            Self::Socket => "off",
            Self::Kernel | Self::AfXdp => self.name(),
        }
    }
}

/// A config file, and the lab that it is for.
#[derive(Clone)]
pub struct Setup {
    pub lab: Lab,
    pub tier: Tier,
    pub config: toml::Table,
}

impl Setup {
    pub fn new(tier: Tier) -> Self {
        Self::in_lab(Lab::new().unwrap(), tier)
    }

    /// Listens on both of the server's addresses and forwards everything to [`UPSTREAM`].
    pub fn in_lab(lab: Lab, tier: Tier) -> Self {
        let (end, mode) = (&lab.server, tier.mode());
        let config = format!(
            "server.listen = ['{}:53', '[{}]:53']
             fast-path = {{ interfaces = ['{}'], mode = '{mode}' }}
             cache.size = '16MiB'
             dnssec.validate = false
             forward = [{{ zone = '.', servers = ['{UPSTREAM}'] }}]",
            end.ipv4, end.ipv6, end.name
        );
        Self {
            config: config.parse().unwrap(),
            lab,
            tier,
        }
    }

    /// Overrides keys, given as TOML such as `cache.max-ttl = '1m'`.
    pub fn with(mut self, keys: &str) -> Self {
        for (name, value) in keys.parse::<toml::Table>().unwrap() {
            match (self.config.get_mut(&name), value) {
                (Some(toml::Value::Table(table)), toml::Value::Table(keys)) => table.extend(keys),
                (_, value) => drop(self.config.insert(name, value)),
            }
        }
        self
    }

    pub fn text(&self) -> String {
        self.config.to_string()
    }

    /// Starts the daemon in front of the ordinary [`world`].
    pub fn start(self) -> Rig {
        self.start_with(world::serve)
    }

    /// Starts the daemon in front of a server that follows `script`.
    pub fn start_with(
        self,
        script: impl Fn(&Request) -> Vec<Vec<u8>> + Send + Sync + 'static,
    ) -> Rig {
        let upstream = Upstream::start(&self.lab.server.namespace, UPSTREAM, script).unwrap();
        let shrike = self.start_daemon();
        Rig {
            shrike,
            upstream,
            lab: self.lab.clone(),
            tier: self.tier,
            setup: self,
        }
    }

    /// Starts the daemon alone.
    pub fn start_daemon(&self) -> Shrike {
        let server = &self.lab.server;
        let ready = (server.ipv4, 53).into();
        Shrike::start(binary(), &server.namespace, &self.text(), ready).unwrap()
    }
}

/// A running [`Setup`].
pub struct Rig {
    pub shrike: Shrike,
    pub upstream: Upstream,
    pub lab: Lab,
    pub tier: Tier,
    pub setup: Setup,
}

impl Rig {
    pub fn start(tier: Tier) -> Self {
        Setup::new(tier).start()
    }

    /// The daemon's IPv4 and IPv6 address.
    pub fn addresses(&self) -> [SocketAddr; 2] {
        [
            (self.lab.server.ipv4, 53).into(),
            (self.lab.server.ipv6, 53).into(),
        ]
    }

    /// An IPv4 and an IPv6 client.
    pub fn clients(&self) -> [UdpClient; 2] {
        self.addresses().map(|address| self.client_of(address))
    }

    pub fn client(&self) -> UdpClient {
        self.client_of(self.addresses()[0])
    }

    pub fn client_of(&self, address: SocketAddr) -> UdpClient {
        UdpClient::connect(&self.lab.client.namespace, address).unwrap()
    }

    pub fn tcp_client(&self) -> TcpClient {
        TcpClient::connect(&self.lab.client.namespace, self.addresses()[0]).unwrap()
    }

    /// Asks over UDP, whichever tier answers.
    pub fn ask(&self, query: &Message) -> Message {
        self.count(1, || self.client().ask(query).unwrap()).0
    }

    /// Asks, and insists that the tier under test answered.
    #[track_caller]
    pub fn hit(&self, client: &UdpClient, query: &Message) -> Message {
        self.answered_by(self.tier.name(), || client.ask(query).unwrap())
    }

    /// Asks, and insists that the control plane answered.
    #[track_caller]
    pub fn miss(&self, query: &Message) -> Message {
        self.answered_by("control", || self.client().ask(query).unwrap())
    }

    /// Runs `work`, which sends one query, and insists that `tier` answered it.
    #[track_caller]
    pub fn answered_by<T>(&self, tier: &str, work: impl FnOnce() -> T) -> T {
        let (result, counts) = self.count(1, work);
        assert_eq!(counts.answered_by(tier), 1, "expected {tier}: {counts:?}");
        result
    }

    /// Runs `work`, which sends so many `queries`, and returns what the daemon made of them.
    #[track_caller]
    pub fn count<T>(&self, queries: u64, work: impl FnOnce() -> T) -> (T, Stats) {
        let before = self.shrike.settled_stats().unwrap();
        let result = work();
        // A reply may reach its client before its counter moves.
        let mut counts = before.since(&before);
        wait_until(PATIENCE, || {
            counts = self.shrike.stats().unwrap().since(&before);
            counts.queries >= queries && counts.is_settled()
        });
        assert!(
            counts.queries == queries && counts.is_settled(),
            "sent {queries}: {counts:?}"
        );
        (result, counts)
    }

    /// Reloads with these keys over those that the daemon started with.
    #[track_caller]
    pub fn reload(&self, keys: &str) -> String {
        self.shrike
            .rewrite_config(&self.setup.clone().with(keys).text())
            .unwrap();
        self.cli("reload")
    }

    /// A client at another address of its network.
    pub fn client_at(&self, host: u8) -> UdpClient {
        let (client, address) = (&self.lab.client, [10, 53, 0, host]);
        client
            .namespace
            .ip(&format!(
                "address replace 10.53.0.{host}/24 dev {}",
                client.name
            ))
            .unwrap();
        UdpClient::connect_from(&client.namespace, address.into(), self.addresses()[0]).unwrap()
    }

    /// How many queries for `name` went upstream.
    pub fn fetches(&self, name: &str) -> usize {
        self.upstream.requests_for(name).len()
    }

    /// Runs a command, which must succeed, and returns what it printed.
    #[track_caller]
    pub fn cli(&self, words: &str) -> String {
        let output = self.shrike.cli(words).unwrap();
        assert!(output.status.success(), "shrike {words}: {output:?}");
        output.stdout
    }
}
