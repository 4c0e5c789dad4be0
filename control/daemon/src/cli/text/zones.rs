//! Trust anchors, in-tree hints and local zones.

use shrike_resolver::keeper::Practice;

use super::{join, span};
use crate::cli::table::{Table, escape};
use crate::control::{AnchorStatus, HintStatus, ZoneStatus};

pub(in crate::cli) fn anchors(keys: &[AnchorStatus]) -> String {
    if keys.is_empty() {
        return "There is no trust anchor, since dnssec.validate is false.\n".to_owned();
    }
    let mut table = Table::of_text();
    table.row(&[&"ZONE", &"KEY", &"STATE", &"SINCE", &"NEXT"]);
    for key in keys {
        let next = match (&key.next_event, &key.next_event_at) {
            (Some(event), Some(at)) => format!("{event} at {at}"),
            (Some(event), None) => format!("{event} at first use"),
            (None, _) => "-".to_owned(),
        };
        table.row(&[
            &key.zone,
            &key.key_tag,
            &key.state,
            &key.since.as_deref().unwrap_or("-"),
            &next,
        ]);
    }
    table.to_string() + &failures(keys.iter().map(|key| (&key.zone, &key.failure)))
}

pub(in crate::cli) fn hints(hints: &[HintStatus]) -> String {
    if hints.is_empty() {
        return "No in-tree hint is configured.\n".to_owned();
    }
    let mut table = Table::of_text();
    for hint in hints {
        table.row(&[&hint.zone, &hint.state]);
        table.row(&[&"  servers", &join(&hint.servers)]);
        table.row(&[
            &"  signal ends",
            &hint.signal_expires.as_deref().unwrap_or("there is none"),
        ]);
        table.row(&[
            &"  parent",
            &hint
                .parent
                .map_or("not asked yet".to_owned(), |state| state.to_string()),
        ]);
        for (title, sides) in [("    NS", &hint.ns), ("    DS", &hint.ds)] {
            sides.iter().for_each(|sides| table.row(&[&title, sides]));
        }
        hint.failure
            .iter()
            .for_each(|failure| table.row(&[&"  last check", failure]));
    }
    table.to_string()
}

pub(in crate::cli) fn practices(practices: &[Practice]) -> String {
    let mut table = Table::of_text();
    table.row(&[&"PRACTICE", &"LEVEL", &"MET", &"DETAIL"]);
    for Practice {
        practice,
        required,
        met,
        detail,
    } in practices
    {
        let met = met.map_or("cannot tell", |met| if met { "yes" } else { "NO" });
        table.row(&[
            practice,
            &if *required { "must" } else { "should" },
            &met,
            detail,
        ]);
    }
    table.to_string()
}

pub(in crate::cli) fn zones(zones: &[ZoneStatus]) -> String {
    if zones.is_empty() {
        return "No local zone is configured.\n".to_owned();
    }
    let mut table = Table::of_text();
    table.row(&[&"ZONE", &"FROM", &"SERIAL", &"RECORDS", &"EXPIRES"]);
    for zone in zones {
        let from = if zone.primaries.is_empty() {
            "file".to_owned()
        } else {
            join(&zone.primaries)
        };
        let expires = match (zone.active, zone.seconds_left) {
            (false, _) => "not in use".to_owned(),
            (_, left) => left.map_or("never".to_owned(), |left| format!("in {}", span(left))),
        };
        table.row(&[
            &zone.zone,
            &from,
            &zone
                .serial
                .map_or("-".to_owned(), |serial| serial.to_string()),
            &zone.records,
            &expires,
        ]);
    }
    table.to_string() + &failures(zones.iter().map(|zone| (&zone.zone, &zone.failure)))
}

fn failures<'a>(all: impl Iterator<Item = (&'a String, &'a Option<String>)>) -> String {
    let mut lines: Vec<_> = all
        .filter_map(|(zone, failure)| Some(escape(&format!("{zone} {}", failure.as_ref()?)) + "\n"))
        .collect();
    lines.dedup();
    lines.concat()
}
