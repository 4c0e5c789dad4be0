//! `[[in-tree]]`: zones that are resolved without their parents.

use shrike_resolver::Recursion;
use shrike_resolver::keeper::InTree;

use super::document::{Section, Value};
use super::keys::Keys;
use super::{Dnssec, Error, dnssec, values};

pub(super) const KEYS: Keys = Keys {
    section: "in-tree",
    repeats: true,
    names: &["zone", "hints", "trust-anchor", "require-signal"],
};

pub(super) fn load(
    section: &Section<'_>,
    recursion: &Recursion,
    validation: &Dnssec,
) -> Result<InTree, Error> {
    let required = |key, what: &str| {
        section
            .get(key)
            .ok_or_else(|| section.error(key, format!("{what}; add the key {key}")))
    };
    let zone = required("zone", "the hint has no zone")?.parse(values::zone)?;
    if zone.is_root() {
        return Err(section.error("zone", "the root has no parent; use recursion.root-hints"));
    }
    if !validation.validate {
        return Err(section.error(
            "zone",
            "a hint must be validated, but dnssec.validate is false",
        ));
    }
    let hints = required(
        "hints",
        &format!("the hint for {zone} has no in-domain server"),
    )?;
    let servers = hints.file(|text| InTree::read_servers(text, &zone))?;
    let mut inside = servers
        .iter()
        .filter(|(name, _)| name.is_within(&zone))
        .flat_map(|(_, addresses)| addresses);
    if !inside.any(|&address| recursion.may_ask(address)) {
        return Err(hints.error("no in-domain server's address may be asked; check allow-loopback-servers, ipv4 and ipv6 under [recursion]"));
    }
    let file = required(
        "trust-anchor",
        &format!("the hint for {zone} has no trust anchor"),
    )?;
    let mut anchors = dnssec::anchor_file(&file)?;
    anchors.retain(|anchor| anchor.zone == zone);
    if anchors.is_empty() {
        return Err(file.error(format!("the file has no trust anchor for {zone}")));
    }
    Ok(InTree {
        zone,
        servers,
        anchors,
        requires_signal: section.get_or("require-signal", true, Value::boolean)?,
    })
}
