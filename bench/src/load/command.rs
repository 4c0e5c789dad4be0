//! `shrike-bench load`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::builder::RangedU64ValueParser;

use domain::base::Rtype;

use super::{DEFAULT_IN_FLIGHT, Dialect, Expected, Load, MAX_IN_FLIGHT, MAX_TIMEOUT, Queries};

const LOCAL_NAMES: u32 = 100_000;
const MAX_RUN: Duration = Duration::from_secs(24 * 60 * 60);

/// The flags of `shrike-bench load`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The server's address, with a port if it is not 53
    #[arg(short, long, value_name = "ADDR", value_parser = server)]
    server: SocketAddr,
    /// A dnsperf file: a name and a type on each line [default: names that Shrike answers by itself]
    #[arg(short = 'd', long, value_name = "FILE")]
    queries: Option<PathBuf>,
    /// How long to send for
    #[arg(short = 'l', long, default_value = "10", value_parser = run_time)]
    seconds: Duration,
    /// Stop at the end of the file instead of starting over
    #[arg(long)]
    once: bool,
    /// How many queries await a reply at any time
    #[arg(short = 'q', long, value_name = "N", default_value_t = DEFAULT_IN_FLIGHT)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_IN_FLIGHT as u64))]
    in_flight: usize,
    /// When an unanswered query counts as lost
    #[arg(short, long, value_name = "SECONDS", default_value = "1")]
    #[arg(value_parser = |text: &str| seconds(text, MAX_TIMEOUT))]
    timeout: Duration,
    /// Add an OPT record to each query
    #[arg(short, long)]
    edns: bool,
    /// Set the DO flag, which implies --edns
    #[arg(short = 'D', long)]
    dnssec: bool,
    /// Send a client cookie, which implies --edns
    #[arg(long)]
    cookie: bool,
    /// Send at most this many queries a second
    #[arg(short = 'Q', long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    max_qps: Option<u32>,
    /// Never sleep; use this when the generator has a core to itself
    #[arg(long)]
    spin: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

/// Runs the load and prints the result. Fails if not one reply was right.
pub fn run(args: &Args) -> Result<()> {
    let queries = args
        .queries
        .as_deref()
        .map_or_else(local_names, Queries::read)?;
    let load = Load {
        server: args.server,
        duration: args.seconds,
        once: args.once,
        rate: args.max_qps.map(f64::from),
        in_flight: args.in_flight,
        timeout: args.timeout,
        spin: args.spin,
        dialect: Dialect {
            edns: args.edns || args.dnssec || args.cookie,
            dnssec_ok: args.dnssec,
            cookie: args.cookie,
            echo: false,
        },
    };
    if args.queries.is_none() {
        eprintln!("filling the cache");
        Load {
            once: true,
            in_flight: 100,
            duration: Duration::from_secs(60),
            rate: None,
            ..load.clone()
        }
        .run(&queries)?;
    }
    let outcome = load.run(&queries)?;
    if args.json {
        println!("{}", serde_json::to_string(&outcome)?);
    } else {
        println!("{outcome}");
    }
    ensure!(
        outcome.right > 0,
        "no right reply came from {}; check with dig that it answers this host",
        args.server
    );
    Ok(())
}

/// Names under `localhost` need no upstream server (RFC 6761 section 6.3), so nothing leaves the two hosts.
fn local_names() -> Result<Queries> {
    let mut queries = Queries::default();
    for index in 0..LOCAL_NAMES {
        queries.push(
            &format!("host-{index}.localhost"),
            Rtype::A,
            Some(Expected {
                data: &[127, 0, 0, 1],
                max_ttl: u32::MAX,
            }),
        )?;
    }
    Ok(queries)
}

/// Parses the length of a run, in seconds.
pub(crate) fn run_time(text: &str) -> Result<Duration, String> {
    seconds(text, MAX_RUN)
}

fn seconds(text: &str, max: Duration) -> Result<Duration, String> {
    text.parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .filter(|duration| !duration.is_zero() && *duration <= max)
        .ok_or_else(|| format!("expected seconds above 0 and up to {}", max.as_secs()))
}

fn server(text: &str) -> Result<SocketAddr, String> {
    text.parse()
        .or_else(|_| text.parse().map(|ip: IpAddr| SocketAddr::new(ip, 53)))
        .ok()
        .filter(|address| address.port() != 0)
        .map(|address| SocketAddr::new(address.ip().to_canonical(), address.port()))
        .ok_or_else(|| "expected an address like 192.0.2.2 or [2001:db8::2]:5353".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_port_defaults_to_53() {
        assert_eq!(server("2001:db8::2").unwrap().port(), 53);
        assert_eq!(server("192.0.2.2:5353").unwrap().port(), 5353);
        assert!(server("192.0.2.2:0").is_err());
        assert!(server("dns.example").is_err());
    }

    #[test]
    fn a_run_cannot_be_empty_or_endless() {
        assert_eq!(run_time("0.5"), Ok(Duration::from_millis(500)));
        for text in ["0", "-1", "inf", "NaN", "1e9", "ten"] {
            assert!(run_time(text).is_err(), "{text}");
        }
    }
}
