//! TTLs, refreshing, stale data and cached failures.

use domain::base::iana::Rcode;
use shrike_cache::Rtype;

use super::world::{Asked, Response, World, question, seconds_pass, settings};
use crate::{Clock, Failure, Scope, Settings, limits};

const STALE: [&str; 2] = ["stale", "www.test. A 192.0.2.1"];

async fn expired(settings: Settings) -> World {
    let world = World::with(settings, Asked::address);
    world.address("www.test").await.unwrap();
    seconds_pass(100).await;
    world.asked();
    world
}

fn one_server() -> Settings {
    settings(&[(".", &[1])])
}

#[tokio::test(start_paused = true)]
async fn ttls_are_held_between_the_settings() {
    let bounds = Settings {
        min_ttl: 10,
        max_ttl: 500,
        ..one_server()
    };
    let world = World::with(bounds, |asked| {
        asked.answer(&[
            "a.test. 0 IN CNAME b.test.",
            "b.test. 2000000000 IN A 192.0.2.1",
        ])
    });
    world.address("a.test").await.unwrap();
    assert_eq!(world.cached(), ["a.test. CNAME BB 10", "b.test. A BB 500"]);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_fetches_only_the_step_that_is_near_its_end() {
    let world = World::new(|asked| match &asked.name()[..] {
        "www.test." => asked.answer(&["www.test. 3600 IN CNAME cdn.test."]),
        _ => asked.address(),
    });
    world.address("www.test").await.unwrap();
    seconds_pass(95).await;
    world.asked();
    world
        .0
        .refresh(question("www.test", Rtype::A), None, |_| {});
    seconds_pass(1).await;
    assert_eq!(
        world.asked().iter().map(Asked::name).collect::<Vec<_>>(),
        ["cdn.test."]
    );
    assert_eq!(
        world.cached(),
        ["cdn.test. A BB 195", "www.test. CNAME BB 3600"]
    );
}

#[tokio::test(start_paused = true)]
async fn fresh_data_is_preferred_when_it_comes_in_time() {
    let world = expired(one_server()).await;
    world.rescript(|asked| asked.answer(&["www.test. 60 IN A 192.0.2.9"]).after(1700));
    assert_eq!(
        world.address("www.test").await.unwrap(),
        ["www.test. A 192.0.2.9"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_slow_resolution_gives_stale_data_and_goes_on() {
    let world = expired(one_server()).await;
    world.rescript(|asked| asked.answer(&["www.test. 60 IN A 192.0.2.9"]).after(3000));
    let before = world.0.environment.now();
    for _ in 0..2 {
        assert_eq!(world.address("www.test").await.unwrap(), STALE);
        assert_eq!(world.0.environment.now() - before, limits::STALE_AFTER);
    }
    seconds_pass(2).await;
    assert_eq!(
        world.address("www.test").await.unwrap(),
        ["www.test. A 192.0.2.9"]
    );
}

#[tokio::test(start_paused = true)]
async fn stale_data_ends_with_its_time_or_with_a_denial() {
    let failing = |asked: &Asked| asked.reply(Rcode::SERVFAIL, &[], &[]);
    let world = expired(Settings {
        serve_stale: 50,
        ..one_server()
    })
    .await;
    world.rescript(failing);
    assert_eq!(world.address("www.test").await.unwrap(), STALE);
    seconds_pass(50).await;
    assert_eq!(
        world.address("www.test").await,
        Err(Failure::UpstreamFailed(None))
    );

    let world = expired(one_server()).await;
    world.rescript(|asked| asked.reply(Rcode::NXDOMAIN, &[], &[]));
    world.address("www.test").await.unwrap();
    world.rescript(failing);
    assert_eq!(
        world.address("www.test").await,
        Err(Failure::UpstreamFailed(None))
    );
}

#[tokio::test(start_paused = true)]
async fn a_failure_keeps_the_question_from_upstream_until_it_lapses_or_is_flushed() {
    let world = World::new(|_| Response::Unreachable);
    assert_eq!(world.address("www.test").await, Err(Failure::Unreachable));
    assert_eq!(world.address("www.test").await, Err(Failure::Recent));
    assert_eq!(world.asked().len(), 1);
    seconds_pass(2).await;
    assert_eq!(world.address("www.test").await, Err(Failure::Unreachable));
    world.rescript(Asked::address);
    world.0.flush(&Scope::Tree("test".parse().unwrap()));
    assert!(world.address("www.test").await.is_ok());
}
