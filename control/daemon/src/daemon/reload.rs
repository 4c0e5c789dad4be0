//! How a new configuration reaches each part.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use shrike_resolver::{Identifier, Scope, Settings};
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::running::{FLEET_TIME, Running, SEARCH_TIME};
use super::{cookies, lock, service, settings};
use crate::config::{self, Config};
use crate::control::Reloaded;

impl Running {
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
        let mut config = self.source.load()?;
        config.policies.number_like(&self.config().policies);
        let config = Arc::new(config);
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
    pub(super) fn update_acl(&self, always: bool) -> Option<String> {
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

    /// Returns warnings.
    pub(super) fn put_into_effect(&self, config: &Arc<Config>) -> Vec<String> {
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
    pub(super) fn reconfigure(&self, always: bool) {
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
            self.note_flush();
            self.answers.cache.flush_where(|entry| matches!(entry.source(), shrike_cache::Source::Forwarder(ip, port) if condemned.iter().any(|server| (server.ip(), server.port()) == (ip, port))));
        }
    }
}
