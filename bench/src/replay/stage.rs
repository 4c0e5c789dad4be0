//! The clock and the servers that a scenario describes.

use std::collections::HashSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{future, io};

use domain::base::Message;
use shrike_cache::Seconds;
use shrike_resolver::dnssec::Verifier;
use shrike_resolver::{Clock, Environment, Network, Protocol};
use tokio::time::{Instant, sleep, sleep_until};

use super::entry::{Entry, message_text, question_text};
use super::scenario::{Scenario, Step};
use super::small_rsa::WithSmallRsa;

const ROUND_TRIP: Duration = Duration::from_millis(1);

pub(super) struct Stage {
    scenario: Arc<Scenario>,
    started: Instant,
    verbose: bool,
    state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// The number of the step that is playing.
    pub step: u32,
    /// The queries since a client last had an answer.
    pub recent: Vec<Vec<u8>>,
    /// The first query that a server had no entry for.
    pub unprovided: Option<String>,
    /// The entries that have been sent, by their address.
    spent: HashSet<usize>,
}

enum Response<'a> {
    Entry(&'a Entry),
    NoEntry,
    Unreachable,
}

impl Stage {
    pub fn new(scenario: Arc<Scenario>, verbose: bool) -> Self {
        Self {
            scenario,
            started: Instant::now(),
            verbose,
            state: Mutex::default(),
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether an entry that is marked `MANDATORY` has not been sent.
    pub fn has_unused_entry(&self) -> bool {
        let mut entries = self.scenario.ranges.iter().flat_map(|range| &range.entries);
        entries.any(|entry| entry.is_mandatory && !self.state().spent.contains(&place(entry)))
    }

    fn respond(&self, server: IpAddr, query: &Message<&[u8]>) -> Response<'_> {
        let mut state = self.state();
        let step = state.step;
        state.recent.push(query.as_slice().to_vec());
        let ranges = self.scenario.ranges.iter().filter(|range| {
            range.steps.contains(&step)
                && (range.addresses.is_empty() || range.addresses.contains(&server))
        });
        if let Some(entry) = ranges
            .clone()
            .flat_map(|range| &range.entries)
            .find(|entry| entry.check(query).is_ok())
        {
            state.spent.insert(place(entry));
            return Response::Entry(entry);
        }
        let mut has_replies = false;
        for (number, reply) in &self.scenario.steps {
            if let Step::Reply(entry) = reply
                && *number >= step
            {
                has_replies = true;
                if entry.check(query).is_ok() && state.spent.insert(place(entry)) {
                    return Response::Entry(entry);
                }
            }
        }
        if ranges.count() == 0 && !has_replies {
            return Response::Unreachable;
        }
        state.unprovided.get_or_insert_with(|| {
            format!(
                "step {step}: {server} was asked for {}",
                question_text(query)
            )
        });
        Response::NoEntry
    }
}

fn place(entry: &Entry) -> usize {
    std::ptr::from_ref(entry).addr()
}

impl Clock for Stage {
    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn seconds(&self) -> Seconds {
        self.now().as_secs() as Seconds
    }

    fn unix_time(&self) -> u64 {
        self.scenario.settings.start + self.now().as_secs()
    }

    async fn sleep_until(&self, deadline: Duration) {
        sleep_until(self.started + deadline).await;
    }
}

impl Network for Stage {
    async fn exchange<T: Send>(
        &self,
        server: SocketAddr,
        protocol: Protocol,
        query: &[u8],
        mut accept: impl FnMut(&[u8]) -> Option<T> + Send,
    ) -> io::Result<T> {
        let query = Message::from_octets(query).map_err(io::Error::other)?;
        let log = |outcome: &dyn Fn() -> String| {
            if self.verbose {
                eprintln!(
                    "    {} {protocol:?} {}: {}",
                    server.ip(),
                    question_text(&query),
                    outcome()
                );
            }
        };
        match self.respond(server.ip(), &query) {
            Response::Entry(entry) if entry.is_silent => log(&|| "silence".to_owned()),
            Response::Entry(entry) => {
                let reply = entry.reply(&query);
                log(&|| {
                    Message::from_octets(&reply[..])
                        .map(|reply| message_text(&reply))
                        .unwrap_or_default()
                });
                sleep(ROUND_TRIP).await;
                if let Some(accepted) = accept(&reply) {
                    return Ok(accepted);
                }
            }
            Response::NoEntry => {
                log(&|| "no entry".to_owned());
                return Err(io::ErrorKind::ConnectionRefused.into());
            }
            Response::Unreachable => {
                log(&|| "unreachable".to_owned());
                return Err(io::ErrorKind::HostUnreachable.into());
            }
        }
        future::pending().await
    }
}

impl Environment for Stage {
    fn verifier(&self) -> &dyn Verifier {
        &WithSmallRsa
    }
}
