//! Hints and trust anchors over months.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use shrike_cache::{Name, Security};

use super::authority::Zone;
use super::signer::{Key, key};
use super::tree::{self, Tree, delegation, servers, zone};
use super::world::{Simulation, World, seconds_pass};
use crate::Failure;
use crate::dnssec::Flaw;
use crate::keeper::{InTree, Keeper, KeyState, Standing, Store};

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;
const SIGNAL: &str = "$TTL 1d\n_in-tree TXT 2030-01-01T00:00:00Z\n";

#[derive(Default)]
struct Disk {
    files: Mutex<HashMap<Name, Vec<u8>>>,
    set_aside: Mutex<Vec<String>>,
    is_full: AtomicBool,
    is_unreadable: AtomicBool,
}

impl Store for Disk {
    fn load(&self, zone: &Name) -> io::Result<Option<Vec<u8>>> {
        if self.is_unreadable.load(Relaxed) {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        Ok(self.files.lock().unwrap().get(zone).cloned())
    }

    fn save(&self, zone: &Name, bytes: &[u8]) -> io::Result<()> {
        if self.is_full.load(Relaxed) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.files
            .lock()
            .unwrap()
            .insert(zone.clone(), bytes.into());
        Ok(())
    }

    fn set_aside(&self, _: &Name, cause: &str) {
        self.set_aside.lock().unwrap().push(cause.to_owned());
    }
}

struct Site {
    world: World,
    keeper: Arc<Keeper<Simulation>>,
}

fn hint() -> InTree {
    InTree {
        zone: "a.example".parse().unwrap(),
        servers: vec![("ns.a.example".parse().unwrap(), vec![[192, 0, 2, 3].into()])],
        anchors: vec![key(3).anchor("a.example")],
        requires_signal: true,
    }
}

/// The hinted zone, with a wildcard so that each test name is a new one.
fn hinted(text: &str, keys: &[Key], signers: &[Key]) -> Zone {
    Zone::new("a.example", &format!("{text}\n* A 192.0.2.80")).signed(keys, signers)
}

fn with_keys(keys: &[Key], signers: &[Key]) -> Tree {
    Tree::new().with(
        3,
        hinted(
            &(SIGNAL.to_owned() + &servers("a.example", 3)),
            keys,
            signers,
        ),
    )
}

fn revoked(seed: u8) -> Key {
    Key { seed, flags: 385 }
}

impl Site {
    fn start(tree: Tree, disk: &Arc<Disk>, hints: &[InTree]) -> Self {
        let world = tree.start();
        let keeper = Keeper::new(Arc::clone(&world.0), Arc::clone(disk) as _);
        keeper.configure(tree::settings(), hints, true);
        Self { world, keeper }
    }

    async fn serve(&self, tree: Tree, seconds: u64) {
        self.world.rescript(tree.script());
        seconds_pass(seconds).await;
    }

    fn states<const N: usize>(&self, seeds: [u8; N]) -> [Option<KeyState>; N] {
        let keys = self.keeper.keys();
        seeds.map(|seed| {
            keys.iter()
                .find(|known| known.tag == key(seed).tag())?
                .state
        })
    }

    /// Ends its tasks, as an exit would.
    fn stop(self) {
        self.keeper
            .configure(super::world::settings(&[]), &[], true);
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_key_roll_is_followed_across_a_restart_and_a_full_disk() {
    use KeyState::{Missing, Pending, Removed, Revoked, Valid};
    let (disk, both) = (Arc::new(Disk::default()), [key(3), key(7)]);
    let site = Site::start(with_keys(&both[..1], &both[..1]), &disk, &[hint()]);
    seconds_pass(HOUR).await;
    disk.is_full.store(true, Relaxed);
    site.serve(with_keys(&both, &both[..1]), 2 * HOUR).await;
    disk.is_full.store(false, Relaxed);
    seconds_pass(29 * DAY).await;
    assert_eq!(site.states([3, 7]), [Some(Valid), Some(Pending)]);
    seconds_pass(DAY).await;
    assert_eq!(site.states([3, 7]), [Some(Valid), Some(Valid)]);
    site.serve(with_keys(&both[1..], &both[1..]), 2 * HOUR)
        .await;
    assert_eq!(site.states([3, 7]), [Some(Missing), Some(Valid)]);
    site.serve(
        with_keys(&[revoked(3), key(7)], &[key(7), revoked(3)]),
        2 * HOUR,
    )
    .await;
    site.stop();

    let site = Site::start(with_keys(&both[1..], &both[1..]), &disk, &[hint()]);
    assert_eq!(site.states([3, 7]), [Some(Revoked), Some(Valid)]);
    assert_eq!(
        site.world.security("one.a.example").await,
        Ok(Security::Secure)
    );
    seconds_pass(30 * DAY + 2 * HOUR).await;
    assert_eq!(site.states([3, 7]), [Some(Removed), Some(Valid)]);
    // The operator's file and the parent's DS still name the old key.
    site.serve(with_keys(&both[..1], &both[..1]), 2 * HOUR)
        .await;
    assert!(site.world.security("two.a.example").await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_new_key_needs_a_trusted_signature_and_thirty_unbroken_days() {
    let (site, both) = (
        Site::start(with_keys(&[key(3)], &[key(3)]), &Arc::default(), &[hint()]),
        [key(3), key(7)],
    );
    seconds_pass(HOUR).await;
    site.serve(with_keys(&[revoked(3), key(7)], &[key(7)]), 2 * HOUR)
        .await;
    assert_eq!(site.states([3, 7]), [Some(KeyState::Valid), None]);
    site.serve(with_keys(&both, &both), 20 * DAY).await;
    site.serve(with_keys(&both[..1], &both[..1]), 2 * HOUR)
        .await;
    assert_eq!(site.states([7]), [None]);
    site.serve(with_keys(&both, &both), 11 * DAY).await;
    assert_eq!(site.states([7]), [Some(KeyState::Pending)]);
}

#[tokio::test(start_paused = true)]
async fn a_zone_that_revokes_its_last_key_fails_closed_though_its_parent_has_a_new_one() {
    let site = Site::start(with_keys(&[key(3)], &[key(3)]), &Arc::default(), &[hint()]);
    seconds_pass(HOUR).await;
    let parent = zone(
        "example",
        2,
        &(servers("a.example", 3) + &key(7).ds("a.example")),
    );
    site.serve(
        with_keys(&[revoked(3), key(7)], &[key(7), revoked(3)]).with(2, parent),
        2 * HOUR,
    )
    .await;
    assert_eq!(site.keeper.hints()[0].standing, Standing::Closed);
    assert_eq!(
        site.world.security("www.a.example").await,
        Err(Failure::Bogus(Flaw::NoMatchingKey))
    );

    let edited = InTree {
        anchors: vec![key(7).anchor("a.example")],
        ..hint()
    };
    site.keeper.configure(tree::settings(), &[edited], true);
    assert_eq!(
        site.world.security("www.a.example").await,
        Ok(Security::Secure)
    );
}

#[tokio::test(start_paused = true)]
async fn the_root_is_maintained_from_the_first_query_on_and_keeps_the_cache() {
    let root = Zone::new(".", &(servers(".", 1) + &delegation("example", 2)))
        .signed(&[key(1), key(7)], &[key(1)]);
    let site = Site::start(Tree::new().with(1, root), &Arc::default(), &[]);
    seconds_pass(DAY).await;
    assert!(site.world.asked().is_empty());
    assert_eq!(
        site.world.security("www.a.example").await,
        Ok(Security::Secure)
    );
    seconds_pass(30 * DAY + 2 * HOUR).await;
    assert_eq!(site.states([1, 7]), [Some(KeyState::Valid); 2]);
    assert!(
        site.world
            .cached()
            .iter()
            .any(|entry| entry.starts_with("www.a.example. A"))
    );
}

#[tokio::test(start_paused = true)]
async fn servers_change_only_if_that_validates_and_leaves_one_in_the_domain() {
    let (disk, own) = (Arc::new(Disk::default()), [key(3)]);
    let site = Site::start(with_keys(&own, &own), &disk, &[hint()]);
    let moved = format!("{SIGNAL}@ NS new\nnew A 192.0.2.9");
    let outside = format!("{SIGNAL}@ NS ns.b.example.");
    for zone in [
        hinted(&moved, &[key(66)], &[key(66)]),
        Zone::new("a.example", &moved),
        hinted(&outside, &own, &own),
    ] {
        site.serve(Tree::new().with(3, zone), DAY + HOUR).await;
        assert_eq!(site.keeper.hints()[0].servers, ["ns.a.example. 192.0.2.3"]);
    }
    let (zone, new) = (hinted(&moved, &own, &own), ["new.a.example. 192.0.2.9"]);
    site.serve(
        Tree::new().with(3, zone.clone()).with(9, zone.clone()),
        DAY + HOUR,
    )
    .await;
    site.stop();

    let site = Site::start(Tree(vec![(9, zone)]), &disk, &[hint()]);
    assert_eq!(
        site.world.security("www.a.example").await,
        Ok(Security::Secure)
    );
    assert_eq!(site.keeper.hints()[0].servers, new);
    let mut edited = hint();
    edited.servers[0].1.push([192, 0, 2, 10].into());
    site.keeper.configure(tree::settings(), &[edited], true);
    assert_eq!(
        site.keeper.hints()[0].servers,
        ["ns.a.example. 192.0.2.3 192.0.2.10"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_signal_that_expires_warns_then_disables_until_it_is_renewed() {
    // The clock starts at 08:00 UTC on that day.
    let signalling = |time: &str| {
        let text = format!("$TTL 1d\n_in-tree TXT {time}\n{}", servers("a.example", 3));
        Tree::new()
            .with(3, hinted(&text, &[key(3)], &[key(3)]))
            .with(2, zone("example", 2, ""))
    };
    let site = Site::start(
        signalling("2027-01-15T05:00:00-05:00"),
        &Arc::default(),
        &[hint()],
    );
    let resolves = async |name| site.world.address(name).await.unwrap()[0].ends_with("192.0.2.80");
    for (wait, standing, name) in [
        (0, Standing::Active, "one.a.example"),
        (2 * HOUR + 1, Standing::Expired, "two.a.example"),
        (30 * DAY - 10, Standing::Expired, "three.a.example"),
        (10, Standing::Disabled, "three.a.example"),
    ] {
        seconds_pass(wait).await;
        assert_eq!(
            (resolves(name).await, site.keeper.hints()[0].standing),
            (standing.is_in_use(), standing)
        );
    }
    site.serve(signalling("2030-01-01T00:00:00Z"), DAY).await;
    assert!(resolves("three.a.example").await);
}

#[tokio::test(start_paused = true)]
async fn without_a_signal_a_hint_is_inactive_unless_consent_came_otherwise() {
    for requires_signal in [true, false] {
        let site = Site::start(
            Tree::new().with(2, zone("example", 2, "")),
            &Arc::default(),
            &[InTree {
                requires_signal,
                ..hint()
            }],
        );
        let first = site.world.address("www.a.example").await.unwrap().remove(0);
        assert_eq!(first == "www.a.example. A 192.0.2.80", !requires_signal);
    }
}

#[tokio::test(start_paused = true)]
async fn the_deeper_hint_wins_and_dead_outside_servers_cost_no_time() {
    let inner = Zone::new("in.a.example", "@ NS ns\nns A 192.0.2.9\nwww A 192.0.2.99")
        .signed(&[key(9)], &[key(9)]);
    let mut deep = InTree {
        zone: inner.origin.clone(),
        servers: (100..112)
            .map(|n| {
                (
                    format!("n{n}.other").parse().unwrap(),
                    vec![[192, 0, 2, n].into()],
                )
            })
            .collect(),
        anchors: vec![key(9).anchor("in.a.example")],
        requires_signal: false,
    };
    deep.servers.push((
        "ns.in.a.example".parse().unwrap(),
        vec![[192, 0, 2, 9].into()],
    ));
    let tree = Tree(vec![
        (3, with_keys(&[key(3)], &[key(3)]).zone(3).clone()),
        (9, inner),
    ]);
    let (site, started) = (
        Site::start(tree, &Arc::default(), &[hint(), deep]),
        tokio::time::Instant::now(),
    );
    assert_eq!(
        site.world.address("www.in.a.example").await.unwrap()[0],
        "www.in.a.example. A 192.0.2.99"
    );
    assert!(started.elapsed().as_millis() < 100);
}

#[tokio::test(start_paused = true)]
async fn a_state_of_format_1_opens_whole_and_a_damaged_one_is_set_aside() {
    let frozen = include_bytes!("../../tests/fixtures/state-1.json");
    let start = |bytes: &[u8]| {
        let disk = Arc::new(Disk::default());
        disk.save(&hint().zone, bytes).unwrap();
        (
            Site::start(with_keys(&[key(3)], &[key(3)]), &disk, &[hint()]),
            disk,
        )
    };
    let (site, _) = start(frozen);
    assert_eq!(
        site.states([3, 7, 8]),
        [KeyState::Revoked, KeyState::Valid, KeyState::Pending].map(Some)
    );
    let report = site.keeper.hints().remove(0);
    assert!(report.servers == ["new.a.example. 192.0.2.9"] && report.signal == Some(1_893_456_000));
    for damaged in [&frozen[..frozen.len() / 2], b"", b"{}"] {
        let (site, disk) = start(damaged);
        assert_eq!(
            site.world.security("www.a.example").await,
            Ok(Security::Secure)
        );
        assert_eq!(disk.set_aside.lock().unwrap().len(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_reply_does_not_hand_the_zone_to_an_outside_server_that_the_parent_names() {
    let mut hint = InTree {
        requires_signal: false,
        ..hint()
    };
    hint.servers
        .push(("ns.b.example".parse().unwrap(), Vec::new()));
    let both = zone("a.example", 3, "@ NS ns.b.example.\nwww A 192.0.2.80");
    let site = Site::start(Tree::new().with(3, both.clone()), &Arc::default(), &[hint]);
    seconds_pass(10).await;
    site.world.address("ns.b.example").await.unwrap();
    let (honest, is_first) = (Tree::new().script(), AtomicBool::new(true));
    site.world
        .rescript(move |asked| match is_first.swap(false, Relaxed) {
            true => super::world::Response::Silence,
            false => honest(asked),
        });
    site.world.asked();
    assert_eq!(
        site.world.security("www.a.example").await,
        Ok(Security::Secure)
    );
    assert!(site.world.asked().iter().all(|asked| asked.server == 3));

    site.serve(Tree::new().with(3, zone("other", 3, "")).with(4, both), 0)
        .await;
    assert_eq!(
        site.world.security("ns.a.example").await,
        Ok(Security::Secure)
    );
}

#[tokio::test(start_paused = true)]
async fn a_state_that_cannot_be_read_is_left_alone_until_it_can() {
    let disk = Arc::new(Disk::default());
    disk.save(
        &hint().zone,
        include_bytes!("../../tests/fixtures/state-1.json"),
    )
    .unwrap();
    disk.is_unreadable.store(true, Relaxed);
    let site = Site::start(with_keys(&[key(3)], &[key(3)]), &disk, &[hint()]);
    seconds_pass(HOUR).await;
    disk.is_unreadable.store(false, Relaxed);
    seconds_pass(HOUR).await;
    assert_eq!(
        site.states([3, 7]),
        [KeyState::Revoked, KeyState::Valid].map(Some)
    );
}
