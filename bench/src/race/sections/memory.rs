//! Whether every name fits in a small cache.

use anyhow::{Result, bail};

use super::Section;
use crate::race::Race;
use crate::race::contestant::{Contestant, Server};
use crate::race::lane::Track;
use crate::race::report::{Cell, Column, Row, Table, Target};

const CACHE_MIB: usize = 48;

const MISSES: Column = Column::new("second-pass-misses", "Misses in the second pass", 0);
const RESIDENT: Column = Column::new("resident-mib", "Resident MiB", 1);

pub(super) fn run(race: &Race, entrants: &[Contestant]) -> Result<Table> {
    let track = Track::new(race)?;
    let rows = entrants
        .iter()
        .map(|&contestant| row(race, &track, contestant));
    Ok(Table {
        section: Section::Memory,
        title: "Memory",
        method: format!(
            "With `size = \"{CACHE_MIB}MiB\"`, every name is asked once and then again in another \
             order. A miss is an answer from the control plane. Resident size is the process's."
        ),
        rows: rows.collect::<Result<_>>()?,
    })
}

fn row(race: &Race, track: &Track, contestant: Contestant) -> Result<Row> {
    eprintln!("{}: {contestant}", Section::Memory);
    let mut lane = track.start_sized(race, contestant, CACHE_MIB)?;
    lane.pass(&race.workload.filling)?;
    let ((), stats) = lane.counting(|| lane.pass(&race.workload.asking))?;
    let (Server::Shrike(shrike), Some(stats)) = (&mut lane.server, stats) else {
        bail!("{contestant} has no counters that show its misses");
    };
    let misses = stats.answered_by("control");
    let resident = shrike.process().memory("VmRSS")?;
    let target = Target {
        goal: format!("all fit in {CACHE_MIB} MiB"),
        met: Some(misses == 0),
    };
    Ok(Row::new(contestant)
        .cell(MISSES, Cell::Count(misses))
        .cell(RESIDENT, Cell::Number(Some(resident)))
        .target(Some(target)))
}
