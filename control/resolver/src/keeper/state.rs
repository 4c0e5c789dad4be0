//! What is kept of a zone across restarts, and how the operator's files go before it.

use std::io;
use std::net::IpAddr;

use domain::utils::base16;
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};
use shrike_cache::Name;

use super::keys::{Key, KeyState};
use super::{NameServers, Ward};
use crate::dnssec::TrustAnchor;

/// The version of [`State`]. `tests/fixtures` has a file of each.
const FORMAT: u32 = 1;

/// Where the state of each zone is kept. Its methods may block.
pub trait Store: Send + Sync + 'static {
    /// What was saved last, if anything.
    ///
    /// # Errors
    ///
    /// It cannot be read.
    fn load(&self, zone: &Name) -> io::Result<Option<Vec<u8>>>;

    /// Replaces it, wholly or not at all.
    ///
    /// # Errors
    ///
    /// It cannot be written.
    fn save(&self, zone: &Name, bytes: &[u8]) -> io::Result<()>;

    /// Moves a damaged state out of the way, and tells the operator.
    fn set_aside(&self, zone: &Name, cause: &str);
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct State {
    format: u32,
    zone: String,
    /// A digest of the configured anchors that `keys` grew from.
    anchor_seed: String,
    pub(super) keys: Vec<Key>,
    /// The same for `servers`.
    server_seed: String,
    servers: Vec<Server>,
    /// The Unix time in the last `_in-tree` record that validated.
    pub(super) signal: Option<i64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Server {
    name: String,
    addresses: Vec<IpAddr>,
}

impl State {
    /// The saved state, or an empty one if that is absent or damaged.
    /// `None` if it cannot be read just now, and so must not be replaced.
    pub(super) fn load(store: &dyn Store, zone: &Name) -> Option<Self> {
        let unread = |error: &io::Error| {
            tracing::error!(
                "cannot read what was learnt of {zone}, so its configured keys stand in for now: {error}"
            )
        };
        let state = store
            .load(zone)
            .inspect_err(unread)
            .ok()?
            .map(|bytes| Self::read(&bytes, zone))
            .transpose();
        Some(
            state
                .inspect_err(|cause| store.set_aside(zone, cause))
                .ok()
                .flatten()
                .unwrap_or_default(),
        )
    }

    fn read(bytes: &[u8], zone: &Name) -> Result<Self, String> {
        let state: Self = serde_json::from_slice(bytes).map_err(|error| error.to_string())?;
        let has_servers = state.server_seed.is_empty() || super::has_inside(&state.servers(), zone);
        match state.format {
            FORMAT if state.zone != zone.to_string() => Err("it is for another zone".to_owned()),
            FORMAT
                if state.keys.is_empty()
                    || state.keys.iter().any(|key| key.tag().is_none())
                    || !has_servers =>
            {
                Err("it lacks a key or a server".to_owned())
            }
            FORMAT => Ok(state),
            other => Err(format!(
                "it has format {other}, which this version does not know"
            )),
        }
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = serde_json::to_vec_pretty(self).expect("the state has only string keys");
        bytes.push(b'\n');
        bytes
    }

    /// Starts afresh from each of the operator's files that has changed since. A key that has revoked
    /// itself stays revoked.
    pub(super) fn follow(&mut self, ward: &Ward, now: u64) {
        (self.format, self.zone) = (FORMAT, ward.zone.to_string());
        let seed = digest(ward.anchors.iter().map(|anchor| anchor.data.clone()));
        if std::mem::replace(&mut self.anchor_seed, seed) != self.anchor_seed {
            self.keys
                .retain(|key| matches!(key.state, KeyState::Revoked | KeyState::Removed));
            let is_new = |anchor: &&TrustAnchor| self.keys.iter().all(|key| !key.is(anchor));
            let new: Vec<_> = ward
                .anchors
                .iter()
                .filter(is_new)
                .map(|anchor| Key::configured(anchor, now))
                .collect();
            self.keys.extend(new);
        }
        if let Some(hint) = &ward.hint {
            let lines = hint.servers.iter().flat_map(|(name, addresses)| {
                let addresses = addresses
                    .iter()
                    .map(move |address| format!("{name} {address}"));
                addresses.chain([name.to_string()]).map(String::into_bytes)
            });
            if std::mem::replace(&mut self.server_seed, digest(lines)) != self.server_seed {
                self.set_servers(&hint.servers);
            }
        }
    }

    pub(super) fn servers(&self) -> NameServers {
        let read = |server: &Server| Some((server.name.parse().ok()?, server.addresses.clone()));
        self.servers.iter().filter_map(read).collect()
    }

    pub(super) fn set_servers(&mut self, servers: &NameServers) {
        let server = |(name, addresses): &(Name, Vec<IpAddr>)| Server {
            name: name.to_string(),
            addresses: addresses.clone(),
        };
        self.servers = servers.iter().map(server).collect();
    }

    pub(super) fn anchors(&self, zone: &Name) -> Vec<TrustAnchor> {
        self.keys
            .iter()
            .filter(|key| key.is_trusted())
            .map(|key| key.anchor(zone))
            .collect()
    }
}

/// It does not depend on their order, so only a change of meaning counts as an edit.
fn digest(items: impl Iterator<Item = Vec<u8>>) -> String {
    let (mut items, mut context) = (items.collect::<Vec<_>>(), Context::new(&SHA256));
    items.sort();
    for item in items {
        context.update(&(item.len() as u32).to_be_bytes());
        context.update(&item);
    }
    base16::encode_string(&context.finish())
}

/// Bytes as hex digits, for serde.
pub(super) mod hex {
    use domain::utils::base16;
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub(in crate::keeper) fn serialize<S: Serializer>(
        bytes: &[u8],
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&base16::encode_string(bytes))
    }

    pub(in crate::keeper) fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Vec<u8>, D::Error> {
        base16::decode(&String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}
