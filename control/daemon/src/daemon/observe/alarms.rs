//! What needs an operator, as counts that are 0 while all is well.

use std::sync::atomic::Ordering::Relaxed;

use shrike_odar::Verdict;
use shrike_resolver::keeper::Agreement;

use super::metrics::Page;
use crate::daemon::running::Running;

fn count<T>(items: &[T], is_alarming: impl Fn(&T) -> bool) -> u64 {
    items.iter().filter(|item| is_alarming(item)).count() as u64
}

impl Running {
    pub(super) fn alarms(&self, page: &mut Page) {
        let (hints, anchors, odar) = (self.hints(), self.anchors(), self.odar());
        let parent = |state| count(&hints, |hint| hint.parent == Some(state));
        page.by(
            "hint_alarms",
            "In-tree hints that need attention.",
            "kind",
            [
                ("inactive", count(&hints, |hint| !hint.active)),
                (
                    "signal-expired",
                    count(&hints, |hint| hint.state == "expired"),
                ),
                ("check-failed", count(&hints, |hint| hint.failure.is_some())),
                ("parent-redelegated", parent(Agreement::Redelegated)),
                ("parent-withdrawn", parent(Agreement::Withdrawn)),
                ("parent-conflicting", parent(Agreement::Conflicting)),
                ("parent-unreachable", parent(Agreement::Unreachable)),
            ],
        );
        page.by(
            "anchor_alarms",
            "Keys whose refresh failed or that have gone missing, and zones with no key left.",
            "kind",
            [
                (
                    "refresh-failed",
                    count(&anchors, |key| key.failure.is_some()),
                ),
                (
                    "missing",
                    count(&anchors, |key| key.state.eq_ignore_ascii_case("missing")),
                ),
                (
                    "all-revoked",
                    self.answers.resolver.settings().dnssec.closed.len() as u64,
                ),
            ],
        );
        page.by(
            "adot_alarms",
            "Authoritative servers whose last authenticated handshake failed.",
            "kind",
            [(
                "handshake-failed",
                count(&self.adot().servers, |server| {
                    server.authenticated && server.failure.is_some()
                }),
            )],
        );
        let verdict = |verdict| count(&odar.resolvers, |resolver| resolver.verdict == verdict);
        page.by(
            "odar_alarms",
            "Resolvers that ODAR does not find authentic, and faults of our own identity.",
            "kind",
            [
                ("own-identity", odar.alarm.is_some().into()),
                ("revoked", verdict(Verdict::Revoked)),
                ("invalid", verdict(Verdict::Invalid)),
                ("unreachable", verdict(Verdict::Unreachable)),
            ],
        );
        let zones = [
            self.answers.zones.report(),
            self.answers.lists.feeds.report(),
        ]
        .concat();
        page.by(
            "zone_alarms",
            "Local and policy zones that need attention.",
            "kind",
            [
                ("no-copy", count(&zones, |zone| !zone.active)),
                (
                    "refresh-failed",
                    count(&zones, |zone| zone.failure.is_some()),
                ),
            ],
        );
        page.by("daemon_alarms", "Interfaces that have fallen back to a slower way, and whether Redis, the last reload or the last snapshot failed.", "kind", [
            ("fallback", count(&self.answers.fast_path.interfaces(), |interface| interface.note.is_some())),
            ("redis-cut-off", self.fleet.stats().is_some_and(|fleet| !fleet.up).into()), ("reload-failed", self.reload_failed.load(Relaxed).into()), ("snapshot-failed", self.snapshot_failed.load(Relaxed).into()),
        ]);
    }
}
