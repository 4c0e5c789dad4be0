//! What a server holds and uses beside its answers: memory, and processor time when idle.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use domain::base::Rtype;

use super::Section;
use crate::load::Queries;
use crate::race::Race;
use crate::race::contestant::Contestant;
use crate::race::lane::{Lane, Track};
use crate::race::peers::Extras;
use crate::race::report::{Cell, Column, Row, Table, Target};
use crate::race::workload::absent_name;

const CACHE_MIB: usize = 32;
/// How far the resident size may pass the cache's.
pub(super) const SLACK_MIB: f64 = 32.0;
const MISSES: Column = Column::new("second-pass-misses", "Misses in the second pass", 0);
const RESIDENT: Column = Column::new("resident-mib", "Resident MiB", 1);
const PEAK: Column = Column::new("overfilled-mib", "At its peak, once overfilled", 1);
const CPU: Column = Column::new("cpu-percent", "% of a core", 3);

pub(super) fn run(race: &Race, entrants: &[Contestant]) -> Result<Table> {
    let (track, mut absent) = (Track::new(race)?, Queries::default());
    (0..race.workload.names() as u64 * 3 / 2)
        .try_for_each(|index| absent.push(&absent_name(index), Rtype::A, None))?;
    let rows = entrants
        .iter()
        .map(|&contestant| row(race, &track, contestant, &absent));
    Ok(Table {
        section: Section::Memory,
        title: "Memory",
        method: format!(
            "With `size = \"{CACHE_MIB}MiB\"`, every name is asked once and then again in another order. A miss is an answer from the control plane. Then {} names that do not exist overfill the cache. Resident size is the process's, with the answer table.",
            absent.len()
        ),
        rows: rows.collect::<Result<_>>()?,
    })
}

fn row(race: &Race, track: &Track, contestant: Contestant, absent: &Queries) -> Result<Row> {
    eprintln!("{}: {contestant}", Section::Memory);
    let lane = track.start_with(
        race,
        contestant,
        &Extras {
            cache_mib: Some(CACHE_MIB),
            ..Extras::default()
        },
    )?;
    lane.pass(&race.workload.filling)?;
    let (misses, resident) = (
        lane.misses_in(&race.workload.asking)?,
        lane.memory("VmRSS")?,
    );
    lane.pass(absent)?;
    let (peak, limit) = (lane.memory("VmHWM")?, CACHE_MIB as f64 + SLACK_MIB);
    Ok(Row::new(contestant)
        .cell(MISSES, Cell::Count(misses))
        .cell(RESIDENT, Cell::Number(Some(resident)))
        .cell(PEAK, Cell::Number(Some(peak)))
        .target(Target::of(
            format!("all fit, within {limit} MiB"),
            misses == 0 && peak <= limit,
        )))
}

pub(super) fn idle(race: &Race, lanes: &[&Lane<'_>]) -> Result<Table> {
    let times = || {
        lanes
            .iter()
            .map(|lane| {
                lane.server
                    .process()
                    .context("the reflector has no process")?
                    .cpu_time()
            })
            .collect::<Result<Vec<Duration>>>()
    };
    let (started, before) = (Instant::now(), times()?);
    std::thread::sleep(race.round_time * race.rounds);
    let (after, elapsed) = (times()?, started.elapsed());
    let rows = lanes
        .iter()
        .zip(before)
        .zip(after)
        .map(|((lane, before), after)| {
            let percent = 100.0 * after.saturating_sub(before).div_duration_f64(elapsed);
            Row::new(lane.contestant)
                .cell(CPU, Cell::Number(Some(percent)))
                .target(
                    lane.contestant
                        .tier()
                        .and_then(|_| Target::of("under 1%", percent < 1.0)),
                )
        });
    Ok(Table {
        section: Section::Idle,
        title: "Idle",
        method: format!(
            "The processor time of all threads over {:.1} s, with a warm cache and no query.",
            elapsed.as_secs_f64()
        ),
        rows: rows.collect(),
    })
}
