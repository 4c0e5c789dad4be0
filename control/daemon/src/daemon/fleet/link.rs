//! Keeps the connection to Redis, cuts it off at its first failure, and probes for its recovery.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use shrike_transport::redis::{Connection, Value};
use shrike_transport::tls::{Check, Roots, Trust};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use super::Fleet;
use crate::config::{Place, values};
use crate::daemon::lock;

/// The time between two looks for flushes, which also show that Redis is well.
const POLL: Duration = Duration::from_millis(250);
const CONNECT_TIME: Duration = Duration::from_secs(2);
/// The wait before a new try. It doubles while Redis keeps failing misses soon after it was let back in.
const PAUSE: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(64));

impl Fleet {
    /// This never returns. `tried` is dropped after the first try.
    pub(super) async fn tend(self: Arc<Self>, tried: oneshot::Sender<()>) {
        let (mut tried, mut pause) = (Some(tried), PAUSE.0);
        loop {
            let mut since = None;
            let session = async {
                let connection = Arc::new(self.connect().await?);
                // What was flushed meanwhile must be known before any entry is taken.
                self.poll(&connection).await?;
                self.connection.store(Some(Arc::clone(&connection)));
                (since, tried, *lock(&self.failure)) = (Some(Instant::now()), None, None);
                tracing::info!("using Redis at {}", self.redis);
                while self.is_up() {
                    self.poll(&connection).await?;
                    sleep(POLL).await;
                }
                Ok(())
            };
            session.await.unwrap_or_else(|error| self.cut_off(&error));
            tried = None;
            sleep(if since.is_some() { pause } else { PAUSE.0 }).await;
            pause = since.map_or(pause, |since| {
                if since.elapsed() > pause + PAUSE.1 {
                    PAUSE.0
                } else {
                    PAUSE.1.min(2 * pause)
                }
            });
        }
    }

    pub(super) async fn connect(&self) -> io::Result<Connection> {
        timeout(CONNECT_TIME, self.log_in())
            .await
            .map_err(|_| late())?
    }

    async fn log_in(&self) -> io::Result<Connection> {
        let addresses: Vec<SocketAddr> = match &self.redis.place {
            Place::Address(address) => vec![*address],
            Place::Named(name, port) => tokio::net::lookup_host((values::without_dot(name), *port))
                .await?
                .collect(),
        };
        let tls = self.redis.tls.clone().map(|(name, roots)| {
            (
                name,
                Arc::new(Trust {
                    roots: roots.or_else(Roots::system),
                    pins: Vec::new(),
                }) as Arc<dyn Check>,
            )
        });
        let mut result = Err(io::Error::other("its name has no address"));
        let patience = CONNECT_TIME / addresses.len().clamp(1, 4) as u32;
        for address in addresses {
            if result.is_err() {
                result = timeout(patience, Connection::open(address, tls.clone()))
                    .await
                    .unwrap_or_else(|_| Err(late()));
            }
        }
        let connection = result?;
        if !self.redis.login.is_empty() {
            connection
                .call(
                    &[&b"AUTH"[..]]
                        .into_iter()
                        .chain(self.redis.login.iter().map(Vec::as_slice))
                        .collect::<Vec<_>>(),
                )
                .await?;
        }
        if self.redis.database != 0 {
            connection
                .call(&[b"SELECT", self.redis.database.to_string().as_bytes()])
                .await?;
        }
        Ok(connection)
    }

    pub(super) async fn call(&self, connection: &Connection, words: &[&[u8]]) -> io::Result<Value> {
        timeout(self.redis.timeout, connection.call(words))
            .await
            .map_err(|_| late())?
    }

    pub(super) fn cut_off(&self, error: &io::Error) {
        let (was_up, cause) = (self.connection.swap(None).is_some(), error.to_string());
        self.cut_offs.fetch_add(was_up.into(), Relaxed);
        if lock(&self.failure).replace(cause.clone()).is_none() {
            tracing::warn!("going on without Redis at {}: {cause}", self.redis);
        }
    }
}

fn late() -> io::Error {
    io::Error::other("no reply in time")
}
