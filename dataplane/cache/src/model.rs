//! The slot and RRset replacement protocols under loom, which tries the orders in which threads can
//! run and the old values that they can read. `make model` runs this.

use std::sync::Arc;

use loom::thread;
use memmap2::MmapMut;

use crate::samples::{Sample, name};
use crate::table::{Geometry, Key, Scratch, Secret, Variant};
use crate::{Answer, Cache, Entry, Rank, Rendered, Rtype, Table};

/// With a page of two cells, the third write compacts. With three pages, the last is a home.
const LOG_ONLY: u32 = 1;
const WITH_HOME: u32 = 3;

fn check(model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    (builder.preemption_bound, builder.max_branches) = (Some(2), 100_000);
    builder.check(model);
}

/// Its store has one bucket, and its table a fixed secret, since each run must repeat the last.
fn cache(pages: u32) -> Arc<Cache> {
    let (geometry, memory) = (Geometry { buckets: 4, pages }, || {
        MmapMut::map_anon(1).unwrap().into()
    });
    let table = Table::in_memory(
        geometry,
        Secret([0x1234_5678_9abc_def1; _]),
        memory(),
        memory(),
    );
    Arc::new(Cache::with_table(geometry.bytes() + 1500, Arc::new(table)))
}

fn key(owner: &str) -> Key {
    Key::new(name(owner).as_wire(), Rtype::NULL, Variant::default())
}

/// Its data spans several words, each filled with `version`.
fn entry(owner: &str, version: u8, rank: Rank) -> Arc<Entry> {
    Sample::data(owner, Rtype::NULL, [vec![version; 12]])
        .rank(rank)
        .build()
}

fn store(cache: &Cache, owner: &str, version: u8) -> Arc<Entry> {
    let entry = entry(owner, version, Rank::A);
    cache.insert(&entry, Rtype::NULL, 0).unwrap();
    entry
}

fn publish(cache: &Cache, entry: Arc<Entry>) {
    let (mut answer, owner) = (Answer::default(), entry.name());
    answer.push(entry);
    cache.publish(
        &key(&owner.to_string()),
        &answer,
        &Rendered::new(&answer, &owner, false, 0, 0),
        answer.refresh_at(),
    );
}

/// The version that the table has, which must be whole.
fn served(cache: &Cache, owner: &str) -> Option<u8> {
    let mut scratch = Scratch::default();
    let data: [u8; 12] = *cache
        .table()
        .read(&key(owner), 0, &mut scratch)?
        .body
        .records?
        .last_chunk()?;
    assert_eq!(data, [data[0]; 12], "the reply is torn");
    Some(data[0])
}

fn stored(cache: &Cache, owner: &str) -> Option<u8> {
    Some(
        cache
            .find(&name(owner), Rtype::NULL, false, 0)?
            .rdata()
            .next()?[0],
    )
}

fn aside<T: 'static>(
    cache: &Arc<Cache>,
    work: impl FnOnce(&Cache) -> T + 'static,
) -> thread::JoinHandle<T> {
    let cache = Arc::clone(cache);
    thread::spawn(move || work(&cache))
}

#[test]
fn a_reader_gets_a_whole_reply_or_none_while_its_slot_and_cell_are_used_again() {
    check(|| {
        let cache = cache(WITH_HOME);
        publish(&cache, store(&cache, "a", 1));
        let writer = aside(&cache, |cache| publish(cache, store(cache, "a", 2)));
        assert!(matches!(served(&cache, "a"), None | Some(1 | 2)));
        writer.join().unwrap();
        assert_eq!(served(&cache, "a"), Some(2));
    });
}

/// The next write moves `b` to the front of the page, and takes its old cell.
fn about_to_compact() -> Arc<Cache> {
    let cache = cache(LOG_ONLY);
    publish(&cache, store(&cache, "a", 1));
    publish(&cache, store(&cache, "b", 2));
    assert_eq!(
        (served(&cache, "b"), cache.flush_name(&name("a"))),
        (Some(2), 1)
    );
    cache
}

#[test]
fn a_reader_gets_a_whole_reply_or_none_while_its_record_moves() {
    check(|| {
        let cache = about_to_compact();
        let new = store(&cache, "c", 3);
        let writer = aside(&cache, |cache| publish(cache, new));
        assert!(matches!(served(&cache, "b"), None | Some(2)));
        writer.join().unwrap();
        assert_eq!(
            (served(&cache, "b"), served(&cache, "c")),
            (Some(2), Some(3))
        );
    });
}

#[test]
fn a_move_does_not_undo_a_flush() {
    check(|| {
        let cache = about_to_compact();
        let new = store(&cache, "c", 3);
        let writer = aside(&cache, |cache| publish(cache, new));
        cache.flush_name(&name("b"));
        assert_eq!(served(&cache, "b"), None);
        writer.join().unwrap();
        assert_eq!((served(&cache, "b"), served(&cache, "c")), (None, Some(3)));
    });
}

#[test]
fn no_reply_outlives_the_rrset_that_it_was_being_built_from() {
    check(|| {
        let cache = cache(WITH_HOME);
        let old = store(&cache, "a", 1);
        let publisher = aside(&cache, |cache| publish(cache, old));
        store(&cache, "a", 2);
        assert_eq!(served(&cache, "a"), None);
        publisher.join().unwrap();
        assert_eq!(served(&cache, "a"), None);
    });
}

#[test]
fn of_two_writers_the_higher_rank_wins_and_the_name_is_never_missing() {
    check(|| {
        let cache = cache(LOG_ONLY);
        cache
            .insert(&entry("a", 1, Rank::Bb), Rtype::NULL, 0)
            .unwrap();
        let writer = aside(&cache, |cache| {
            cache
                .insert(&entry("a", 3, Rank::Aaa), Rtype::NULL, 0)
                .is_ok()
        });
        let _ = cache.insert(&entry("a", 2, Rank::A), Rtype::NULL, 0);
        assert!(matches!(stored(&cache, "a"), Some(2 | 3)));
        assert!(writer.join().unwrap());
        assert_eq!((stored(&cache, "a"), cache.usage().entries), (Some(3), 1));
    });
}

#[test]
fn a_flush_and_a_write_in_one_bucket_both_take_effect() {
    check(|| {
        let cache = cache(WITH_HOME);
        publish(&cache, store(&cache, "a", 1));
        let writer = aside(&cache, |cache| drop(store(cache, "b", 2)));
        cache.flush_name(&name("a"));
        writer.join().unwrap();
        assert_eq!(
            (
                stored(&cache, "a"),
                served(&cache, "a"),
                stored(&cache, "b")
            ),
            (None, None, Some(2))
        );
    });
}
