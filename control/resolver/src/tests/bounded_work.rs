//! Zones that are built to make a resolver work, and the limit that ends each.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use shrike_cache::{Rtype, Security};

use super::authority::{Zone, rrset};
use super::signer::key;
use super::tree::{Tree, delegation, servers, zone};
use super::world::{CLIENT, Response, World, question};
use crate::{Clock, Failure, Outcome, limits};

fn lines(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(|index| line(index) + "\n").collect()
}

/// How `name` ends, while another client must be served at its usual pace.
async fn beside_others(world: &World, name: &str) -> Result<Security, Failure> {
    let other = async {
        tokio::time::sleep(Duration::from_millis(5)).await;
        let (asked, outcome) = (
            world.0.environment.now(),
            world
                .resolve(question("ns.example", Rtype::A), [10, 0, 0, 2].into())
                .await,
        );
        assert!(
            matches!(outcome, Outcome::Fresh(_))
                && world.0.environment.now() - asked < Duration::from_millis(200),
            "{outcome:?}"
        );
    };
    let started = world.0.environment.now();
    let (result, ()) = futures_util::future::join(world.security(name), other).await;
    assert!(
        world.0.environment.now() - started <= limits::RESOLUTION_TIME + Duration::from_millis(10)
    );
    result
}

/// The tree, with this text in the unsigned zone.
fn unsigned(text: &str) -> World {
    let plain = Zone::new("plain.example", &(servers("plain.example", 5) + text));
    Tree::new().with(5, plain).start()
}

/// `a.example` with `text`, and so many false signatures before the true one of each alias and address.
fn costly(text: &str, false_ones: u8) -> World {
    let mut costly = zone("a.example", 3, text);
    for set in costly
        .sets
        .iter_mut()
        .filter(|set| matches!(set.rtype, Rtype::A | Rtype::CNAME))
    {
        for flip in 1..=false_ones {
            let mut signature = set.signatures.last().unwrap().clone();
            let middle = signature.len() - 20;
            signature[middle] ^= flip;
            set.signatures.insert(0, signature);
        }
    }
    Tree::new().with(3, costly).start()
}

#[tokio::test(start_paused = true)]
async fn a_referral_to_many_dead_names_costs_their_zone_a_few_queries() {
    let world = unsigned(&lines(100, |n| format!("sub NS n{n}.b.example.")));
    assert_eq!(
        beside_others(&world, "www.sub.plain.example").await,
        Err(Failure::LookupLimit)
    );
    let at_victim = world
        .asked()
        .iter()
        .filter(|asked| asked.server == 4)
        .count();
    assert!(
        at_victim <= 2 * limits::FAILED_LOOKUPS as usize,
        "{at_victim}"
    );
}

#[tokio::test(start_paused = true)]
async fn zones_whose_servers_lie_in_each_other_end_at_once() {
    let world = unsigned("one NS ns.two\ntwo NS ns.one");
    assert_eq!(
        beside_others(&world, "www.one.plain.example").await,
        Err(Failure::Cycle)
    );
    assert!(world.asked().len() < 16);
}

#[tokio::test(start_paused = true)]
async fn only_thirteen_servers_of_a_delegation_are_asked() {
    let world = unsigned(&lines(50, |n| {
        format!("sub NS n{n}.sub\nn{n}.sub A 192.0.2.{}", 100 + n)
    }));
    assert_eq!(
        beside_others(&world, "sub.plain.example").await,
        Err(Failure::TimeLimit)
    );
    let mut asked: Vec<_> = world.asked().iter().map(|asked| asked.server).collect();
    asked.retain(|&server| server >= 100);
    asked.sort_unstable();
    asked.dedup();
    assert_eq!(asked.len(), limits::NAME_SERVERS);
}

#[tokio::test(start_paused = true)]
async fn chains_that_multiply_each_other_share_one_budget() {
    // Each alias leads to a long name, in a zone whose server has a long name elsewhere.
    let deep = "x.".repeat(9);
    let mut tree = Tree::new();
    for n in 0..12 {
        let alias = format!("{deep}w CNAME {deep}w.z{}.plain.example.", n + 1);
        tree.0
            .push((6, Zone::new(&format!("z{n}.plain.example"), &alias)));
    }
    let cuts = lines(12, |n| format!("z{n} NS {deep}s{n}.b.example."));
    let world = tree
        .with(
            4,
            zone(
                "b.example",
                4,
                &lines(12, |n| format!("{deep}s{n} A 192.0.2.6")),
            ),
        )
        .with(
            5,
            Zone::new("plain.example", &(servers("plain.example", 5) + &cuts)),
        )
        .start();
    let result = beside_others(&world, &format!("{deep}w.z0.plain.example")).await;
    assert_eq!(result, Err(Failure::QueryLimit));
    assert!(world.asked().len() <= limits::UPSTREAM_QUERIES as usize + 6);
}

#[tokio::test(start_paused = true)]
async fn signature_checks_are_limited_for_an_rrset_and_for_a_query() {
    let address = "c9 A 192.0.2.1\n";
    assert_eq!(
        costly(address, 7).security("c9.a.example").await,
        Ok(Security::Secure)
    );
    assert_eq!(
        costly(address, 8).security("c9.a.example").await,
        Err(Failure::RrsetSignatureLimit)
    );

    let world = costly(
        &(lines(9, |n| format!("c{n} CNAME c{}", n + 1)) + address),
        7,
    );
    assert_eq!(
        world.security("c0.a.example").await,
        Err(Failure::SignatureLimit)
    );
    assert_eq!(
        world.0.environment.checks.load(Relaxed),
        limits::SIGNATURES_PER_QUERY
    );
}

#[tokio::test(start_paused = true)]
async fn only_two_keys_that_share_a_tag_are_tried() {
    let mut crowded = zone("a.example", 3, "www A 192.0.2.1");
    let keys = crowded
        .sets
        .iter_mut()
        .find(|set| set.rtype == Rtype::DNSKEY)
        .unwrap();
    let signing = super::signer::Key {
        seed: 33,
        flags: 256,
    };
    // Swapping two words of a key leaves its tag alone.
    for other in (6..26).step_by(2) {
        let mut twin = signing.data();
        twin.swap(4, other);
        twin.swap(5, other + 1);
        keys.data.push(twin.into());
    }
    keys.data.push(signing.data().into());
    keys.signatures.clear();
    key(3).sign(keys, &crowded.origin);
    let www = crowded
        .sets
        .iter_mut()
        .rfind(|set| set.rtype == Rtype::A)
        .unwrap();
    www.signatures.clear();
    signing.sign(www, &crowded.origin);
    let world = Tree::new().with(3, crowded).start();
    assert_eq!(
        beside_others(&world, "www.a.example").await,
        Err(Failure::KeyLimit)
    );
    assert!(world.0.environment.checks.load(Relaxed) <= 5 + 2 + 1);
}

#[tokio::test(start_paused = true)]
async fn signature_checks_leave_turns_for_other_work() {
    let world = costly(&lines(100, |n| format!("h{n} A 192.0.2.1")), 7);
    let ask = |n| world.resolve(question(&format!("h{n}.a.example"), Rtype::A), CLIENT);
    let mut all = join_all((0..100).map(ask)).boxed_local();
    let (checks, mut longest) = (|| world.0.environment.checks.load(Relaxed), 0);
    let outcomes = loop {
        if let Some(outcomes) = (&mut all).now_or_never() {
            break outcomes;
        }
        let before = checks();
        tokio::time::advance(Duration::from_millis(1)).await;
        longest = longest.max(checks() - before);
    };
    assert!(
        outcomes
            .iter()
            .all(|outcome| matches!(outcome, Outcome::Fresh(_)))
    );
    assert!(
        checks() > 800 && longest as usize <= 4 * limits::CHECKS_PER_TURN,
        "{longest}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_child_cannot_keep_its_withdrawn_delegation_alive() {
    let mut settings = super::tree::settings();
    settings.recursion.upgrades = true;
    let child = |ttl| format!("$TTL {ttl}\n") + &servers("a.example", 3);
    let lasting =
        Zone::new("a.example", &(child(86_400) + "* A 192.0.2.1")).signed(&[key(3)], &[key(3)]);
    let tree = Tree::new().with(3, lasting);
    let brief = zone(
        "example",
        2,
        &("$TTL 100\n".to_owned() + &delegation("a.example", 3)),
    );
    let world = World::with(settings, tree.clone().with(2, brief).script());
    assert!(world.ask("one.a.example", Rtype::TXT).await.is_ok());
    super::world::seconds_pass(50).await;
    assert!(
        world
            .cached()
            .contains(&"a.example. NS AAA 86400".to_owned())
    );

    world.rescript(tree.with(2, zone("example", 2, "")).script());
    super::world::seconds_pass(51).await;
    world.asked();
    assert_eq!(
        world
            .address("two.a.example")
            .await
            .unwrap()
            .last()
            .unwrap(),
        "example. RRSIG"
    );
    assert!(world.asked().iter().all(|asked| asked.server != 3));
}

#[tokio::test(start_paused = true)]
async fn nsec3_records_that_prove_nothing_of_a_long_name_end_within_the_budget() {
    let more = lines(5, |n| format!("a NS n{n}.a\nn{n}.a A 192.0.2.{}", 10 + n));
    let mut tree = Tree::new().with(2, zone("example", 2, &(delegation("a.example", 3) + &more)));
    let copies: Vec<_> = (10..15)
        .map(|number| (number, tree.zone(3).clone()))
        .collect();
    tree.0.extend(copies);
    let (name, hash) = ("x.".repeat(121) + "a.example", "0".repeat(31));
    let world = tree.forging(&name, move |tree, draft| {
        let mut useless = rrset(&format!(
            "{hash}0.a.example. NSEC3 1 0 {} ab {hash}1 A",
            limits::NSEC3_ITERATIONS
        ));
        key(3).sign(&mut useless, &tree.zone(3).origin);
        draft.authority.retain(|set| set.rtype == Rtype::SOA);
        draft.authority.push(useless);
    });
    world.0.reconfigure(crate::Settings {
        recursion: crate::Recursion {
            qname_minimisation: false,
            ..super::tree::settings().recursion
        },
        ..super::tree::settings()
    });
    let result = beside_others(&world, &name).await;
    assert!(
        matches!(result, Err(Failure::HashLimit | Failure::Bogus(_))),
        "{result:?}"
    );
    assert!(
        world
            .asked()
            .iter()
            .filter(|asked| asked.name().starts_with("x.")
                && asked.server != 1
                && asked.server != 2)
            .count()
            <= limits::BOGUS_REPLIES
    );
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_is_held_back_releases_a_bounded_burst_at_one_address() {
    let honest = Tree::new().script();
    let world = World::with(super::tree::settings(), move |asked| {
        honest(asked).after(if asked.server == 5 { 3000 } else { 10 })
    });
    let ask = |_| {
        world.resolve(
            question("www.plain.example", Rtype::A),
            [10, 0, 0, 9].into(),
        )
    };
    let (outcomes, _) = futures_util::future::join(
        join_all((0..20_000).map(ask)),
        beside_others(&world, "www.plain.example"),
    )
    .await;
    // The others were refused as they came.
    assert_eq!(
        outcomes
            .iter()
            .filter(|outcome| outcome.answer().is_some())
            .count(),
        limits::WAITING_QUERIES_PER_CLIENT as usize
    );
    assert!(
        world
            .asked()
            .iter()
            .filter(|asked| asked.server == 5)
            .count()
            <= 2 * usize::from(limits::SENDS_PER_SERVER)
    );
}

#[tokio::test(start_paused = true)]
async fn forged_replies_that_win_the_race_cost_little_and_poison_nothing() {
    let (tree, honest) = (Tree::new(), Tree::new().script());
    let world = World::with(super::tree::settings(), move |asked| {
        match (asked.server, &*asked.name()) {
            // These are for another question, so the true one still counts.
            (5, _) => honest(asked).edit(|messages| {
                let forged = (0..5000).map(|n| {
                    let mut forged = messages[0].clone();
                    forged[13] = b'0' + (n % 10) as u8;
                    forged
                });
                *messages = forged.chain(messages.clone()).collect();
            }),
            // This one has guessed all but the signature.
            (3, "www.a.example.") => tree.draft(asked).map_or(Response::Silence, |mut draft| {
                draft.answer[0].data[0][3] ^= 1;
                draft.send(asked)
            }),
            _ => honest(asked),
        }
    });
    assert!(matches!(
        beside_others(&world, "www.a.example").await,
        Err(Failure::Bogus(_))
    ));
    assert_eq!(
        world.address("www.plain.example").await.unwrap(),
        ["www.plain.example. A 192.0.2.80"]
    );
    assert!(
        world
            .0
            .fresh(&question("www.a.example", Rtype::A))
            .is_none()
            && world.asked().len() < 20
    );
}
