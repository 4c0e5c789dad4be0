//! What this node has flushed and when, which keeps Redis from bringing it back. All times are Unix microseconds.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::path::Path;
use std::sync::Mutex;

use serde::{Deserialize, Serialize};
use shrike_cache::Name;
use shrike_resolver::Scope;

use super::microseconds;
use crate::daemon::lock;
use crate::state;

/// Flushes that Redis and each node keep. What is older counts as a flush of everything.
pub(super) const KEPT: usize = 256;
/// Each flush of a tree walks the whole cache, so more at once become one of everything.
const TREES: usize = 16;
const FORMAT: u32 = 1;

pub(in crate::daemon) struct Flushes(pub(super) Mutex<State>);

#[derive(Default)]
pub(super) struct State {
    /// What this node is called in Redis.
    pub(super) id: String,
    /// No flush up to this time is still to be carried out.
    caught_up: u64,
    /// Redis may still have entries from before these, or be made to have them again.
    done: VecDeque<(Scope, u64)>,
    /// The latest of those that no longer fit there.
    forgotten: u64,
    /// The head of the fleet's list as it was last read, the times in that list, and the latest of them.
    pub(super) head: Vec<u8>,
    seen: BTreeSet<u64>,
    pub(super) latest: u64,
    /// When the list was last read. Entries bear this time, since a later flush may not have arrived yet.
    pub(super) polled: u64,
}

/// The file. Each flush is a name, whether it is for a tree, and a time.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(in crate::daemon) struct Saved {
    format: u32,
    caught_up: u64,
    forgotten: u64,
    flushes: Vec<(String, bool, u64)>,
}

impl Flushes {
    pub(super) fn new() -> Self {
        Self(Mutex::new(State {
            id: format!("{:016x}", rand::random::<u64>()),
            caught_up: microseconds(),
            ..State::default()
        }))
    }

    /// Takes up an earlier run's file. `has_data` says that the cache has entries of that run.
    pub(in crate::daemon) fn restore(&self, path: &Path, has_data: bool) {
        let saved = Saved::read(path).inspect_err(|error| {
            if !state::is_absent(error) {
                state::set_aside(path, error, "the fleet's flushes are carried out again");
            }
        });
        // A clock that was ahead must not have later flushes passed over.
        let (mut state, now) = (lock(&self.0), microseconds());
        if has_data {
            state.caught_up = saved.as_ref().map_or(0, |saved| saved.caught_up.min(now));
        }
        let Ok(saved) = saved else { return };
        state.forgotten = saved.forgotten.min(now);
        for (name, is_tree, time) in saved.flushes {
            let scope = if is_tree { Scope::Tree } else { Scope::Name };
            state.note(
                &name.parse().map_or(Scope::Tree(Name::root()), scope),
                time.min(now),
            );
        }
    }

    /// What goes with a snapshot that is begun after this.
    pub(in crate::daemon) fn to_save(&self) -> Saved {
        let state = lock(&self.0);
        let flush = |(scope, time): &(Scope, u64)| {
            let (Scope::Name(name) | Scope::Tree(name)) = scope;
            (name.to_string(), matches!(scope, Scope::Tree(_)), *time)
        };
        Saved {
            format: FORMAT,
            caught_up: state.caught_up.max(state.latest).min(microseconds()),
            forgotten: state.forgotten,
            flushes: state.done.iter().map(flush).collect(),
        }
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

impl Saved {
    fn read(path: &Path) -> io::Result<Self> {
        match serde_json::from_slice(&state::read(path)?)? {
            saved @ Self { format: FORMAT, .. } => Ok(saved),
            _ => Err(io::Error::other(
                "it is not in a format that this version knows",
            )),
        }
    }

    pub(in crate::daemon) fn write(&self, path: &Path) -> io::Result<()> {
        state::write(path, &serde_json::to_vec(self)?, state::PRIVATE)
    }
}

impl State {
    fn note(&mut self, scope: &Scope, time: u64) {
        let flush = (scope.clone(), time);
        if !self.done.contains(&flush) {
            self.done.push_back(flush);
        }
        if self.done.len() > KEPT
            && let Some((_, time)) = self.done.pop_front()
        {
            self.forgotten = self.forgotten.max(time);
        }
    }

    /// Takes in the fleet's list, and returns what is still to be flushed here.
    pub(super) fn learn(&mut self, list: &[(Scope, u64)]) -> Vec<Scope> {
        let times = || list.iter().map(|(_, time)| *time);
        let (mut due, is_full) = (Vec::new(), list.len() >= KEPT);
        let has_gap =
            is_full && times().all(|time| !self.seen.contains(&time) && time > self.caught_up);
        self.forgotten = self
            .forgotten
            .max(times().min().filter(|_| is_full).unwrap_or(0));
        for (scope, time) in list.iter().rev() {
            if self.seen.insert(*time) {
                self.note(scope, *time);
                due.extend((*time > self.caught_up).then(|| scope.clone()));
            }
        }
        // Whoever has kept an old record cannot have it carried out again.
        while self.seen.len() > 4 * KEPT {
            self.caught_up = self.caught_up.max(self.seen.pop_first().unwrap_or(0));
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

#[cfg(test)]
mod tests {
    use shrike_cache::samples::name;

    use super::*;

    #[test]
    fn after_a_restart_old_flushes_still_cover_and_a_missed_one_is_due() {
        let (flushes, path) = (
            Flushes::new(),
            Path::new(concat!(
                env!("CARGO_MANIFEST_DIR"),
                "/tests/fixtures/flushes-1"
            )),
        );
        flushes.restore(path, true);
        assert_eq!(
            serde_json::to_string(&flushes.to_save()).unwrap(),
            std::fs::read_to_string(path).unwrap().trim()
        );
        assert!(
            flushes.covers(&name("a.example"), 150) && !flushes.covers(&name("a.example"), 250)
        );
        let list = [("missed.test", 400), ("done.test", 300)]
            .map(|(text, time)| (Scope::Name(name(text)), time));
        assert_eq!(
            lock(&flushes.0).learn(&list),
            [Scope::Name(name("missed.test"))]
        );
    }
}
