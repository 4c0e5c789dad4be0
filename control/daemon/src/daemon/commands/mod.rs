//! What the running daemon does for each command of the control socket.

mod cache;
mod nta;
mod status;
mod trace;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use arc_swap::ArcSwap;
use shrike_cache::{Name, Question, Rtype};
use shrike_fastpath::Acl;
use shrike_resolver::Scope;
use shrike_transport::tcp;
use tokio::sync::Notify;

use super::answers::Answers;
use super::settings;
use crate::config::{self, Config, Source};
use crate::control::{self, Failure, FailureKind, Reloaded, Request, Response};

pub(super) struct Commands {
    source: Source,
    /// What the daemon started with. Keys that need a restart still have these values.
    original: Arc<Config>,
    /// What was applied last.
    applied: ArcSwap<Config>,
    /// Reloads take turns.
    reloading: Mutex<()>,
    /// Rung when a negative anchor is added.
    expiries: Notify,
    listen: Vec<SocketAddr>,
    answers: Arc<Answers>,
    tcp: tcp::Server,
    started: Instant,
}

impl control::Handler for Commands {
    fn handle(&self, request: Request) -> Result<Response<'_>, Failure> {
        let refused = |error: config::Error| Failure::new(FailureKind::Config, error.to_string());
        Ok(match request {
            Request::Status {} => Response::of(self.status()),
            Request::Stats {} => Response::of(self.stats()),
            Request::Upstreams {} => Response::of(self.upstreams()),
            Request::Reload {} => Response::of(self.reload().map_err(refused)?),
            Request::CacheLookup { name, rtype } => {
                Response::of(self.lookup(&name.0, rtype.map(|rtype| rtype.0)))
            }
            Request::CacheFlush { name, tree } => Response::of(self.flush(&match tree {
                true => Scope::Tree(name.0),
                false => Scope::Name(name.0),
            })),
            Request::CacheFlushAll {} => Response::of(self.flush(&Scope::Tree(Name::root()))),
            Request::CacheDump {} => {
                Response::Entries(Box::new(self.describe(self.answers.cache.entries())))
            }
            Request::Trace { name, rtype, cd } => Response::of(self.trace(Question {
                name: name.0,
                rtype: rtype.map_or(Rtype::A, |rtype| rtype.0),
                checking_disabled: cd,
            })?),
            Request::NtaList {} => Response::of(self.negative_anchors()),
            Request::NtaAdd { name, seconds } => {
                Response::of(self.add_negative_anchor(&name.0, seconds)?)
            }
            Request::NtaRemove { name } => Response::of(self.remove_negative_anchor(&name.0)?),
        })
    }
}

impl Commands {
    pub(super) fn new(
        source: Source,
        config: Config,
        listen: Vec<SocketAddr>,
        answers: Arc<Answers>,
        tcp: tcp::Server,
    ) -> Self {
        let config = Arc::new(config);
        Self {
            source,
            original: Arc::clone(&config),
            applied: ArcSwap::new(config),
            reloading: Mutex::default(),
            expiries: Notify::new(),
            listen,
            answers,
            tcp,
            started: Instant::now(),
        }
    }

    /// Loads the configuration again, and returns once it is applied. On an error the old one stays.
    pub(super) fn reload(&self) -> Result<Reloaded, config::Error> {
        let reloaded = self
            .apply()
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
        let _turn = self
            .reloading
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let config = self.source.load()?;
        let mut warnings = config.warnings();
        if let Err(error) = self
            .answers
            .fast_path
            .set_acl(Acl::new(&config.server.allow))
        {
            warnings.push(format!(
                "only sockets answer until the next reload: {error}"
            ));
        }
        self.answers
            .resolver
            .reconfigure(settings::resolver(&config));
        self.tcp.set_limits(settings::tcp(&config));
        let needs_restart = self
            .original
            .needs_restart(&config)
            .into_iter()
            .map(str::to_owned)
            .collect();
        self.applied.store(Arc::new(config));
        Ok(Reloaded {
            needs_restart,
            warnings,
        })
    }

    fn config(&self) -> Arc<Config> {
        self.applied.load_full()
    }
}

fn failed(message: String) -> Failure {
    Failure::new(FailureKind::Failed, message)
}
