//! One running fast path for each tier, and the program alone.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use shrike_bench::lab::{Frame, Lab, Wire, wait_until};
use shrike_cache::samples::{Sample, name, serve};
use shrike_cache::table::{Geometry, Key, Variant};
use shrike_cache::{Cache, Kind, Rtype, Seconds, Security, clock};
use shrike_fastpath::{Acl, FastPath, Hook, Job, Mode, Settings, Tier};
use shrike_xdp::{Client, Listener, Options, Program};

const SIZE: usize = 1 << 20;
const PATIENCE: Duration = Duration::from_secs(10);
pub const SERVER: [&str; 2] = ["10.53.0.2:53", "[fd53::2]:53"];
const ALLOWED: [&str; 2] = ["10.53.0.0/25", "fd53::/120"];

/// A name of the greatest length.
pub fn longest_name() -> String {
    [
        "a".repeat(63),
        "b".repeat(63),
        "c".repeat(63),
        "d".repeat(61),
    ]
    .join(".")
}

/// The same answers for every rig, received 100 seconds before `now`.
pub fn fill(cache: &Cache, now: Seconds) {
    // The header, the question and the record's own fields take 39 bytes.
    let sized = |length: usize| {
        Sample::data(
            &format!("{length:04}.test"),
            Rtype::NULL,
            [vec![0xa5; length - 39]],
        )
    };
    let mut chains = vec![
        vec![Sample::address("www.test", 1)],
        vec![Sample::data(
            ".",
            Rtype::NS,
            [name("a.root.test").as_wire().to_vec()],
        )],
        vec![Sample::address(&longest_name(), 2)],
        vec![
            Sample::address("signed.test", 3)
                .signed()
                .security(Security::Secure),
        ],
        vec![
            Sample::alias("alias.test", "target.other.test"),
            Sample::address("target.other.test", 4),
        ],
        vec![Sample::denial("gone.test", Rtype::A, Kind::NxDomain).signed()],
        vec![Sample::denial("empty.test", Rtype::A, Kind::NoData)],
        vec![Sample::data(
            "many.test",
            Rtype::A,
            (0..70).map(|host| vec![192, 0, 2, host]),
        )],
    ];
    chains
        .extend([200, 400, 501, 502, 512, 513, 1221, 1222, 3000].map(|length| vec![sized(length)]));
    for chain in chains {
        publish(cache, chain, now);
    }
}

/// Serves a chain under all four combinations of DO and CD, with a different TTL for each step.
pub fn publish(cache: &Cache, chain: Vec<Sample>, now: Seconds) {
    let (owner, rtype) = (
        chain[0].build().name(),
        chain[chain.len() - 1].build().rtype(),
    );
    let aged = |(sample, ttl): (Sample, Seconds)| sample.received(now.saturating_sub(100)).ttl(ttl);
    let chain: Vec<_> = chain.into_iter().zip([70_000, 3600]).map(aged).collect();
    let keys = [0, 1, 2, 3].map(|bits| {
        let variant = Variant {
            dnssec_ok: bits & 1 != 0,
            checking_disabled: bits & 2 != 0,
            group: Acl::GROUP,
        };
        Key::new(owner.as_wire(), rtype, variant)
    });
    serve(cache, &chain, &keys, now);
}

pub fn acl() -> Acl {
    Acl::new(&ALLOWED.map(|prefix| prefix.parse().unwrap()))
}

/// Runs `work` until it has not straddled a tick of the clock, which changes TTLs.
pub fn within_one_second<T>(mut work: impl FnMut() -> T) -> T {
    loop {
        let (before, result) = (clock::now(), work());
        if clock::now() == before {
            return result;
        }
    }
}

/// What a fast path did with a frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    Reply(Box<Frame>),
    Miss,
    Dropped,
}

/// A fast path on its own veth pair.
pub struct Rig {
    pub hook: Hook,
    pub lab: Lab,
    pub wire: Wire,
    pub cache: Cache,
    pub fast_path: FastPath,
}

impl Rig {
    pub fn start(mode: Mode, hook: Hook, now: Seconds) -> Self {
        let lab = Lab::new().unwrap();
        let settings = Settings {
            listen: SERVER.map(|address| address.parse().unwrap()).to_vec(),
            interfaces: vec![lab.server.name.clone()],
            mode,
            hooks: vec![hook],
            cores: Vec::new(),
            busy_poll: false,
            geometry: Cache::table_geometry(SIZE),
            queue_length: 64,
            keep_answering: false,
            pin_dir: "/nonexistent".into(),
        };
        let fast_path = lab
            .server
            .namespace
            .run(|| FastPath::start(settings, acl()))
            .unwrap();
        let cache = Cache::with_table(SIZE, Arc::clone(fast_path.table()));
        fill(&cache, now);
        // The socket tier needs a neighbour entry for the client that the access list refuses.
        lab.client
            .namespace
            .ip("address add 10.53.0.200/24 dev client0")
            .unwrap();
        lab.client
            .namespace
            .ip("address add fd53::200/64 dev client0 nodad")
            .unwrap();
        let wire = Wire::open(&lab.client).unwrap();
        Self {
            hook,
            lab,
            wire,
            cache,
            fast_path,
        }
    }

    /// Sends the frames of one query, and tells its fate and the tier that answered.
    pub fn send(&self, frames: &[Vec<u8>]) -> (Fate, Option<Tier>) {
        let before = self.fast_path.totals();
        frames
            .iter()
            .for_each(|frame| self.wire.send(frame).unwrap());
        let (mut missed, mut tier) = (false, None);
        let settled = wait_until(PATIENCE, || {
            missed = matches!(self.fast_path.jobs().pop(), Some(Job::Miss(_)));
            let after = self.fast_path.totals();
            tier = Tier::ALL
                .into_iter()
                .find(|&tier| after.answered(tier) > before.answered(tier));
            missed
                || tier.is_some()
                || after.queries > before.queries && after.in_flight() == before.in_flight()
        });
        assert!(settled, "no tier took the query");
        let fate = match tier {
            Some(_) => Fate::Reply(
                self.wire
                    .receive(PATIENCE)
                    .unwrap()
                    .expect("a valid reply")
                    .into(),
            ),
            None if missed => Fate::Miss,
            None => Fate::Dropped,
        };
        (fate, tier)
    }
}

/// The program, not attached anywhere, for [`Program::dry_run`].
pub fn program(force_barrier: bool) -> (Program, Cache) {
    program_with(Cache::table_geometry(SIZE), force_barrier)
}

pub fn program_with(geometry: Geometry, force_barrier: bool) -> (Program, Cache) {
    let options = Options {
        geometry,
        answer_hits: true,
        passed_option: None,
        workers: 1,
        force_barrier,
    };
    let (mut program, table) = Program::load(options).unwrap();
    let listeners = SERVER.map(|address| Listener {
        ifindex: 1,
        address: address.parse().unwrap(),
        mac: frame(false, &[]).destination_mac,
        mtu: 1500,
        first_worker: 0,
        queues: 0,
        has_ingress: false,
    });
    program.set_listeners(&listeners).unwrap();
    let allowed = Client::Allowed {
        group: Acl::GROUP,
        is_unlimited: false,
    };
    program
        .set_clients(&ALLOWED.map(|prefix| (prefix.parse().unwrap(), allowed)))
        .unwrap();
    (program, Cache::with_table(SIZE, Arc::new(table)))
}

/// A frame for [`program`].
pub fn frame(is_v6: bool, payload: &[u8]) -> Frame {
    let address = |texts: [&str; 2]| texts[usize::from(is_v6)].parse::<SocketAddr>().unwrap();
    Frame {
        source_mac: [2, 0, 0, 0, 0, 1],
        destination_mac: [2, 0, 0, 0, 0, 2],
        vlans: Vec::new(),
        source: address(["10.53.0.1:40000", "[fd53::1]:40000"]),
        destination: address(SERVER),
        ip_options: false,
        payload: payload.to_vec(),
        padding: Vec::new(),
    }
}
