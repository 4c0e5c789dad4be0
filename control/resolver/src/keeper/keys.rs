//! The keys of one trust point, and how they change (RFC 5011).

use serde::{Deserialize, Serialize};
use shrike_cache::{Name, Rtype};

use super::state::hex;
use crate::dnssec::{Dnskey, Ds, TrustAnchor, Verifier};
use crate::limits::{HOLD_DOWN, KEY_REFRESH, KEY_RETRY, TRACKED_KEYS};
use crate::message::RRset;

const SEP: u16 = 0x0001;
const REVOKE: u16 = 0x0080;

/// The states of section 4.2, but for Start, which is a key that is not known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum KeyState {
    /// It is new, and trusted only after its hold-down.
    Pending,
    /// It is trusted.
    Valid,
    /// It is trusted, though the zone no longer publishes it.
    Missing,
    /// It has revoked itself.
    Revoked,
    /// The same, and long gone. It is remembered so that no old file brings it back.
    Removed,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Key {
    /// The DS data that the operator gave, if that is how it came.
    #[serde(with = "hex")]
    ds: Vec<u8>,
    /// The DNSKEY data without the REVOKE bit, once it is known.
    #[serde(with = "hex")]
    dnskey: Vec<u8>,
    pub(super) state: KeyState,
    /// The Unix time at which it got this state.
    pub(super) since: u64,
    /// When its hold-down ends, if one is running.
    pub(super) until: Option<u64>,
    /// While it is pending, the tags of the keys that vouched for it (section 2.2).
    vouchers: Vec<u16>,
}

/// What one look at the zone's keys has shown.
pub(super) struct Sighting<'a> {
    pub(super) set: &'a RRset,
    pub(super) verifier: &'a dyn Verifier,
    pub(super) now: u64,
}

/// The seconds until the next look, after this one and after a later one that fails.
pub(super) struct Timers {
    pub(super) refresh: u64,
    pub(super) retry: u64,
}

impl Key {
    pub(super) fn configured(anchor: &TrustAnchor, now: u64) -> Self {
        let data = |rtype| {
            if anchor.rtype == rtype {
                anchor.data.clone()
            } else {
                Vec::new()
            }
        };
        Self {
            ds: data(Rtype::DS),
            dnskey: data(Rtype::DNSKEY),
            state: KeyState::Valid,
            since: now,
            until: None,
            vouchers: Vec::new(),
        }
    }

    /// In the form that it came in, so that learning the key itself changes no setting.
    pub(super) fn anchor(&self, zone: &Name) -> TrustAnchor {
        let (rtype, data) = if self.ds.is_empty() {
            (Rtype::DNSKEY, &self.dnskey)
        } else {
            (Rtype::DS, &self.ds)
        };
        TrustAnchor {
            zone: zone.clone(),
            rtype,
            data: data.clone(),
        }
    }

    pub(super) fn tag(&self) -> Option<u16> {
        Dnskey::new(&self.dnskey)
            .map(Dnskey::tag)
            .or(Ds::new(&self.ds).map(Ds::tag))
    }

    pub(super) fn is_trusted(&self) -> bool {
        matches!(self.state, KeyState::Valid | KeyState::Missing)
    }

    /// Whether `anchor` stands for this key, in either form.
    pub(super) fn is(&self, anchor: &TrustAnchor) -> bool {
        *anchor == self.anchor(&anchor.zone)
            || Dnskey::new(&self.dnskey).is_some_and(|key| anchor.is_for(key))
    }

    fn has(&self, zone: &Name, data: &[u8]) -> bool {
        Dnskey::new(data).is_some_and(|key| self.anchor(zone).is_for(key))
    }

    fn enter(&mut self, zone: &Name, state: KeyState, now: u64) {
        tracing::info!("key {} of {zone} is now {state}", self.tag().unwrap_or(0));
        (self.state, self.since, self.until) = (state, now, None);
        self.vouchers.clear();
    }
}

impl Sighting<'_> {
    /// Moves each key on. `None` if no trusted key has signed the set, which then counts only for
    /// the revocations in it.
    pub(super) fn apply(&self, keys: &mut Vec<Key>) -> Option<Timers> {
        let (zone, now) = (&self.set.owner, self.now);
        self.revoke(keys);
        let signed = self.published().filter(|(data, key)| {
            key.can_sign()
                && keys
                    .iter()
                    .any(|known| known.is_trusted() && known.has(zone, data))
        });
        let signatures: Vec<_> = signed
            .filter_map(|(_, key)| self.set.signature_by(key, zone, self.verifier, now))
            .collect();
        let ttl = u64::from(
            signatures
                .iter()
                .map(|signature| signature.original_ttl())
                .max()?,
        );
        let left = u64::from(
            signatures
                .iter()
                .filter_map(|signature| signature.time_left(now).ok())
                .min()?,
        );
        let trusted: Vec<_> = keys
            .iter()
            .filter(|key| key.is_trusted())
            .filter_map(Key::tag)
            .collect();
        keys.retain_mut(|key| self.advance(key, &trusted));
        for (data, key) in self.published() {
            let is_usable = key.can_sign()
                && self.verifier.supports(key.algorithm())
                && self.verifier.takes_size_of(key);
            if key.flags() & SEP != 0
                && is_usable
                && keys.iter().all(|known| !known.has(zone, data))
                && make_room(keys)
            {
                tracing::info!(
                    "key {} of {zone} is new, and is trusted if it stays for 30 days",
                    key.tag()
                );
                keys.push(Key {
                    ds: Vec::new(),
                    dnskey: data.into(),
                    state: KeyState::Pending,
                    since: now,
                    until: Some(now + ttl.max(HOLD_DOWN)),
                    vouchers: signatures.iter().map(|signature| signature.tag()).collect(),
                });
            }
        }
        // Section 2.3.
        Some(Timers {
            refresh: (ttl.min(left) / 2).clamp(KEY_REFRESH.0, KEY_REFRESH.1),
            retry: (ttl.min(left) / 10).clamp(KEY_RETRY.0, KEY_RETRY.1),
        })
    }

    /// A key is revoked by its own signature alone (section 2.1).
    fn revoke(&self, keys: &mut [Key]) {
        let zone = &self.set.owner;
        for (data, key) in self
            .published()
            .filter(|(_, key)| key.flags() & REVOKE != 0)
        {
            let data = unrevoked(data);
            let is_alive =
                |known: &&mut Key| !matches!(known.state, KeyState::Revoked | KeyState::Removed);
            for known in keys
                .iter_mut()
                .filter(is_alive)
                .filter(|known| known.has(zone, &data))
            {
                if self
                    .set
                    .signature_by(key, zone, self.verifier, self.now)
                    .is_some()
                {
                    known.dnskey.clone_from(&data);
                    known.enter(zone, KeyState::Revoked, self.now);
                }
            }
        }
    }

    /// False if the key goes back to Start.
    fn advance(&self, key: &mut Key, trusted: &[u16]) -> bool {
        let (zone, now) = (&self.set.owner, self.now);
        let seen = self.published().find(|(data, _)| key.has(zone, data));
        if let Some((data, _)) = seen {
            key.dnskey = data.into();
        }
        let is_due = key.until.is_some_and(|until| until <= now);
        match (key.state, seen) {
            (KeyState::Pending, None) => return false,
            (KeyState::Pending, _) if !key.vouchers.iter().any(|tag| trusted.contains(tag)) => {
                return false;
            }
            (KeyState::Pending, _) if is_due => key.enter(zone, KeyState::Valid, now),
            (KeyState::Valid, None) => key.enter(zone, KeyState::Missing, now),
            (KeyState::Missing, Some(_)) => key.enter(zone, KeyState::Valid, now),
            (KeyState::Revoked, _)
                if self
                    .published()
                    .any(|(data, _)| key.has(zone, &unrevoked(data))) =>
            {
                key.until = None
            }
            (KeyState::Revoked, _) if is_due => key.enter(zone, KeyState::Removed, now),
            (KeyState::Revoked, _) => drop(key.until.get_or_insert(now + HOLD_DOWN)),
            _ => {}
        }
        true
    }

    fn published(&self) -> impl Iterator<Item = (&[u8], Dnskey<'_>)> {
        self.set
            .data
            .iter()
            .filter_map(|data| Some((&data[..], Dnskey::new(data)?)))
    }
}

fn unrevoked(data: &[u8]) -> Vec<u8> {
    let mut data = data.to_vec();
    data[1] &= !(REVOKE as u8);
    data
}

/// Forgets the oldest removed key if there is no room for another.
fn make_room(keys: &mut Vec<Key>) -> bool {
    if keys.len() >= TRACKED_KEYS
        && let Some(oldest) = keys.iter().position(|key| key.state == KeyState::Removed)
    {
        keys.remove(oldest);
    }
    keys.len() < TRACKED_KEYS
}

impl std::fmt::Display for KeyState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
