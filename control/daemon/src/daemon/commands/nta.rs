//! `nta`: negative trust anchors that last for a time (RFC 7646).

use std::sync::Arc;
use std::time::Duration;

use shrike_cache::Name;
use shrike_resolver::limits::{NEGATIVE_ANCHOR_TIME, NEGATIVE_ANCHORS};

use super::{Running, failed};
use crate::control::{Failure, NegativeAnchor, bad_request};

impl Running {
    pub(super) fn negative_anchors(&self) -> Vec<NegativeAnchor> {
        let anchors = self.answers.resolver.negative_anchors().into_iter();
        anchors
            .map(|anchor| NegativeAnchor {
                name: anchor.name.to_string(),
                seconds_left: anchor.left.map(|left| left.as_secs()),
            })
            .collect()
    }

    pub(super) fn add_negative_anchor(
        &self,
        name: &Name,
        seconds: Option<u64>,
    ) -> Result<NegativeAnchor, Failure> {
        let (default, longest) = NEGATIVE_ANCHOR_TIME;
        let time = seconds.map_or(default, Duration::from_secs);
        if time.is_zero() || time > longest {
            return Err(bad_request(
                "a negative anchor lasts from a second to a week; \
                 for a lasting one, use dnssec.negative-anchors"
                    .to_owned(),
            ));
        }
        let resolver = Arc::clone(&self.answers.resolver);
        if !resolver.add_negative_anchor(name, time) {
            let message = format!("there are {NEGATIVE_ANCHORS} negative anchors; remove some");
            return Err(failed(message));
        }
        self.restamp();
        let shown = humantime::format_duration(time);
        tracing::warn!("not validating {name} and all below it for {shown}");
        self.expiries.notify_one();
        Ok(NegativeAnchor {
            name: name.to_string(),
            seconds_left: Some(time.as_secs()),
        })
    }

    pub(super) fn remove_negative_anchor(&self, name: &Name) -> Result<NegativeAnchor, Failure> {
        let mut anchors = self.negative_anchors().into_iter();
        match anchors.rfind(|anchor| anchor.name == name.to_string()) {
            Some(anchor) if self.answers.resolver.remove_negative_anchor(name) => {
                tracing::info!("removed the negative anchor at {name}");
                Ok(anchor)
            }
            Some(_) => Err(failed(format!(
                "{name} is in dnssec.negative-anchors; remove it there, and reload"
            ))),
            None => Err(failed(format!(
                "there is no negative anchor at {name}; `shrike nta list` shows them"
            ))),
        }
    }

    /// Ends each negative anchor when its time is up. This never returns.
    pub(in crate::daemon) async fn expire_negative_anchors(self: Arc<Self>) {
        loop {
            let anchors = self.answers.resolver.negative_anchors();
            let next = anchors.iter().filter_map(|anchor| anchor.left).min();
            let added = self.expiries.notified();
            if tokio::time::timeout(next.unwrap_or(Duration::MAX), added)
                .await
                .is_ok()
            {
                continue;
            }
            let resolver = Arc::clone(&self.answers.resolver);
            let expired = tokio::task::spawn_blocking(move || resolver.expire_negative_anchors());
            for name in expired.await.unwrap_or_default() {
                tracing::info!("the negative anchor at {name} has expired");
            }
        }
    }
}
