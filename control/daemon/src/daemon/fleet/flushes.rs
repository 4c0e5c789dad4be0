//! Flushes that reach every node: a list in Redis, which each node polls and then confirms.

use std::io;

use std::time::Duration;

use shrike_cache::Name;
use shrike_resolver::Scope;
use shrike_transport::redis::{Connection, Value};
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};

use super::history::KEPT;
use super::{Fleet, microseconds};
use crate::control::FleetFlushed;
use crate::daemon::lock;
use crate::daemon::running::Running;

/// A node that has not polled for this long is not waited for, and no other is waited for longer.
const NODE_TIME: Duration = Duration::from_secs(3);
const COMMAND_TIME: Duration = Duration::from_secs(50);

impl Fleet {
    /// Carries out the flushes that are new, and says so.
    pub(super) async fn poll(&self, connection: &Connection) -> io::Result<()> {
        let (key, nodes, started) = (
            self.format.own_key("flushes"),
            self.format.own_key("nodes"),
            microseconds(),
        );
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
            let mut state = lock(&self.flushes.0);
            state.polled = started.max(state.latest + 1);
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
            if confirmed == nodes.len() && confirmed > 0 || Instant::now() >= due {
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
