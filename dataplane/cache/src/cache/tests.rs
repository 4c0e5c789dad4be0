use super::*;
use crate::samples::{Sample, name, serve};
use crate::table::{Scratch, Variant};
use crate::{Kind, Rank, Security};

const MIB: usize = 1 << 20;

fn cache() -> Cache {
    Cache::new(MIB).unwrap()
}

fn key(owner: &str) -> Key {
    Key::new(name(owner).as_wire(), Rtype::A, Variant::default())
}

fn store(cache: &Cache, sample: Sample, now: Seconds) -> bool {
    cache.insert(&sample.build(), Rtype::A, now).is_ok()
}

fn serve_address(cache: &Cache, owner: &str) {
    serve(cache, &[Sample::address(owner, 1)], &[key(owner)], 0);
}

/// The records that the table has for an A query.
fn reply(cache: &Cache, owner: &str, now: Seconds) -> Option<Vec<u8>> {
    let mut scratch = Scratch::default();
    let hit = cache.table().read(&key(owner), now, &mut scratch)?;
    Some(hit.body.records?.to_vec())
}

fn found(cache: &Cache, owner: &str, checking_disabled: bool) -> Option<Arc<Entry>> {
    cache.find(&name(owner), Rtype::A, checking_disabled, 0)
}

#[test]
fn fresh_data_yields_to_the_same_or_a_higher_rank_only() {
    for old in Rank::ALL {
        for new in Rank::ALL {
            let cache = cache();
            assert!(store(&cache, Sample::address("a.test", 1).rank(old), 0));
            assert_eq!(
                store(&cache, Sample::address("a.test", 2).rank(new), 0),
                new >= old
            );
            let [entry] = &cache.entries_at(&name("a.test"))[..] else {
                panic!("not one entry")
            };
            assert_eq!(entry.rank(), old.max(new));
            assert_eq!(
                entry.rdata().next().unwrap()[3],
                if new >= old { 2 } else { 1 }
            );
        }
    }
}

#[test]
fn the_ranks_stand_in_the_drafts_order() {
    assert!(Rank::ALL.is_sorted());
    let names = Rank::ALL.map(|rank| rank.to_string());
    assert_eq!(
        names,
        ["CC", "CCC", "B", "BB", "BBB", "A-", "A", "AA", "AAA"]
    );
}

#[test]
fn expired_data_yields_to_any_rank() {
    let cache = cache();
    store(
        &cache,
        Sample::address("a.test", 1).rank(Rank::Aaa).ttl(5),
        0,
    );
    assert!(store(
        &cache,
        Sample::address("a.test", 2).rank(Rank::Cc).received(5),
        5
    ));
}

#[test]
fn steering_ranks_never_answer() {
    for rank in Rank::ALL {
        let cache = cache();
        store(&cache, Sample::address("a.test", 1).rank(rank), 0);
        let steers = [Rank::Bbb, Rank::B, Rank::Ccc, Rank::Cc].contains(&rank);
        assert_eq!(found(&cache, "a.test", true).is_none(), steers);
    }
}

#[test]
fn unchecked_data_is_kept_apart_and_displaces_nothing() {
    for unchecked in [
        Sample::address("a.test", 2).cd_only(),
        Sample::address("a.test", 2).security(Security::Bogus),
    ] {
        let cache = cache();
        store(&cache, unchecked.clone().rank(Rank::A), 0);
        assert!(found(&cache, "a.test", false).is_none());
        assert!(found(&cache, "a.test", true).is_some());

        serve_address(&cache, "a.test");
        assert_eq!(cache.usage().entries, 1);
        store(&cache, unchecked.rank(Rank::A), 0);
        assert!(reply(&cache, "a.test", 0).is_some());
        assert!(!found(&cache, "a.test", true).unwrap().is_cd_only());
    }
}

#[test]
fn data_aliases_and_denials_replace_each_other() {
    let forms = [
        Sample::address("a.test", 1),
        Sample::alias("a.test", "b.test"),
        Sample::denial("a.test", Rtype::A, Kind::NoData),
        Sample::denial("a.test", Rtype::A, Kind::NxDomain),
    ];
    for old in &forms {
        for new in &forms {
            let cache = cache();
            serve(&cache, std::slice::from_ref(old), &[key("a.test")], 0);
            let new = new.build();
            cache.insert(&new, Rtype::A, 0).unwrap();
            assert!(Arc::ptr_eq(&found(&cache, "a.test", false).unwrap(), &new));
            assert_eq!(
                (cache.usage().entries, reply(&cache, "a.test", 0)),
                (1, None)
            );
        }
    }
}

#[test]
fn nxdomain_answers_every_type_and_nodata_only_its_own() {
    let cache = cache();
    store(
        &cache,
        Sample::denial("gone.test", Rtype::MX, Kind::NxDomain),
        0,
    );
    store(
        &cache,
        Sample::denial("here.test", Rtype::MX, Kind::NoData),
        0,
    );
    assert!(found(&cache, "gone.test", false).is_some());
    assert!(found(&cache, "here.test", false).is_none());
}

#[test]
fn a_zero_ttl_displaces_the_old_data_and_is_not_kept() {
    let cache = cache();
    serve_address(&cache, "a.test");
    serve(
        &cache,
        &[Sample::address("a.test", 2).ttl(0)],
        &[key("a.test")],
        0,
    );
    assert_eq!(
        (cache.usage().entries, reply(&cache, "a.test", 0)),
        (0, None)
    );
}

#[test]
fn the_table_ages_each_ttl_as_a_fresh_rendering_would() {
    let cache = cache();
    let chain = [
        Sample::alias("a.test", "b.test").ttl(300),
        Sample::address("b.test", 1).ttl(60),
    ];
    serve(&cache, &chain, &[key("a.test")], 3);
    let mut answer = Answer::default();
    chain.iter().for_each(|sample| answer.push(sample.build()));
    for now in [3, 4, 59] {
        let expected = Rendered::new(&answer, &name("a.test"), false, now, 0);
        assert_eq!(reply(&cache, "a.test", now).unwrap(), expected.records());
    }
    assert_eq!(reply(&cache, "a.test", 60), None);
}

#[test]
fn one_hit_near_the_end_asks_for_a_refresh() {
    let cache = cache();
    serve_address(&cache, "a.test");
    let refresh = |now| {
        cache
            .table()
            .read(&key("a.test"), now, &mut Scratch::default())
            .unwrap()
            .refresh
    };
    assert_eq!(
        [269, 270, 270, 299].map(refresh),
        [false, true, false, false]
    );
}

#[test]
fn flushing_a_target_withdraws_every_reply_that_leads_to_it() {
    let cache = cache();
    let target = Sample::address("cdn.test", 1).build();
    cache.insert(&target, Rtype::A, 0).unwrap();
    let owners: Vec<_> = (0..500).map(|index| format!("site{index}.test")).collect();
    for owner in &owners {
        let mut answer = Answer::default();
        answer.push(Sample::alias(owner, "cdn.test").build());
        cache.insert(&answer.entries()[0], Rtype::A, 0).unwrap();
        answer.push(Arc::clone(&target));
        let rendered = Rendered::new(&answer, &name(owner), false, 0, 0);
        assert!(cache.publish(&key(owner), &answer, &rendered, 300));
    }
    assert_eq!(cache.flush_name(&name("cdn.test")), 1);
    assert!(owners.iter().all(|owner| reply(&cache, owner, 0).is_none()));
    assert_eq!(cache.flush_where(|_| true), 500);
    let usage = cache.usage();
    assert_eq!((usage.entries, usage.store_bytes, usage.replies), (0, 0, 0));
}

#[test]
fn a_reply_from_a_replaced_entry_is_refused() {
    let cache = cache();
    let mut answer = Answer::default();
    answer.push(Sample::address("a.test", 1).build());
    cache.insert(&answer.entries()[0], Rtype::A, 0).unwrap();
    let rendered = Rendered::new(&answer, &name("a.test"), false, 0, 0);
    store(&cache, Sample::address("a.test", 2), 0);
    assert!(!cache.publish(&key("a.test"), &answer, &rendered, 300));
    assert_eq!(reply(&cache, "a.test", 0), None);
}

#[test]
fn a_hundred_thousand_addresses_fit_in_48_mib() {
    let cache = Cache::new(48 * MIB).unwrap();
    let owners = || (0..100_000).map(|index| format!("host-{index}.a-longer-zone-name.example"));
    owners().for_each(|owner| serve_address(&cache, &owner));
    assert_eq!(
        owners()
            .filter(|owner| reply(&cache, owner, 0).is_none())
            .count(),
        0
    );
}

#[test]
fn a_flood_of_new_names_leaves_those_hit_in_the_table_alone() {
    let cache = cache();
    let popular: Vec<_> = (0..500)
        .map(|index| format!("popular{index}.test"))
        .collect();
    for owner in &popular {
        serve_address(&cache, owner);
        reply(&cache, owner, 0).unwrap();
    }
    for index in 0..60_000 {
        serve_address(&cache, &format!("once{index}.test"));
    }
    let usage = cache.usage();
    assert!(usage.evictions > 50_000 && usage.store_bytes + usage.table_bytes <= MIB);
    assert!(
        popular
            .iter()
            .all(|owner| reply(&cache, owner, 0).is_some())
    );
}

#[test]
fn names_that_were_once_popular_make_way_for_new_ones() {
    let cache = cache();
    let ask = |owner: String| {
        let hit = reply(&cache, &owner, 0).is_some();
        if !hit {
            serve(
                &cache,
                &[Sample::data(&owner, Rtype::A, vec![vec![1; 4]; 8])],
                &[key(&owner)],
                0,
            );
        }
        hit
    };
    for index in 0..40_000 {
        ask(format!("old{}.test", index / 5));
    }
    let round = || {
        (0..500)
            .filter(|index| ask(format!("new{index}.test")))
            .count()
    };
    assert!((0..40).any(|_| round() > 490));
}

#[test]
fn one_name_cannot_fill_a_bucket_without_bound() {
    let cache = cache();
    for rtype in 1000..3000 {
        store(
            &cache,
            Sample::denial("a.test", Rtype::from_int(rtype), Kind::NoData),
            0,
        );
    }
    assert!(cache.usage().entries <= 48);
}

#[test]
fn racing_writers_leave_the_highest_rank() {
    let cache = cache();
    let owners: Vec<_> = (0..500).map(|index| format!("n{index}.test")).collect();
    std::thread::scope(|scope| {
        for rank in Rank::ALL {
            let (cache, owners) = (&cache, &owners);
            scope.spawn(move || {
                for owner in owners {
                    store(cache, Sample::address(owner, 1).rank(rank), 0);
                }
            });
        }
    });
    assert_eq!(cache.usage().entries, 500);
    assert!(
        owners
            .iter()
            .all(|owner| found(&cache, owner, false).unwrap().rank() == Rank::Aaa)
    );
}

#[test]
fn a_denial_in_reply_to_ds_touches_no_other_type() {
    let cache = cache();
    store(&cache, Sample::alias("a.test", "b.test"), 0);
    for owner in ["a.test", "corp.lan"] {
        cache
            .insert(
                &Sample::denial(owner, Rtype::DS, Kind::NxDomain).build(),
                Rtype::DS,
                0,
            )
            .unwrap();
    }
    assert!(found(&cache, "corp.lan", false).is_none());
    assert_eq!(
        found(&cache, "a.test", false).unwrap().rtype(),
        Rtype::CNAME
    );
}

#[test]
fn stale_data_does_not_come_back_from_behind_a_newer_alias() {
    let cache = cache();
    store(&cache, Sample::address("a.test", 1), 0);
    cache
        .insert(&Sample::alias("a.test", "b.test").build(), Rtype::AAAA, 0)
        .unwrap();
    assert_eq!(
        cache
            .find(&name("a.test"), Rtype::A, false, 1000)
            .unwrap()
            .rtype(),
        Rtype::CNAME
    );
}
