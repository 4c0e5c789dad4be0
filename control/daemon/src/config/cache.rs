//! `[cache]`: how much to keep, and for how long.

use std::time::Duration;

use bytesize::ByteSize;

use super::document::{Section, Value};
use super::keys::Keys;
use super::{Error, values};

pub(super) const KEYS: Keys = Keys {
    section: "cache",
    repeats: false,
    names: &[
        "size",
        "min-ttl",
        "max-ttl",
        "serve-stale",
        "prefetch",
        "persist",
        "save-every",
    ],
};

const DAY: Duration = Duration::from_hours(24);

/// Far beyond any use, and small enough that sums of such times fit 32 bits of seconds.
const LONGEST: Duration = Duration::from_hours(365 * 24);

/// The `[cache]` section. Its times are whole seconds, at most a year.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cache {
    /// Bytes for both forms of the cache together.
    pub size: u64,
    /// Shorter TTLs are raised to this. It is not above `max_ttl`.
    pub min_ttl: Duration,
    /// Longer TTLs are cut to this.
    pub max_ttl: Duration,
    /// How long expired data may stand in when upstreams fail. Zero turns that off.
    pub serve_stale: Duration,
    /// Refresh popular entries before they expire.
    pub prefetch: bool,
    /// If the cache outlasts a restart, the time between two snapshots.
    pub save_every: Option<Duration>,
}

impl Cache {
    pub(super) fn load(section: &Section<'_>) -> Result<Self, Error> {
        let save_every = section.get_or("save-every", Duration::from_mins(10), |value| {
            value.parse(|text| values::duration(text, Duration::from_secs(1), DAY))
        })?;
        let cache = Self {
            save_every: section
                .get_or("persist", true, Value::boolean)?
                .then_some(save_every),
            size: section.get_or("size", ByteSize::mib(256).as_u64(), |value| {
                value.parse(|text| values::size(text, ByteSize::mib(1), ByteSize::gib(16)))
            })?,
            min_ttl: section.get_or("min-ttl", Duration::ZERO, whole_seconds)?,
            max_ttl: section.get_or("max-ttl", DAY, whole_seconds)?,
            serve_stale: section.get_or("serve-stale", DAY, whole_seconds)?,
            prefetch: section.get_or("prefetch", true, Value::boolean)?,
        };
        if cache.min_ttl > cache.max_ttl {
            let [min, max] = [cache.min_ttl, cache.max_ttl].map(values::show_duration);
            let message = format!("{min} is above max-ttl, {max}; lower it or raise max-ttl");
            return Err(section.error("min-ttl", message));
        }
        Ok(cache)
    }
}

fn whole_seconds(value: &Value<'_>) -> Result<Duration, Error> {
    let duration = value.parse(|text| values::duration(text, Duration::ZERO, LONGEST))?;
    match duration.subsec_nanos() {
        0 => Ok(duration),
        _ => Err(value.error("DNS counts in seconds; write a whole number of them, like \"1s\"")),
    }
}
