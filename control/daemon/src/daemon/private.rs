//! A resolver for the daemon's own questions.
//!
//! The system's resolver may well be Shrike itself. This one shares neither the cache nor the
//! forwarders of the clients' resolver, so it makes no loop.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use futures_util::future::join_all;
use shrike_cache::{Answer, Cache, Name, Question, Rtype, clock, rdata};
use shrike_resolver::{Failure, Outcome, Resolver, Settings, limits};
use tokio::sync::oneshot;

use super::forwarders::Tunnels;
use super::system::System;

const CACHE_SIZE: usize = 1 << 20;

pub(super) struct Private(Arc<Resolver<System>>);

impl Private {
    pub(super) fn new(tunnels: Arc<Tunnels>, mut settings: Settings) -> Result<Self> {
        settings.recursion.upgrades = false;
        Ok(Self(Resolver::new(
            System::new(tunnels),
            Arc::new(Cache::new(CACHE_SIZE)?),
            settings,
        )))
    }

    pub(super) async fn ask(&self, name: &Name, rtype: Rtype) -> Result<Answer, Failure> {
        let (sender, receiver) = oneshot::channel();
        let question = Question {
            name: name.clone(),
            rtype,
            checking_disabled: false,
        };
        self.0.resolve(
            question,
            IpAddr::from(Ipv4Addr::LOCALHOST).into(),
            |outcome| drop(sender.send(outcome.clone())),
        );
        match receiver.await.unwrap_or(Outcome::Failed(Failure::Timeout)) {
            Outcome::Fresh(answer) | Outcome::Stale(answer) | Outcome::Partial(answer) => {
                Ok(answer)
            }
            Outcome::Failed(failure) => Err(failure),
        }
    }

    /// The addresses of `name`, of which there is at least one, and their TTL.
    pub(super) async fn addresses(&self, name: &Name) -> Result<(Vec<IpAddr>, Duration)> {
        let (mut found, mut expires, mut cause) = (Vec::new(), u32::MAX, "it has no address");
        for result in join_all([Rtype::A, Rtype::AAAA].map(|rtype| self.ask(name, rtype))).await {
            match result {
                Ok(answer) => {
                    let data = answer
                        .entries()
                        .last()
                        .into_iter()
                        .flat_map(|last| last.rdata());
                    found.extend(
                        data.filter_map(rdata::address)
                            .take(limits::ADDRESSES_PER_NAME),
                    );
                    expires = expires.min(answer.expires());
                }
                Err(failure) => cause = failure.text(),
            }
        }
        found.sort_unstable();
        match found.is_empty() {
            true => Err(anyhow!(cause)),
            false => Ok((
                found,
                Duration::from_secs(expires.saturating_sub(clock::now()).into()),
            )),
        }
    }
}
