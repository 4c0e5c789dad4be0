//! Flushes that reach every node: a list in Redis, which each node polls and then confirms.

use std::collections::{HashSet, VecDeque};
use std::io;
use std::sync::Mutex;
use std::time::Duration;

use shrike_cache::Name;
use shrike_resolver::Scope;
use shrike_transport::redis::{Connection, Value};
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};

use super::{Fleet, microseconds};
use crate::control::FleetFlushed;
use crate::daemon::lock;
use crate::daemon::running::Running;

/// Flushes that Redis and each node keep. What is older counts as a flush of everything.
const KEPT: usize = 256;
/// Each flush of a tree walks the whole cache, so more at once become one of everything.
const TREES: usize = 16;
/// A node that has not polled for this long is not waited for, and no other is waited for longer.
const NODE_TIME: Duration = Duration::from_secs(3);
const COMMAND_TIME: Duration = Duration::from_secs(50);

/// What has been flushed here, and when. All times are Unix microseconds.
pub(in crate::daemon) struct Flushes(Mutex<State>);

struct State {
    /// What this node is called in Redis.
    id: String,
    /// Nothing in the cache is older than this.
    oldest_data: u64,
    /// Redis may still have entries from before these, or be made to have them again.
    done: VecDeque<(Scope, u64)>,
    /// The latest of those that no longer fit there.
    forgotten: u64,
    /// The head of the fleet's list as it was last read, the times in that list, and the latest of them.
    head: Vec<u8>,
    seen: HashSet<u64>,
    latest: u64,
}

impl Flushes {
    pub(super) fn new() -> Self {
        Self(Mutex::new(State {
            id: format!("{:016x}", rand::random::<u64>()),
            oldest_data: microseconds(),
            done: VecDeque::new(),
            forgotten: 0,
            head: Vec::new(),
            seen: HashSet::new(),
            latest: 0,
        }))
    }

    /// Notes that the cache has data from an earlier run, as of this Unix time.
    pub(in crate::daemon) fn has_data_from(&self, seconds: u64) {
        lock(&self.0).oldest_data = seconds.saturating_mul(1_000_000);
    }

    /// Keeps what is about to be flushed from coming back.
    pub(in crate::daemon) fn note(&self, scope: &Scope) {
        lock(&self.0).note(scope, microseconds());
    }

    /// Whether an entry that was written at `time` has been flushed since.
    pub(super) fn covers(&self, name: &Name, time: u64) -> bool {
        let state = lock(&self.0);
        time <= state.forgotten
            || state.done.iter().any(|(scope, when)| {
                time <= *when
                    && match scope {
                        Scope::Name(other) => name == other,
                        Scope::Tree(top) => name.is_within(top),
                    }
            })
    }
}

impl State {
    fn note(&mut self, scope: &Scope, time: u64) {
        self.done.push_back((scope.clone(), time));
        if self.done.len() > KEPT
            && let Some((_, time)) = self.done.pop_front()
        {
            self.forgotten = self.forgotten.max(time);
        }
    }

    /// Takes in the fleet's list, and returns what is still to be flushed here.
    fn learn(&mut self, list: &[(Scope, u64)]) -> Vec<Scope> {
        let (mut due, has_gap) = (
            Vec::new(),
            list.len() >= KEPT
                && list
                    .iter()
                    .all(|(_, time)| !self.seen.contains(time) && *time > self.oldest_data),
        );
        for (scope, time) in list.iter().rev() {
            if self.seen.insert(*time) {
                self.note(scope, *time);
                due.extend((*time > self.oldest_data).then(|| scope.clone()));
            }
        }
        if self.seen.len() > 4 * KEPT {
            self.seen = list.iter().map(|(_, time)| *time).collect();
        }
        if has_gap
            || due
                .iter()
                .filter(|scope| matches!(scope, Scope::Tree(_)))
                .count()
                > TREES
        {
            return vec![Scope::Tree(Name::root())];
        }
        due
    }
}

impl Fleet {
    /// Carries out the flushes that are new, and says so.
    pub(super) async fn poll(&self, connection: &Connection) -> io::Result<()> {
        let (key, nodes) = (self.format.own_key("flushes"), self.format.own_key("nodes"));
        if self
            .call(connection, &[b"LINDEX", key.as_bytes(), b"0"])
            .await?
            .bytes()
            != lock(&self.flushes.0).head
        {
            let values = self
                .call(
                    connection,
                    &[
                        b"LRANGE",
                        key.as_bytes(),
                        b"0",
                        (KEPT - 1).to_string().as_bytes(),
                    ],
                )
                .await?;
            let read = |value: &Value| match self.format.open(&key, value.bytes())? {
                (time, [is_tree, name @ ..]) => Some((
                    if *is_tree == 0 {
                        Scope::Name
                    } else {
                        Scope::Tree
                    }(Name::from_wire(name)?),
                    time,
                )),
                _ => None,
            };
            let list: Vec<_> = values.items().iter().filter_map(read).collect();
            let (due, daemon) = (lock(&self.flushes.0).learn(&list), self.daemon.upgrade());
            spawn_blocking(move || {
                daemon.map(|daemon| {
                    due.iter()
                        .map(|scope| daemon.flush_here(scope))
                        .sum::<u64>()
                })
            })
            .await?;
            let mut state = lock(&self.flushes.0);
            state.head = values.items().first().map_or(&[][..], Value::bytes).into();
            state.latest = list
                .iter()
                .map(|(_, time)| *time)
                .fold(state.latest, u64::max);
        }
        let (id, latest) = {
            let state = lock(&self.flushes.0);
            (state.id.clone(), state.latest)
        };
        self.call(
            connection,
            &[
                b"HSET",
                nodes.as_bytes(),
                id.as_bytes(),
                &self.format.seal(
                    &(nodes.clone() + &id),
                    microseconds(),
                    &latest.to_be_bytes(),
                ),
            ],
        )
        .await
        .map(drop)
    }

    async fn flush(&self, scope: &Scope) -> io::Result<FleetFlushed> {
        // Misses do not wait behind this one.
        let (connection, time, key) = (
            self.connect().await?,
            microseconds(),
            self.format.own_key("flushes"),
        );
        let (Scope::Name(name) | Scope::Tree(name)) = scope;
        connection
            .call(&[
                b"LPUSH",
                key.as_bytes(),
                &self.format.seal(
                    &key,
                    time,
                    &[&[matches!(scope, Scope::Tree(_)).into()], name.as_wire()].concat(),
                ),
            ])
            .await?;
        connection
            .call(&[
                b"LTRIM",
                key.as_bytes(),
                b"0",
                (KEPT - 1).to_string().as_bytes(),
            ])
            .await?;
        let (mut cursor, mut removed) = (b"0".to_vec(), 0);
        loop {
            let reply = connection
                .call(&[
                    b"SCAN",
                    &cursor,
                    b"MATCH",
                    self.format.pattern(scope).as_bytes(),
                    b"COUNT",
                    b"1000",
                ])
                .await?;
            let [next, keys] = reply.items() else {
                return Err(io::Error::other("the reply to SCAN is malformed"));
            };
            if !keys.items().is_empty() {
                connection
                    .call(
                        &[&b"UNLINK"[..]]
                            .into_iter()
                            .chain(keys.items().iter().map(Value::bytes))
                            .collect::<Vec<_>>(),
                    )
                    .await?;
            }
            (cursor, removed) = (next.bytes().into(), removed + keys.items().len() as u64);
            if cursor == b"0" {
                break;
            }
        }
        let due = Instant::now() + NODE_TIME;
        loop {
            let nodes = self.nodes(&connection, time).await?;
            let confirmed = nodes.iter().filter(|&&latest| latest >= time).count();
            if confirmed == nodes.len() || Instant::now() >= due {
                return Ok(FleetFlushed {
                    removed,
                    nodes: nodes.len(),
                    confirmed,
                });
            }
            sleep(Duration::from_millis(50)).await;
        }
    }

    /// The latest flush of each node that was in touch at `time`. The others are struck off until they poll again.
    async fn nodes(&self, connection: &Connection, time: u64) -> io::Result<Vec<u64>> {
        let (key, mut nodes) = (self.format.own_key("nodes"), Vec::new());
        for [id, value] in connection
            .call(&[b"HGETALL", key.as_bytes()])
            .await?
            .items()
            .as_chunks()
            .0
        {
            match self.format.open(
                &(key.clone() + &String::from_utf8_lossy(id.bytes())),
                value.bytes(),
            ) {
                Some((polled, latest)) if polled + NODE_TIME.as_micros() as u64 > time => {
                    nodes.extend(latest.try_into().map(u64::from_be_bytes))
                }
                _ => drop(connection.post(&[b"HDEL", key.as_bytes(), id.bytes()])),
            }
        }
        Ok(nodes)
    }
}

impl Running {
    /// This blocks.
    pub(in crate::daemon) fn flush_fleet(&self, scope: &Scope) -> Result<FleetFlushed, String> {
        let fleet = self
            .fleet
            .fleet()
            .ok_or("there is no fleet.redis in the configuration")?;
        let result = Handle::current().block_on(timeout(COMMAND_TIME, fleet.flush(scope)));
        result
            .unwrap_or_else(|late| Err(late.into()))
            .map_err(|error| format!("Redis at {}: {error}", fleet.redis))
    }

    /// Takes this node off the list of those that a flush waits for. This blocks.
    pub(in crate::daemon) fn leave_fleet(&self) {
        let Some((.., fleet, task)) = lock(&self.fleet.current).take() else {
            return;
        };
        task.abort();
        let (key, id) = (
            fleet.format.own_key("nodes"),
            lock(&fleet.flushes.0).id.clone(),
        );
        fleet.connection.load_full().map(|connection| {
            Handle::current()
                .block_on(fleet.call(&connection, &[b"HDEL", key.as_bytes(), id.as_bytes()]))
        });
    }
}
