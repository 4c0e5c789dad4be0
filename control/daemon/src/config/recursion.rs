//! `[recursion]`: how names are resolved from the root.

use shrike_resolver::{Recursion, RootHints};

use super::Error;
use super::document::{Section, Value};
use super::keys::Keys;

pub(super) const KEYS: Keys = Keys {
    section: "recursion",
    repeats: false,
    names: &[
        "root-hints",
        "qname-minimisation",
        "allow-loopback-servers",
        "ipv4",
        "ipv6",
    ],
};

pub(super) fn load(section: &Section<'_>) -> Result<Recursion, Error> {
    let recursion = Recursion {
        root_hints: section.get_or("root-hints", RootHints::built_in(), |value| {
            value.file(RootHints::read)
        })?,
        qname_minimisation: section.get_or("qname-minimisation", true, Value::boolean)?,
        allow_loopback_servers: section.get_or("allow-loopback-servers", false, Value::boolean)?,
        ipv4: section.get_or("ipv4", true, Value::boolean)?,
        ipv6: section.get_or("ipv6", true, Value::boolean)?,
        upgrades: true,
    };
    if !recursion.ipv4 && !recursion.ipv6 {
        return Err(section.error("ipv6", "ipv4 is off too; turn one of them on"));
    }
    let servers = recursion.root_hints.servers();
    let mut addresses = servers.iter().flat_map(|(_, addresses)| addresses);
    if !addresses.clone().any(|&address| recursion.may_ask(address)) {
        let remedy = match addresses.any(|address| address.is_loopback()) {
            true if !recursion.allow_loopback_servers => "set allow-loopback-servers = true",
            _ => "check their addresses, and the keys ipv4 and ipv6",
        };
        let message = format!("none of these servers may be asked; {remedy}");
        return Err(section.error("root-hints", message));
    }
    Ok(recursion)
}
