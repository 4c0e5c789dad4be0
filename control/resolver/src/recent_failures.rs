//! The cache of failed resolutions (RFC 9520 section 3.2).

use std::collections::HashMap;
use std::time::Duration;

use shrike_cache::{Name, Question};

use crate::limits::{FAILURE_TTL, FAILURES};

/// Two generations, of which the older goes when the newer is full. That bounds the memory at a
/// constant cost for each failure.
#[derive(Default)]
pub(crate) struct RecentFailures {
    newer: HashMap<Question, Hold>,
    older: HashMap<Question, Hold>,
}

#[derive(Clone, Copy)]
struct Hold {
    until: Duration,
    length: Duration,
}

impl RecentFailures {
    /// Whether `question` must not go upstream yet.
    pub(crate) fn holds(&self, question: &Question, now: Duration) -> bool {
        let hold = self
            .newer
            .get(question)
            .or_else(|| self.older.get(question));
        hold.is_some_and(|hold| now < hold.until)
    }

    pub(crate) fn failed(&mut self, question: &Question, now: Duration) {
        let (shortest, longest) = FAILURE_TTL;
        let length = match self.forget(question) {
            Some(previous) if now < previous.until + longest => (previous.length * 2).min(longest),
            _ => shortest,
        };
        if self.newer.len() >= FAILURES / 2 {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(
            question.clone(),
            Hold {
                until: now + length,
                length,
            },
        );
    }

    pub(crate) fn succeeded(&mut self, question: &Question) {
        if !(self.newer.is_empty() && self.older.is_empty()) {
            self.forget(question);
        }
    }

    pub(crate) fn flush(&mut self, doomed: impl Fn(&Name) -> bool) {
        for generation in [&mut self.newer, &mut self.older] {
            generation.retain(|question, _| !doomed(&question.name));
        }
    }

    fn forget(&mut self, question: &Question) -> Option<Hold> {
        self.newer
            .remove(question)
            .or_else(|| self.older.remove(question))
    }
}

#[cfg(test)]
mod tests {
    use shrike_cache::Rtype;

    use super::*;

    fn question(index: usize) -> Question {
        Question {
            name: format!("n{index}.test").parse().unwrap(),
            rtype: Rtype::A,
            checking_disabled: false,
        }
    }

    #[test]
    fn a_recurring_failure_is_held_for_twice_as_long_up_to_a_limit() {
        let mut failures = RecentFailures::default();
        let mut now = Duration::ZERO;
        for seconds in [2, 4, 8, 16, 30, 30] {
            failures.failed(&question(0), now);
            now += Duration::from_secs(seconds);
            assert!(failures.holds(&question(0), now - Duration::from_millis(1)));
            assert!(!failures.holds(&question(0), now));
        }
    }

    #[test]
    fn only_the_latest_failures_are_kept() {
        let mut failures = RecentFailures::default();
        (0..2 * FAILURES).for_each(|index| failures.failed(&question(index), Duration::ZERO));
        assert!(failures.newer.len() + failures.older.len() <= FAILURES);
        assert!(failures.holds(&question(2 * FAILURES - 1), Duration::ZERO));
    }
}
