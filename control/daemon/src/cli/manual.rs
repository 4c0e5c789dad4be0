//! Manual pages and shell completions, made from the command line's grammar.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use super::args::Cli;

pub(super) fn write(share: &Path) -> Result<()> {
    let attempt = || {
        fs::create_dir_all(share.join("man/man1"))?;
        clap_mangen::generate_to(
            Cli::command().disable_help_subcommand(true),
            share.join("man/man1"),
        )?;
        for (shell, directory, name) in [
            (Shell::Bash, "bash-completion/completions", "shrike"),
            (Shell::Zsh, "zsh/vendor-completions", "_shrike"),
            (Shell::Fish, "fish/vendor_completions.d", "shrike.fish"),
        ] {
            let mut text = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "shrike", &mut text);
            fs::create_dir_all(share.join(directory))?;
            fs::write(share.join(directory).join(name), text)?;
        }
        std::io::Result::Ok(())
    };
    attempt().with_context(|| format!("cannot write under {}", share.display()))
}
