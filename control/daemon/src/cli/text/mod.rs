//! Each result as text for people.

mod cache;
mod resolution;
mod status;
mod zones;

use std::fmt::Display;
use std::time::Duration;

use bytesize::ByteSize;

use super::table::{Table, escape};
use crate::config::{Config, Content, Mode};
use crate::control::{Drained, Reloaded};
pub(super) use cache::*;
pub(super) use resolution::*;
pub(super) use status::*;
pub(super) use zones::*;

/// A list in the summary of `check` is cut after this many items.
const MAX_LISTED: usize = 10;

pub(super) fn checked(config: &Config) -> String {
    let mut table = Table::of_text();
    table.row(&[&"listen", &summarise(&config.server.listen)]);
    let encrypted = &config.encrypted;
    for (title, addresses) in [
        ("DoT", &encrypted.dot),
        ("DoH", &encrypted.doh),
        ("DoQ", &encrypted.doq),
    ] {
        if !addresses.is_empty() {
            table.row(&[&title, &summarise(addresses)]);
        }
    }
    table.row(&[&"allow", &summarise(&config.server.allow)]);
    let fast_path = &config.fast_path;
    match fast_path.mode == Mode::Off || fast_path.interfaces.is_empty() {
        true => table.row(&[&"fast path", &"off"]),
        false => {
            let interfaces = summarise(&fast_path.interfaces);
            table.row(&[&"fast path", &format!("{} on {interfaces}", fast_path.mode)]);
        }
    }
    table.row(&[&"cache", &ByteSize(config.cache.size)]);
    for forward in &config.forward {
        let mut servers: Vec<_> = forward.servers.iter().map(ToString::to_string).collect();
        servers.extend(
            forward
                .discovery
                .as_ref()
                .map(|_| "verified resolvers on the link".to_owned()),
        );
        let servers = summarise(&servers);
        table.row(&[&"forward", &format!("{} to {servers}", forward.zone)]);
    }
    if config.forward.iter().all(|forward| !forward.zone.is_root()) {
        let servers = config
            .recursion
            .root_hints
            .servers()
            .iter()
            .map(|(name, _)| name);
        table.row(&[&"root servers", &summarise(&servers.collect::<Vec<_>>())]);
    }
    for zone in &config.zones {
        let from = match &zone.content {
            Content::File(loaded) => count(loaded.size() as u64, "record", "records"),
            Content::Primaries(primaries, _) => format!("from {}", summarise(primaries)),
        };
        table.row(&[&"zone", &format!("{}, {from}", zone.name)]);
    }
    for list in &config.policies.policy.lists {
        let is_transferred = config
            .policies
            .feeds
            .iter()
            .any(|zone| zone.name.to_string() == list.name);
        let size = if is_transferred {
            "by transfer".to_owned()
        } else {
            count(list.rules.count as u64, "rule", "rules")
        };
        table.row(&[&"list", &format!("{}, {size}", list.name)]);
    }
    for hint in &config.in_tree {
        table.row(&[&"in-tree hint", &hint.zone]);
    }
    let anchors = config.dnssec.anchors.iter();
    let anchors =
        anchors.map(|anchor| format!("{} key {}", anchor.zone, anchor.tag().unwrap_or(0)));
    match config.dnssec.validate {
        true => table.row(&[&"trust anchors", &summarise(&anchors.collect::<Vec<_>>())]),
        false => table.row(&[&"DNSSEC", &"off"]),
    }
    format!(
        "{table}{}The configuration is valid.\n",
        warnings(&config.warnings())
    )
}

pub(super) fn reloaded(result: &Reloaded) -> String {
    let mut text = warnings(&result.warnings) + "Reloaded.\n";
    if !result.needs_restart.is_empty() {
        text += &format!(
            "Restart the daemon to apply {}.\n",
            join(&result.needs_restart)
        );
    }
    text
}

pub(super) fn drained(result: &Drained) -> String {
    let route = match result.announced {
        Some(true) => "The route is announced.",
        Some(false) => "The route is withdrawn.",
        None => "`shrike anycast` is not running, so only /ready has changed.",
    };
    match (result.drained, result.quiet) {
        (false, _) => format!("Undrained. {route}\n"),
        (true, true) => format!("Drained. {route} Queries have stopped.\n"),
        (true, false) => format!("Drained. {route} Queries are still coming, and are answered.\n"),
    }
}

fn warnings(warnings: &[String]) -> String {
    warnings
        .iter()
        .map(|warning| format!("warning: {}\n", escape(warning)))
        .collect()
}

fn span(seconds: u64) -> String {
    humantime::format_duration(Duration::from_secs(seconds)).to_string()
}

fn count(number: u64, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

fn summarise(items: &[impl Display]) -> String {
    match items.split_at_checked(MAX_LISTED) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", join(shown), rest.len()),
        _ => join(items),
    }
}

fn join(items: &[impl Display]) -> String {
    items
        .iter()
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(", ")
}
