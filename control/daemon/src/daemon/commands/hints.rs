//! `hints` and `anchors`.

use shrike_cache::{Name, rdata};
use shrike_resolver::keeper::{HintReport, KeyReport, KeyState};
use shrike_resolver::limits::SIGNAL_GRACE;
use tokio::runtime::Handle;

use super::{Running, failed};
use crate::control::{AnchorStatus, Failure, HintStatus, HintSurvey, time};

impl Running {
    pub(in crate::daemon) fn hints(&self) -> Vec<HintStatus> {
        self.keeper.hints().into_iter().map(hint).collect()
    }

    pub(in crate::daemon) fn anchors(&self) -> Vec<AnchorStatus> {
        self.keeper.keys().into_iter().map(anchor).collect()
    }

    pub(super) fn survey(&self, zone: &Name) -> Result<HintSurvey, Failure> {
        let survey = Handle::current()
            .block_on(self.keeper.survey(zone))
            .map_err(failed)?;
        let mut hints = String::new();
        for (name, addresses) in &survey.servers {
            hints += &format!("{zone} NS {name}\n");
            for address in addresses {
                hints += &format!(
                    "{name} {} {address}\n",
                    if address.is_ipv4() { "A" } else { "AAAA" }
                );
            }
        }
        let anchors = survey.anchors.iter();
        Ok(HintSurvey {
            zone: zone.to_string(),
            hints,
            trust_anchor: anchors
                .map(|key| {
                    format!(
                        "{zone} {} {}\n",
                        key.rtype,
                        rdata::to_text(key.rtype, &key.data)
                    )
                })
                .collect(),
            has_signal: survey.has_signal,
            practices: survey.practices,
        })
    }
}

fn hint(report: HintReport) -> HintStatus {
    let parent = report.parent.as_ref().map(|comparison| comparison.state());
    let (ns, ds) = report
        .parent
        .map(|comparison| (comparison.ns, comparison.ds))
        .unzip();
    HintStatus {
        zone: report.zone.to_string(),
        active: report.standing.is_in_use(),
        state: format!("{:?}", report.standing).to_lowercase(),
        parent,
        ns,
        ds,
        servers: report.servers,
        signal_expires: report.signal.map(time),
        grace_ends: report.signal.map(|signal| time(signal + SIGNAL_GRACE)),
        failure: report.fault,
    }
}

fn anchor(key: KeyReport) -> AnchorStatus {
    let (event, at) = match (key.state, key.until) {
        (None | Some(KeyState::Removed), _) => (None, None),
        (Some(KeyState::Pending), Some(until)) => (Some("trusted"), Some(until)),
        (Some(KeyState::Revoked), Some(until)) => (Some("removed"), Some(until)),
        _ => (Some("refresh"), key.next_refresh),
    };
    AnchorStatus {
        zone: key.zone.to_string(),
        key_tag: key.tag,
        state: key
            .state
            .map_or("static".to_owned(), |state| state.to_string()),
        since: key.since.map(|since| time(since.cast_signed())),
        next_event: event.map(str::to_owned),
        next_event_at: at.map(|at| time(at.cast_signed())),
        failure: key.fault,
    }
}
