//! Zones and servers that are odd but honest, and must resolve.

use shrike_cache::{Rtype, Security};

use super::authority::Zone;
use super::tree::{self, Tree, servers, zone};
use super::world::{Response, World};
use crate::dnssec::Flaw;
use crate::{Failure, ForwardZone};

#[tokio::test(start_paused = true)]
async fn servers_that_ignore_minimised_queries_get_the_whole_name_in_time() {
    let addresses: String = (10..14)
        .map(|n| format!("sub NS n{n}.sub\nn{n}.sub A 192.0.2.{n}\n"))
        .collect();
    let parent = Zone::new("plain.example", &(servers("plain.example", 5) + &addresses));
    let child = Zone::new("sub.plain.example", "a.b A 192.0.2.80");
    let tree = (10..14).fold(Tree::new().with(5, parent), |tree, n| {
        tree.with(n, child.clone())
    });
    let world = World::with(tree::settings(), move |asked| match asked.question().1 {
        Rtype::NS if asked.server >= 10 => Response::Silence,
        _ => tree.draft(asked).unwrap().send(asked),
    });
    assert_eq!(
        world.security("a.b.sub.plain.example").await,
        Ok(Security::Insecure)
    );
}

#[tokio::test(start_paused = true)]
async fn nxdomain_for_an_empty_non_terminal_is_mended_by_its_proof() {
    let world = Tree::new().forging("wild.a.example", |_, draft| draft.rcode = 3);
    assert_eq!(world.security("wild.a.example").await, Ok(Security::Secure));
    assert_eq!(
        world.address("real.wild.a.example").await.unwrap()[0],
        "real.wild.a.example. A 192.0.2.82"
    );
}

#[tokio::test(start_paused = true)]
async fn an_alias_below_a_deep_unsigned_cut_on_the_parents_server_is_insecure() {
    let mut tree = Tree::new().with(3, zone("a.example", 3, "x.y.z NS ns"));
    tree.0.push((
        3,
        Zone::new(
            "x.y.z.a.example",
            "@ NS ns.a.example.\nwww CNAME www.plain.example.",
        ),
    ));
    assert_eq!(
        tree.start().security("www.x.y.z.a.example").await,
        Ok(Security::Insecure)
    );
}

#[tokio::test(start_paused = true)]
async fn an_alias_that_lost_its_signature_is_reported_as_such() {
    let mut stripped = zone("a.example", 3, "www CNAME www.plain.example.");
    stripped
        .sets
        .iter_mut()
        .filter(|set| set.rtype == Rtype::CNAME)
        .for_each(|set| set.signatures.clear());
    let world = Tree::new().with(3, stripped).start();
    assert_eq!(
        world.security("www.a.example").await,
        Err(Failure::Bogus(Flaw::Unsigned))
    );
}

#[tokio::test(start_paused = true)]
async fn a_public_wildcard_does_not_take_the_top_of_a_private_forward_zone() {
    let public = Zone::new(
        "plain.example",
        &(servers("plain.example", 5) + "* CNAME www.a.example."),
    );
    let tree = Tree::new()
        .with(5, public)
        .with(9, Zone::new("corp.plain.example", "@ A 10.0.0.1"));
    let mut settings = tree::settings();
    settings.forward.push(ForwardZone {
        terms: Vec::new(),
        zone: "corp.plain.example".parse().unwrap(),
        servers: vec![std::net::SocketAddr::from(([192, 0, 2, 9], 53)).into()],
    });
    let world = World::with(settings, tree.script());
    assert!(world.ask("corp.plain.example", Rtype::DS).await.is_ok());
    assert_eq!(
        world.address("corp.plain.example").await.unwrap(),
        ["corp.plain.example. A 10.0.0.1"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_zone_that_a_server_ignores_does_not_cut_off_those_that_it_serves() {
    let parent = Zone::new(
        "plain.example",
        &(servers("plain.example", 5) + "sub NS ns.b.example."),
    );
    let tree = Tree::new().with(5, parent);
    let world = World::with(tree::settings(), move |asked| {
        match tree.draft(asked).unwrap() {
            draft if draft.rcode == 5 => Response::Silence,
            draft => draft.send(asked),
        }
    });
    let ask = async |n| world.security(&format!("h{n}.sub.plain.example")).await;
    futures_util::future::join_all((0..50).map(ask)).await;
    world.asked();
    let (_, own) = tokio::join!(
        futures_util::future::join_all((50..100).map(ask)),
        world.security("www.b.example")
    );
    assert_eq!(own, Ok(Security::Secure));
    assert!(world.asked().len() < 20);
}
