//! Counts samples by name and client, for as long as `shrike top` keeps asking.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use shrike_cache::Name;
use shrike_fastpath::{Dropped, FastPath, Mark, Sample, Tier, Totals};

use crate::control::Top;
use crate::daemon::commands::status::latency;

const TICK: Duration = Duration::from_secs(1);
/// Sampling ends this long after the last request.
const LEASE: Duration = Duration::from_secs(5);
/// Samples a second that are aimed at.
const SAMPLES: f64 = 2000.0;
/// Names or clients that are counted, and that are reported.
const COUNTED: usize = 16_384;
const REPORTED: usize = 40;
/// What is left of a count after a second.
const DECAY: f64 = 0.8;

pub(super) struct Watch {
    asked: Instant,
    since: (Instant, Totals),
    names: Tally<Name>,
    clients: Tally<IpAddr>,
    sampling: u32,
    last: Top,
}

impl Watch {
    pub(super) fn new(totals: Totals) -> Self {
        // The rate is not known yet, and may be the line's.
        Self {
            asked: Instant::now(),
            since: (Instant::now(), totals),
            names: Tally::default(),
            clients: Tally::default(),
            sampling: 64,
            last: Top::default(),
        }
    }

    pub(super) fn read(&mut self) -> Top {
        self.asked = Instant::now();
        self.last.clone()
    }

    pub(super) fn sampling(&self) -> u32 {
        self.sampling
    }

    pub(super) fn add(&mut self, sample: &Sample, weight: u32) {
        if let Some(name) = sample
            .message
            .get(12..)
            .filter(|_| !sample.is_reply)
            .and_then(Name::from_wire)
        {
            self.names.add(name, weight.into());
            self.clients.add(sample.client.ip(), weight.into());
        }
    }

    /// Sums up each second. False once no one is watching.
    pub(super) fn tick(&mut self, fast_path: &FastPath) -> bool {
        if self.since.0.elapsed() >= TICK {
            let (start, old) =
                std::mem::replace(&mut self.since, (Instant::now(), fast_path.totals()));
            let (new, seconds) = (&self.since.1, start.elapsed().as_secs_f64());
            let rate = |count: &dyn Fn(&Totals) -> u64| {
                count(new).saturating_sub(count(&old)) as f64 / seconds
            };
            let answered = Tier::ALL.map(|tier| rate(&|totals| totals.answered(tier)));
            let (all, recent) = (answered.iter().sum::<f64>(), |tier: Tier| {
                let mut times = new.latency(tier).clone();
                times
                    .subtract(old.latency(tier))
                    .ok()
                    .filter(|()| !times.is_empty())?;
                Some((tier.name().to_owned(), latency(&times)))
            });
            self.sampling = (rate(&|totals| totals.queries) / SAMPLES).max(1.0) as u32;
            self.last = Top {
                seconds: self.last.seconds + 1,
                answered: Tier::ALL
                    .map(|tier| tier.name().to_owned())
                    .into_iter()
                    .zip(answered)
                    .collect(),
                dropped: rate(&|totals| {
                    Dropped::ALL
                        .map(|reason| totals.dropped(reason))
                        .iter()
                        .sum()
                }),
                blocked: rate(&|totals| totals.marked(Mark::Blocked)),
                hit_rate: (all > 0.0).then(|| 1.0 - answered[Tier::Control as usize] / all),
                latency: Tier::ALL.into_iter().filter_map(recent).collect(),
                names: self.names.sum_up(),
                clients: self.clients.sum_up(),
                ..Top::default()
            };
        }
        self.asked.elapsed() < LEASE
    }
}

struct Tally<K> {
    counts: HashMap<K, f64>,
    total: f64,
}

impl<K> Default for Tally<K> {
    fn default() -> Self {
        Self {
            counts: HashMap::new(),
            total: 0.0,
        }
    }
}

impl<K: Eq + Hash + ToString> Tally<K> {
    fn add(&mut self, key: K, weight: f64) {
        self.total += weight;
        if self.counts.len() < COUNTED || self.counts.contains_key(&key) {
            *self.counts.entry(key).or_default() += weight;
        }
    }

    /// The largest shares. Then it ages the counts, and makes room for newcomers.
    fn sum_up(&mut self) -> Vec<(String, f64)> {
        let mut all: Vec<_> = self.counts.drain().collect();
        all.sort_unstable_by(|a, b| b.1.total_cmp(&a.1));
        let top = all
            .iter()
            .take(REPORTED)
            .map(|(key, count)| (key.to_string(), count / self.total))
            .collect();
        self.counts.extend(
            all.into_iter()
                .take(COUNTED / 4)
                .map(|(key, count)| (key, count * DECAY))
                .filter(|(_, count)| *count > 0.1),
        );
        self.total *= DECAY;
        top
    }
}
