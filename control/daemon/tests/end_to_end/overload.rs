//! More queries than rings, queues and the cache can hold.

use std::mem;
use std::thread::sleep;

use domain::base::Rtype;
use nix::sys::signal::Signal;
use serde_json::Value;
use shrike_bench::lab::{Message, Stats, wait_until};

use crate::rig::{A_MOMENT, OTHER_UPSTREAM, PATIENCE, Rig, Setup, Tier, UPSTREAM, query};
use crate::world::ADDRESS;

/// Several times the frames of a worker and the datagrams of a socket buffer.
const BURST: usize = 20_000;

on_every_tier!(service_is_whole_again_after_a_burst_that_overflows_everything);

fn service_is_whole_again_after_a_burst_that_overflows_everything(tier: Tier) {
    let mut rig = Setup::new(tier)
        .with(&format!(
            "forward = [{{ zone = '.', servers = ['{UPSTREAM}'] }},
                        {{ zone = 'dead.example', servers = ['{OTHER_UPSTREAM}'] }}]"
        ))
        .start();
    rig.miss(&query("www.example"));
    let [hit, miss] = ["www.example", "www.dead.example"].map(|name| query(name).to_bytes());
    let client = rig.client();
    // Stopping the daemon fills its rings however fast the machine is.
    for signal in [Signal::SIGSTOP, Signal::SIGCONT] {
        rig.shrike.process().signal(signal).unwrap();
        for query in [&hit, &miss].into_iter().cycle().take(BURST) {
            client.send(query).unwrap();
        }
    }
    let stats = stats_at_rest(&rig);
    assert!(stats.dropped.values().sum::<u64>() > 0, "{stats:?}");

    // A worker that had lost its frames would run dry here.
    let client = rig.client();
    let ask = |_| assert_eq!(client.ask(&query("www.example")).unwrap().data(), [ADDRESS]);
    let ((), counts) = rig.count(500, || (0..500).for_each(ask));
    assert_eq!(counts.answered_by(tier.name()), 500);
    assert_eq!(rig.miss(&query("new.example")).data(), [ADDRESS]);
}

/// The counters once the backlog is worked off, when every query must be answered or dropped.
fn stats_at_rest(rig: &Rig) -> Stats {
    let mut stats = rig.shrike.stats().unwrap();
    assert!(
        wait_until(PATIENCE, || {
            sleep(A_MOMENT);
            let earlier = mem::replace(&mut stats, rig.shrike.stats().unwrap());
            stats == earlier && stats.is_settled()
        }),
        "{stats:?}"
    );
    stats
}

#[test]
fn a_new_alias_for_a_known_name_leaves_the_replies_for_the_others_in_the_kernel() {
    let rig = Rig::start(Tier::Kernel);
    for name in ["alias.one.example", "alias.two.example"] {
        rig.miss(&query(name));
    }
    assert_eq!(
        rig.hit(&rig.client(), &query("alias.one.example")).data()[1],
        ADDRESS
    );
}

#[test]
fn a_short_soak_finds_every_answer_right_and_the_counters_in_balance() {
    let args = shrike_bench::soak::Args {
        seconds: std::time::Duration::from_secs(6),
        shrike: Some(crate::rig::binary().into()),
    };
    assert_eq!(
        shrike_bench::soak::run(&args).map_err(|error| format!("{error:#}")),
        Ok(())
    );
}

#[test]
fn names_asked_once_do_not_push_out_one_that_the_kernel_answers() {
    let rig = Setup::new(Tier::Kernel).with("cache.size = '1MiB'").start();
    let client = rig.client();
    for index in 0..3000 {
        if index % 50 == 0 {
            assert_eq!(
                client.ask(&query("popular.example")).unwrap().data(),
                [ADDRESS]
            );
        }
        let once = Message::query(&format!("size-500.host{index}.example"), Rtype::TXT);
        assert_eq!(client.ask(&once.with_edns(|_| {})).unwrap().answer.len(), 5);
    }
    assert_eq!(rig.fetches("popular.example"), 1);
    let stats: Value = rig.shrike.json("stats").unwrap();
    let cache = |key: &str| stats["cache"][key].as_u64().unwrap();
    assert!(cache("evictions") > 1000, "{stats}");
    assert!(
        cache("store-bytes") + cache("table-bytes") <= 1 << 20,
        "{stats}"
    );
}
