//! The snapshot, and the kernel tier that outlasts the daemon.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::Value;
use shrike_bench::lab::{PinDirectory, wait_until};

use crate::rig::{
    OTHER_UPSTREAM, PATIENCE, Rig, Setup, Tier, binary, edns_query, query, sized_query,
};
use crate::world::ADDRESS;

fn restart(rig: &mut Rig, keys: &str) {
    rig.shrike.process().terminate().unwrap();
    start_again(rig, keys);
}

fn start_again(rig: &mut Rig, keys: &str) {
    rig.shrike
        .rewrite_config(&rig.setup.clone().with(keys).text())
        .unwrap();
    rig.shrike.restart(rig.addresses()[0]).unwrap();
}

fn cached(rig: &Rig, name: &str) -> Value {
    rig.shrike
        .json::<Value>(&format!("cache lookup {name}"))
        .unwrap()[0]
        .clone()
}

fn keeping(pins: &PinDirectory) -> Rig {
    Setup::new(Tier::Kernel)
        .with(&format!(
            "fast-path = {{ keep-answering = true, pin-dir = {:?} }}",
            pins.path()
        ))
        .start()
}

fn has_program(rig: &Rig) -> bool {
    rig.lab
        .server
        .namespace
        .ip("link show server0")
        .unwrap()
        .contains("xdp")
}

#[test]
fn the_cache_comes_back_unless_it_is_damaged_or_from_other_servers() {
    let mut rig = Rig::start(Tier::Kernel);
    for name in ["alias.example", "missing.example"] {
        rig.miss(&query(name));
    }
    let before = cached(&rig, "www.example");
    restart(&mut rig, "");
    let after = cached(&rig, "www.example");
    assert!(
        ["rank", "security", "source", "records"]
            .iter()
            .all(|field| after[field] == before[field])
            && after["ttl"].as_u64() <= Some(300)
    );
    for name in ["alias.example", "missing.example"] {
        assert_eq!(
            rig.miss(&query(name)).rcode(),
            rig.hit(&rig.client(), &query(name)).rcode()
        );
        assert_eq!(rig.fetches(name), 1);
    }
    restart(&mut rig, "block = [{ names = 'www.example' }]");
    assert_eq!(
        rig.ask(&edns_query("alias.example")).extended_error(),
        Some(15)
    );

    rig.shrike.process().terminate().unwrap();
    let path = rig.shrike.state_dir().join("cache");
    let whole = fs::read(&path).unwrap();
    for (bytes, keys, remark) in [
        (&whole[..whole.len() - 1], String::new(), "cold cache"),
        (
            &whole,
            format!("forward = [{{ servers = '{OTHER_UPSTREAM}' }}]"),
            "left out 3",
        ),
        (&whole, "cache.persist = false".to_owned(), ""),
    ] {
        fs::write(&path, bytes).unwrap();
        start_again(&mut rig, &keys);
        assert!(cached(&rig, "www.example").is_null() && rig.shrike.log().contains(remark));
        rig.shrike.process().kill().unwrap();
    }
}

#[test]
fn a_crash_keeps_what_was_saved_in_passing_and_brings_back_nothing_flushed() {
    let mut rig = Setup::new(Tier::Socket)
        .with("cache.save-every = '1s'")
        .start();
    let path = rig.shrike.state_dir().join("cache");
    let has = |label: &[u8]| {
        fs::read(&path).is_ok_and(|bytes| bytes.windows(label.len()).any(|window| window == label))
    };
    for name in ["kept.example", "flushed.example"] {
        rig.miss(&query(name));
    }
    assert!(wait_until(PATIENCE, || has(b"flushed")));
    rig.reload("cache.save-every = '1h'");
    rig.cli("cache flush flushed.example");
    assert!(wait_until(PATIENCE, || !has(b"flushed")));
    rig.shrike.process().kill().unwrap();
    start_again(&mut rig, "");
    assert!(!cached(&rig, "kept.example").is_null());
}

#[test]
fn under_load_no_kind_of_restart_loses_a_cached_query() {
    let pins = PinDirectory::new().unwrap();
    let (mut rig, is_done) = (keeping(&pins), AtomicBool::new(false));
    let (client, queries) = (rig.client(), [query("alias.example"), sized_query(900)]);
    let expected = queries.each_ref().map(|query| rig.miss(query).data());
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            (0..100_000)
                .take_while(|_| !is_done.load(Relaxed))
                .map(|index| {
                    assert_eq!(
                        client.ask(&queries[index % 2]).unwrap().data(),
                        expected[index % 2]
                    );
                    std::thread::sleep(std::time::Duration::from_millis(1));
                })
                .count()
        });
        restart(&mut rig, "");
        rig.shrike.process().kill().unwrap();
        start_again(&mut rig, "block = [{ names = 'other.example' }]");
        assert!(
            rig.shrike.log().contains("adopted 2 of the 2"),
            "{}",
            rig.shrike.log()
        );
        restart(&mut rig, "cache.size = '8MiB'");
        is_done.store(true, Relaxed);
        assert!(load.join().unwrap() > 10);
    });
    assert_eq!(rig.fetches("alias.example"), 1);
}

#[test]
fn adopted_replies_give_way_to_policy_flushes_and_other_settings() {
    let pins = PinDirectory::new().unwrap();
    let mut rig = keeping(&pins);
    let client = rig.client();
    for name in ["alias.example", "a.example", "b.example"] {
        rig.miss(&query(name));
    }
    rig.shrike.process().kill().unwrap();
    assert_eq!(client.ask(&query("a.example")).unwrap().data(), [ADDRESS]);

    start_again(&mut rig, "block = [{ names = 'www.example' }]");
    rig.hit(&client, &query("a.example"));
    assert_eq!(
        rig.ask(&edns_query("alias.example")).extended_error(),
        Some(15)
    );
    rig.cli("cache flush a.example");
    rig.miss(&query("a.example"));
    restart(&mut rig, "");
    assert_eq!(rig.ask(&query("alias.example")).data()[1], ADDRESS);
    rig.cli("cache flush www.example");
    rig.hit(&client, &query("a.example"));
    rig.cli("cache flush a.example");
    rig.miss(&query("a.example"));
    restart(&mut rig, "dnssec.validate = true");
    assert!(
        rig.shrike.log().contains("adopted 0 of"),
        "{}",
        rig.shrike.log()
    );
}

#[test]
fn detach_or_a_daemon_without_the_option_removes_the_program() {
    let pins = PinDirectory::new().unwrap();
    let mut rig = keeping(&pins);
    restart(&mut rig, "fast-path.keep-answering = false");
    rig.shrike.process().terminate().unwrap();
    assert!(!has_program(&rig));
    start_again(&mut rig, "");
    rig.shrike.process().terminate().unwrap();
    assert!(has_program(&rig));
    let detach = rig
        .lab
        .server
        .namespace
        .command(binary())
        .words("detach --json -c")
        .arg(rig.shrike.config_path());
    assert_eq!(detach.run().unwrap(), "{\"detached\":1}\n");
    assert!(
        !has_program(&rig)
            && fs::read_dir(pins.path())
                .unwrap()
                .all(|entry| !entry.unwrap().path().is_dir())
    );
}
