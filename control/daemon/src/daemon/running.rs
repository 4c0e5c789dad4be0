//! The parts of a running daemon, and the order in which they start and stop.

use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use shrike_cache::Cache;
use shrike_fastpath::{Cookies, FastPath, Transport, privileges};
use shrike_resolver::Resolver;
use shrike_resolver::keeper::Keeper;
use shrike_transport::server::{Bound, Server};

use tokio::sync::Notify;
use tokio::time::timeout;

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
use super::{cookies, listen, lock, settings};
use crate::config::{self, Config, Source};

use crate::state::Anchors;

/// How long a start or a reload waits for servers that have to be found. The search then goes on
/// in the background.
pub(super) const SEARCH_TIME: Duration = Duration::from_secs(5);

/// The same for Redis.
pub(super) const FLEET_TIME: Duration = Duration::from_millis(500);

pub(super) struct Running {
    pub(super) source: Source,
    /// What the daemon started with. Keys that need a restart still have these values.
    pub(super) original: Arc<Config>,
    /// What was applied last.
    pub(super) applied: ArcSwap<Config>,
    /// Reloads take turns, and so do changes to the resolver's settings.
    pub(super) reloading: Mutex<()>,
    pub(super) reconfiguring: Mutex<()>,
    /// Rung when a negative anchor is added.
    pub(super) expiries: Notify,
    /// Rung when the forward zones may have changed.
    pub(super) searches: Notify,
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
    pub(super) this: Weak<Self>,
    /// What the tiers make cookies with. Changes to the access list take turns by this.
    pub(super) cookies: Mutex<Option<Cookies>>,
    /// Snapshots take turns.
    pub(super) saving: Mutex<()>,
    /// Rung when the snapshot has what the cache no longer should.
    pub(super) unsaved: Notify,
    /// Whether it still has.
    pub(super) is_flush_unsaved: AtomicBool,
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
            is_flush_unsaved: AtomicBool::new(false),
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
        let _turn = lock(&self.reloading);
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
