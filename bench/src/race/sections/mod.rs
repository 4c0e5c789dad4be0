//! The tables of the race, and what they have in common.

mod adot;
mod cold;
mod flood;
mod hits;
mod latency;
mod memory;
mod own_time;
mod plain;
mod realistic;
mod variants;

use std::fmt;

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde::Serialize;

use super::Race;
use super::contestant::Contestant;
use super::lane::{Lane, Track};
use super::report::{Cell, Column, Row, Table};
use super::stats::Spread;
use crate::load::Outcome;

const RATE: Column = Column::new("rate", "Thousand answers/s", 1).in_thousands();
const WRONG: Column = Column::new("wrong", "Wrong", 0);
const LOST: Column = Column::new("lost", "Lost", 0);

/// One table of the report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Section {
    /// The headline: net cost per cached answer, with generator and server on one core
    OneCore,
    /// Cached answers, with the generator on a core of its own
    TwoCore,
    /// Latency at half the fastest peer's top rate
    Latency,
    /// Processor time with a warm cache and no query
    Idle,
    /// Cached answers, as plain dnsperf sees them
    Dnsperf,
    /// The same over TLS
    Dot,
    /// The same over HTTPS
    Doh,
    /// The kernel tier beside the reflector, with every guard on, and with ten times the names
    Variants,
    /// The share of a realistic mix of queries that the kernel answers
    Realistic,
    /// The time of the XDP program and of a worker alone, and what that projects to
    OwnTime,
    /// Hits during a flood of random names
    Flood,
    /// Forwarding with an empty cache
    Cold,
    /// Validated recursion with an empty cache
    Recursion,
    /// Misses over TLS to an authoritative server
    Adot,
    /// Whether all names fit in a small cache
    Memory,
}

impl Section {
    pub fn admits(self, contestant: Contestant) -> bool {
        match self {
            Self::OneCore | Self::TwoCore => true,
            Self::Latency | Self::Idle | Self::Dnsperf | Self::Cold => {
                contestant != Contestant::Reflector
            }
            Self::Recursion => contestant.tier().is_some() || contestant == Contestant::Unbound,
            // dnsperf loses dnsdist's responses over DoH, for a cause that is not known.
            Self::Doh => matches!(contestant, Contestant::ShrikeKernel | Contestant::Unbound),
            Self::Dot => matches!(
                contestant,
                Contestant::ShrikeKernel | Contestant::Unbound | Contestant::Dnsdist
            ),
            Self::Variants | Self::Realistic | Self::OwnTime | Self::Adot => {
                contestant == Contestant::ShrikeKernel
            }
            Self::Flood | Self::Memory => contestant.tier().is_some(),
        }
    }

    pub fn needs_two_cores(self) -> bool {
        !matches!(
            self,
            Self::OneCore | Self::Idle | Self::Variants | Self::Realistic | Self::Memory
        )
    }
}

impl fmt::Display for Section {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

/// Runs sections, and keeps servers warm from one to the next.
pub(super) struct Runner<'a> {
    race: &'a Race,
    warm: Vec<(Lane<'a>, Track)>,
    /// Whether those serve DoT and DoH.
    is_encrypted: bool,
}

impl<'a> Runner<'a> {
    pub fn new(race: &'a Race) -> Self {
        Self {
            race,
            warm: Vec::new(),
            is_encrypted: false,
        }
    }

    pub fn run(&mut self, section: Section) -> Result<Table> {
        let race = self.race;
        let mut entrants = race.contestants.clone();
        entrants.retain(|&contestant| section.admits(contestant));
        if section == Section::OneCore && !entrants.contains(&Contestant::Reflector) {
            // There is no net cost without it.
            entrants.insert(0, Contestant::Reflector);
        }
        let is_encrypted = matches!(section, Section::Dot | Section::Doh);
        let is_cold = !is_encrypted
            && !matches!(
                section,
                Section::OneCore
                    | Section::TwoCore
                    | Section::Latency
                    | Section::Idle
                    | Section::Dnsperf
            );
        if std::mem::replace(&mut self.is_encrypted, is_encrypted) != is_encrypted || is_cold {
            self.warm.clear();
        }
        match section {
            Section::OneCore => hits::one_core(race, &self.warm_lanes(&entrants)?),
            Section::TwoCore => hits::two_core(race, &self.warm_lanes(&entrants)?),
            Section::Dnsperf | Section::Dot | Section::Doh => {
                plain::run(section, race, &self.warm_lanes(&entrants)?)
            }
            Section::Latency => latency::run(race, &self.warm_lanes(&entrants)?),
            Section::Idle => memory::idle(race, &self.warm_lanes(&entrants)?),
            Section::Variants => variants::run(race),
            Section::Realistic => realistic::run(race),
            Section::OwnTime => own_time::run(race),
            Section::Flood => flood::run(race, &entrants),
            Section::Cold => cold::forwarding(race, &entrants),
            Section::Recursion => cold::recursion(race, &entrants),
            Section::Adot => adot::run(race, entrants[0]),
            Section::Memory => memory::run(race, &entrants),
        }
        .with_context(|| format!("section {section} failed"))
    }

    fn warm_lanes(&mut self, entrants: &[Contestant]) -> Result<Vec<&Lane<'a>>> {
        for &contestant in entrants {
            if self
                .warm
                .iter()
                .all(|(lane, _)| lane.contestant != contestant)
            {
                eprintln!("warming up {contestant}");
                let track = if self.is_encrypted {
                    Track::encrypted(self.race)?
                } else {
                    Track::new(self.race)?
                };
                let lane = track.start(self.race, contestant)?;
                lane.pass(&self.race.workload.filling)?;
                self.warm.push((lane, track));
            }
        }
        let lanes = self.warm.iter().map(|(lane, _)| lane);
        Ok(lanes
            .filter(|lane| entrants.contains(&lane.contestant))
            .collect())
    }
}

/// Measures each entrant once a round, so that the machine's drift hits all alike. Each round
/// starts one entrant further on. Returns each entrant's samples.
fn interleave<E, S>(
    section: Section,
    rounds: u32,
    entrants: &[E],
    mut measure: impl FnMut(&E) -> Result<S>,
) -> Result<Vec<Vec<S>>> {
    let mut samples: Vec<Vec<S>> = entrants.iter().map(|_| Vec::new()).collect();
    for round in 0..rounds as usize {
        eprintln!("{section}: round {} of {rounds}", round + 1);
        for turn in 0..entrants.len() {
            let index = (round + turn) % entrants.len();
            samples[index].push(measure(&entrants[index])?);
        }
    }
    Ok(samples)
}

/// All of one contestant's rounds under the generator.
struct Summary {
    contestant: Contestant,
    rate: Spread,
    wrong: u64,
    lost: u64,
}

impl Summary {
    fn of(contestant: Contestant, rounds: &[Outcome]) -> Self {
        Self {
            contestant,
            rate: Spread::of(rounds.iter().map(|round| round.rate)),
            wrong: rounds.iter().map(|round| round.wrong).sum(),
            lost: rounds.iter().map(|round| round.lost).sum(),
        }
    }

    /// A row with the rate first and the failures last, around the section's own figures.
    fn row<const N: usize>(&self, figures: [(Column, Option<f64>); N]) -> Row {
        let mut row = Row::new(self.contestant).cell(RATE, Cell::Spread(self.rate.clone()));
        for (column, figure) in figures {
            row = row.cell(column, Cell::Number(figure));
        }
        row.cell(WRONG, Cell::Count(self.wrong))
            .cell(LOST, Cell::Count(self.lost))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounds_interleave_and_rotate_but_samples_stay_with_their_entrant() {
        let mut clock = 0..;
        let samples = interleave(Section::Cold, 3, &['a', 'b'], |&entrant| {
            Ok(format!("{entrant}{}", clock.next().unwrap()))
        });
        assert_eq!(samples.unwrap(), [["a0", "a3", "a4"], ["b1", "b2", "b5"]]);
    }
}
