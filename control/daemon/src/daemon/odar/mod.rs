//! ODAR in the daemon: the verdicts on resolvers, kept fresh and saved.
//!
//! `reach` is the network for one look-up, `own` checks our published identity, and `gate` guards the
//! zones that only authentic resolvers may ask.

mod gate;
mod own;
mod reach;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use shrike_odar::{Key, Memory, Reach, Role, Standing, Verdict};
use tokio::time::Instant;

use super::lock;
use crate::config::{self, Config};
use crate::control::OdarResult;
use crate::state;
pub(super) use gate::Gate;
pub(super) use own::Own;
use reach::Outside;

/// A resolver that is not authentic is looked up again after this, or `odar.recheck` if that is less.
const RETRY: Duration = Duration::from_secs(30);
/// A result is confirmed this long before its freshness ends.
const LEAD: u64 = 10;
/// What has not been watched for this long is forgotten, unless it is revoked.
const FORGET: Duration = Duration::from_hours(1);

pub(crate) struct Verifier {
    memory: Mutex<Memory>,
    /// When each resolver is looked up next, and the settings under which that holds.
    schedule: Mutex<(HashMap<Key, Instant>, Option<config::Odar>)>,
    /// The file, unless it must be left alone, and what it has.
    file: Option<Arc<(PathBuf, Mutex<String>)>>,
}

impl Verifier {
    /// Takes up what the last run learnt. Only the daemon itself, which `owns` the file, changes it.
    pub(crate) fn new(config: &Config, owns: bool) -> Result<Arc<Self>> {
        let path = config.server.state_dir.join("odar.json");
        let memory = match load(&path, owns) {
            Err(error) if owns && config.odar.terms.has_channel() => return Err(error),
            memory => memory.ok(),
        };
        Ok(Arc::new(Self {
            file: memory
                .as_ref()
                .filter(|_| owns)
                .map(|memory| Arc::new((path, Mutex::new(memory.to_file())))),
            memory: Mutex::new(memory.unwrap_or_default()),
            schedule: Mutex::default(),
        }))
    }

    /// What each channel says now, with the one that counts first.
    pub(crate) async fn look_up(&self, config: &Config, key: &Key, role: Role) -> Vec<Standing> {
        let known = self.standing(key).and_then(|standing| standing.proof);
        let known = known.iter().flat_map(|(object, _)| object.claims.keys());
        let outside = Outside::new(config, known.chain([key.clone()]).collect());
        // One of the trusted resolvers may be the subject, which must be known before any is asked more.
        if let (Key::Name(name), [_, ..]) = (key, &config.odar.resolvers[..]) {
            let _ = outside.addresses(name).await;
        }
        config
            .odar
            .terms
            .look_up(key, role, &outside, &self.memory, unix_time())
            .await
    }

    /// Looks `key` up if that is due, and says when it is next.
    pub(super) async fn watch(self: &Arc<Self>, config: &Config, key: &Key, role: Role) -> Instant {
        if let Some(due) = self.due(config, key).filter(|&due| Instant::now() < due) {
            return due;
        }
        let found = self.look_up(config, key, role).await;
        let old = self.standing(key);
        let Some(new) = Standing::after(old.clone(), found, unix_time()) else {
            return Instant::now() + RETRY;
        };
        let Standing {
            verdict,
            channel,
            reason,
            ..
        } = &new;
        match verdict {
            _ if old.is_some_and(|old| old.verdict == *verdict) => {}
            Verdict::Authentic => tracing::info!("ODAR: {key} is authentic ({channel})"),
            _ => tracing::warn!(
                "ODAR: {key} is {verdict} ({channel}: {})",
                reason.escape_debug()
            ),
        }
        let due = Instant::now() + pause(&new, config);
        lock(&self.memory).standings.insert(key.clone(), new);
        lock(&self.schedule).0.insert(key.clone(), due);
        self.save().await;
        due
    }

    fn due(&self, config: &Config, key: &Key) -> Option<Instant> {
        let (due, terms) = &mut *lock(&self.schedule);
        let mut memory = lock(&self.memory);
        if terms.as_ref() != Some(&config.odar) {
            due.values_mut().for_each(|due| *due = Instant::now());
            *terms = Some(config.odar.clone());
            memory.follow(&config.odar.terms);
        }
        for (key, _) in due.extract_if(|_, due| due.elapsed() > FORGET) {
            if memory
                .standings
                .get(&key)
                .is_some_and(|standing| standing.verdict != Verdict::Revoked)
            {
                memory.standings.remove(&key);
            }
        }
        due.get(key).copied()
    }

    pub(super) fn standing(&self, key: &Key) -> Option<Standing> {
        lock(&self.memory).standings.get(key).cloned()
    }

    /// Each resolver that is watched.
    pub(super) fn report(&self) -> Vec<OdarResult> {
        let keys: Vec<_> = lock(&self.schedule).0.keys().cloned().collect();
        let mut all: Vec<_> = keys
            .iter()
            .filter_map(|key| Some(OdarResult::new(key, &self.standing(key)?)))
            .collect();
        all.sort_by(|a, b| a.resolver.cmp(&b.resolver));
        all
    }

    async fn save(self: &Arc<Self>) {
        let verifier = Arc::clone(self);
        let save = move || {
            let (path, saved) = &**verifier.file.as_ref()?;
            let mut saved = lock(saved);
            let text = Some(lock(&verifier.memory).to_file()).filter(|text| *text != *saved)?;
            let failed = |error: &_| {
                tracing::error!(
                    "cannot save {}, so a restart would forget what ODAR has seen: {error}",
                    path.display()
                )
            };
            state::write(path, text.as_bytes(), state::PUBLIC)
                .inspect_err(failed)
                .ok()
                .map(|()| *saved = text)
        };
        let _ = tokio::task::spawn_blocking(save).await;
    }
}

fn load(path: &Path, owns: bool) -> Result<Memory> {
    match state::read(path).map(|bytes| Memory::from_file(&bytes)) {
        Ok(Err(cause)) if owns => state::set_aside(
            path,
            &cause,
            "older ODAR objects are taken until newer ones have been seen again",
        ),
        Ok(memory) => return memory.map_err(anyhow::Error::msg),
        Err(error) if state::is_absent(&error) => {}
        Err(error) => return Err(error).with_context(|| format!("cannot read {}", path.display())),
    }
    Ok(Memory::default())
}

/// The time until a result is checked again.
fn pause(standing: &Standing, config: &Config) -> Duration {
    let left = standing
        .proof
        .as_ref()
        .map(|(_, until)| until.saturating_sub(unix_time()));
    let pause = left.map_or(RETRY, |left| {
        Duration::from_secs(if left > LEAD {
            left - LEAD
        } else {
            left.max(1)
        })
    });
    pause.min(config.odar.recheck)
}

pub(crate) fn unix_time() -> u64 {
    UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs())
}
