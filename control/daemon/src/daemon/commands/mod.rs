//! What the running daemon does for each command of the control socket.

mod cache;
mod hints;
mod nta;
mod policy;
pub(super) mod status;
mod trace;

use shrike_cache::{Name, Question, Rtype};
use shrike_resolver::Scope;

use super::running::Running;
use crate::config;
use crate::control::{self, Failure, FailureKind, Request, Response};

impl control::Handler for Running {
    fn handle(&self, request: Request) -> Result<Response<'_>, Failure> {
        let refused = |error: config::Error| Failure::new(FailureKind::Config, error.to_string());
        Ok(match request {
            Request::Status {} => Response::of(self.status()),
            Request::Stats {} => Response::of(self.stats()),
            Request::Upstreams {} => Response::of(self.upstreams()),
            Request::Top {} => Response::of(self.top()),
            Request::PolicyList {} => Response::of(self.policy_lists()),
            Request::PolicyWhy { name, client } => {
                Response::of(self.policy_ruling(name.0, client)?)
            }
            Request::Reload {} => Response::of(self.reload().map_err(refused)?),
            Request::CacheLookup { name, rtype } => {
                Response::of(self.lookup(&name.0, rtype.map(|rtype| rtype.0)))
            }
            Request::CacheFlush { name, tree, fleet } => Response::of(self.flush(
                &if tree {
                    Scope::Tree(name.0)
                } else {
                    Scope::Name(name.0)
                },
                fleet,
            )?),
            Request::CacheFlushAll { fleet } => {
                Response::of(self.flush(&Scope::Tree(Name::root()), fleet)?)
            }
            Request::Health { announced } => Response::of(self.health(announced)),
            Request::Drain {} => Response::of(self.set_drained(true)?),
            Request::Undrain {} => Response::of(self.set_drained(false)?),
            Request::CacheDump {} => {
                Response::Entries(Box::new(self.describe(self.answers.cache.entries())))
            }
            Request::Trace {
                name,
                rtype,
                cd,
                adotd,
            } => Response::of(self.trace(
                Question {
                    name: name.0,
                    rtype: rtype.map_or(Rtype::A, |rtype| rtype.0),
                    checking_disabled: cd,
                },
                adotd,
            )?),
            Request::AdotStatus {} => Response::of(self.adot()),
            Request::OdarStatus {} => Response::of(self.odar()),
            Request::AnchorsList {} => Response::of(self.anchors()),
            Request::HintsList {} => Response::of(self.hints()),
            Request::HintsSurvey { zone } => Response::of(self.survey(&zone.0)?),
            Request::ZonesList {} => Response::of(
                [
                    self.answers.zones.report(),
                    self.answers.lists.feeds.report(),
                ]
                .concat(),
            ),
            Request::NtaList {} => Response::of(self.negative_anchors()),
            Request::NtaAdd { name, seconds } => {
                Response::of(self.add_negative_anchor(&name.0, seconds)?)
            }
            Request::NtaRemove { name } => Response::of(self.remove_negative_anchor(&name.0)?),
        })
    }
}

fn failed(message: String) -> Failure {
    Failure::new(FailureKind::Failed, message)
}
