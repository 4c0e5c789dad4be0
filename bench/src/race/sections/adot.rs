//! Misses over warm ADoT sessions, beside the same misses over UDP.

use anyhow::{Result, ensure};
use domain::base::Rtype;
use serde_json::Value;

use super::{Section, Summary, cold, interleave};
use crate::lab::{Message, Namespace, Pki, Site, UdpClient};
use crate::race::Race;
use crate::race::contestant::Contestant;
use crate::race::lane::{Lane, Track};
use crate::race::report::{Cell, Column, Table, Target};
use crate::race::stats::Spread;
use crate::race::workload::ORIGIN;

const OVER_UDP: Column = Column::new("udp-rate", "The same over UDP", 1).in_thousands();
const TIMES: Column = Column::new("times-udp", "Times UDP's", 2);
const TARGET: f64 = 0.8;

pub(super) fn run(race: &Race, contestant: Contestant) -> Result<Table> {
    let pki = Pki::new()?;
    let certificate = pki.issue("ns.host.example")?;
    let command = Namespace::host()
        .command(&race.shrike)
        .words("adot records --ns ns.host.example --certificate");
    let lines = command
        .arg(&certificate.path)
        .words(&format!("--zone host.example,{ORIGIN}"))
        .run()?;
    let (nsv, signals): (Vec<_>, Vec<_>) = lines.lines().partition(|line| line.contains(" IN DS "));
    let signed =
        |origin, server, text: &str| Site::new(origin, server, text).signed("ECDSAP256SHA256", "");
    let sites = vec![
        signed(".", 1, "")?,
        signed("example", 2, &nsv.join("\n"))?,
        signed("host.example", 3, &signals.join("\n"))?,
        Site::new(ORIGIN, 3, &race.workload.records)
            .served_by(&format!("{ORIGIN}. NS ns.host.example.")),
    ];
    let track = Track::with_internet(race, sites, Some(certificate))?;
    let samples = interleave(Section::Adot, race.rounds, &["always", "never"], |mode| {
        round(race, &track.start(race, contestant)?, mode)
    })?;
    let (tls, udp) = (
        Summary::of(contestant, &samples[0]),
        Spread::of(samples[1].iter().map(|round| round.rate)),
    );
    let ratio = tls.rate.median / udp.median;
    let target = Target {
        goal: format!("{TARGET}× UDP's"),
        met: Some(ratio >= TARGET),
    };
    Ok(Table {
        section: Section::Adot,
        title: "Misses over ADoT",
        method: format!(
            "{} The names lie in one unsigned zone, whose session is open before the round.",
            cold::method()
        ),
        rows: vec![
            tls.row([(TIMES, Some(ratio))])
                .cell(OVER_UDP, Cell::Spread(udp))
                .target(Some(target)),
        ],
    })
}

fn round(race: &Race, lane: &Lane<'_>, mode: &str) -> Result<crate::load::Outcome> {
    let shrike = lane.shrike()?;
    let config = std::fs::read_to_string(shrike.config_path())?;
    std::fs::write(
        shrike.config_path(),
        format!("{config}[adot]\nmode = \"{mode}\"\n"),
    )?;
    shrike.json::<Value>("reload")?;
    UdpClient::connect(
        &lane.lab.client.namespace,
        (lane.lab.server.ipv4, 53).into(),
    )?
    .ask(&Message::query(ORIGIN, Rtype::SOA))?;
    let outcome = cold::round(race, lane, &race.workload.filling)?;
    let over_tls = shrike.json::<Value>("adot status")?["queries"]["authenticated"].as_u64();
    ensure!(
        (over_tls >= Some(outcome.right)) == (mode == "always"),
        "in mode {mode}, {over_tls:?} of {} queries went over TLS",
        outcome.right
    );
    Ok(outcome)
}
