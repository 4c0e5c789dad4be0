//! The keys and values in Redis. `docs/fleet.md` describes them, and `tests/fixtures` has one of each version.

use std::fmt::Write;

use ring::hmac;
use shrike_cache::Name;
use shrike_resolver::Scope;
use shrike_resolver::shared::{Place, Shelf};

use crate::config::Fleet;

/// The version is in every key, so that nodes of two versions never read each other's values.
const VERSION: u8 = 1;

pub(super) struct Format {
    key: hmac::Key,
    /// Fleets with other secrets can use the same Redis.
    prefix: String,
}

impl Format {
    pub(super) fn new(fleet: &Fleet) -> Self {
        Self {
            key: hmac::Key::new(hmac::HMAC_SHA256, &fleet.key("redis 1")),
            prefix: format!(
                "shrike:{VERSION}:{:08x}:",
                u32::from_be_bytes(fleet.key("name 1").as_chunks().0[0])
            ),
        }
    }

    /// The key of one of the fleet's own records.
    pub(super) fn own_key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    pub(super) fn key(
        &self,
        Place {
            name,
            shelf,
            context,
        }: &Place,
    ) -> String {
        let name = self.path(name);
        match shelf {
            Shelf::Type(rtype) => format!("{name}:{}:{context:016x}", rtype.to_int()),
            Shelf::Denial => format!("{name}:denial:{context:016x}"),
            Shelf::Referral => format!("{name}:referral:{context:016x}"),
        }
    }

    /// What SCAN matches the keys of `scope` by.
    pub(super) fn pattern(&self, scope: &Scope) -> String {
        match scope {
            Scope::Name(name) => self.path(name) + ":*",
            Scope::Tree(name) => self.path(name) + "*",
        }
    }

    /// The labels from the top down, each before a dot.
    fn path(&self, name: &Name) -> String {
        let mut text = format!("{}.", self.prefix);
        for ancestor in (1..=name.labels()).map(|labels| name.ancestor(labels)) {
            for &byte in ancestor.first_label() {
                match byte {
                    b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' => text.push(byte.into()),
                    _ => write!(text, "%{byte:02X}").expect("a string takes any text"),
                }
            }
            text.push('.');
        }
        text
    }

    /// The value for `payload` under `key`, written at `time` in Unix microseconds.
    pub(super) fn seal(&self, key: &str, time: u64, payload: &[u8]) -> Vec<u8> {
        let body = [&time.to_be_bytes(), payload].concat();
        [
            hmac::sign(&self.key, &[key.as_bytes(), &[0], &body].concat()).as_ref(),
            &body,
        ]
        .concat()
    }

    /// The time and payload of a value that a node of this fleet has made for this very key.
    pub(super) fn open<'a>(&self, key: &str, value: &'a [u8]) -> Option<(u64, &'a [u8])> {
        let (tag, body) = value.split_at_checked(32)?;
        hmac::verify(&self.key, &[key.as_bytes(), &[0], body].concat(), tag).ok()?;
        body.split_first_chunk()
            .map(|(time, payload)| (u64::from_be_bytes(*time), payload))
    }
}

#[cfg(test)]
mod tests {
    use shrike_cache::{Entry, Rtype};

    use super::*;
    use crate::config::Source;

    const FROZEN: &[u8] = include_bytes!("../../../tests/fixtures/fleet-entry-1");

    fn format(secret: &str) -> Format {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join("config");
        std::fs::write(&file, "fleet.secret-file = 'secret'").unwrap();
        std::fs::write(directory.path().join("secret"), secret).unwrap();
        Format::new(
            &Source {
                file: Some(file),
                ..Source::default()
            }
            .load()
            .unwrap()
            .fleet
            .unwrap(),
        )
    }

    #[test]
    fn an_entry_of_format_1_opens_only_under_its_own_key_and_secret() {
        let (own, other) = (
            format(&format!("\u{feff}{}\r\n", "a".repeat(32))),
            format(&"b".repeat(32)),
        );
        let place = Place {
            name: "a.test".parse().unwrap(),
            shelf: Shelf::Type(Rtype::A),
            context: 7,
        };
        let key = own.key(&place);
        assert_eq!(key, "shrike:1:e2947dad:.test.a.:1:0000000000000007");
        let (time, payload) = own.open(&key, FROZEN).unwrap();
        assert_eq!(own.seal(&key, time, payload), FROZEN);
        assert_eq!(
            format!(
                "{:?}",
                Entry::import(payload, 1000, time / 1_000_000, 999).unwrap()
            ),
            "a.test. A Data BB until 1300"
        );
        assert!(
            other.open(&key, FROZEN).is_none()
                && own
                    .open(
                        &own.key(&Place {
                            context: 8,
                            ..place
                        }),
                        FROZEN
                    )
                    .is_none()
        );
        assert!(
            own.pattern(&Scope::Tree("*.a\\.b".parse().unwrap()))
                .ends_with(":.a%2Eb.%2A.*")
        );
    }
}
