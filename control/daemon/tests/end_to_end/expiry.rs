//! The end of a TTL: limits, prefetch and stale data.

use std::thread::sleep;
use std::time::Duration;

use domain::base::iana::{OptRcode, Rcode};
use shrike_bench::lab::{Message, wait_until};

use crate::rig::{PATIENCE, Rig, Setup, Tier, edns_query, query};
use crate::world::{self, ADDRESS, Switch};

const STALE_ANSWER: u16 = 3;
/// Outlasts a TTL of one second, however the daemon rounds.
const PAST_EXPIRY: Duration = Duration::from_millis(2100);

on_every_tier!(
    an_entry_ends_with_its_ttl,
    a_popular_entry_is_refreshed_before_it_expires,
);

fn an_entry_ends_with_its_ttl(tier: Tier) {
    let rig = Setup::new(tier)
        .with("cache.prefetch = false")
        .start_with(world::changing(2));
    let client = rig.client();
    let mut last = rig.miss(&query("www.example"));
    assert!(wait_until(PATIENCE, || {
        assert!(last.data() == ["192.0.2.1"] && ttl(&last) <= 2, "{last:?}");
        last = client.ask(&query("www.example")).unwrap();
        last.data() == ["192.0.2.2"]
    }));
    // Without prefetch, a client had to wait for the second fetch too.
    assert!(wait_until(PATIENCE, || rig
        .shrike
        .stats()
        .unwrap()
        .answered_by("control")
        == 2));
    assert!(rig.shrike.stats().unwrap().answered_by(tier.name()) > 0);
}

fn a_popular_entry_is_refreshed_before_it_expires(tier: Tier) {
    let rig = Setup::new(tier).start_with(world::changing(5));
    let client = rig.client();
    let mut last = rig.miss(&query("www.example"));
    let mut ttl_when_replaced = 0;
    assert!(wait_until(PATIENCE, || {
        ttl_when_replaced = ttl(&last);
        last = client.ask(&query("www.example")).unwrap();
        last.data() != ["192.0.2.1"]
    }));
    assert!((1..=3).contains(&ttl_when_replaced), "{ttl_when_replaced}");
    assert_eq!(
        rig.hit(&client, &query("www.example")).data(),
        ["192.0.2.2"]
    );
    assert_eq!(rig.fetches("www.example"), 2);
}

#[test]
fn ttls_are_held_between_the_configured_limits() {
    let rig = Setup::new(Tier::Kernel)
        .with("cache = { min-ttl = '1m', max-ttl = '2m' }")
        .start();
    for (name, limit) in [
        ("ttl-1.example", 60),
        ("ttl-90.example", 90),
        ("ttl-86400.example", 120),
    ] {
        for reply in [rig.miss(&query(name)), rig.hit(&rig.client(), &query(name))] {
            assert!((limit - 20..=limit).contains(&ttl(&reply)), "{reply:?}");
        }
    }
}

#[test]
fn an_answer_with_a_ttl_of_zero_is_passed_on_but_not_kept() {
    let rig = Rig::start(Tier::Kernel);
    for fetches in 1..=2 {
        let reply = rig.miss(&query("ttl-0.example"));
        assert_eq!((reply.data(), ttl(&reply)), (vec![ADDRESS.to_owned()], 0));
        assert_eq!(rig.fetches("ttl-0.example"), fetches);
    }
}

#[test]
fn a_denial_without_an_soa_is_not_kept() {
    let rig = Setup::new(Tier::Kernel)
        .start_with(|request| vec![world::failure(&request.query, Rcode::NXDOMAIN).to_bytes()]);
    for fetches in 1..=2 {
        assert_eq!(rig.miss(&query("www.example")).rcode(), OptRcode::NXDOMAIN);
        assert_eq!(rig.fetches("www.example"), fetches);
    }
}

#[test]
fn stale_data_is_served_while_the_upstream_is_silent() {
    let dead = Switch::default();
    let rig = Setup::new(Tier::Kernel).start_with(dead.silences());
    let (client, query) = (rig.client(), edns_query("ttl-1.example"));
    rig.miss(&query);
    dead.set(true);
    sleep(PAST_EXPIRY);

    let stale = client.ask(&query).unwrap();
    assert_eq!(stale.data(), [ADDRESS]);
    assert_eq!(
        (ttl(&stale), stale.extended_error()),
        (30, Some(STALE_ANSWER))
    );

    dead.set(false);
    assert!(wait_until(PATIENCE, || {
        let reply = client.ask(&query).unwrap();
        assert_eq!(reply.data(), [ADDRESS]);
        reply.extended_error().is_none() && ttl(&reply) <= 1
    }));
}

#[test]
fn a_failing_upstream_brings_stale_data_unless_that_is_turned_off() {
    let broken = Switch::default();
    let rigs = ["1d", "0s"].map(|span| {
        let (setup, broken) = (Setup::new(Tier::Kernel), broken.clone());
        let rig = setup
            .with(&format!("cache.serve-stale = '{span}'"))
            .start_with(move |request| {
                if broken.is_on() {
                    return vec![world::failure(&request.query, Rcode::SERVFAIL).to_bytes()];
                }
                world::serve(request)
            });
        rig.miss(&query("ttl-1.example"));
        rig
    });
    broken.set(true);
    sleep(PAST_EXPIRY);
    let [on, off] = rigs.map(|rig| rig.miss(&edns_query("ttl-1.example")));
    assert_eq!(
        (on.rcode(), on.extended_error()),
        (OptRcode::NOERROR, Some(STALE_ANSWER))
    );
    assert_eq!((off.rcode(), off.answer), (OptRcode::SERVFAIL, vec![]));
}

fn ttl(reply: &Message) -> u32 {
    reply.answer[0].ttl().as_secs()
}
