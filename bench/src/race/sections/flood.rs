//! Hits on popular names, while names that are asked once swamp the control plane and overfill the cache.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Section;
use crate::load::{Load, MAX_IN_FLIGHT, Queries};
use crate::race::Race;
use crate::race::contestant::Contestant;
use crate::race::host::{self, THIS_THREAD};
use crate::race::lane::{Lane, Track};
use crate::race::napi::ThreadedNapi;
use crate::race::peers::Extras;
use crate::race::report::{Cell, Column, Row, Table, Target};
use crate::race::workload::{self, absent_name};

const CACHE_MIB: usize = 16;
/// Queries a second.
const HITS: f64 = 10_000.0;
const FLOOD: f64 = 60_000.0;
const TARGET: f64 = 99.9;
const ANSWERED: Column = Column::new("answered-percent", "% of hits answered", 3);
const MISSES: Column = Column::new("misses-afterwards", "Popular names lost", 0);
const SENT: Column = Column::new("flood-rate", "Flood, thousand/s", 1).in_thousands();
const SHED: Column = Column::new("shed-percent", "% of it shed", 0);
const EVICTED: Column = Column::new("evictions", "Evictions", 0);

pub(super) fn run(race: &Race, entrants: &[Contestant]) -> Result<Table> {
    let (track, time) = (Track::new(race)?, race.round_time * race.rounds);
    let _napi = ThreadedNapi::start(&track.lab.server, race.cores.server)?.urgent()?;
    let popular = workload::queries(
        &(0..race.workload.names() as u32 / 10).collect::<Vec<_>>(),
        workload::name,
    )?;
    let extras = Extras {
        cache_mib: Some(CACHE_MIB),
        ..Extras::default()
    };
    let rows = entrants
        .iter()
        .map(|&one| row(race, &track.start_with(race, one, &extras)?, &popular, time));
    Ok(Table {
        section: Section::Flood,
        title: "Hits during a flood of random names",
        method: format!(
            "The server and its threaded NAPI have one core, and `size = \"{CACHE_MIB}MiB\"`. For {:.1} s, {} popular names get {HITS} queries a second, while a socket sends random names that do not exist. What is shed is dropped or refused, and never goes upstream.",
            time.as_secs_f64(),
            popular.len()
        ),
        rows: rows.collect::<Result<_>>()?,
    })
}

fn row(race: &Race, lane: &Lane<'_>, popular: &Queries, time: Duration) -> Result<Row> {
    eprintln!("{}: {}", Section::Flood, lane.contestant);
    (0..2).try_for_each(|_| lane.pass(popular))?;
    let load = Load {
        duration: time,
        rate: Some(HITS),
        in_flight: MAX_IN_FLIGHT / 32,
        ..lane.round()
    };
    let (hits, sent) = std::thread::scope(|scope| {
        let flood = scope.spawn(|| lane.lab.client.namespace.run(|| flood(race, &load)));
        (
            lane.generate(&load, popular, race.cores.other),
            flood.join().expect("the flood does not panic"),
        )
    });
    let (hits, sent, misses) = (hits?, sent?, lane.misses_in(popular)?);
    let stats: serde_json::Value = lane.shrike()?.json("stats")?;
    let count = |pointer| {
        stats
            .pointer(pointer)
            .and_then(serde_json::Value::as_u64)
            .with_context(|| format!("`stats` has no {pointer}"))
    };
    let resolved = count("/upstream/queries")?.saturating_sub(popular.len() as u64);
    let is_fair = count("/cache/evictions")? > 0
        && resolved < sent
        && hits.sent as f64 >= 0.95 * HITS * time.as_secs_f64();
    let answered = 100.0 * hits.right as f64 / hits.sent as f64;
    Ok(Row::new(lane.contestant)
        .cell(ANSWERED, Cell::Number(Some(answered)))
        .cell(MISSES, Cell::Count(misses))
        .cell(SENT, Cell::Number(Some(sent as f64 / time.as_secs_f64())))
        .cell(
            SHED,
            Cell::Number(Some(
                100.0 * sent.saturating_sub(resolved) as f64 / sent as f64,
            )),
        )
        .cell(EVICTED, Cell::Count(count("/cache/evictions")?))
        .target(Target::of(
            format!("{TARGET}%, and none lost"),
            is_fair.then_some(answered >= TARGET && misses == 0),
        )))
}

/// Sends for as long as `load` runs, reads nothing, and counts the queries.
fn flood(race: &Race, load: &Load) -> Result<u64> {
    host::pin(THIS_THREAD, race.cores.other)?;
    let socket = UdpSocket::bind("0.0.0.0:0")?;
    socket.connect(load.server)?;
    let (started, mut sent) = (Instant::now(), 0);
    while started.elapsed() < load.duration {
        // A burst stays well within a veth ring.
        for _ in (sent..(started.elapsed().as_secs_f64() * FLOOD) as u64).take(64) {
            let mut query = b"id\x01\0\0\x01\0\0\0\0\0\0".to_vec();
            absent_name(sent).split('.').for_each(|label| {
                query.extend([label.len() as u8].into_iter().chain(label.bytes()))
            });
            query.extend([0, 0, 1, 0, 1]);
            socket.send(&query)?;
            sent += 1;
        }
        std::thread::sleep(Duration::from_micros(100));
    }
    Ok(sent)
}
