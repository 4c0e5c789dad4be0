//! Latency under a steady load that every server can carry.

use anyhow::{Context, Result};

use super::hits::{fastest_peer, measure};
use super::{LOST, Section, interleave};
use crate::load::{Latency, Outcome};
use crate::race::Race;
use crate::race::lane::Lane;
use crate::race::napi::ThreadedNapi;
use crate::race::report::{Cell, Column, Row, Table, Target};
use crate::race::stats::Spread;

const P99: Column = Column::new("p99-us", "p99, µs", 0);
const P50: Column = Column::new("p50-us", "Median, µs", 0);
const SHARE: Column = Column::new("of-peers-p99", "Of the peer's p99", 2);
const TARGET: f64 = 0.25;

pub(super) fn run(race: &Race, lanes: &[&Lane<'_>]) -> Result<Table> {
    let threaded = |lane: &&Lane<'_>| ThreadedNapi::start(&lane.lab.server, race.cores.server);
    let _threads = lanes.iter().map(threaded).collect::<Result<Vec<_>>>()?;
    let peers: Vec<_> = lanes
        .iter()
        .copied()
        .filter(|lane| lane.contestant.is_peer())
        .collect();
    let tops = measure(Section::Latency, race, &peers, race.cores.other)?;
    let peer = fastest_peer(&tops).context("the load is set by a peer; add one to --only")?;
    let rate = peer.rate.median / 2.0;
    let samples = interleave(Section::Latency, race.rounds, lanes, |lane| {
        lane.hits(&race.workload.asking, race.cores.other, Some(rate))
    })?;
    let spread = |rounds: &[Outcome], figure: fn(Latency) -> f64| {
        Spread::of(
            rounds
                .iter()
                .filter_map(|round| round.latency_us)
                .map(figure),
        )
    };
    let results = || lanes.iter().map(|lane| lane.contestant).zip(&samples);
    let peers_p99 = results()
        .find(|(one, _)| *one == peer.contestant)
        .map(|(_, rounds)| spread(rounds, |latency| latency.p99).median);
    let rows = results().map(|(one, rounds)| {
        let p99 = spread(rounds, |latency| latency.p99);
        let has_kept_up = rounds
            .iter()
            .all(|round| round.lost == 0 && round.rate >= 0.95 * rate);
        let share = peers_p99.map(|peers| p99.median / peers);
        Row::new(one)
            .cell(P99, Cell::Spread(p99))
            .cell(P50, Cell::Spread(spread(rounds, |latency| latency.p50)))
            .cell(SHARE, Cell::Number(share))
            .cell(
                LOST,
                Cell::Count(rounds.iter().map(|round| round.lost).sum()),
            )
            .target(one.tier().and_then(|_| {
                Target::of(
                    "a quarter",
                    share.map(|share| share <= TARGET && has_kept_up),
                )
            }))
    });
    Ok(Table {
        section: Section::Latency,
        title: "Latency",
        method: format!(
            "On two cores, with threaded NAPI. Queries come evenly at {:.1} thousand a second, which is half the top rate of {}.",
            rate / 1e3,
            peer.contestant
        ),
        rows: rows.collect(),
    })
}
