//! Traces and negative anchors.

use super::{entry, span};
use crate::cli::table::{Table, escape};
use crate::control::{NegativeAnchor, Trace, TraceStep};

pub(in crate::cli) fn trace(trace: &Trace) -> String {
    let steps: String = trace.steps.iter().map(step).collect();
    let verdict = match (&trace.error, trace.secure) {
        (Some(error), _) => format!(", Extended DNS Error {}: {}", error.code, error.text),
        (None, true) => ", validated".to_owned(),
        (None, false) => ", not validated".to_owned(),
    };
    let answer: String = trace.answer.iter().map(entry).collect();
    format!(
        "{steps}\n{}\n{answer}",
        escape(&(trace.rcode.clone() + &verdict))
    )
}

fn step(step: &TraceStep) -> String {
    let TraceStep {
        at_ms,
        event,
        name,
        rtype,
        ..
    } = step;
    let mut line = format!(
        "{at_ms:7.1} ms  {}{event:9} {name} {rtype}",
        "| ".repeat(step.depth)
    );
    if let Some(server) = &step.server {
        line += &format!(" {} {server}", if event == "query" { "to" } else { "from" });
    }
    line.extend(
        step.transport
            .iter()
            .map(|transport| format!(" over {transport}")),
    );
    if !step.text.is_empty() {
        line += &format!(": {}", step.text);
    }
    if let (Some(rank), Some(security)) = (&step.rank, &step.security) {
        line += &format!(", rank {rank}, {security}");
    }
    escape(&line) + "\n"
}

pub(in crate::cli) fn nta_added(anchor: &NegativeAnchor) -> String {
    let (name, time) = (escape(&anchor.name), span(anchor.seconds_left.unwrap_or(0)));
    format!("Names at and below {name} are not validated for {time}.\n")
}

pub(in crate::cli) fn nta_removed(anchor: &NegativeAnchor) -> String {
    format!("Removed the negative anchor at {}\n", escape(&anchor.name))
}

pub(in crate::cli) fn nta_list(anchors: &[NegativeAnchor]) -> String {
    if anchors.is_empty() {
        return "There is no negative anchor.\n".to_owned();
    }
    let mut table = Table::of_text();
    table.row(&[&"NAME", &"ENDS IN"]);
    for anchor in anchors {
        table.row(&[
            &anchor.name,
            &anchor
                .seconds_left
                .map_or("never (configured)".to_owned(), span),
        ]);
    }
    table.to_string()
}
