//! What a run counted, and how it is printed.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::check::Fault;

/// The result of one run.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Outcome {
    /// Right replies a second. Those that arrive after the time is up are left out.
    pub rate: f64,
    /// The time that the rate is taken over.
    pub seconds: f64,
    /// Queries sent.
    pub sent: u64,
    /// Replies that passed every check.
    pub right: u64,
    /// Replies that failed one.
    pub wrong: u64,
    /// Queries without a reply within the time-out.
    pub lost: u64,
    /// Replies whose ID matched no query in flight: late, repeated or misnumbered.
    pub stray: u64,
    /// The wrong replies by cause.
    pub faults: BTreeMap<Fault, u64>,
    /// The latency of the right replies, if there were any.
    pub latency_us: Option<Latency>,
}

/// Percentiles in microseconds. In a closed loop they include the wait behind other queries.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Latency {
    /// The median.
    pub p50: f64,
    /// The 90th percentile.
    pub p90: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The 99.9th percentile.
    pub p999: f64,
    /// The slowest reply.
    pub max: f64,
}

/// The counters of a run in progress.
pub(super) struct Tally {
    pub sent: u64,
    pub right: u64,
    pub right_in_time: u64,
    pub last_right: Duration,
    pub lost: u64,
    pub stray: u64,
    pub faults: BTreeMap<Fault, u64>,
    /// In nanoseconds.
    pub latency: Histogram<u64>,
}

impl Tally {
    pub fn new() -> Self {
        let longest = 2 * super::MAX_TIMEOUT.as_nanos() as u64;
        Self {
            sent: 0,
            right: 0,
            right_in_time: 0,
            last_right: Duration::ZERO,
            lost: 0,
            stray: 0,
            faults: BTreeMap::new(),
            latency: Histogram::new_with_max(longest, 2).expect("valid histogram bounds"),
        }
    }

    pub fn finish(self, elapsed: Duration) -> Outcome {
        let seconds = elapsed.as_secs_f64();
        let at = |quantile| self.latency.value_at_quantile(quantile) as f64 / 1e3;
        Outcome {
            rate: if seconds > 0.0 {
                self.right_in_time as f64 / seconds
            } else {
                0.0
            },
            seconds,
            sent: self.sent,
            right: self.right,
            wrong: self.faults.values().sum(),
            lost: self.lost,
            stray: self.stray,
            latency_us: (self.right > 0).then(|| Latency {
                p50: at(0.5),
                p90: at(0.9),
                p99: at(0.99),
                p999: at(0.999),
                max: at(1.0),
            }),
            faults: self.faults,
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            out,
            "rate     {:.0} right replies/s over {:.2} s",
            self.rate, self.seconds
        )?;
        writeln!(out, "sent     {}", self.sent)?;
        writeln!(out, "right    {}", self.right)?;
        writeln!(out, "wrong    {}", self.wrong)?;
        for (fault, count) in &self.faults {
            writeln!(out, "         {count}: {fault}")?;
        }
        writeln!(out, "lost     {}", self.lost)?;
        write!(out, "stray    {}", self.stray)?;
        if let Some(Latency {
            p50,
            p90,
            p99,
            p999,
            max,
        }) = self.latency_us
        {
            write!(
                out,
                "\nlatency  p50 {p50:.0} µs, p90 {p90:.0} µs, p99 {p99:.0} µs, "
            )?;
            write!(out, "p99.9 {p999:.0} µs, max {max:.0} µs")?;
        }
        Ok(())
    }
}
