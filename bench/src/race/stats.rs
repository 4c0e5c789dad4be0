//! The arithmetic of the method.

use serde::Serialize;

/// One figure over several rounds.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(super) struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
    /// In the order that they ran.
    pub rounds: Vec<f64>,
}

impl Spread {
    /// There must be at least one round.
    pub fn of(rounds: impl IntoIterator<Item = f64>) -> Self {
        let rounds: Vec<f64> = rounds.into_iter().collect();
        let mut sorted = rounds.clone();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        Self {
            median: sorted[last / 2].midpoint(sorted[last.div_ceil(2)]),
            min: sorted[0],
            max: sorted[last],
            rounds,
        }
    }
}

/// Microseconds that an answer costs over a reflected frame, when both share one core with the
/// generator. Noise can make it negative.
pub(super) fn net_cost(rate: f64, reflector_rate: f64) -> f64 {
    1e6 / rate - 1e6 / reflector_rate
}

/// How many times `cost` goes into `peer_cost`, unless either is too small to be measured.
pub(super) fn times_lower(cost: f64, peer_cost: f64) -> Option<f64> {
    (cost > 0.0 && peer_cost > 0.0).then(|| peer_cost / cost)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_is_the_middle_round_or_halfway_between_two() {
        let spread = Spread::of([9.0, 1.0, 2.0]);
        assert_eq!((spread.min, spread.median, spread.max), (1.0, 2.0, 9.0));
        assert_eq!(spread.rounds, [9.0, 1.0, 2.0]);
        assert_eq!(Spread::of([9.0, 1.0, 2.0, 4.0]).median, 3.0);
        assert_eq!(Spread::of([5.0]).median, 5.0);
    }

    #[test]
    fn net_cost_leaves_out_the_cost_of_the_rig() {
        assert_eq!(net_cost(100_000.0, 500_000.0), 8.0);
        assert_eq!(times_lower(0.5, 8.0), Some(16.0));
    }

    #[test]
    fn beating_the_reflector_gives_no_ratio() {
        assert_eq!(times_lower(net_cost(501_000.0, 500_000.0), 8.0), None);
        assert_eq!(times_lower(0.0, 8.0), None);
    }
}
