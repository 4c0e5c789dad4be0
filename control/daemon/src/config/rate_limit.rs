//! `[rate-limit]`: what one network of clients, and one zone, may cost.

use ipnet::IpNet;
use shrike_fastpath::RateLimit;
use shrike_resolver::limits::RESOLUTIONS;

use super::document::Section;
use super::keys::Keys;
use super::{Error, values};

pub(super) const KEYS: Keys = Keys {
    section: "rate-limit",
    repeats: false,
    names: &[
        "per-second",
        "burst",
        "slip",
        "ipv4-prefix",
        "ipv6-prefix",
        "exempt",
        "resolutions-per-zone",
    ],
};

/// With more, one query would cost less than a hundred nanoseconds, and rounding would show.
const MAX_RATE: usize = 10_000_000;

/// The `[rate-limit]` section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RateLimits {
    /// The limit on each prefix, if there is one.
    pub clients: Option<RateLimit>,
    /// The clients that it spares.
    pub exempt: Vec<IpNet>,
    /// Resolutions at a time under one name.
    pub per_zone: Option<u32>,
}

impl RateLimits {
    pub(super) fn load(section: &Section<'_>) -> Result<Self, Error> {
        let number =
            |key, default, range| section.get_or(key, default, |value| value.integer(range));
        let rate = number("per-second", 0, 0..=MAX_RATE)?;
        if rate == 0 && section.get("burst").is_some() {
            return Err(section.error("burst", "this needs per-second"));
        }
        let limit = RateLimit {
            per_second: rate as u32,
            // The meters' clock may step only every 10 ms, and a smaller burst would lower the rate.
            burst: number(
                "burst",
                rate,
                rate.div_ceil(100).max(1)..=(60 * rate).max(1),
            )? as u32,
            slip: number("slip", 2, 0..=100)? as u32,
            prefix_lengths: [
                number("ipv4-prefix", 32, 1..=32)? as u8,
                number("ipv6-prefix", 64, 1..=64)? as u8,
            ],
        };
        Ok(Self {
            clients: (rate > 0).then_some(limit),
            exempt: section.each("exempt", values::prefix)?,
            per_zone: section.optional("resolutions-per-zone", |value| {
                Ok(value.integer(1..=RESOLUTIONS)? as u32)
            })?,
        })
    }
}
