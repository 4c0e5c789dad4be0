//! The summary that dnsperf prints.

use std::error::Error;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result};

/// The figures of one run of dnsperf, parsed from its output.
#[derive(Clone, Debug, PartialEq)]
pub struct DnsperfReport {
    /// Queries that got a reply.
    pub completed: u64,
    /// Replies with NOERROR.
    pub noerror: u64,
    /// Queries that timed out.
    pub lost: u64,
    /// Replies per second.
    pub rate: f64,
    /// The mean time to a reply.
    pub mean_latency: Duration,
}

impl FromStr for DnsperfReport {
    type Err = anyhow::Error;

    fn from_str(output: &str) -> Result<Self> {
        Ok(Self {
            completed: figure(output, "Queries completed:")?,
            // A response code that never came is not listed.
            noerror: figure(output, "NOERROR").unwrap_or(0),
            lost: figure(output, "Queries lost:")?,
            rate: figure(output, "Queries per second:")?,
            mean_latency: Duration::try_from_secs_f64(figure(output, "Average Latency (s):")?)?,
        })
    }
}

fn figure<T: FromStr<Err: Error + Send + Sync + 'static>>(output: &str, label: &str) -> Result<T> {
    let word = output
        .split_once(label)
        .and_then(|(_, rest)| rest.split_whitespace().next());
    Ok(word
        .with_context(|| format!("dnsperf did not print `{label}`:\n{output}"))?
        .parse()?)
}
