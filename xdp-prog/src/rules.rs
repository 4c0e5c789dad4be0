//! The maps that say which queries are ours, and whose queries may be answered.
//!
//! Updates remove before they add. A query that falls into the gap goes to the next tier, which
//! has the same rules.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};

use aya::maps::lpm_trie::Key;
use aya::maps::{self, LpmTrie, MapData, MapError};
use aya::{Ebpf, Pod};
use ipnet::IpNet;

use crate::error::{During, Error};
use crate::take;

/// An address that the daemon serves on one interface.
#[derive(Clone, Copy, Debug)]
pub struct Listener {
    /// The interface that queries come in on.
    pub ifindex: u32,
    /// The address and port that they are sent to. No wildcard.
    pub address: SocketAddr,
    /// The interface's Ethernet address. Frames for any other go to the kernel's stack.
    pub mac: [u8; 6],
    /// The largest packet that the interface can send.
    pub mtu: u32,
    /// The place of the worker for queue 0. The other queues follow it.
    pub first_worker: u32,
    /// How many queues have such a place.
    pub queues: u32,
    /// Whether [`Program::attach_ingress`](crate::Program::attach_ingress) is in effect there.
    pub has_ingress: bool,
}

/// How the program treats the sources in a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Client {
    /// Answers them from this group's replies.
    Allowed {
        /// The client group.
        group: u8,
        /// The rate limit does not apply.
        is_unlimited: bool,
    },
    /// Leaves them to the kernel's stack: a broadcast address, or one of the host's own.
    Martian,
}

/// The byte forms of `struct listener_key`, `struct listener` and `struct client`.
type ListenerKey = [u8; 24];
type ListenerValue = [[u8; 4]; 5];
type ClientValue = [u8; 3];

pub(crate) struct Rules {
    listeners: Mirror<maps::HashMap<MapData, ListenerKey, ListenerValue>>,
    clients_v4: Mirror<LpmTrie<MapData, [u8; 4], ClientValue>>,
    clients_v6: Mirror<LpmTrie<MapData, [u8; 16], ClientValue>>,
}

impl Rules {
    pub(crate) fn new(object: &mut Ebpf) -> Self {
        Self {
            listeners: Mirror::new(take(object, "listeners")),
            clients_v4: Mirror::new(take(object, "clients_v4")),
            clients_v6: Mirror::new(take(object, "clients_v6")),
        }
    }

    pub(crate) fn set_listeners(&mut self, listeners: &[Listener]) -> Result<(), Error> {
        let encode = |to: &Listener| (listener_key(to), listener_value(to));
        self.listeners
            .replace(listeners.iter().map(encode).collect())
            .during("update the XDP program's addresses")
    }

    pub(crate) fn set_clients(&mut self, clients: &[(IpNet, Client)]) -> Result<(), Error> {
        let (mut v4, mut v6) = (HashMap::new(), HashMap::new());
        for &(prefix, client) in clients {
            let value = match client {
                Client::Allowed {
                    group,
                    is_unlimited,
                } => [0, group, is_unlimited.into()],
                Client::Martian => [1, 0, 0],
            };
            match prefix.network() {
                IpAddr::V4(network) => v4.insert((prefix.prefix_len(), network.octets()), value),
                IpAddr::V6(network) => v6.insert((prefix.prefix_len(), network.octets()), value),
            };
        }
        let updated = self.clients_v4.replace(v4).and(self.clients_v6.replace(v6));
        updated.during("update the XDP program's access list")
    }
}

fn listener_key(listener: &Listener) -> ListenerKey {
    let mut key = [0; 24];
    key[..4].copy_from_slice(&listener.ifindex.to_ne_bytes());
    key[4..6].copy_from_slice(&listener.address.port().to_be_bytes());
    key[6..8].copy_from_slice(&u16::from(listener.address.is_ipv6()).to_ne_bytes());
    match listener.address.ip() {
        IpAddr::V4(address) => key[8..12].copy_from_slice(&address.octets()),
        IpAddr::V6(address) => key[8..].copy_from_slice(&address.octets()),
    }
    key
}

fn listener_value(listener: &Listener) -> ListenerValue {
    let [mtu, first_worker, queues] =
        [listener.mtu, listener.first_worker, listener.queues].map(u32::to_ne_bytes);
    let [i0, i1] = u16::from(listener.has_ingress).to_ne_bytes();
    let [m0, m1, mac_rest @ ..] = listener.mac;
    [mtu, first_worker, queues, [i0, i1, m0, m1], mac_rest]
}

/// A BPF map and a copy of what it holds, so that an update touches only what differs.
struct Mirror<M: Writable> {
    map: M,
    contents: HashMap<M::Key, M::Value>,
}

impl<M: Writable> Mirror<M> {
    fn new(map: M) -> Self {
        let contents = HashMap::new();
        Self { map, contents }
    }

    fn replace(&mut self, wanted: HashMap<M::Key, M::Value>) -> Result<(), MapError> {
        let obsolete: Vec<_> = self
            .contents
            .keys()
            .filter(|key| !wanted.contains_key(key))
            .copied()
            .collect();
        for key in obsolete {
            self.map.delete(key)?;
            self.contents.remove(&key);
        }
        for (key, value) in wanted {
            if self.contents.get(&key) != Some(&value) {
                self.map.put(key, value)?;
                self.contents.insert(key, value);
            }
        }
        Ok(())
    }
}

trait Writable {
    type Key: Copy + Eq + Hash;
    type Value: Copy + Eq;
    fn put(&mut self, key: Self::Key, value: Self::Value) -> Result<(), MapError>;
    fn delete(&mut self, key: Self::Key) -> Result<(), MapError>;
}

impl<K: Pod + Eq + Hash, V: Pod + Eq> Writable for maps::HashMap<MapData, K, V> {
    type Key = K;
    type Value = V;

    fn put(&mut self, key: K, value: V) -> Result<(), MapError> {
        self.insert(key, value, 0)
    }

    fn delete(&mut self, key: K) -> Result<(), MapError> {
        self.remove(&key)
    }
}

impl<K: Pod + Eq + Hash, V: Pod + Eq> Writable for LpmTrie<MapData, K, V> {
    type Key = (u8, K);
    type Value = V;

    fn put(&mut self, (length, network): (u8, K), value: V) -> Result<(), MapError> {
        self.insert(&Key::new(length.into(), network), value, 0)
    }

    fn delete(&mut self, (length, network): (u8, K)) -> Result<(), MapError> {
        self.remove(&Key::new(length.into(), network))
    }
}
