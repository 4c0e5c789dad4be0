//! Which part of a name to reveal next (RFC 9156).

use shrike_cache::Name;

use crate::limits::MINIMISED_STEPS;

pub(super) struct Minimiser<'a> {
    name: &'a Name,
    is_enabled: bool,
    /// The labels that the present zone's servers have seen.
    revealed: usize,
    steps: usize,
    /// Goes label by label, however many there are, so that no cut is passed.
    pub(super) is_thorough: bool,
}

impl<'a> Minimiser<'a> {
    pub(super) fn new(name: &'a Name, is_enabled: bool) -> Self {
        Self {
            name,
            is_enabled,
            revealed: 0,
            steps: 0,
            is_thorough: false,
        }
    }

    /// The ancestor to ask the servers of `zone` about, or `None` when it is time for the name.
    pub(super) fn next(&mut self, zone: &Name) -> Option<Name> {
        let (most, single) = MINIMISED_STEPS;
        let from = self.revealed.max(zone.labels());
        let hidden = self.name.labels().saturating_sub(from);
        if !self.is_enabled || hidden < 2 || self.steps + 1 >= most && !self.is_thorough {
            return None;
        }
        self.revealed = from
            + if self.steps < single || self.is_thorough {
                1
            } else {
                (hidden / (most - self.steps)).max(1)
            };
        self.steps += 1;
        Some(self.name.ancestor(self.revealed))
    }

    /// Reveals the last label, if that alone is hidden from the servers of `zone`.
    pub(super) fn reveal_last(&mut self, zone: &Name) -> bool {
        let is_last = self.revealed.max(zone.labels()) + 1 == self.name.labels();
        self.stop();
        is_last
    }

    /// Gives the present zone's servers the whole name.
    pub(super) fn stop(&mut self) {
        self.revealed = self.name.labels();
    }

    /// Starts afresh with the servers of another zone.
    pub(super) fn restart_at(&mut self, zone: &Name) {
        self.revealed = zone.labels();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn revealed(labels: usize) -> Vec<usize> {
        let name = "a.".repeat(labels).parse().unwrap();
        let mut minimiser = Minimiser::new(&name, true);
        std::iter::from_fn(|| minimiser.next(&Name::root()))
            .map(|name| name.labels())
            .collect()
    }

    #[test]
    fn a_long_name_takes_no_more_steps_than_one_of_ten_labels() {
        assert_eq!(revealed(3), [1, 2]);
        assert_eq!(revealed(18), [1, 2, 3, 4, 6, 8, 10, 12, 15]);
        assert_eq!(revealed(127).len(), 9);
    }
}
