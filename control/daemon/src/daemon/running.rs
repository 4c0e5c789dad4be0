//! The parts of a running daemon, and how a new configuration reaches each.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use shrike_cache::Cache;
use shrike_fastpath::{Cookies, FastPath, Transport, privileges};
use shrike_resolver::keeper::Keeper;
use shrike_resolver::{Identifier, Resolver, Scope, Settings};
use shrike_transport::server::{Bound, Server};
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::{timeout, timeout_at};

use super::answers::{Answers, Streams};
use super::fleet::Membership;
use super::forwarders::Forwarders;
use super::health::Route;
use super::observe::{self, Observer};
use super::odar::{Gate, Own, Verifier};
use super::policy::Lists;
use super::presence::Presence;
use super::system::System;
use super::zones::Zones;
use super::{cookies, listen, lock, service, settings};
use crate::config::{self, Config, Source};
use crate::control::Reloaded;
use crate::state::Anchors;

/// How long a start or a reload waits for servers that have to be found. The search then goes on
/// in the background.
const SEARCH_TIME: Duration = Duration::from_secs(5);

/// The same for Redis.
const FLEET_TIME: Duration = Duration::from_millis(500);

/// How often the addresses behind a wildcard listener are looked at, for DDR and DNS-SD.
const ADDRESS_CHECK: Duration = Duration::from_secs(30);

pub(super) struct Running {
    pub(super) source: Source,
    /// What the daemon started with. Keys that need a restart still have these values.
    pub(super) original: Arc<Config>,
    /// What was applied last.
    applied: ArcSwap<Config>,
    /// Reloads take turns, and so do changes to the resolver's settings.
    reloading: Mutex<()>,
    reconfiguring: Mutex<()>,
    /// Rung when a negative anchor is added.
    pub(super) expiries: Notify,
    /// Rung when the forward zones may have changed.
    searches: Notify,
    pub(super) listen: Vec<SocketAddr>,
    pub(super) answers: Arc<Answers>,
    pub(super) tcp: Server,
    pub(super) forwarders: Forwarders,
    pub(super) presence: Mutex<Presence>,
    pub(super) keeper: Arc<Keeper<System>>,
    pub(super) started: Instant,
    pub(super) observer: Observer,
    pub(super) fleet: Membership,
    pub(super) route: Route,
    /// For the parts that call back.
    this: Weak<Self>,
    /// What the tiers make cookies with. Changes to the access list take turns by this.
    cookies: Mutex<Option<Cookies>>,
    /// Snapshots take turns.
    pub(super) saving: Mutex<()>,
    /// Rung when the snapshot has what the cache no longer should.
    pub(super) unsaved: Notify,
    pub(super) snapshot_failed: AtomicBool,
    pub(super) reload_failed: AtomicBool,
}

impl Running {
    /// Starts every part. `listeners` accept connections last, which tells others that all is ready.
    pub(super) async fn start(
        source: Source,
        config: Config,
        listeners: Vec<Bound>,
        capabilities: u64,
    ) -> Result<Arc<Self>> {
        let listen: Vec<_> = listeners.iter().map(Bound::local_addr).collect();
        let (presence, encrypted) = Presence::reserve(&config)?;
        let metrics = config
            .metrics
            .map(|address| {
                listen::confirm(&config.server, address).and_then(|()| listen::tcp(address))
            })
            .transpose()?;
        let config = Arc::new(config);
        let forwarders = Forwarders::new(Verifier::new(&config, true)?);
        let _ = timeout(SEARCH_TIME, forwarders.refresh(&config)).await;
        let cookies = cookies::obtain(&config, &config.server.state_dir, None);
        let answers = prepare(&config, &listen, &forwarders, cookies)?;
        // Until the table has been looked through, a crash must not leave it as trusted.
        let stamp = answers.fast_path.swap_stamp(0);
        let running = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            fleet: Membership::new(),
            route: Route::new(&config.server.state_dir),
            source,
            original: Arc::clone(&config),
            applied: ArcSwap::new(Arc::clone(&config)),
            reloading: Mutex::default(),
            reconfiguring: Mutex::default(),
            expiries: Notify::new(),
            searches: Notify::new(),
            listen,
            tcp: Server::new(settings::tcp(&config)),
            keeper: Keeper::new(
                Arc::clone(&answers.resolver),
                Arc::new(Anchors::new(&config.server.state_dir)),
            ),
            answers,
            forwarders,
            presence: Mutex::new(presence),
            started: Instant::now(),
            observer: Observer::default(),
            cookies: Mutex::new(cookies),
            saving: Mutex::default(),
            unsaved: Notify::new(),
            snapshot_failed: AtomicBool::new(false),
            reload_failed: AtomicBool::new(false),
        });
        for warning in running.put_into_effect(&config) {
            tracing::warn!("{warning}");
        }
        running.take_over(stamp);
        Arc::clone(&running.answers).serve_jobs()?;
        running.answers.fast_path.attach()?;
        let _ = timeout(FLEET_TIME, running.join_fleet()).await;
        privileges::keep_only(capabilities);
        lock(&running.presence).listen(encrypted, &running.tcp, &running.answers)?;
        lock(&running.presence)
            .advertise(&config)
            .context("cannot advertise by mDNS")?;
        if let Some(listener) = metrics {
            observe::serve_metrics(listener, &running).context("cannot listen for metrics")?;
        }
        for (listener, &address) in listeners.into_iter().zip(&running.listen) {
            (running.tcp.listen(
                listener,
                Streams::new(&running.answers, Transport::Tcp, address),
            ))
            .with_context(|| format!("cannot listen on {address} (TCP)"))?;
            tracing::info!("listening on {address}");
        }
        tokio::spawn(Arc::clone(&running).expire_negative_anchors());
        tokio::spawn(Arc::clone(&running).follow_forwarders());
        tokio::spawn(Arc::clone(&running).follow_zones());
        tokio::spawn(Arc::clone(&running).keep_saving());
        tokio::spawn(Arc::clone(&running).keep_time());
        tokio::spawn(Arc::clone(&running).observe());
        Ok(running)
    }

    /// Does what has to be done before the process ends.
    pub(super) fn stop(&self) {
        lock(&self.presence).withdraw();
        self.leave();
        self.leave_fleet();
        self.restamp();
        self.save();
        self.observer.stop(&self.answers.fast_path);
    }

    pub(super) fn config(&self) -> Arc<Config> {
        self.applied.load_full()
    }

    /// Loads the configuration again, and returns once it is applied. On an error the old one stays.
    /// This blocks.
    pub(super) fn reload(&self) -> Result<Reloaded, config::Error> {
        service::notify_reloading();
        let result = self.apply();
        service::notify("READY=1");
        self.reload_failed.store(result.is_err(), Relaxed);
        let reloaded = result
            .inspect_err(|error| tracing::error!("keeping the old configuration: {error}"))?;
        tracing::info!("reloaded the configuration");
        for key in &reloaded.needs_restart {
            tracing::warn!("{key} changes at the next restart");
        }
        for warning in &reloaded.warnings {
            tracing::warn!("{warning}");
        }
        Ok(reloaded)
    }

    fn apply(&self) -> Result<Reloaded, config::Error> {
        let _turn = lock(&self.reloading);
        let config = Arc::new(self.source.load()?);
        let renewed = lock(&self.presence).renew(&config, &self.original);
        renewed.map_err(|error| config::Error::new(format!("{error:#}")))?;
        let mut warnings = config.warnings();

        if let Err(error) = lock(&self.presence).advertise(&config) {
            warnings.push(format!("cannot advertise by mDNS: {error:#}"));
        }
        self.tcp.set_limits(settings::tcp(&config));
        let _ = Handle::current().block_on(timeout(SEARCH_TIME, self.forwarders.refresh(&config)));
        let was_saving = self.config().cache.save_every;
        warnings.extend(self.put_into_effect(&config));
        warnings.extend(self.update_acl(true));
        self.this
            .upgrade()
            .map(|this| Handle::current().block_on(timeout(FLEET_TIME, this.join_fleet())));
        self.restamp();
        if was_saving != config.cache.save_every {
            self.unsaved.notify_one();
        }
        self.searches.notify_one();
        Ok(Reloaded {
            needs_restart: self
                .original
                .needs_restart(&config)
                .into_iter()
                .map(str::to_owned)
                .collect(),
            warnings,
        })
    }

    /// Gives the tiers the access list: in any case if `always`, and otherwise if the wall clock has
    /// jumped. Returns a warning.
    fn update_acl(&self, always: bool) -> Option<String> {
        let (mut cookies, config) = (lock(&self.cookies), self.config());
        let new = cookies::obtain(&config, &self.original.server.state_dir, *cookies);
        if std::mem::replace(&mut *cookies, new) == new && !always {
            return None;
        }
        let error = self
            .answers
            .fast_path
            .set_acl(settings::acl(&config, &self.original, new))
            .err()?;
        Some(format!(
            "only sockets answer until the next reload: {error}"
        ))
    }

    /// Does what has no event of its own, and tells the watchdog so. This never returns.
    async fn keep_time(self: Arc<Self>) {
        let watchdog = service::watchdog();
        loop {
            tokio::time::sleep(
                watchdog.map_or(ADDRESS_CHECK, |limit| ADDRESS_CHECK.min(limit / 3)),
            )
            .await;
            let running = Arc::clone(&self);
            let _ = tokio::task::spawn_blocking(move || {
                running
                    .update_acl(false)
                    .inspect(|warning| tracing::warn!("{warning}"));
                running.restamp();
                if watchdog.is_some() && running.is_alive() {
                    service::notify("WATCHDOG=1");
                }
            })
            .await;
        }
    }

    /// Returns warnings.
    fn put_into_effect(&self, config: &Arc<Config>) -> Vec<String> {
        self.applied.store(Arc::clone(config));
        for zone in self.answers.gate.configure(config) {
            self.answers.resolver.flush(&Scope::Tree(zone));
        }
        // A copy of the root is checked against the new anchors, so those go first.
        if config.zones.iter().any(|zone| zone.name.is_root()) {
            self.reconfigure(false);
        }
        let mut warnings = self.answers.zones.configure(&config.zones);
        warnings.extend(self.answers.lists.feeds.configure(&config.policies.feeds));
        warnings.extend(
            self.observer
                .configure(config.dnstap.as_ref(), &self.answers.fast_path),
        );
        self.reconfigure(true);
        warnings
    }

    /// Gives the resolver its settings as they now stand. That may walk the whole cache, and makes
    /// it forget its failures, so unless `always` it is done only if they differ.
    fn reconfigure(&self, always: bool) {
        let (_turn, config) = (lock(&self.reconfiguring), self.config());
        self.answers
            .lists
            .configure(&config.policies, self.answers.cache.table());
        let confirmed = self.answers.own.confirmed.load_full();
        let mut settings = Settings {
            forward: self.forwarders.zones(&config),
            own_records: lock(&self.presence).own_records(&config),
            identifier: Identifier {
                own: config
                    .odar
                    .identifier
                    .own
                    .clone()
                    .filter(|id| confirmed.as_ref().is_some_and(|own| own.1 == *id)),
                ..config.odar.identifier.clone()
            },
            ..settings::resolver(&config)
        };
        let servers = settings.forward.iter().flat_map(|zone| &zone.servers);
        let channels: Vec<_> = servers
            .filter_map(|server| server.protocol.channel())
            .collect();
        self.answers.zones.put_into(&mut settings);
        self.keeper.configure(settings, &config.in_tree, always);
        self.forwarders.tunnels.keep(&channels);
        let condemned = self.forwarders.take_condemned(&config);
        if !condemned.is_empty() {
            self.unsaved.notify_one();
            self.answers.cache.flush_where(|entry| matches!(entry.source(), shrike_cache::Source::Forwarder(ip, port) if condemned.iter().any(|server| (server.ip(), server.port()) == (ip, port))));
        }
    }

    async fn reconfigure_aside(self: &Arc<Self>) {
        let running = Arc::clone(self);
        let _ = tokio::task::spawn_blocking(move || running.reconfigure(false)).await;
    }

    /// Keeps up with transfers and expiries. This never returns.
    async fn follow_zones(self: Arc<Self>) {
        loop {
            tokio::select! {
                () = self.answers.zones.changed.notified() => {}
                () = self.answers.lists.feeds.changed.notified() => {}
            }
            self.reconfigure_aside().await;
        }
    }

    async fn check_own(&self, config: &Config) -> Option<tokio::time::Instant> {
        let certificate = lock(&self.presence)
            .facts(config)
            .map(|facts| facts.fingerprint);
        self.answers
            .own
            .check(&self.forwarders.odar, config, &self.original, certificate)
            .await
    }

    /// Keeps up with the servers that are given by name or discovered, and with ODAR. This never returns.
    async fn follow_forwarders(self: Arc<Self>) {
        loop {
            // What has lost its freshness goes before the channels are asked.
            self.reconfigure_aside().await;
            let config = self.config();
            let (due, own_due) =
                tokio::join!(self.forwarders.refresh(&config), self.check_own(&config));
            self.reconfigure_aside().await;
            let is_wild = self
                .original
                .encrypted
                .addresses()
                .any(|address| address.ip().is_unspecified());
            let due = due
                .into_iter()
                .chain(own_due)
                .chain(is_wild.then(|| tokio::time::Instant::now() + ADDRESS_CHECK))
                .min();
            match due {
                Some(due) => drop(timeout_at(due, self.searches.notified()).await),
                None => self.searches.notified().await,
            }
        }
    }
}

fn prepare(
    config: &Arc<Config>,
    listen: &[SocketAddr],
    forwarders: &Forwarders,
    cookies: Option<Cookies>,
) -> Result<Arc<Answers>> {
    use shrike_fastpath::Error;
    let acl = settings::acl(config, config, cookies);
    let fast_path = FastPath::prepare(settings::fast_path(config, listen), acl).map_err(
        |error| match error {
            Error::NoInterface(_) | Error::Core { .. } => {
                config::Error::new(error.to_string()).into()
            }
            _ => anyhow::Error::new(error),
        },
    )?;
    let cache = Arc::new(Cache::with_table(
        config.cache.size as usize,
        Arc::clone(fast_path.table()),
    ));
    let resolver = Resolver::new(
        System::new(Arc::clone(&forwarders.tunnels)),
        Arc::clone(&cache),
        settings::resolver(config),
    );
    Ok(Arc::new(Answers {
        fast_path,
        cache,
        gate: Gate::new(Arc::clone(&forwarders.odar), Arc::clone(config)),
        own: Own::default(),
        turns: 0.into(),
        lists: Lists::new(Zones::new(Arc::clone(&resolver), &config.server.state_dir)),
        zones: Zones::new(Arc::clone(&resolver), &config.server.state_dir),
        resolver,
    }))
}
