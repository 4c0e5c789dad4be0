//! Merging, the choice of server, and the limits on waiting.

use std::net::IpAddr;

use domain::base::iana::Rcode;
use futures_util::future::join_all;
use shrike_cache::Rtype;

use super::world::{Asked, CLIENT, Response, World, question, seconds_pass, settings};
use crate::{Clock, Failure, Outcome, Protocol, ServerState, limits};

fn two_servers(script: impl Fn(&Asked) -> Response + Send + 'static) -> World {
    World::with(settings(&[(".", &[1, 2])]), script)
}

/// Asks a new name each second, and tells which server each answer came from.
async fn answerers(world: &World, count: usize) -> String {
    let mut servers = String::new();
    for _ in 0..count {
        let name = format!("n{}.test", world.0.environment.seconds());
        servers.extend(world.address(&name).await.unwrap()[0].chars().last());
        seconds_pass(1).await;
    }
    servers
}

#[tokio::test(start_paused = true)]
async fn equal_queries_share_one_upstream_query() {
    let world = World::new(|asked| asked.address().after(900));
    let answers = join_all(
        ["www.test", "WWW.test"]
            .repeat(50)
            .into_iter()
            .map(|name| world.address(name)),
    )
    .await;
    assert!(answers.iter().all(Result::is_ok));
    assert_eq!((world.asked().len(), world.0.stats().merged), (1, 99));
}

#[tokio::test(start_paused = true)]
async fn the_faster_server_is_chosen_and_the_choice_follows_a_change() {
    let world = two_servers(|asked| {
        asked
            .address()
            .after([90, 20][usize::from(asked.server) - 1])
    });
    assert_eq!(answerers(&world, 8).await, "12222222");
    world.rescript(|asked| {
        asked
            .address()
            .after([5, 150][usize::from(asked.server) - 1])
    });
    assert!(answerers(&world, 20).await.ends_with("1111111111"));
}

#[tokio::test(start_paused = true)]
async fn a_dead_server_delays_one_query_and_is_used_again_once_it_recovers() {
    let healthy = |asked: &Asked| asked.address().after(10 * u64::from(asked.server));
    let faults: [fn(&Asked) -> Response; 3] = [
        |_| Response::Silence,
        |_| Response::Unreachable,
        |asked| asked.reply(Rcode::REFUSED, &[], &[]),
    ];
    for fault in faults {
        let world = two_servers(healthy);
        assert_eq!(answerers(&world, 3).await, "121");
        world.rescript(move |asked| {
            if asked.server == 1 {
                fault(asked)
            } else {
                healthy(asked)
            }
        });
        let before = world.0.environment.now();
        assert_eq!(answerers(&world, 30).await, "2".repeat(30));
        assert!((world.0.environment.now() - before).as_millis() <= 30 * 1020 + 200);
        assert_eq!(world.0.upstreams()[0].state, ServerState::Down);
        world.rescript(healthy);
        assert!(answerers(&world, 14).await.ends_with("111"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_name_that_fails_everywhere_counts_against_no_server() {
    let world = two_servers(|asked| asked.reply(Rcode::SERVFAIL, &[], &[]));
    assert_eq!(
        world.address("broken.test").await,
        Err(Failure::UpstreamFailed(None))
    );
    assert_eq!(world.asked().len(), 2);
    assert!(
        world
            .0
            .upstreams()
            .iter()
            .all(|server| server.state == ServerState::Up)
    );
}

#[tokio::test(start_paused = true)]
async fn a_silent_server_is_asked_three_times_and_a_late_reply_still_counts() {
    let world = World::new(|_| Response::Silence);
    assert_eq!(world.address("a.test").await, Err(Failure::Timeout));
    assert_eq!(
        world
            .asked()
            .iter()
            .map(|asked| asked.at.as_secs())
            .collect::<Vec<_>>(),
        [0, 1, 2]
    );
    assert!(world.0.environment.now().as_secs() < 5);
    world.rescript(|asked| asked.address().after(4000));
    assert!(world.address("b.test").await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn many_silent_servers_meet_the_time_limit() {
    let world = World::with(settings(&[(".", &[1, 2, 3, 4, 5, 6, 7, 8])]), |_| {
        Response::Silence
    });
    assert_eq!(world.address("a.test").await, Err(Failure::TimeLimit));
    assert_eq!(world.0.environment.now(), limits::RESOLUTION_TIME);
}

#[tokio::test(start_paused = true)]
async fn many_failing_servers_meet_the_query_limit() {
    let servers: Vec<_> = (1..=200).collect();
    let world = World::with(settings(&[(".", &servers)]), |asked| {
        asked.reply(Rcode::SERVFAIL, &[], &[])
    });
    assert_eq!(world.address("a.test").await, Err(Failure::QueryLimit));
    assert_eq!(world.asked().len(), limits::UPSTREAM_QUERIES as usize);
}

#[tokio::test(start_paused = true)]
async fn truncation_leads_to_tcp_and_formerr_to_plain_dns() {
    let world = World::new(|asked| match (asked.message.opt(), asked.protocol) {
        (Some(_), _) => asked.reply(Rcode::FORMERR, &[], &[]),
        (None, Protocol::Udp) => asked.address().edit(|messages| {
            messages[0][2] |= 2;
            messages[0].pop();
        }),
        (None, _) => asked.address(),
    });
    assert!(world.address("a.test").await.is_ok());
    assert_eq!(world.asked().len(), 3);
}

#[tokio::test(start_paused = true)]
async fn one_client_cannot_take_all_the_room_to_wait() {
    let world = World::new(|asked| asked.address().after(500));
    let ask = |client| world.resolve(question("www.test", Rtype::A), client);
    let waiting: Vec<_> = (0..limits::WAITING_QUERIES_PER_CLIENT)
        .map(|_| ask(CLIENT))
        .collect();
    assert!(matches!(
        ask(CLIENT).await,
        Outcome::Failed(Failure::ClientLimit)
    ));
    assert!(matches!(
        ask(IpAddr::from([10, 0, 0, 2])).await,
        Outcome::Fresh(_)
    ));
    join_all(waiting).await;
    assert!(world.address("other.test").await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn one_zone_leaves_a_client_room_for_others() {
    let world = World::new(|_| Response::Silence);
    let ask = |name: &str| world.resolve(question(name, Rtype::A), [10, 0, 0, 1].into());
    (0..limits::CROWDED.1).for_each(|index| drop(ask(&format!("n{index}.victim.test"))));
    assert!(matches!(
        ask("more.victim.test").await,
        Outcome::Failed(Failure::ZoneLimit)
    ));
    assert!(matches!(
        ask("www.other.test").await,
        Outcome::Failed(Failure::Timeout)
    ));
}

#[tokio::test(start_paused = true)]
async fn resolutions_in_flight_are_bounded() {
    let world = World::new(|_| Response::Silence);
    let ask = |index: usize| {
        world.resolve(
            question(&format!("a.n{index}.test"), Rtype::A),
            [10, 0, 0, index as u8].into(),
        )
    };
    (0..limits::RESOLUTIONS).for_each(|index| drop(ask(index)));
    assert!(matches!(
        ask(limits::RESOLUTIONS).await,
        Outcome::Failed(Failure::Overload)
    ));
}

#[tokio::test(start_paused = true)]
async fn new_settings_flush_only_the_names_that_changed_zones() {
    let world = World::new(Asked::address);
    join_all([world.address("a.test"), world.address("a.corp")]).await;
    world
        .0
        .reconfigure(settings(&[(".", &[3]), ("corp", &[2])]));
    assert_eq!(
        world.address("a.test").await.unwrap(),
        ["a.test. A 192.0.2.1"]
    );
    assert_eq!(
        world.address("a.corp").await.unwrap(),
        ["a.corp. A 192.0.2.2"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_resolution_under_way_does_not_undo_a_reload_or_a_flush() {
    let world = World::new(|asked| {
        asked
            .address()
            .after(if asked.server == 1 { 800 } else { 10 })
    });
    let early = world.resolve(question("a.corp", Rtype::A), CLIENT);
    world
        .0
        .reconfigure(settings(&[(".", &[1]), ("corp", &[2])]));
    assert_eq!(
        world.address("a.corp").await.unwrap(),
        ["a.corp. A 192.0.2.2"]
    );
    assert!(matches!(early.await, Outcome::Fresh(_)));
    assert_eq!(
        world.address("a.corp").await.unwrap(),
        ["a.corp. A 192.0.2.2"]
    );

    let early = world.resolve(question("a.test", Rtype::A), CLIENT);
    world
        .0
        .flush(&crate::Scope::Tree(shrike_cache::Name::root()));
    early.await;
    assert_eq!(world.cached(), [""; 0]);
}
