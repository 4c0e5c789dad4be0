//! Counts open connections and decides which must go.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::Limits;

/// The idle time of a connection that waits for replies.
const BUSY: u64 = u64::MAX;

/// The open connections of every listener that shares one set of limits.
pub struct Connections {
    limits: RwLock<Limits>,
    table: Mutex<Table>,
    epoch: Instant,
}

impl Connections {
    /// Makes an empty set.
    pub fn new(limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            limits: RwLock::new(limits),
            table: Mutex::default(),
            epoch: Instant::now(),
        })
    }

    /// Finds room for a connection from `peer`. With none, the caller closes the connection.
    pub fn enter(self: &Arc<Self>, peer: SocketAddr, admitted: bool) -> Option<Slot> {
        let limits = self.limits();
        let state = Arc::new(State {
            peer,
            idle_since: AtomicU64::new(self.stamp(Instant::now())),
            close: Notify::new(),
        });
        let id = match admitted {
            true => Some(self.table().add_admitted(&state, &limits)?),
            false => self.table().add_refused(&limits).map(|()| None)?,
        };
        Some(Slot {
            connections: self.clone(),
            state,
            id,
        })
    }

    /// Replaces the limits. Connections above a lowered limit end in their own time.
    pub fn set_limits(&self, limits: Limits) {
        *self.limits.write().unwrap_or_else(PoisonError::into_inner) = limits;
    }

    /// How many connections of admitted clients are open.
    pub fn open(&self) -> usize {
        self.table().admitted.len()
    }

    /// Closes the connection that has been idle longest, if any is idle.
    pub fn close_longest_idle(&self) {
        self.table().close_longest_idle();
    }

    /// Closes the connections of all admitted clients.
    pub fn close_all(&self) {
        for state in self.table().admitted.values() {
            state.close.notify_one();
        }
    }

    pub(crate) fn limits(&self) -> Limits {
        *self.limits.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn stamp(&self, time: Instant) -> u64 {
        (time - self.epoch).as_nanos() as u64
    }
}

/// One connection's place among the [`Connections`], given back on drop.
pub struct Slot {
    connections: Arc<Connections>,
    state: Arc<State>,
    /// Only admitted clients have an entry in the table.
    id: Option<u64>,
}

impl Slot {
    pub(crate) fn peer(&self) -> SocketAddr {
        self.state.peer
    }

    pub(crate) fn is_admitted(&self) -> bool {
        self.id.is_some()
    }

    pub(crate) fn limits(&self) -> Limits {
        self.connections.limits()
    }

    /// `None` says that replies are awaited, which keeps the connection from being displaced.
    pub(crate) fn set_idle_since(&self, time: Option<Instant>) {
        let stamp = time.map_or(BUSY, |time| self.connections.stamp(time));
        self.state.idle_since.store(stamp, Ordering::Relaxed);
    }

    /// How long the client may be idle.
    pub(crate) fn timeout(&self) -> Duration {
        match self.is_admitted() {
            true => self.limits().idle_timeout,
            false => self.limits().refused_timeout,
        }
    }

    /// Runs a handshake. Meanwhile the connection counts as idle, so others may displace it.
    pub(crate) async fn handshake<T, E: Display>(
        &self,
        handshake: impl IntoFuture<Output = Result<T, E>>,
    ) -> Option<T> {
        let time = self.timeout().min(self.limits().handshake_timeout);
        let result = tokio::select! {
            result = tokio::time::timeout(time, handshake) => result.ok()?,
            () = self.closed() => return None,
        };
        let explain = |error: &E| {
            tracing::debug!("no handshake with {}: {:?}", self.peer(), error.to_string())
        };
        result.inspect_err(explain).ok()
    }

    /// Completes when the connection has to go.
    pub(crate) async fn closed(&self) {
        self.state.close.notified().await;
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut table = self.connections.table();
        match self.id {
            Some(id) => table.remove(id),
            None => table.refused -= 1,
        }
    }
}

struct State {
    peer: SocketAddr,
    /// Nanoseconds after the epoch, or [`BUSY`]. Atomic, so that a query takes no shared lock.
    idle_since: AtomicU64,
    close: Notify,
}

#[derive(Default)]
struct Table {
    admitted: HashMap<u64, Arc<State>>,
    /// By address and not by subnet, because a whole LAN shares one /64.
    per_client: HashMap<IpAddr, usize>,
    refused: usize,
    last_id: u64,
}

impl Table {
    fn add_admitted(&mut self, state: &Arc<State>, limits: &Limits) -> Option<u64> {
        let client = state.peer.ip();
        if self.per_client.get(&client).copied().unwrap_or(0) >= limits.connections_per_client {
            return None;
        }
        // Under load the idle time-out may fall to zero (RFC 7766 section 6.2.3).
        if self.admitted.len() >= limits.connections && !self.close_longest_idle() {
            return None;
        }
        *self.per_client.entry(client).or_default() += 1;
        self.last_id += 1;
        self.admitted.insert(self.last_id, state.clone());
        Some(self.last_id)
    }

    fn add_refused(&mut self, limits: &Limits) -> Option<()> {
        (self.refused < limits.refused_connections).then(|| self.refused += 1)
    }

    /// The client with the most connections pays first, so that its flood displaces only itself.
    /// A scan, because keeping the connections in order would cost every query a lock.
    fn close_longest_idle(&mut self) -> bool {
        let idle = self.admitted.iter().filter_map(|(&id, state)| {
            let since = state.idle_since.load(Ordering::Relaxed);
            (since != BUSY).then(|| (Reverse(self.per_client.get(&state.peer.ip())), since, id))
        });
        let Some((_, _, id)) = idle.min() else {
            return false;
        };
        self.admitted[&id].close.notify_one();
        self.remove(id);
        true
    }

    fn remove(&mut self, id: u64) {
        if let Some(state) = self.admitted.remove(&id)
            && let Entry::Occupied(mut count) = self.per_client.entry(state.peer.ip())
        {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
