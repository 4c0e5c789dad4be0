//! Cached answers as plain dnsperf sees them, which is how users will measure.

use std::path::Path;

use anyhow::{Result, ensure};

use super::{LOST, RATE, Section, WRONG, interleave};
use crate::lab::{DnsperfReport, Scratch};
use crate::race::Race;
use crate::race::lane::Lane;
use crate::race::report::{Cell, Column, Row, Table};
use crate::race::stats::Spread;

const LATENCY: Column = Column::new("mean-latency-us", "Mean latency, µs", 0);

pub(super) fn run(race: &Race, lanes: &[&Lane<'_>]) -> Result<Table> {
    let files = Scratch::new()?;
    let queries = files.write("queries", &race.workload.asking_text)?;
    let samples = interleave(Section::Dnsperf, race.rounds, lanes, |lane| {
        lane.confirm_hits(|| dnsperf(race, lane, &queries), |run| run.noerror)
    })?;
    Ok(Table {
        section: Section::Dnsperf,
        title: "Cached answers by dnsperf",
        method: "dnsperf has one core and the server another, with dnsperf's default of 100 \
                 queries in flight. dnsperf itself limits the faster servers' rates. \
                 It checks only the response code."
            .to_owned(),
        rows: lanes
            .iter()
            .zip(&samples)
            .map(|(lane, rounds)| row(lane, rounds))
            .collect(),
    })
}

fn dnsperf(race: &Race, lane: &Lane<'_>, queries: &Path) -> Result<DnsperfReport> {
    let (server, seconds) = (lane.lab.server.ipv4, race.round_time.as_secs_f64());
    let command = lane
        .lab
        .client
        .namespace
        .command("dnsperf")
        .cpus(&[race.cores.other]);
    // With the default time-out, one lost query would hold the round up for five seconds.
    let flags = format!("-s {server} -l {seconds} -t 1 -d");
    let output = command.words(&flags).arg(queries).run()?;
    let report: DnsperfReport = output.parse()?;
    ensure!(
        report.noerror > 0,
        "{} gave dnsperf no answer:\n{output}",
        lane.contestant
    );
    Ok(report)
}

/// dnsperf's own rate counts failures too.
fn noerror_rate(round: &DnsperfReport) -> f64 {
    round.rate * round.noerror as f64 / round.completed as f64
}

fn row(lane: &Lane<'_>, rounds: &[DnsperfReport]) -> Row {
    let spread =
        |figure: fn(&DnsperfReport) -> f64| Cell::Spread(Spread::of(rounds.iter().map(figure)));
    let total = |count: fn(&DnsperfReport) -> u64| Cell::Count(rounds.iter().map(count).sum());
    Row::new(lane.contestant)
        .cell(RATE, spread(noerror_rate))
        .cell(
            LATENCY,
            spread(|round| round.mean_latency.as_secs_f64() * 1e6),
        )
        .cell(WRONG, total(|round| round.completed - round.noerror))
        .cell(LOST, total(|round| round.lost))
}
