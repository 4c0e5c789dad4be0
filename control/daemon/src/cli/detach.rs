//! `shrike detach`.

use std::path::PathBuf;

use anyhow::Result;
use shrike_fastpath::Pins;

use super::output::Output;
use crate::config::{Source, default_pin_dir};

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    /// The configuration file, if it sets fast-path.pin-dir
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Also those of other network namespaces, even ones that are gone
    #[arg(long)]
    all: bool,
}

pub(super) fn run(args: Args, out: &mut Output<'_>) -> Result<()> {
    let config = args
        .config
        .map(|file| {
            Source {
                file: Some(file),
                ..Source::default()
            }
            .load()
        })
        .transpose()?;
    let links = Pins::remove(
        &config.map_or_else(default_pin_dir, |config| config.fast_path.pin_dir),
        args.all,
    )?;
    out.print(&serde_json::json!({"detached": links}), |_| match links {
        0 => "No program was pinned.\n".to_owned(),
        _ => "Removed the pinned program and its table. A daemon that is running keeps them until it ends.\n".to_owned(),
    })
}
