//! The keys that exist, and the nearest one to a key that does not.

use std::fmt;

use super::{
    adot, cache, dnssec, encrypted, fast_path, fleet, forward, in_tree, mdns, monitoring, odar,
    policy, rate_limit, recursion, server, zone,
};

pub(super) const SECTIONS: [&Keys; 23] = [
    &server::KEYS,
    &fast_path::KEYS,
    &cache::KEYS,
    &forward::KEYS,
    &recursion::KEYS,
    &dnssec::KEYS,
    &zone::KEYS,
    &in_tree::KEYS,
    &encrypted::KEYS,
    &mdns::KEYS,
    &adot::KEYS,
    &adot::PIN_KEYS,
    &odar::KEYS,
    &odar::TRUST_KEYS,
    &policy::KEYS,
    &policy::GROUP_KEYS,
    &policy::LOCAL_KEYS,
    &policy::ALLOW_KEYS,
    &policy::BLOCK_KEYS,
    &rate_limit::KEYS,
    &monitoring::METRICS_KEYS,
    &monitoring::DNSTAP_KEYS,
    &fleet::KEYS,
];

/// A key of another section is suggested only when it is at least this alike, out of 1.
const NEARLY_THE_SAME: f64 = 0.8;

/// A section and its keys. It displays as its header.
pub(super) struct Keys {
    pub(super) section: &'static str,
    /// Written `[[section]]`, any number of times.
    pub(super) repeats: bool,
    pub(super) names: &'static [&'static str],
}

impl fmt::Display for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.repeats {
            true => write!(f, "[[{}]]", self.section),
            false => write!(f, "[{}]", self.section),
        }
    }
}

/// Explains `key`, which `section` does not have.
pub(super) fn unknown_key(key: &str, section: &Keys) -> String {
    let (here, _, name) = nearest_key(key, &[section]);
    let (anywhere, home, other) = nearest_key(key, &SECTIONS);
    let advice = match anywhere > here && anywhere >= NEARLY_THE_SAME {
        true => format!("did you mean \"{other}\", which belongs under {home}?"),
        false => format!(
            "did you mean \"{name}\"? The keys here are {}",
            section.names.join(", ")
        ),
    };
    format!("unknown key {key:?} in {section}; {advice}")
}

/// Explains `key`, which stands where the name of a section should.
pub(super) fn unknown_section(key: &str, is_table: bool) -> String {
    if !is_table {
        let (_, home, name) = nearest_key(key, &SECTIONS);
        return format!(
            "key {key:?} is outside any section; did you mean \"{name}\", which belongs under {home}?"
        );
    }
    let (_, nearest) = best(SECTIONS.map(|keys| (likeness(key, keys.section), keys)));
    let all = SECTIONS.map(Keys::to_string).join(", ");
    format!("unknown section {key:?}; did you mean {nearest}? The sections are {all}")
}

fn nearest_key<'a>(key: &str, sections: &[&'a Keys]) -> (f64, &'a Keys, &'static str) {
    let (score, (section, name)) = best(sections.iter().flat_map(|&section| {
        (section.names.iter()).map(move |&name| (likeness(key, name), (section, name)))
    }));
    (score, section, name)
}

/// Of equals, the first.
fn best<T>(scored: impl IntoIterator<Item = (f64, T)>) -> (f64, T) {
    (scored.into_iter())
        .min_by(|a, b| b.0.total_cmp(&a.0))
        .expect("there are sections, and each has keys")
}

/// Edit distance finds typing errors; shared letter pairs find a word left out or added.
fn likeness(typed: &str, valid: &str) -> f64 {
    let typed: String = typed.chars().take(64).collect();
    let typed = typed.to_lowercase().replace('_', "-");
    strsim::normalized_damerau_levenshtein(&typed, valid).max(strsim::sorensen_dice(&typed, valid))
}
