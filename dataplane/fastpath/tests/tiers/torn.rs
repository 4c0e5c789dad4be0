//! Readers in the kernel and in user space, against writers that replace, flush and move replies.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::thread;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use shrike_cache::samples::{Sample, name, serve};
use shrike_cache::table::{Geometry, Key, Scratch, Variant};
use shrike_cache::{Cache, Rtype, clock};
use shrike_xdp::Verdict;

use crate::queries::Query;
use crate::rig;

/// Their replies nearly fill a page.
const NAMES: usize = 12;
const HITS_PER_READER: usize = 150_000;
/// Ends the test if a reader starves, far beyond what the hits need.
const MAX_READS: usize = 200 * HITS_PER_READER;
/// The record's fields before its data.
const FIELDS: usize = 12;

fn owner(index: usize) -> String {
    format!("n{index}.test")
}

fn key(index: usize) -> Key {
    Key::new(
        name(&owner(index)).as_wire(),
        Rtype::NULL,
        Variant::default(),
    )
}

/// Data whose every word says which name and version it belongs to, as does its length.
fn data(index: usize, version: u32) -> Vec<u8> {
    let word = (version << 4 | index as u32).to_be_bytes();
    word.repeat(260 + version as usize * 7 % 30)
}

/// Checks that `records` is one whole version for this name, no older than `oldest`.
fn check(records: &[u8], index: usize, oldest: u32) {
    let version = u32::from_be_bytes(records[FIELDS..FIELDS + 4].try_into().unwrap()) >> 4;
    let expected = data(index, version);
    assert!(
        records[FIELDS..] == expected,
        "a torn reply: {records:02x?}"
    );
    assert_eq!(records[..6], [0xc0, 12, 0, 10, 0, 1]);
    assert_eq!(records[10..FIELDS], (expected.len() as u16).to_be_bytes());
    assert!(
        version >= oldest,
        "version {version} was served after {oldest} had replaced it"
    );
}

/// Owns every other name, so that each name's versions rise.
fn write(cache: &Cache, first: usize, versions: &[AtomicU32], readers: &AtomicUsize) {
    let mut random = StdRng::seed_from_u64(first as u64);
    while readers.load(SeqCst) > 0 {
        let index = first + 2 * random.random_range(0..NAMES / 2);
        let (version, now) = (versions[index].load(SeqCst) + 1, clock::now());
        if random.random_ratio(1, 16) {
            cache.flush_name(&name(&owner(index)));
        } else {
            let sample = Sample::data(&owner(index), Rtype::NULL, [data(index, version)]);
            serve(cache, &[sample.received(now)], &[key(index)], now);
        }
        versions[index].store(version, SeqCst);
    }
}

fn read(seed: u64, versions: &[AtomicU32], mut fetch: impl FnMut(usize) -> Option<Vec<u8>>) {
    let mut random = StdRng::seed_from_u64(seed);
    let hits = (0..MAX_READS).filter_map(|_| {
        let index = random.random_range(0..NAMES);
        let oldest = versions[index].load(SeqCst);
        fetch(index).map(|records| check(&records, index, oldest))
    });
    assert_eq!(hits.take(HITS_PER_READER).count(), HITS_PER_READER);
}

/// Stops the writers when the last reader ends, by a panic too.
struct Reader<'a>(&'a AtomicUsize);

impl Drop for Reader<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

#[test]
fn no_reader_sees_a_torn_or_replaced_reply() {
    // In a table of one page, nearly every write moves or reuses the bytes of a live reply.
    let (program, cache) = rig::program_with(Geometry::within(0), false);
    let versions: [AtomicU32; NAMES] = Default::default();
    let readers = AtomicUsize::new(2);
    let queries: [_; NAMES] =
        std::array::from_fn(|index| Query::new(&owner(index), 10).edns(1232, 0, &[]));
    let frames = queries
        .each_ref()
        .map(|query| rig::frame(false, &query.0).to_bytes());
    let keys: [_; NAMES] = std::array::from_fn(key);
    thread::scope(|scope| {
        scope.spawn(|| write(&cache, 0, &versions, &readers));
        scope.spawn(|| write(&cache, 1, &versions, &readers));
        scope.spawn(|| {
            let (_reader, mut scratch) = (Reader(&readers), Scratch::default());
            read(2, &versions, |index| {
                let hit = cache
                    .table()
                    .read(&keys[index], clock::now(), &mut scratch)?;
                Some(hit.body.records.unwrap().to_vec())
            });
        });
        scope.spawn(|| {
            let _reader = Reader(&readers);
            // The records start where the query had its OPT of 11 bytes, and end before the reply's.
            read(3, &versions, |index| {
                match program.dry_run(&frames[index]).unwrap() {
                    Verdict::Reply(reply) => {
                        Some(reply[frames[index].len() - 11..reply.len() - 11].to_vec())
                    }
                    passed => {
                        assert_eq!(passed, Verdict::Pass(frames[index].clone()));
                        None
                    }
                }
            });
        });
    });
    assert!(versions.iter().all(|version| version.load(SeqCst) > 100));
}
