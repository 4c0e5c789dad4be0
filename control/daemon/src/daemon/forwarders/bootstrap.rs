//! Finds the addresses of a server that is given by name.
//!
//! The system's resolver may well be Shrike itself. So a resolver of its own does this, which has
//! none of the servers that wait for their addresses.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use futures_util::future::join_all;
use shrike_cache::{Cache, Name, Question, Rtype, clock};
use shrike_resolver::{Outcome, Resolver, Settings, limits};
use tokio::sync::oneshot;

use crate::daemon::system::System;

const CACHE_SIZE: usize = 1 << 20;

/// The addresses of `name`, of which there is at least one, and their TTL.
pub(super) async fn addresses(
    system: System,
    mut settings: Settings,
    name: &Name,
) -> Result<(Vec<IpAddr>, Duration)> {
    settings.recursion.upgrades = false;
    let resolver = Resolver::new(system, Arc::new(Cache::new(CACHE_SIZE)?), settings);
    let ask = |rtype| {
        let (sender, receiver) = oneshot::channel();
        let question = Question {
            name: name.clone(),
            rtype,
            checking_disabled: false,
        };
        let deliver = |outcome: &Outcome| drop(sender.send(outcome.clone()));
        resolver.resolve(question, IpAddr::from(Ipv4Addr::LOCALHOST).into(), deliver);
        receiver
    };
    let (mut found, mut expires, mut cause) = (Vec::new(), u32::MAX, "it has no address");
    for outcome in join_all([Rtype::A, Rtype::AAAA].map(ask)).await {
        match outcome? {
            Outcome::Fresh(answer) | Outcome::Stale(answer) | Outcome::Partial(answer) => {
                let data = answer
                    .entries()
                    .last()
                    .into_iter()
                    .flat_map(|last| last.rdata());
                found.extend(
                    data.filter_map(shrike_cache::rdata::address)
                        .take(limits::ADDRESSES_PER_NAME),
                );
                expires = expires.min(answer.expires());
            }
            Outcome::Failed(failure) => cause = failure.text(),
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
