//! Forwarding with an empty cache.

use anyhow::{Context, Result};

use super::{Section, Summary, interleave};
use crate::load::{Load, Outcome};
use crate::race::Race;
use crate::race::contestant::Contestant;
use crate::race::lane::{MISSES_IN_FLIGHT, Track, confirm_tier};
use crate::race::report::{Column, Row, Table, Target};

const TIMES_UNBOUND: Column = Column::new("times-unbound", "Times Unbound's", 2);

/// The least that Shrike's rate should be, as a multiple of Unbound's.
const TARGET: f64 = 1.0;

pub(super) fn run(race: &Race, entrants: &[Contestant]) -> Result<Table> {
    let track = Track::new(race)?;
    let samples = interleave(Section::Cold, race.rounds, entrants, |&one| {
        round(race, &track, one)
    })?;
    let summaries = entrants.iter().zip(&samples);
    let summaries: Vec<_> = summaries
        .map(|(&one, rounds)| Summary::of(one, rounds))
        .collect();
    let unbound = summaries
        .iter()
        .find(|one| one.contestant == Contestant::Unbound);
    Ok(Table {
        section: Section::Cold,
        title: "Forwarding with a cold cache",
        method: format!(
            "Each round starts a fresh process on one core and asks for no name twice, with \
             {MISSES_IN_FLIGHT} queries in flight. The generator and NSD share another core."
        ),
        rows: summaries.iter().map(|one| row(one, unbound)).collect(),
    })
}

fn round(race: &Race, track: &Track, contestant: Contestant) -> Result<Outcome> {
    let lane = track.start(race, contestant)?;
    let load = Load {
        once: true,
        in_flight: MISSES_IN_FLIGHT,
        ..lane.round()
    };
    let generate = || lane.generate(&load, &race.workload.filling, race.cores.other);
    let (outcome, stats) = lane.counting(generate)?;
    if let Some(stats) = stats {
        confirm_tier(&stats, "control", outcome.right).context(contestant)?;
    }
    Ok(outcome)
}

fn row(one: &Summary, unbound: Option<&Summary>) -> Row {
    let ratio = unbound.map(|unbound| one.rate.median / unbound.rate.median);
    let target = one.contestant.tier().map(|_| Target {
        goal: format!("{TARGET}× Unbound's"),
        met: ratio.map(|ratio| ratio >= TARGET),
    });
    one.row([(TIMES_UNBOUND, ratio)]).target(target)
}
