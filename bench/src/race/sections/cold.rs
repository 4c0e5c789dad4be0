//! Misses: forwarding and validated recursion, each with an empty cache.

use anyhow::{Context, Result, ensure};
use domain::base::Rtype;

use super::{Section, Summary, interleave};
use crate::lab::{Message, UdpClient};
use crate::load::{Load, Outcome, Queries};
use crate::race::Race;
use crate::race::contestant::Contestant;
use crate::race::lane::{Lane, MISSES_IN_FLIGHT, Track, confirm_tier};
use crate::race::peers::Extras;
use crate::race::report::{Column, Row, Table, Target};
use crate::race::workload::SignedTree;

const TIMES_UNBOUND: Column = Column::new("times-unbound", "Times Unbound's", 2);

/// The least that Shrike's rate should be, as a multiple of Unbound's.
const TARGET: f64 = 1.5;

pub(super) fn forwarding(race: &Race, entrants: &[Contestant]) -> Result<Table> {
    let track = Track::new(race)?;
    let tuned = entrants.iter().filter(|one| one.tier().is_some());
    let cases: Vec<_> = entrants
        .iter()
        .map(|&one| (one, false))
        .chain(tuned.map(|&one| (one, true)))
        .collect();
    let samples = interleave(
        Section::Cold,
        race.rounds,
        &cases,
        |&(one, has_all_ports)| {
            round(
                race,
                &track.start_with(
                    race,
                    one,
                    &Extras {
                        has_all_ports,
                        ..Extras::default()
                    },
                )?,
                &race.workload.filling,
            )
        },
    )?;
    let rows = rows(
        &cases.iter().map(|(one, _)| *one).collect::<Vec<_>>(),
        &samples,
    )
    .into_iter()
    .zip(&cases);
    Ok(Table {
        section: Section::Cold,
        title: "Forwarding with a cold cache",
        method: method()
            + " \"All ports\" has `net.ipv4.ip_local_port_range = 1024 65535`, with which Shrike reuses every socket.",
        rows: rows
            .map(|(row, &(_, has_all_ports))| {
                if has_all_ports {
                    row.variant("all ports")
                } else {
                    row
                }
            })
            .collect(),
    })
}

pub(super) fn recursion(race: &Race, entrants: &[Contestant]) -> Result<Table> {
    eprintln!("signing zones");
    let SignedTree {
        sites,
        queries,
        sample,
    } = SignedTree::new(race.workload.names())?;
    let (zones, track) = (sites.len() - 2, Track::with_internet(race, sites, None)?);
    let samples = interleave(Section::Recursion, race.rounds, entrants, |&one| {
        let lane = track.start(race, one)?;
        let outcome = round(race, &lane, &queries)?;
        let client = UdpClient::connect(
            &lane.lab.client.namespace,
            (lane.lab.server.ipv4, 53).into(),
        )?;
        let query = Message::query(&sample, Rtype::A).with_header(|header| header.set_ad(true));
        ensure!(
            client.ask(&query)?.header.ad(),
            "{one} does not validate:\n{}",
            lane.server.log()
        );
        Ok(outcome)
    })?;
    Ok(Table {
        section: Section::Recursion,
        title: "Validated recursion with a cold cache",
        method: format!(
            "{} The names lie in {zones} zones of {} that are signed with ECDSA P-256, under a root \
             and a top-level domain that are signed with RSA-2048.",
            method(),
            SignedTree::NAMES_PER_ZONE
        ),
        rows: rows(entrants, &samples),
    })
}

pub(super) fn method() -> String {
    format!(
        "Each round starts a fresh process on one core and asks for no name twice, with \
         {MISSES_IN_FLIGHT} queries in flight. The generator and NSD share another core."
    )
}

pub(super) fn round(race: &Race, lane: &Lane<'_>, queries: &Queries) -> Result<Outcome> {
    let load = Load {
        once: true,
        in_flight: MISSES_IN_FLIGHT,
        ..lane.round()
    };
    let (outcome, stats) = lane.counting(|| lane.generate(&load, queries, race.cores.other))?;
    if let Some(stats) = stats {
        confirm_tier(&stats, "control", outcome.right).context(lane.contestant)?;
    }
    Ok(outcome)
}

fn rows(entrants: &[Contestant], samples: &[Vec<Outcome>]) -> Vec<Row> {
    let summaries = entrants.iter().zip(samples);
    let summaries: Vec<_> = summaries
        .map(|(&one, rounds)| Summary::of(one, rounds))
        .collect();
    let unbound = summaries
        .iter()
        .find(|one| one.contestant == Contestant::Unbound);
    summaries.iter().map(|one| row(one, unbound)).collect()
}

fn row(one: &Summary, unbound: Option<&Summary>) -> Row {
    let ratio = unbound.map(|unbound| one.rate.median / unbound.rate.median);
    let target = one.contestant.tier().map(|_| Target {
        goal: format!("{TARGET}× Unbound's"),
        met: ratio.map(|ratio| ratio >= TARGET),
    });
    one.row([(TIMES_UNBOUND, ratio)]).target(target)
}
