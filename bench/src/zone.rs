//! `shrike-bench zone`: how long a zone file takes to load.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use shrike_cache::{Name, Source};
use shrike_resolver::ZoneBuilder;
use shrike_resolver::dnssec::TrustAnchor;
use shrike_resolver::zonefile::Reader;

/// The flags of `shrike-bench zone`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A zone file in UTF-8, without $INCLUDE
    file: PathBuf,
    /// The zone's name
    #[arg(long, default_value = ".")]
    origin: Name,
    /// Also check every signature, from this DS record
    #[arg(long, value_name = "RECORD", requires = "at")]
    anchor: Option<String>,
    /// The Unix time to check them at
    #[arg(long, value_name = "SECONDS", requires = "anchor")]
    at: Option<u64>,
}

/// Loads the zone in this process, as the daemon would, and prints the time of each step.
///
/// # Errors
///
/// The zone does not load or validate.
pub fn run(args: &Args) -> Result<()> {
    let (path, started) = (args.file.display(), Instant::now());
    let text =
        std::fs::read_to_string(&args.file).with_context(|| format!("cannot read {path}"))?;
    let mut builder = ZoneBuilder::new(args.origin.clone(), Source::Zone, 0);
    for record in Reader::new(&text, args.origin.clone()).records() {
        (record.and_then(|record| builder.add_text(record)))
            .map_err(|error| anyhow!("{path}:{}: {error}", error.line.unwrap_or(1)))?;
    }
    let zone = builder
        .finish()
        .map_err(|cause| anyhow!("{path}: {cause}"))?;
    println!(
        "{} records loaded in {:.0?}",
        zone.size(),
        started.elapsed()
    );
    if let Some((anchor, now)) = args.anchor.as_ref().zip(args.at) {
        zone.verify(&TrustAnchor::read_all(anchor, now)?, now)
            .map_err(|cause| anyhow!("{path}: {cause}"))?;
        println!("loaded and validated in {:.0?}", started.elapsed());
    }
    Ok(())
}
