//! `[dnssec]`: what is validated, and from which keys.

use std::time::UNIX_EPOCH;

use shrike_cache::Name;
use shrike_resolver::dnssec::TrustAnchor;

use super::document::{Section, Value};
use super::keys::Keys;
use super::{Error, values};

pub(super) const KEYS: Keys = Keys {
    section: "dnssec",
    repeats: false,
    names: &["validate", "trust-anchors", "negative-anchors"],
};

/// The `[dnssec]` section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dnssec {
    /// Whether anything is validated.
    pub validate: bool,
    /// The built-in root keys, or those of the files. There is at least one.
    pub anchors: Vec<TrustAnchor>,
    /// Names under these are not validated.
    pub negative_anchors: Vec<Name>,
}

impl Dnssec {
    pub(super) fn load(section: &Section<'_>) -> Result<Self, Error> {
        Ok(Self {
            validate: section.get_or("validate", true, Value::boolean)?,
            anchors: section.get_or("trust-anchors", TrustAnchor::root(), anchors)?,
            negative_anchors: section.each("negative-anchors", values::zone)?,
        })
    }

    pub(super) fn warning(&self) -> Option<String> {
        let warning = match self.validate {
            false if self.anchors != TrustAnchor::root() => {
                "dnssec.trust-anchors has no effect while dnssec.validate is false"
            }
            true if self.negative_anchors.contains(&Name::root()) => {
                "a negative anchor at \".\" turns validation off for the whole public tree"
            }
            true if self.anchors.iter().all(|anchor| !anchor.zone.is_root()) => {
                "dnssec.trust-anchors replaces the built-in root keys and has none for \".\", \
                 so only its own zones are validated"
            }
            _ => return None,
        };
        Some(warning.to_owned())
    }
}

/// The anchors in the file that `value` names.
pub(super) fn anchor_file(value: &Value<'_>) -> Result<Vec<TrustAnchor>, Error> {
    let now = UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs());
    value.file(|text| TrustAnchor::read_all(text, now))
}

fn anchors(list: &Value<'_>) -> Result<Vec<TrustAnchor>, Error> {
    let (mut anchors, mut seen) = (Vec::new(), std::collections::HashSet::new());
    for item in list.items() {
        let mut more = anchor_file(&item)?;
        more.retain(|anchor| seen.insert(anchor.clone()));
        anchors.append(&mut more);
    }
    if anchors.is_empty() {
        return Err(list.error(
            "an empty list would validate nothing; remove the key to use the built-in root keys, \
             or write validate = false",
        ));
    }
    Ok(anchors)
}
