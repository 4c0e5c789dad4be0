//! `shrike-bench rules`: what a long block list adds to the daemon's start and to its memory.

use std::fmt::Write;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use domain::base::Rtype;

use crate::lab::{Message, Namespace, Scratch, Shrike, UdpClient};

/// Each form's first lines, and what stands before and after a name.
const FORMS: [(&str, [&str; 3]); 4] = [
    ("hosts", ["", "0.0.0.0 ", ""]),
    ("plain", ["", "", ""]),
    ("adblock", ["", "||", "^"]),
    ("RPZ", ["$TTL 60\n@ SOA a b 1 1 1 1 1\n", "", " CNAME ."]),
];
const ROUNDS: usize = 5;

/// The flags of `shrike-bench rules`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The rules in each list
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(1..=5_000_000))]
    count: u64,
}

/// A name of 25 characters, which is about the mean of real lists.
pub fn listed_name(index: u64) -> String {
    format!(
        "{:08x}.ads{:05}.example",
        index.wrapping_mul(0x9e37_79b1) as u32,
        index % 50_000
    )
}

/// Starts the daemon with and without each form of list, and prints the difference.
///
/// # Errors
///
/// The lab cannot be set up, or the daemon does not block the last name.
pub fn run(args: &Args) -> Result<()> {
    let (namespace, files) = (Namespace::new()?, Scratch::new()?);
    let bare = measure(&namespace, "", None)?;
    println!("| Form | Seconds | Peak MiB | Resident MiB |\n|---|---|---|---|");
    for (form, [head, before, after]) in FORMS {
        let mut text = head.to_owned();
        (0..args.count)
            .try_for_each(|index| writeln!(text, "{before}{}{after}", listed_name(index)))?;
        let section = format!("[[block]]\nfile = {:?}", files.write("list", text)?);
        let (time, peak, resident) =
            measure(&namespace, &section, Some(&listed_name(args.count - 1)))?;
        println!(
            "| {form} | {:.2} | {:.0} | {:.0} |",
            time.saturating_sub(bare.0).as_secs_f64(),
            peak - bare.1,
            resident - bare.2
        );
    }
    Ok(())
}

/// The start with the median time: that, and its peak and resident MiB.
fn measure(
    namespace: &Namespace,
    section: &str,
    blocked: Option<&str>,
) -> Result<(Duration, f64, f64)> {
    let (binary, address) = (
        std::env::current_exe()?.with_file_name("shrike"),
        SocketAddr::from(([127, 0, 0, 1], 53)),
    );
    let start = |_| {
        let started = Instant::now();
        let mut shrike = Shrike::start(
            &binary,
            namespace,
            &format!("[server]\nlisten = '{address}'\n{section}"),
            address,
        )?;
        let time = started.elapsed();
        if let Some(name) = blocked {
            let reply = UdpClient::connect(namespace, address)?
                .ask(&Message::query(name, Rtype::A).with_edns(|_| {}))?;
            ensure!(reply.extended_error() == Some(15), "{name} is not blocked");
        }
        Ok((
            time,
            shrike.process().memory("VmHWM")?,
            shrike.process().memory("VmRSS")?,
        ))
    };
    let mut all = (0..ROUNDS)
        .map(start)
        .collect::<Result<Vec<_>>>()
        .context("cannot measure the daemon")?;
    all.sort_by_key(|(time, ..)| *time);
    Ok(all[ROUNDS / 2])
}
