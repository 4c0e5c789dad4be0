//! `shrike-bench demo`: the real daemon in a lab, asked by dig and dnsperf.

mod stage;

use std::env;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};

use crate::lab::{DnsperfReport, Process, Scratch, Shrike, Stats, wait_until};
use stage::{NAMES, Stage, ZONE};

/// The options of `shrike-bench demo`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// How long each run of dnsperf on a warm cache lasts
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// The daemon to run [default: `shrike` beside this program]
    #[arg(long, value_name = "PATH")]
    shrike: Option<PathBuf>,
}

/// Runs the demo. Everything that it starts is gone when it returns.
pub fn run(args: &Args) -> Result<()> {
    let binary = find_daemon(args)?;
    let mut stage = Stage::build()?;
    let mut results = Vec::new();

    let shrike = stage.start_shrike(&binary, "auto", "")?;
    println!(
        "\n$ shrike status\n{}",
        shrike.cli("status")?.stdout.trim_end()
    );
    println!("\nThe flag \"ad\" says that the answer is validated. The second time it is a hit.");
    dig(&stage, &shrike, "www", " ad;")?;
    dig(&stage, &shrike, "WwW", " ad;")?;
    println!("\nThis address was changed after it was signed.");
    dig(&stage, &shrike, "forged", "DNSSEC Bogus")?;
    println!("\n$ dnsperf, on {} names\n", HumanCount(NAMES));
    results.push(dnsperf(&stage, &shrike, "cold cache", Load::EachNameOnce)?);
    results.push(dnsperf(
        &stage,
        &shrike,
        "warm cache",
        Load::Seconds(args.seconds),
    )?);
    let has_xdp = shrike.stats()?.answered_by("kernel") > 0;
    stop(shrike)?;

    for mode in ["af-xdp", "off"].into_iter().filter(|_| has_xdp) {
        let shrike = stage.start_shrike(&binary, mode, "")?;
        dnsperf(&stage, &shrike, "warming up", Load::EachNameOnce)?;
        let title = format!("warm, mode {mode}");
        results.push(dnsperf(
            &stage,
            &shrike,
            &title,
            Load::Seconds(args.seconds),
        )?);
        stop(shrike)?;
    }
    print_results(&results);
    cut_cable(&mut stage, &binary)
}

/// Makes an in-tree hint, cuts the zone off from its parents, and asks without and with the hint.
fn cut_cable(stage: &mut Stage, binary: &Path) -> Result<()> {
    let (files, shrike) = (Scratch::new()?, stage.start_shrike(binary, "auto", "")?);
    let added = shrike.cli(&format!(
        "hints add {ZONE} --dir {}",
        files.path().display()
    ))?;
    stop(shrike)?;
    if !stage.cut_cable()? {
        println!("\nThe cable cut needs root.");
        return Ok(());
    }
    ensure!(
        added.status.success(),
        "`shrike hints add` failed: {}",
        added.stderr
    );
    print!("\n$ shrike hints add {ZONE}\n{}", added.stdout);
    for (story, section, expected) in [
        (
            "The cable is cut: the root and the top-level domain are gone, and the cache is cold.",
            "",
            "SERVFAIL",
        ),
        (
            "With that in-tree hint, the zone resolves and validates all the same.",
            &added.stdout,
            " ad;",
        ),
    ] {
        let shrike = stage.start_shrike(binary, "auto", section)?;
        println!("\n{story}");
        dig(stage, &shrike, "www", expected)?;
        stop(shrike)?;
    }
    Ok(())
}

fn find_daemon(args: &Args) -> Result<PathBuf> {
    let path = match &args.shrike {
        Some(path) => path.clone(),
        None => env::current_exe()?.with_file_name("shrike"),
    };
    ensure!(
        path.is_file(),
        "there is no daemon at {}; run `make demo`, or name one with --shrike",
        path.display()
    );
    Ok(path)
}

/// Asks with dig, and prints what matters of its output. That must contain `expected`.
fn dig(stage: &Stage, shrike: &Shrike, label: &str, expected: &str) -> Result<()> {
    let before = shrike.stats()?;
    let (ip, port) = (stage.address.ip(), stage.address.port());
    let words = format!("@{ip} -p {port} {label}.{ZONE}");
    let command = stage.client.command("dig").words(&words);
    let output = command.words("+noall +comments +answer").run()?;
    let is_telling = |line: &&str| {
        ["status:", "; flags: qr", "EDE:", "\tIN\t"]
            .iter()
            .any(|mark| line.contains(mark))
    };
    let answer: String = output
        .lines()
        .filter(is_telling)
        .flat_map(|line| [line, "\n"])
        .collect();
    ensure!(
        answer.contains(expected),
        "dig should have shown {expected:?}:\n{output}The daemon logged:\n{}",
        shrike.log()
    );
    let counts = shrike.settled_stats()?.since(&before);
    println!("\n$ dig {words}\n{answer}answered by: {}", shares(&counts));
    Ok(())
}

#[derive(Clone, Copy)]
enum Load {
    EachNameOnce,
    Seconds(u64),
}

struct Measurement {
    title: String,
    report: DnsperfReport,
    counts: Stats,
}

fn dnsperf(stage: &Stage, shrike: &Shrike, title: &str, load: Load) -> Result<Measurement> {
    let before = shrike.stats()?;
    let limit = match load {
        Load::EachNameOnce => "-n 1 -l 20".to_owned(),
        Load::Seconds(seconds) => format!("-l {seconds}"),
    };
    let (ip, port) = (stage.address.ip(), stage.address.port());
    let command = stage
        .client
        .command("dnsperf")
        .words(&format!("-s {ip} -p {port} {limit} -d"));
    let mut process = command.arg(&stage.queries).spawn()?;
    show_progress(&mut process, title, load, || {
        Ok(shrike.stats()?.since(&before))
    })?;

    let report: DnsperfReport = process.log().parse()?;
    ensure!(
        report.completed > 0 && report.noerror == report.completed,
        "dnsperf got wrong answers or none:\n{}\nThe daemon logged:\n{}",
        process.log(),
        shrike.log()
    );
    let counts = shrike.settled_stats()?.since(&before);
    Ok(Measurement {
        title: title.to_owned(),
        report,
        counts,
    })
}

/// Draws a bar until `dnsperf` has ended.
fn show_progress(
    dnsperf: &mut Process,
    title: &str,
    load: Load,
    counts: impl Fn() -> Result<Stats>,
) -> Result<()> {
    const REDRAW: Duration = Duration::from_millis(250);
    let style = ProgressStyle::with_template("{prefix:18} [{bar:24}] {msg}")?.progress_chars("=> ");
    let bar = ProgressBar::new(100)
        .with_style(style)
        .with_prefix(title.to_owned());
    let started = Instant::now();
    while !wait_until(REDRAW, || !matches!(dnsperf.status(), Ok(None))) {
        let counts = counts()?;
        bar.set_message(format!(
            "{} queries, {}",
            HumanCount(counts.queries),
            shares(&counts)
        ));
        bar.set_position(match load {
            Load::EachNameOnce => 100 * counts.queries / NAMES,
            Load::Seconds(seconds) => (100 * started.elapsed()).as_secs() / seconds,
        });
    }
    bar.finish_and_clear();
    Ok(())
}

fn stop(mut shrike: Shrike) -> Result<()> {
    let status = shrike.process().terminate()?;
    ensure!(
        status.success(),
        "the daemon ended badly ({status}):\n{}",
        shrike.log()
    );
    Ok(())
}

fn print_results(results: &[Measurement]) {
    println!(
        "{:18} {:>10} {:>13} {:>6}  answered by",
        "", "answers/s", "mean latency", "lost"
    );
    for Measurement {
        title,
        report,
        counts,
    } in results
    {
        let rate = HumanCount(report.rate as u64).to_string();
        let (micros, lost) = (report.mean_latency.as_micros(), report.lost);
        println!(
            "{title:18} {rate:>10} {micros:>10} µs {lost:>6}  {}",
            shares(counts)
        );
    }
    println!("\ndnsperf is slower than the fast path. `make race` measures what each tier can do.");
}

/// Each tier's share of the answers, as in `kernel 99%, control 1%`.
fn shares(counts: &Stats) -> String {
    let total: u64 = counts.answered.values().sum();
    let share = |(tier, &count)| format!("{tier} {:.0}%", 100.0 * count as f64 / total as f64);
    counts
        .answered
        .iter()
        .map(share)
        .collect::<Vec<_>>()
        .join(", ")
}
