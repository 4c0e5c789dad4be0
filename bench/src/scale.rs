//! `shrike-bench scale`: whether ten times the input takes about ten times the time and memory.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Instant;

use anyhow::{Context, Result};

use crate::lab::{Namespace, Scratch, Shrike};

/// A kind of input: the configuration after `[server]`, with FILE for a file or LINES for its text, and one line of that.
type Input = (&'static str, &'static str, fn(u32) -> String);

const INPUTS: [Input; 9] = [
    ("Allowed prefixes", "allow = [LINES]", |n| {
        format!("'{}',", address(2 * n))
    }),
    ("Forward zones", "LINES", |n| {
        format!("[[forward]]\nzone = 'z{n}.example'\nservers = '192.0.2.53'")
    }),
    (
        "Negative anchors",
        "[dnssec]\nnegative-anchors = [LINES]",
        |n| format!("'z{n}.example',"),
    ),
    ("Trust anchors", "[dnssec]\ntrust-anchors = FILE", |n| {
        format!("z{n}.example. DS 1 13 2 {n:064x}")
    }),
    (
        "Networks of a group",
        "[[group]]\nname = 'a'\nnetworks = [LINES]",
        |n| format!("'{}',", address(2 * n)),
    ),
    ("Block rules", "[[block]]\nfile = FILE", |n| {
        format!("||h{n}.example^")
    }),
    ("Local records", "[[local]]\nfile = FILE", |n| {
        format!("{} h{n}.lan", address(n))
    }),
    ("Policy zone's addresses", "[[block]]\nfile = FILE", |n| {
        format!("{}32.{}.{}.0.10.rpz-ip CNAME .", soa(n), n % 256, n / 256)
    }),
    (
        "Records of a zone",
        "[[zone]]\nname = 'example'\nfile = FILE",
        |n| format!("{}h{n} A {}", soa(n), address(n)),
    ),
];
const ROUNDS: usize = 3;

/// The flags of `shrike-bench scale`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The items in the shorter input
    #[arg(long, default_value_t = 3000, value_parser = clap::value_parser!(u32).range(1..=3200))]
    count: u32,
}

fn address(index: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(10 << 24 | index)
}

fn soa(index: u32) -> &'static str {
    if index == 0 {
        "$TTL 60\n@ SOA a b 1 1 1 1 1\n@ NS a.invalid.\n"
    } else {
        ""
    }
}

/// Starts the daemon with each input at both lengths, and prints what it adds to a bare start.
///
/// # Errors
///
/// The lab cannot be set up, or the daemon refuses an input.
pub fn run(args: &Args) -> Result<()> {
    let (namespace, files) = (Namespace::new()?, Scratch::new()?);
    let (bare, counts) = (measure(&namespace, "")?, [args.count, 10 * args.count]);
    println!(
        "| Input | ms for {0} | ms for {1} | MiB for {0} | MiB for {1} |\n|---|---|---|---|---|",
        counts[0], counts[1]
    );
    for (name, config, line) in INPUTS {
        let [short, long] = counts.map(|count| {
            let text: String = (0..count).map(|index| line(index) + "\n").collect();
            let config = config
                .replace("FILE", &format!("{:?}", files.write("input", &text)?))
                .replace("LINES", &text);
            measure(&namespace, &config)
                .map(|(time, peak)| (time - bare.0, peak - bare.1))
                .context(name)
        });
        let (short, long) = (short?, long?);
        println!(
            "| {name} | {:.0} | {:.0} | {:.1} | {:.1} |",
            short.0, long.0, short.1, long.1
        );
    }
    Ok(())
}

/// The least milliseconds until the daemon is ready, and the least peak MiB.
fn measure(namespace: &Namespace, config: &str) -> Result<(f64, f64)> {
    let (binary, address) = (
        std::env::current_exe()?.with_file_name("shrike"),
        SocketAddr::from(([127, 0, 0, 1], 53)),
    );
    (0..ROUNDS).try_fold((f64::MAX, f64::MAX), |(time, peak), _| {
        let started = Instant::now();
        let shrike = Shrike::start(
            &binary,
            namespace,
            &format!("[server]\nlisten = '{address}'\n{config}"),
            address,
        )?;
        Ok((
            time.min(started.elapsed().as_secs_f64() * 1e3),
            peak.min(shrike.observed().memory("VmHWM")?),
        ))
    })
}
