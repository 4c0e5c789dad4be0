//! What slows the kernel tier: its own work, the guards, and a larger cache.

use std::fmt::Write;

use anyhow::{Result, ensure};

use super::hits::NET_COST;
use super::memory::SLACK_MIB;
use super::{Section, Summary, interleave};
use crate::lab::Scratch;
use crate::race::Race;
use crate::race::contestant::Contestant::{Reflector, ShrikeKernel};
use crate::race::lane::{Lane, Track};
use crate::race::peers::Extras;
use crate::race::report::{Column, Table, Target};
use crate::race::stats::net_cost;
use crate::race::workload::Workload;
use crate::rules::listed_name;

const SHARE: Column = Column::new("percent-of-base", "% of its base", 1);
const PREFIXES: usize = 1000;
/// As in the section on memory.
const NAMES_PER_MIB: usize = 3125;

pub(super) fn run(race: &Race) -> Result<Table> {
    let (files, many) = (Scratch::new()?, 10 * race.workload.names());
    let (large, large_mib) = (Workload::new(many as u32)?, (many / NAMES_PER_MIB).max(32));
    let entries = [
        (Reflector, &race.workload, Extras::default()),
        (ShrikeKernel, &race.workload, Extras::default()),
        (ShrikeKernel, &race.workload, guards(&files, many)?),
        (
            ShrikeKernel,
            &large,
            Extras {
                cache_mib: Some(large_mib),
                ..Extras::default()
            },
        ),
    ];
    let mut lanes = Vec::new();
    for (contestant, workload, extras) in &entries {
        eprintln!("warming up {contestant} with {} names", workload.names());
        let track = Track::serving(race, &workload.zone)?;
        let lane = track.start_with(race, *contestant, extras)?;
        lane.pass(&workload.filling)?;
        lanes.push((lane, *workload, track));
    }
    let samples = interleave(
        Section::Variants,
        race.rounds,
        &lanes,
        |(lane, workload, _)| {
            if std::ptr::eq(lane, &lanes[2].0) {
                scrape(lane)?;
            }
            lane.hits(&workload.asking, race.cores.server, None)
        },
    )?;
    let summaries: Vec<_> = lanes
        .iter()
        .zip(&samples)
        .map(|((lane, ..), rounds)| Summary::of(lane.contestant, rounds))
        .collect();
    let row = |index: usize, base: Option<(usize, f64, &str)>| {
        let rate = summaries[index].rate.median;
        let share = base.map(|(base, ..)| 100.0 * rate / summaries[base].rate.median);
        summaries[index]
            .row([
                (NET_COST, Some(net_cost(rate, summaries[0].rate.median))),
                (SHARE, share),
            ])
            .target(base.and_then(|(_, goal, name)| {
                Target::of(format!("{goal}% of {name}"), share >= Some(goal))
            }))
    };
    Ok(Table {
        section: Section::Variants,
        title: "The kernel tier under other conditions",
        method: format!(
            "On one core. The guards are an access list of {PREFIXES} prefixes, a rate limit that is never reached, {many} block rules, and metrics. With {many} names, `size` is {large_mib} MiB, and the resident size peaked at {:.0} MiB (target: {}).",
            lanes[3].0.memory("VmHWM")?,
            large_mib as f64 + SLACK_MIB
        ),
        rows: vec![
            row(0, None),
            row(1, Some((0, 85.0, "the reflector"))),
            row(2, Some((1, 90.0, "plain"))).variant("guarded"),
            row(3, Some((1, 75.0, "plain"))).variant(format!("{many} names")),
        ],
    })
}

fn guards(files: &Scratch, rules: usize) -> Result<Extras> {
    let (mut list, mut allow) = (String::new(), String::new());
    (0..rules as u64).try_for_each(|index| writeln!(list, "{}", listed_name(index)))?;
    // They lie around the client's address, and no two can be merged.
    (0..PREFIXES).try_for_each(|index| {
        write!(
            allow,
            ", '10.{}.{}.0/24'",
            50 + index / 125,
            1 + index % 125 * 2
        )
    })?;
    let config = format!(
        "[rate-limit]\nper-second = 10000000\n[metrics]\nlisten = '127.0.0.1'\n[[block]]\nfile = {:?}\n",
        files.write("list", list)?
    );
    Ok(Extras {
        allow,
        config,
        ..Extras::default()
    })
}

fn scrape(lane: &Lane<'_>) -> Result<()> {
    let text = lane
        .lab
        .server
        .namespace
        .command("curl")
        .words("-s --noproxy * http://127.0.0.1:9153/metrics")
        .run()?;
    ensure!(text.contains("shrike_"), "there are no metrics:\n{text}");
    Ok(())
}
