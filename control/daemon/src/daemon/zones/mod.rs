//! Keeps a good copy of each local zone, by the timers of its SOA record (RFC 1034 section 4.3.5).

mod copy;
mod notify;
mod transfer;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use shrike_cache::Name;
use shrike_resolver::{Clock, LocalZone, Resolver, Settings};
use tokio::sync::Notify;
use tokio::task::{AbortHandle, spawn_blocking};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::lock;
use super::system::System;
use crate::config::{Content, Tsig, Zone};
use crate::control::ZoneStatus;
use crate::state;

/// The least time between two checks, however many NOTIFYs come.
const PAUSE: Duration = Duration::from_secs(1);
/// The wait after a failure while there is no SOA record to go by. It doubles up to the second.
const RETRY: (Duration, Duration) = (Duration::from_secs(10), Duration::from_secs(640));

pub(super) struct Zones {
    held: Mutex<HashMap<Name, Held>>,
    /// Rung when the resolver's settings should follow.
    pub(super) changed: Notify,
    resolver: Arc<Resolver<System>>,
    directory: PathBuf,
}

struct Held {
    config: Zone,
    copy: Option<Copy>,
    /// The first transfer has ended, one way or the other.
    has_tried: bool,
    fault: Option<String>,
    notified: Arc<Notify>,
    /// Rung when `copy` has a new end.
    renewed: Arc<Notify>,
    task: AbortHandle,
}

#[derive(Clone)]
struct Copy {
    zone: Arc<LocalZone>,
    /// When it ends for want of a primary, and when its first signature does.
    expires: Option<Instant>,
    signed_until: Option<Instant>,
    /// The file in the state directory has this very zone.
    is_saved: bool,
}

impl Copy {
    fn end(&self) -> Option<Instant> {
        self.expires.into_iter().chain(self.signed_until).min()
    }

    fn is_good(&self) -> bool {
        self.end().is_none_or(|end| Instant::now() < end)
    }

    fn confirmed(mut self, ago: Duration) -> Self {
        self.expires = Some(
            Instant::now() + Duration::from_secs(self.zone.soa().expire.into()).saturating_sub(ago),
        );
        self
    }
}

impl Zones {
    pub(super) fn new(resolver: Arc<Resolver<System>>, state_dir: &std::path::Path) -> Arc<Self> {
        Arc::new(Self {
            held: Mutex::default(),
            changed: Notify::new(),
            resolver,
            directory: state_dir.join("zones"),
        })
    }

    /// Follows the configuration, and returns warnings. A root zone is checked against the resolver's
    /// present anchors. This blocks.
    pub(super) fn configure(self: &Arc<Self>, zones: &[Zone]) -> Vec<String> {
        let mut warnings = Vec::new();
        lock(&self.held).retain(|name, _| zones.iter().any(|zone| zone.name == *name));
        for config in zones {
            let earlier = lock(&self.held)
                .get(&config.name)
                .map(|held| (held.config == *config, held.copy.clone()));
            let is_transferred = |copy: &Copy| copy.expires.is_some();
            let earlier = match earlier {
                Some((true, _)) => continue,
                other => other.and_then(|(_, copy)| copy),
            };
            let loaded = match &config.content {
                Content::File(zone) => Some(self.admit(Arc::clone(zone))),
                Content::Primaries(..) if earlier.as_ref().is_some_and(is_transferred) => {
                    earlier.clone().map(Ok)
                }
                Content::Primaries(..) => {
                    copy::load(&self.path(&config.name), &config.name).map(|(zone, age)| {
                        Ok(Copy {
                            is_saved: true,
                            ..self.admit(Arc::new(zone))?.confirmed(age)
                        })
                    })
                }
            };
            let fault = loaded
                .as_ref()
                .and_then(|loaded| Some(format!("{:#}", loaded.as_ref().err()?)));
            warnings.extend(
                fault
                    .iter()
                    .map(|fault| format!("zone \"{}\" is not taken: {fault}", config.name)),
            );
            let copy = loaded.and_then(|loaded| loaded.ok().or(earlier));
            let [notified, renewed] = [(); 2].map(|()| Arc::new(Notify::new()));
            // The task finds its entry, since it has to wait for this lock.
            let mut held = lock(&self.held);
            let task = tokio::spawn(Arc::clone(self).tend(
                config.clone(),
                Arc::clone(&notified),
                Arc::clone(&renewed),
            ))
            .abort_handle();
            held.insert(
                config.name.clone(),
                Held {
                    config: config.clone(),
                    copy,
                    has_tried: false,
                    fault,
                    notified,
                    renewed,
                    task,
                },
            );
        }
        warnings
    }

    /// Without a good copy a zone fails, so that its names do not leak. The root's servers stand in
    /// for a copy of the root (RFC 8806 section 2).
    pub(super) fn put_into(&self, settings: &mut Settings) {
        let zones = lock(&self.held);
        let mut all: Vec<_> = zones.iter().collect();
        all.sort_by_key(|(name, _)| name.as_wire());
        for (name, held) in all {
            match held.copy.as_ref().filter(|copy| copy.is_good()) {
                Some(copy) => settings.zones.push(Arc::clone(&copy.zone)),
                None if name.is_root() => {}
                None if held.has_tried => settings.unavailable.push(name.clone()),
                None => settings.waiting.push(name.clone()),
            }
        }
    }

    pub(super) fn report(&self) -> Vec<ZoneStatus> {
        let status = |held: &Held| ZoneStatus {
            zone: held.config.name.to_string(),
            primaries: match &held.config.content {
                Content::File(_) => Vec::new(),
                Content::Primaries(primaries, _) => primaries.clone(),
            },
            active: held.copy.as_ref().is_some_and(Copy::is_good),
            serial: held.copy.as_ref().map(|copy| copy.zone.soa().serial),
            records: held.copy.as_ref().map_or(0, |copy| copy.zone.size()),
            seconds_left: held
                .copy
                .as_ref()
                .and_then(Copy::end)
                .map(|end| (end - Instant::now()).as_secs()),
            failure: held.fault.clone(),
        };
        let mut all: Vec<_> = lock(&self.held).values().map(status).collect();
        all.sort_by(|a, b| a.zone.cmp(&b.zone));
        all
    }

    fn admit(&self, zone: Arc<LocalZone>) -> Result<Copy> {
        let anchors = &self.resolver.settings().dnssec.anchors;
        let is_checked =
            zone.origin().is_root() && anchors.iter().any(|anchor| anchor.zone.is_root());
        let left =
            is_checked.then(|| zone.verify(anchors, self.resolver.environment().unix_time()));
        let left = left
            .transpose()
            .map_err(|cause| anyhow!("it does not validate: {cause}"))?;
        Ok(Copy {
            zone,
            expires: None,
            is_saved: false,
            signed_until: left.map(|left| Instant::now() + Duration::from_secs(left.into())),
        })
    }

    async fn tend(self: Arc<Self>, config: Zone, notified: Arc<Notify>, renewed: Arc<Notify>) {
        let refreshing = async {
            let mut retry = RETRY.0;
            while let Content::Primaries(primaries, key) = &config.content {
                let wait = self.refresh(&config.name, primaries, key.as_ref()).await;
                let due = Instant::now() + wait.unwrap_or(retry);
                retry = wait.map_or((2 * retry).min(RETRY.1), |_| RETRY.0);
                sleep(PAUSE).await;
                let _ = timeout_at(due, notified.notified()).await;
            }
        };
        tokio::join!(refreshing, self.expire(&config.name, &renewed));
    }

    /// Ends each copy on time, whatever the primaries are doing. This never returns.
    async fn expire(&self, name: &Name, renewed: &Notify) {
        loop {
            let end = self.copy(name).and_then(|copy| copy.end());
            let left = end.map_or(Duration::MAX, |end| end - Instant::now());
            if timeout(left, renewed.notified()).await.is_ok() {
                continue;
            }
            tracing::error!("the copy of zone {name} has expired, and is no longer used");
            self.changed.notify_one();
            while self.copy(name).is_some_and(|copy| !copy.is_good()) {
                renewed.notified().await;
            }
        }
    }

    /// Asks each primary until one has a newer zone, and returns the time until the next check if
    /// there is a good copy.
    async fn refresh(
        self: &Arc<Self>,
        name: &Name,
        primaries: &[SocketAddr],
        key: Option<&Tsig>,
    ) -> Option<Duration> {
        let (old, mut result) = (self.copy(name), Err(anyhow!("there is no primary")));
        for &primary in primaries {
            match self
                .check(name, primary, key, old.as_ref())
                .await
                .with_context(|| format!("primary {primary}"))
            {
                Ok((copy, is_new)) => {
                    result = Ok(copy.confirmed(Duration::ZERO));
                    if is_new {
                        break;
                    }
                }
                Err(error) => result = result.or(Err(error)),
            }
        }
        let mut zones = lock(&self.held);
        let held = zones.get_mut(name)?;
        let fault = result.as_ref().err().map(|error| format!("{error:#}"));
        if let Some(fault) = fault
            .as_ref()
            .filter(|&fault| held.fault.as_ref() != Some(fault))
        {
            tracing::warn!("cannot refresh zone {name}: {fault}");
        }
        (held.copy, held.has_tried, held.fault) = (result.ok().or(old), true, fault);
        held.renewed.notify_one();
        self.changed.notify_one();
        let timer = |soa: shrike_resolver::Soa| {
            if held.fault.is_none() {
                soa.refresh
            } else {
                soa.retry
            }
        };
        let good = held.copy.as_ref().filter(|copy| copy.is_good());
        good.map(|copy| Duration::from_secs(timer(copy.zone.soa()).into()))
    }

    /// The copy to go on with, and whether it is a new one.
    async fn check(
        self: &Arc<Self>,
        name: &Name,
        primary: SocketAddr,
        key: Option<&Tsig>,
        old: Option<&Copy>,
    ) -> Result<(Copy, bool)> {
        let (serial, path) = (transfer::serial(primary, name, key).await?, self.path(name));
        let newer_by = |copy: &Copy| serial.wrapping_sub(copy.zone.soa().serial).cast_signed();
        // Once a copy has expired, even a lower serial is better than none.
        if let Some(old) = old.filter(|old| old.is_good() && newer_by(old) <= 0) {
            anyhow::ensure!(
                newer_by(old) == 0,
                "its serial {serial} is below that of the copy"
            );
            let mut old = old.clone();
            let confirm = move || {
                old.is_saved = old.is_saved && copy::confirm(&path).is_ok()
                    || copy::save(&path, &old.zone, primary.ip()).is_ok();
                (old, false)
            };
            return Ok(spawn_blocking(confirm).await?);
        }
        let (zone, zones) = (transfer::fetch(primary, name, key).await?, Arc::clone(self));
        let keep = move || {
            let new = zones.admit(Arc::new(zone))?;
            let zone = &new.zone;
            tracing::info!(
                "transferred zone {} from {primary}: serial {}, {} records",
                zone.origin(),
                zone.soa().serial,
                zone.size()
            );
            let saved = copy::save(&path, zone, primary.ip());
            if let Err(error) = &saved {
                tracing::error!(
                    "cannot save {}, so a restart needs a new transfer: {error}",
                    path.display()
                );
            }
            Ok((
                Copy {
                    is_saved: saved.is_ok(),
                    ..new
                },
                true,
            ))
        };
        spawn_blocking(keep).await?
    }

    pub(super) fn good_copy(&self, name: &Name) -> Option<Arc<LocalZone>> {
        Some(self.copy(name).filter(Copy::is_good)?.zone)
    }

    fn copy(&self, name: &Name) -> Option<Copy> {
        lock(&self.held).get(name)?.copy.clone()
    }

    fn path(&self, name: &Name) -> PathBuf {
        self.directory.join(state::file_name(name, "zone"))
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.task.abort();
    }
}
