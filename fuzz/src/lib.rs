//! A fuzz target for each parser of ours. `scripts/fuzz` runs them under libFuzzer, and the tests run
//! each on its seeds and on a few seeded mutations.

#![forbid(unsafe_code)]

mod files;
mod message;
mod odar;
mod packets;
mod peers;
mod replies;

/// One parser, and what is built on its result.
pub struct Target {
    /// Its name for `scripts/fuzz`.
    pub name: &'static str,
    /// Panics on a fault, and says whether the input was taken.
    pub run: fn(&[u8]) -> bool,
    /// Inputs that are taken.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

const fn target(name: &'static str, run: fn(&[u8]) -> bool, seeds: fn() -> Vec<Vec<u8>>) -> Target {
    Target { name, run, seeds }
}

/// Every target.
pub const TARGETS: [Target; 12] = [
    target("replies", replies::run, replies::seeds),
    target("frames", packets::frame, packets::frames),
    target("queries", packets::query, packets::queries),
    target("odar", odar::run, odar::seeds),
    target("lists", files::list, files::lists),
    target("anchors", files::anchor, files::anchors),
    target("zones", files::zone, files::zones),
    target("snapshots", files::snapshot, files::snapshots),
    target("configs", files::config, files::configs),
    target("requests", peers::request, peers::requests),
    target("mdns", peers::mdns, peers::announcements),
    target("redis", peers::redis, peers::redis_replies),
];

/// Runs `work` with a clock that jumps to the next deadline.
fn block_on<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build();
    runtime.expect("a runtime needs nothing").block_on(work)
}

fn texts<const N: usize>(texts: [&str; N]) -> Vec<Vec<u8>> {
    texts.map(Vec::from).into()
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    #[test]
    fn each_target_takes_its_seeds_and_survives_their_mutations() {
        let (mut random, mut refused) = (StdRng::seed_from_u64(1), Vec::new());
        for target in &super::TARGETS {
            for (index, seed) in (target.seeds)().iter().enumerate() {
                refused.extend((!(target.run)(seed)).then_some((target.name, index)));
                for _ in 0..60 {
                    let mut input = seed.clone();
                    for _ in 0..random.random_range(1..4) {
                        let at = random.random_range(0..input.len());
                        match random.random_range(0..4) {
                            0 => input.truncate(at + 1),
                            1 => input.insert(at, random.random()),
                            _ => input[at] ^= 1 << random.random_range(0..8),
                        }
                    }
                    (target.run)(&input);
                }
            }
        }
        assert_eq!(refused, []);
    }
}
