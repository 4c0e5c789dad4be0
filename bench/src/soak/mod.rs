//! `shrike-bench soak`: a long mixed load on every tier, with expiry, eviction, reloads and flushes.

mod client;
mod upstream;

use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use domain::base::Rtype;
use serde_json::Value;

use crate::lab::{Lab, Message, Shrike, TcpClient, UdpClient};
use crate::load::command::run_time;
use crate::load::{Expected, Load, Queries};

const UPSTREAM: &str = "127.0.0.1:5300";
/// How often the operator acts, and memory and descriptors are looked at.
const STEPS: u32 = 120;
/// How far the last quarter's peak may lie above the second's: MiB, and descriptors.
const GROWTH: [f64; 2] = [4.0, 32.0];

/// The flags of `shrike-bench soak`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// How long to run. Growth is judged from 300 on
    #[arg(long, default_value = "1200", value_parser = run_time)]
    pub seconds: Duration,
    /// The daemon [default: `shrike` beside this program]
    #[arg(long, value_name = "PATH")]
    pub shrike: Option<PathBuf>,
}

/// What all threads share.
struct Run {
    started: Instant,
    length: Duration,
    has_failed: AtomicBool,
    has_clients: AtomicBool,
    /// When the last finished flush began.
    flushed: AtomicU64,
    /// The same for the first few `hN`, which are flushed one by one.
    name_flushed: [AtomicU64; 4],
    /// Goes up as a reload begins, and again as it ends.
    reloads: AtomicU64,
}

impl Run {
    /// Milliseconds since the start.
    fn now(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    fn is_over(&self) -> bool {
        self.started.elapsed() >= self.length || self.has_failed.load(SeqCst)
    }

    fn is_settled(&self) -> bool {
        !self.has_clients.load(SeqCst)
    }

    /// Ends the run for all if this is an error.
    fn watch<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|_| self.has_failed.store(true, SeqCst))
    }
}

/// Whether the `bN` names are blocked at this count of `Run::reloads`, unless that is changing.
fn blocks(reloads: u64) -> Option<bool> {
    reloads.is_multiple_of(2).then_some(reloads % 4 == 2)
}

fn config(lab: &Lab, is_blocking: bool) -> String {
    let (server, names) = (
        &lab.server,
        (0..5000)
            .filter(|_| is_blocking)
            .map(|number| format!("'b{number}.{}', ", upstream::ORIGIN)),
    );
    format!(
        "[server]\nlisten = ['{}', '{}']\ncookies = true\n[fast-path]\ninterfaces = '{}'\nmode = 'kernel'\n[cache]\nsize = '16MiB'\nserve-stale = '0s'\nsave-every = '30s'\n[dnssec]\nvalidate = false\n[[forward]]\nservers = '{UPSTREAM}'\n[[block]]\nnames = [{}'blocked.example']\n",
        server.ipv4,
        server.ipv6,
        server.name,
        names.collect::<String>()
    )
}

/// Runs the load, and prints its figures.
///
/// # Errors
///
/// An answer was wrong or missing, memory or descriptors grew, or the counters do not add up.
pub fn run(args: &Args) -> Result<()> {
    let (lab, binary) = (
        Lab::new()?,
        args.shrike.clone().map_or_else(
            || std::env::current_exe().map(|us| us.with_file_name("shrike")),
            Ok,
        )?,
    );
    let socket = lab.server.namespace.run(|| UdpSocket::bind(UPSTREAM))?;
    socket.set_read_timeout(Some(Duration::from_millis(100)))?;
    let (v4, v6) = (
        SocketAddr::from((lab.server.ipv4, 53)),
        SocketAddr::from((lab.server.ipv6, 53)),
    );
    let shrike = Shrike::start(&binary, &lab.server.namespace, &config(&lab, false), v4)?;
    // What comes from the server's own host reaches the socket tier.
    let datagrams = [(&lab.client, v4), (&lab.client, v6), (&lab.server, v4)]
        .map(|(end, address)| UdpClient::connect(&end.namespace, address));
    let (datagrams, stream) = (
        datagrams.into_iter().collect::<Result<Vec<_>>>()?,
        TcpClient::connect(&lab.client.namespace, v4)?,
    );
    // From here on the generator needs no probe of its own to find the server.
    datagrams[0].ask(&Message::query("blocked.example", Rtype::A))?;
    let run = &Run {
        started: Instant::now(),
        length: args.seconds,
        has_failed: false.into(),
        has_clients: true.into(),
        flushed: 0.into(),
        name_flushed: Default::default(),
        reloads: 0.into(),
    };
    let (replies, samples) = thread::scope(|scope| {
        let upstream = scope.spawn(|| run.watch(upstream::serve(&socket, run)));
        let mut clients: Vec<_> = (0..)
            .zip(&datagrams)
            .map(|(seed, client)| {
                scope.spawn(move || {
                    run.watch(client::keep_asking(run, seed, |query| client.ask(query)))
                })
            })
            .collect();
        clients.push(
            scope.spawn(|| run.watch(client::keep_asking(run, 9, |query| stream.ask(query)))),
        );
        clients.push(scope.spawn(|| run.watch(lab.client.namespace.run(|| generate(run, v4)))));
        let samples = run.watch(operate(run, &lab, &shrike));
        let replies: Vec<_> = clients
            .into_iter()
            .map(|client| client.join().expect("a client does not panic"))
            .collect();
        run.has_clients.store(false, SeqCst);
        upstream.join().expect("the server does not panic")?;
        anyhow::Ok((replies.into_iter().sum::<Result<u64>>()?, samples?))
    })?;
    report(run, &shrike, replies + 1, &samples)
}

/// The bulk of the hits, through AF_XDP. These addresses never change, so only `client` can tell one that is too old.
fn generate(run: &Run, server: SocketAddr) -> Result<u64> {
    let (mut queries, mut replies) = (Queries::default(), 0);
    for number in 0..2000 {
        let expected = Expected {
            data: &upstream::address(number).octets(),
            max_ttl: upstream::ttl(number),
        };
        queries.push(
            &format!("h{number}.{}", upstream::ORIGIN),
            Rtype::A,
            Some(expected),
        )?;
    }
    while !run.is_over() {
        let load = Load {
            rate: Some(20_000.0),
            in_flight: 64,
            timeout: Duration::from_secs(15),
            ..Load::new(server, (run.length / 4).min(Duration::from_secs(20)))
        };
        let outcome = load.run(&queries)?;
        ensure!(
            outcome.right == outcome.sent,
            "not every answer was right:\n{outcome}"
        );
        replies += outcome.right;
    }
    Ok(replies)
}

/// Reloads and flushes in turn, and returns the resident MiB and descriptors at each step.
fn operate(run: &Run, lab: &Lab, shrike: &Shrike) -> Result<Vec<[f64; 2]>> {
    let mut samples = Vec::new();
    while !run.is_over() {
        thread::sleep(run.length / STEPS);
        samples.push([
            shrike.observed().memory("VmRSS")?,
            shrike.observed().descriptors()? as f64,
        ]);
        let began = run.now();
        if samples.len() % 12 == 0 {
            shrike.json::<Value>("cache flush --all")?;
            run.flushed.store(began, SeqCst);
        } else if samples.len() % 2 == 0 {
            let number = samples.len() / 2 % run.name_flushed.len();
            shrike.json::<Value>(&format!("cache flush h{number}.{}", upstream::ORIGIN))?;
            run.name_flushed[number].store(began, SeqCst);
        } else {
            shrike.rewrite_config(&config(
                lab,
                blocks(run.reloads.fetch_add(1, SeqCst) + 2) == Some(true),
            ))?;
            shrike.json::<Value>("reload")?;
            run.reloads.fetch_add(1, SeqCst);
        }
    }
    Ok(samples)
}

fn report(run: &Run, shrike: &Shrike, replies: u64, samples: &[[f64; 2]]) -> Result<()> {
    let (stats, all) = (shrike.settled_stats()?, shrike.json::<Value>("stats")?);
    println!(
        "{replies} right replies in {:.0} s, none wrong or lost; by tier {:?}",
        run.length.as_secs_f64(),
        stats.answered
    );
    println!(
        "{} reloads, {} flushes, {} evictions",
        run.reloads.load(SeqCst) / 2,
        samples.len() / 2,
        all["cache"]["evictions"]
    );
    ensure!(
        stats.answered.values().sum::<u64>() == replies && stats.queries == replies,
        "the counters say otherwise: {stats:?}"
    );
    let is_long = run.length.as_secs() >= 300;
    ensure!(
        !is_long
            || stats.answered.values().all(|&count| count > 0) && all["cache"]["evictions"] != 0,
        "a tier was idle, or the cache never full"
    );
    for (index, name) in ["resident MiB", "descriptors"].into_iter().enumerate() {
        let peaks: Vec<f64> = samples
            .chunks(samples.len().div_ceil(4).max(1))
            .map(|quarter| {
                quarter
                    .iter()
                    .map(|sample| sample[index])
                    .fold(0.0, f64::max)
            })
            .collect();
        println!("{name} at the peak of each quarter: {peaks:.0?}");
        ensure!(
            !is_long || peaks[3] <= peaks[1] + GROWTH[index],
            "{name} keep growing"
        );
    }
    Ok(())
}
