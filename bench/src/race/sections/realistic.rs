//! The share of a mix of queries, like a network's own, that the kernel answers.

use std::collections::HashSet;
use std::fmt::Write;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use domain::base::Rtype;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::{LOST, RATE, Section, WRONG};
use crate::lab::{Zone, ZoneKey};
use crate::load::{Dialect, Load, Outcome, Queries};
use crate::race::Race;
use crate::race::contestant::Contestant;
use crate::race::lane::{Lane, MISSES_IN_FLIGHT, Track};
use crate::race::peers::Extras;
use crate::race::report::{Cell, Column, Row, Table, Target};
use crate::race::stats::Spread;
use crate::race::workload::TTL;

const IN_KERNEL: Column = Column::new("kernel-percent", "% of hits in the kernel", 2);
const TARGET: f64 = 95.0;
/// The tenths of all queries that have EDNS, a cookie and DO.
const DIALECTS: [(usize, [bool; 3]); 4] = [
    (2, [false; 3]),
    (2, [true, false, false]),
    (4, [true, true, false]),
    (2, [true; 3]),
];

pub(super) fn run(race: &Race) -> Result<Table> {
    let made_up = || {
        (0..race.workload.names() / 10)
            .map(|rank| format!("site-{rank}.com"))
            .collect()
    };
    let mut domains: Vec<String> = race.domains.clone().unwrap_or_else(made_up);
    let mut seen = HashSet::new();
    domains.retain(|domain| !domain.starts_with("www.") && seen.insert(domain.clone()));
    eprintln!("signing {} domains", domains.len());
    let track = Track::serving(
        race,
        &zone(&domains)?.signed(&ZoneKey::new(".", "ECDSAP256SHA256")?, "")?,
    )?;
    let (client, server) = (&track.lab.client, &track.lab.server);
    let extras = Extras {
        listen: format!(", '{}'", server.ipv6),
        allow: format!(", '{}'", client.ipv6),
        config: "cookies = true".to_owned(),
        ..Extras::default()
    };
    let lane = track.start_with(race, Contestant::ShrikeKernel, &extras)?;
    let (mut random, mut parts) = (StdRng::seed_from_u64(1), Vec::new());
    for (thirds, address) in [
        (2, SocketAddr::from((server.ipv4, 53))),
        (1, (server.ipv6, 53).into()),
    ] {
        for (tenths, [edns, cookie, dnssec_ok]) in DIALECTS {
            let load = Load {
                server: address,
                once: true,
                duration: Duration::from_secs(120),
                dialect: Dialect {
                    edns,
                    cookie,
                    dnssec_ok,
                    echo: false,
                },
                ..lane.round()
            };
            let queries = draw(
                &domains,
                race.workload.names() * thirds * tenths / 10,
                &mut random,
            )?;
            lane.generate(
                &Load {
                    in_flight: MISSES_IN_FLIGHT,
                    ..load.clone()
                },
                &queries,
                race.cores.other,
            )?;
            parts.push((load, queries));
        }
    }
    let (rounds, stats) = lane.counting(|| {
        (0..race.rounds)
            .map(|_| round(race, &lane, &parts))
            .collect::<Result<Vec<_>>>()
    })?;
    let stats = stats.context("Shrike has counters")?;
    ensure!(
        stats.answered_by("control") <= stats.queries / 100,
        "the cache is not warm: {stats:?}"
    );
    let share = 100.0 * stats.answered_by("kernel") as f64
        / (stats.queries - stats.answered_by("control")) as f64;
    let rate = |parts: &Vec<Outcome>| {
        parts.iter().map(|part| part.right as f64).sum::<f64>()
            / parts.iter().map(|part| part.seconds).sum::<f64>()
    };
    let total = |count: fn(&Outcome) -> u64| Cell::Count(rounds.iter().flatten().map(count).sum());
    let row = Row::new(lane.contestant)
        .cell(RATE, Cell::Spread(Spread::of(rounds.iter().map(rate))))
        .cell(IN_KERNEL, Cell::Number(Some(share)))
        .cell(WRONG, total(|part| part.wrong))
        .cell(LOST, total(|part| part.lost));
    Ok(Table {
        section: Section::Realistic,
        title: "Realistic traffic",
        method: format!(
            "On one core. Queries follow Zipf's law over {} {} domains in a signed zone: 55% A, 30% AAAA and 15% HTTPS; 45% through two aliases and 5% for names that do not exist; 80% with EDNS, 60% with a cookie that is answered, and 20% with DO; a third over IPv6. Replies are checked for their form, and not record by record.",
            domains.len(),
            if race.domains.is_some() {
                "listed"
            } else {
                "made-up"
            }
        ),
        rows: vec![row.target(Target::of(format!("{TARGET}%"), share >= TARGET))],
    })
}

fn round(race: &Race, lane: &Lane<'_>, parts: &[(Load, Queries)]) -> Result<Vec<Outcome>> {
    parts
        .iter()
        .map(|(load, queries)| lane.generate(load, queries, race.cores.server))
        .collect()
}

/// Each domain has one to four addresses, every other one IPv6 too, and every third an HTTPS record.
fn zone(domains: &[String]) -> Result<Zone> {
    let mut text = format!("$TTL {TTL}\n");
    for (rank, domain) in domains.iter().enumerate() {
        let edge = format!("e{}.a.edge-network.net.", rank % 499);
        writeln!(
            text,
            "www.{domain}. CNAME {domain}.front.content-network.net.\n{domain}.front.content-network.net. CNAME {edge}"
        )?;
        for owner in [format!("{domain}.")]
            .into_iter()
            .chain((rank < 499).then_some(edge))
        {
            for host in 0..=rank % 4 {
                writeln!(text, "{owner} A 198.51.100.{host}")?;
                if rank % 2 == 0 {
                    writeln!(text, "{owner} AAAA 2001:db8::{host}")?;
                }
            }
            if rank % 3 == 0 {
                writeln!(
                    text,
                    "{owner} HTTPS 1 . alpn=h3,h2 ipv4hint=198.51.100.0 ipv6hint=2001:db8::"
                )?;
            }
        }
    }
    Ok(Zone::new(".", &text))
}

fn draw(domains: &[String], count: usize, random: &mut StdRng) -> Result<Queries> {
    let weights = (1..=domains.len()).scan(0.0, |sum, rank| {
        *sum += 1.0 / rank as f64;
        Some(*sum)
    });
    let (sums, mut queries) = (weights.collect::<Vec<f64>>(), Queries::default());
    for _ in 0..count {
        let point = random.random_range(0.0..sums[sums.len() - 1]);
        let host = match random.random_range(0..100) {
            0..45 => "www.",
            45..50 => "wpad.",
            _ => "",
        };
        let rtype = match random.random_range(0..100) {
            0..55 => Rtype::A,
            55..85 => Rtype::AAAA,
            _ => Rtype::HTTPS,
        };
        queries.push(
            &format!(
                "{host}{}",
                domains[sums.partition_point(|&sum| sum < point)]
            ),
            rtype,
            None,
        )?;
    }
    Ok(queries)
}
