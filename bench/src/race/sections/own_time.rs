//! The time that Shrike's own code takes for an answer, without the driver's work around it.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use domain::base::Rtype;
use shrike_cache::Cache;
use shrike_cache::samples::{self, Sample};
use shrike_cache::table::{Key, Scratch, Variant};
use shrike_fastpath::frame::Envelope;
use shrike_fastpath::{Acl, Action, Responder};

use super::{Section, interleave};
use crate::lab::{Lab, Message};
use crate::race::Race;
use crate::race::contestant::Contestant::{self, ShrikeAfXdp, ShrikeKernel};
use crate::race::host::{self, THIS_THREAD};
use crate::race::lane::{Lane, Track};
use crate::race::report::{Cell, Column, Row, Table};
use crate::race::stats::Spread;
use crate::race::workload;

const TIME: Column = Column::new("own-ns", "ns per answer", 0);
const LINKS: [(f64, Column); 3] = [
    (
        10e9,
        Column::new("projected-cores-10", "Cores for 10 GbE", 1),
    ),
    (25e9, Column::new("projected-cores-25", "25 GbE", 1)),
    (100e9, Column::new("projected-cores-100", "100 GbE", 1)),
];
/// A reply of 89 bytes, with its checksum, preamble and gap.
const WIRE_BYTES: f64 = 113.0;
/// As a worker has them.
const BATCH: usize = 64;
const CHUNK: usize = 2048;

pub(super) fn run(race: &Race) -> Result<Table> {
    let track = Track::new(race)?;
    let lane = track.start(race, ShrikeKernel)?;
    lane.pass(&race.workload.filling)?;
    let program = (0..race.rounds)
        .map(|_| program_time(race, &lane))
        .collect::<Result<Vec<_>>>()?;
    let (caches, frames) = ([filled(race)?, filled(race)?], frames(race, &track.lab));
    let cases: [(&str, &[usize]); 3] = [
        ("one worker", &[0]),
        ("two on one table", &[0, 0]),
        ("two on a table each", &[0, 1]),
    ];
    let workers = interleave(Section::OwnTime, race.rounds, &cases, |(_, tables)| {
        let times = std::thread::scope(|scope| {
            let (caches, frames) = (&caches, &frames);
            let start = |(turn, (&table, core)): (usize, (&usize, usize))| {
                scope.spawn(move || {
                    worker_time(&caches[table], frames, turn, core, race.round_time / 3)
                })
            };
            let threads: Vec<_> = tables
                .iter()
                .zip([race.cores.server, race.cores.other])
                .enumerate()
                .map(start)
                .collect();
            threads
                .into_iter()
                .map(|thread| thread.join().expect("a worker does not panic"))
                .collect::<Result<Vec<_>>>()
        })?;
        Ok(times.iter().sum::<f64>() / times.len() as f64)
    })?;
    let workers = cases
        .iter()
        .zip(workers)
        .map(|((case, _), times)| row(ShrikeAfXdp, times).variant(*case));
    Ok(Table {
        section: Section::OwnTime,
        title: "Own time, and a projection",
        method: format!(
            "The XDP program's time is from the kernel's run-time statistics under the one-core load, and includes their two clock reads. A worker's is that of its steps from frame to frame, in batches of {BATCH}, on frames that are in the processor's cache, and without the rings and counters. If two workers wrote to the table's cache lines, they would be slower on one table than on a table each. **The cores are a projection**: own time × the replies a second that fill the link, at {WIRE_BYTES} bytes on the wire. A driver's work comes on top."
        ),
        rows: [row(ShrikeKernel, program)]
            .into_iter()
            .chain(workers)
            .collect(),
    })
}

fn row(contestant: Contestant, times: Vec<f64>) -> Row {
    let time = Spread::of(times);
    let cores = LINKS.map(|(bits, column)| (column, bits / 8.0 / WIRE_BYTES * time.median / 1e9));
    cores.into_iter().fold(
        Row::new(contestant).cell(TIME, Cell::Spread(time)),
        |row, (column, cores)| row.cell(column, Cell::Number(Some(cores))),
    )
}

fn program_time(race: &Race, lane: &Lane<'_>) -> Result<f64> {
    let _statistics = aya::sys::enable_stats(aya::sys::Stats::RunTime)
        .context("cannot turn on BPF run-time statistics")?;
    let directory = format!("/proc/{}/fdinfo", lane.shrike()?.observed().pid());
    let read = || -> Result<[f64; 2]> {
        let texts: Vec<_> = fs::read_dir(&directory)?
            .flatten()
            .filter_map(|file| fs::read_to_string(file.path()).ok())
            .collect();
        Ok(["run_time_ns", "run_cnt"].map(|key| {
            texts
                .iter()
                .filter_map(|text| host::field(text, key)?.parse::<f64>().ok())
                .sum()
        }))
    };
    let before = read()?;
    lane.hits(&race.workload.asking, race.cores.server, None)?;
    let after = read()?;
    ensure!(
        after[1] > before[1],
        "the kernel has counted no run of the program"
    );
    Ok((after[0] - before[0]) / (after[1] - before[1]))
}

fn filled(race: &Race) -> Result<Cache> {
    let cache = Cache::new((race.workload.names() << 10).max(256 << 20))?;
    for name in (0..race.workload.names() as u32).map(workload::name) {
        let key = Key::new(samples::name(&name).as_wire(), Rtype::A, Variant::default());
        samples::serve(&cache, &[Sample::address(&name, 1)], &[key], 0);
    }
    Ok(cache)
}

fn frames(race: &Race, lab: &Lab) -> Vec<Vec<u8>> {
    let names = race
        .workload
        .asking_text
        .lines()
        .filter_map(|line| line.split(' ').next());
    names
        .map(|name| {
            lab.frame(
                (lab.server.ipv4, 53).into(),
                &Message::query(name, Rtype::A).to_bytes(),
            )
            .to_bytes()
        })
        .collect()
}

/// Nanoseconds for each answer. Workers of another `turn` start elsewhere among the frames.
fn worker_time(
    cache: &Cache,
    frames: &[Vec<u8>],
    turn: usize,
    core: usize,
    time: Duration,
) -> Result<f64> {
    host::pin(THIS_THREAD, core)?;
    let (acl, mut scratch, mut memory) = (
        Acl::new(&[ipnet::IpNet::default()]),
        Scratch::default(),
        vec![[0; CHUNK]; BATCH],
    );
    let mut frames = frames.iter().cycle().skip(turn * frames.len() / 2);
    let (mut spent, mut answers) = (Duration::ZERO, 0);
    while spent < time {
        memory
            .iter_mut()
            .zip(&mut frames)
            .for_each(|(chunk, frame)| chunk[..frame.len()].copy_from_slice(frame));
        let started = Instant::now();
        let mut responder = Responder::new(cache.table(), &acl, 1, &mut scratch);
        responder.prefetch(memory.iter().filter_map(|chunk| {
            Envelope::open(chunk).map(|(envelope, length)| {
                (
                    &chunk[envelope.message_at()..][..length],
                    envelope.client().ip(),
                )
            })
        }));
        for chunk in &mut memory {
            let (envelope, length) = Envelope::open(chunk).context("a frame is malformed")?;
            let Action::Reply { length, .. } = responder.datagram(
                &mut chunk[envelope.message_at()..],
                length,
                envelope.client().ip(),
            ) else {
                bail!("a name is not in the table")
            };
            std::hint::black_box(envelope.seal(chunk, length));
        }
        (spent, answers) = (spent + started.elapsed(), answers + BATCH);
    }
    Ok(spent.as_nanos() as f64 / answers as f64)
}
