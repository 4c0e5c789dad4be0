//! The cache of failed resolutions (RFC 9520 section 3.2).

use std::time::Duration;

use shrike_cache::Name;

use crate::Failure;
use crate::generations::Generations;
use crate::limits::{FAILURE_TTL, FAILURES};
use crate::work::Task;

#[derive(Default)]
pub(crate) struct RecentFailures(Generations<Task, Hold, FAILURES>);

#[derive(Clone, Copy)]
struct Hold {
    until: Duration,
    length: Duration,
    failure: Failure,
}

impl RecentFailures {
    /// What to report instead, if `task` must not go upstream yet.
    pub(crate) fn holds(&self, task: &Task, now: Duration) -> Option<Failure> {
        let hold = self.0.get(task).filter(|hold| now < hold.until)?;
        Some(match hold.failure {
            failure @ (Failure::Bogus(_)
            | Failure::NoChain
            | Failure::Adot(_)
            | Failure::Forced(_)) => failure,
            _ => Failure::Recent,
        })
    }

    /// Notes how `task` ended.
    pub(crate) fn note(&mut self, task: &Task, failure: Option<Failure>, now: Duration) {
        if failure.is_none() && self.0.is_empty() {
            return;
        }
        let (shortest, longest) = FAILURE_TTL;
        let length = match self.0.remove(task) {
            // Several that ran at once have failed once.
            Some(previous) if now < previous.until => previous.length,
            Some(previous) if now < previous.until + longest => (previous.length * 2).min(longest),
            _ => shortest,
        };
        if let Some(failure) = failure {
            self.0.insert(
                task.clone(),
                Hold {
                    until: now + length,
                    length,
                    failure,
                },
            );
        }
    }

    pub(crate) fn flush(&mut self, doomed: impl Fn(&Name) -> bool) {
        self.0.retain(|task| !doomed(&task.question.name));
    }
}

#[cfg(test)]
mod tests {
    use shrike_cache::Rtype;

    use super::*;
    use crate::work::Purpose;

    #[test]
    fn a_recurring_failure_is_held_for_twice_as_long_up_to_a_limit() {
        let task = Task::new(&Name::root(), Rtype::A, Purpose::Answer);
        let mut failures = RecentFailures::default();
        let mut now = Duration::ZERO;
        for seconds in [2, 4, 8, 16, 30, 30] {
            failures.note(&task, Some(Failure::Timeout), now);
            now += Duration::from_secs(seconds);
            assert_eq!(
                failures.holds(&task, now - Duration::from_millis(1)),
                Some(Failure::Recent)
            );
            assert_eq!(failures.holds(&task, now), None);
        }
    }
}
