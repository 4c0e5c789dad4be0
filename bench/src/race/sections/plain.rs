//! Cached answers as plain dnsperf sees them, which is how users will measure.

use std::path::Path;

use anyhow::{Result, ensure};

use super::{LOST, RATE, Section, WRONG, interleave};
use crate::lab::{DnsperfReport, Scratch};
use crate::race::Race;
use crate::race::contestant::Contestant;
use crate::race::lane::Lane;
use crate::race::report::{Cell, Column, Row, Table, Target};
use crate::race::stats::Spread;

const LATENCY: Column = Column::new("mean-latency-us", "Mean latency, µs", 0);

const TIMES: Column = Column::new("times-fastest-peer", "Times the faster peer's", 2);

/// The least that Shrike's encrypted rate should be, as a multiple of the faster peer's.
const ENCRYPTED_TARGET: f64 = 1.2;

pub(super) fn run(section: Section, race: &Race, lanes: &[&Lane<'_>]) -> Result<Table> {
    let (mode, title) = match section {
        Section::Dot => ("dot", "Cached answers over DoT"),
        Section::Doh => ("doh", "Cached answers over DoH"),
        _ => ("udp", "Cached answers by dnsperf"),
    };
    let (files, is_encrypted) = (Scratch::new()?, section != Section::Dnsperf);
    let queries = files.write("queries", &race.workload.asking_text)?;
    // dnsdist caches the replies for each transport apart.
    for lane in lanes
        .iter()
        .filter(|lane| is_encrypted && lane.contestant == Contestant::Dnsdist)
    {
        dnsperf(race, lane, &format!("-m {mode} -n 1 -l 300"), &queries)?;
    }
    let flags = format!("-m {mode} -l {}", race.round_time.as_secs_f64());
    let samples = interleave(section, race.rounds, lanes, |lane| {
        lane.confirm_hits(
            is_encrypted,
            || dnsperf(race, lane, &flags, &queries),
            |run| run.noerror,
        )
    })?;
    let rate = |rounds: &[DnsperfReport]| Spread::of(rounds.iter().map(noerror_rate)).median;
    let peers = lanes
        .iter()
        .zip(&samples)
        .filter(|(lane, _)| lane.contestant.is_peer());
    let fastest = peers.map(|(_, rounds)| rate(rounds)).reduce(f64::max);
    let rows = lanes.iter().zip(&samples).map(|(lane, rounds)| {
        let (row, ratio) = (
            row(lane, rounds),
            fastest.map(|fastest| rate(rounds) / fastest),
        );
        let target = lane.contestant.tier().map(|_| Target {
            goal: format!("{ENCRYPTED_TARGET}× the faster peer's"),
            met: ratio.map(|ratio| ratio >= ENCRYPTED_TARGET),
        });
        match is_encrypted {
            true => row.cell(TIMES, Cell::Number(ratio)).target(target),
            false => row,
        }
    });
    Ok(Table {
        section,
        title,
        method:
            "dnsperf has one core and the server another, with dnsperf's defaults of one client \
                 and 100 queries in flight. dnsperf itself limits the faster servers' rates. \
                 It checks only the response code."
                .to_owned(),
        rows: rows.collect(),
    })
}

fn dnsperf(race: &Race, lane: &Lane<'_>, flags: &str, queries: &Path) -> Result<DnsperfReport> {
    let command = lane
        .lab
        .client
        .namespace
        .command("dnsperf")
        .cpus(&[race.cores.other]);
    // With the default time-out, one lost query would hold the round up for five seconds.
    let flags = format!("{flags} -s {} -t 1 -d", lane.lab.server.ipv4);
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
