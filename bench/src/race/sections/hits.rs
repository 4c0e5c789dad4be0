//! Cached answers under the AF_XDP generator, on one core and on two.

use anyhow::{Context, Result};

use super::{Section, Summary, interleave};
use crate::load::DEFAULT_IN_FLIGHT;
use crate::race::Race;
use crate::race::contestant::Contestant;
use crate::race::lane::Lane;
use crate::race::napi::ThreadedNapi;
use crate::race::report::{Column, Row, Table, Target};
use crate::race::stats::{net_cost, times_lower};

pub(super) const NET_COST: Column = Column::new("net-us", "Net µs", 2);
const TIMES_LOWER: Column = Column::new("times-lower", "Times lower", 2);
const TIMES_FASTER: Column = Column::new("times-faster", "Times faster", 2);

pub(super) fn one_core(race: &Race, lanes: &[&Lane<'_>]) -> Result<Table> {
    let summaries = measure(Section::OneCore, race, lanes, race.cores.server)?;
    Ok(Table {
        section: Section::OneCore,
        title: "Cached answers on one core",
        method: format!(
            "The generator and the server share a core, with {DEFAULT_IN_FLIGHT} queries in flight. \
             Net cost is 1/rate − 1/(the reflector's rate), from the medians. {}",
            baseline_note(&summaries)
        ),
        rows: net_cost_rows(&summaries)?,
    })
}

pub(super) fn two_core(race: &Race, lanes: &[&Lane<'_>]) -> Result<Table> {
    let threaded = |lane: &&Lane<'_>| ThreadedNapi::start(&lane.lab.server, race.cores.server);
    let _threads = lanes.iter().map(threaded).collect::<Result<Vec<_>>>()?;
    let summaries = measure(Section::TwoCore, race, lanes, race.cores.other)?;
    let peer = fastest_peer(&summaries);
    let row = |one: &Summary| {
        one.row([(
            TIMES_FASTER,
            peer.map(|peer| one.rate.median / peer.rate.median),
        )])
    };
    Ok(Table {
        section: Section::TwoCore,
        title: "Cached answers on two cores",
        method: format!(
            "The server and its threaded NAPI share one core, and the generator spins on another, \
             with {DEFAULT_IN_FLIGHT} queries in flight. {}",
            baseline_note(&summaries)
        ),
        rows: summaries.iter().map(row).collect(),
    })
}

pub(super) fn measure(
    section: Section,
    race: &Race,
    lanes: &[&Lane<'_>],
    core: usize,
) -> Result<Vec<Summary>> {
    let samples = interleave(section, race.rounds, lanes, |lane| {
        lane.hits(&race.workload.asking, core, None)
    })?;
    let summaries = lanes.iter().zip(&samples);
    Ok(summaries
        .map(|(lane, rounds)| Summary::of(lane.contestant, rounds))
        .collect())
}

fn net_cost_rows(summaries: &[Summary]) -> Result<Vec<Row>> {
    let reflector = summaries
        .iter()
        .find(|one| one.contestant == Contestant::Reflector);
    let reflector = reflector.context("the reflector did not run")?;
    let cost = |one: &Summary| net_cost(one.rate.median, reflector.rate.median);
    let peer_cost = fastest_peer(summaries).map(cost);
    let row = |one: &Summary| {
        let ratio = peer_cost.and_then(|peer_cost| times_lower(cost(one), peer_cost));
        let target = one.contestant.tier().map(|tier| Target {
            goal: format!("{}× lower", tier.target),
            met: ratio.map(|ratio| ratio >= tier.target),
        });
        one.row([(NET_COST, Some(cost(one))), (TIMES_LOWER, ratio)])
            .target(target)
    };
    Ok(summaries.iter().map(row).collect())
}

pub(super) fn fastest_peer(summaries: &[Summary]) -> Option<&Summary> {
    let peers = summaries.iter().filter(|one| one.contestant.is_peer());
    peers.max_by(|a, b| a.rate.median.total_cmp(&b.rate.median))
}

fn baseline_note(summaries: &[Summary]) -> String {
    match fastest_peer(summaries) {
        Some(peer) => format!(
            "Ratios are against the fastest peer that ran, {}.",
            peer.contestant
        ),
        None => "No peer ran, so there are no ratios.".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::race::stats::Spread;

    fn rows(rates: &[(Contestant, f64)]) -> serde_json::Value {
        let summary = |&(contestant, rate)| Summary {
            contestant,
            rate: Spread::of([rate]),
            wrong: 0,
            lost: 0,
        };
        let summaries: Vec<_> = rates.iter().map(summary).collect();
        serde_json::to_value(net_cost_rows(&summaries).unwrap()).unwrap()
    }

    #[test]
    fn each_tier_is_judged_by_its_own_target_against_the_fastest_peer() {
        let rows = rows(&[
            (Contestant::Reflector, 500e3),
            (Contestant::ShrikeKernel, 1e6 / 2.25),
            (Contestant::ShrikeAfXdp, 200e3),
            (Contestant::Unbound, 50e3),
            (Contestant::Dnsdist, 100e3),
        ]);
        assert_eq!(rows[1]["times-lower"], 32.0);
        assert_eq!(rows[1]["target"]["met"], true);
        assert_eq!(rows[2]["net-us"], 3.0);
        assert_eq!(rows[2]["target"]["met"], false);
        assert!(rows[4]["target"].is_null());
    }

    #[test]
    fn without_a_peer_no_target_is_judged() {
        let rows = rows(&[
            (Contestant::Reflector, 500e3),
            (Contestant::ShrikeKernel, 400e3),
        ]);
        assert_eq!(rows[1]["target"]["goal"], "20× lower");
        assert!(rows[1]["target"]["met"].is_null());
    }
}
