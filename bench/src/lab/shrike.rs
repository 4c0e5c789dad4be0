//! The real `shrike` binary, driven from outside as an operator would.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::process::PATIENCE;
use super::{Cmd, Namespace, Output, Process, Scratch, wait_until};

const CONFIG: &str = "shrike.toml";
const STATE: &str = "state";
const CONTROL_SOCKET: &str = "control.sock";

/// A running daemon with a config file and a control socket of its own.
pub struct Shrike {
    process: Process,
    binary: PathBuf,
    namespace: Namespace,
    files: Scratch,
}

impl Shrike {
    /// Runs `binary` with the TOML `config` and waits until `ready` accepts TCP.
    ///
    /// The config must have a `[server]` line, under which `control-socket` and `state-dir` are added.
    pub fn start(
        binary: &Path,
        namespace: &Namespace,
        config: &str,
        ready: SocketAddr,
    ) -> Result<Self> {
        let mut shrike = Self::spawn(binary, namespace, config, namespace.command(binary))?;
        shrike.process.wait_for_tcp(ready)?;
        Ok(shrike)
    }

    /// Appends `run -c FILE` to `launcher` and starts it without waiting. The launcher is the
    /// binary, perhaps with a CPU mask or behind a wrapper such as `setpriv`.
    pub fn spawn(
        binary: &Path,
        namespace: &Namespace,
        config: &str,
        launcher: Cmd,
    ) -> Result<Self> {
        let files = Scratch::new()?;
        let config = write_config(&files, config)?;
        Ok(Self {
            process: launcher.words("run -c").arg(config).spawn()?,
            binary: binary.to_owned(),
            namespace: namespace.clone(),
            files,
        })
    }

    /// Starts a daemon that has ended once more, with the files that it left behind.
    pub fn restart(&mut self, ready: SocketAddr) -> Result<()> {
        let command = self.namespace.command(&self.binary).words("run -c");
        self.process = command.arg(self.config_path()).spawn()?;
        self.process.wait_for_tcp(ready)
    }

    /// The daemon's process: its log, its ID, SIGTERM and SIGKILL.
    pub fn process(&mut self) -> &mut Process {
        &mut self.process
    }

    /// The same, to look at.
    pub fn observed(&self) -> &Process {
        &self.process
    }

    /// All that the daemon has logged so far.
    pub fn log(&self) -> String {
        self.process.log()
    }

    /// Where the config file is.
    pub fn config_path(&self) -> PathBuf {
        self.files.path().join(CONFIG)
    }

    /// Where the control socket is.
    pub fn control_socket(&self) -> PathBuf {
        self.files.path().join(CONTROL_SOCKET)
    }

    /// Where the daemon keeps its state.
    pub fn state_dir(&self) -> PathBuf {
        self.files.path().join(STATE)
    }

    /// Replaces the config file. The daemon reads it at the next `reload`.
    pub fn rewrite_config(&self, config: &str) -> Result<()> {
        write_config(&self.files, config).map(drop)
    }

    /// Runs a command such as `cache flush --all` against this daemon, whether it succeeds or not.
    pub fn cli(&self, words: &str) -> Result<Output> {
        self.command(words).output()
    }

    /// Runs a command with `--json`, which must succeed, and parses what it prints.
    pub fn json<T: DeserializeOwned>(&self, words: &str) -> Result<T> {
        let text = self.command(words).arg("--json").run()?;
        serde_json::from_str(&text)
            .with_context(|| format!("`shrike {words} --json` printed something else:\n{text}"))
    }

    /// The daemon's counters.
    pub fn stats(&self) -> Result<Stats> {
        self.json("stats")
    }

    /// The counters once no query is in progress.
    pub fn settled_stats(&self) -> Result<Stats> {
        let mut latest = self.stats();
        wait_until(PATIENCE, || {
            let is_final = latest.as_ref().map_or(true, Stats::is_settled);
            if !is_final {
                latest = self.stats();
            }
            is_final
        });
        let stats = latest?;
        ensure!(
            stats.is_settled(),
            "queries are neither answered nor dropped: {stats:?}"
        );
        Ok(stats)
    }

    fn command(&self, words: &str) -> Cmd {
        let command = self.namespace.command(&self.binary).words(words);
        command.arg("--socket").arg(self.control_socket())
    }
}

fn write_config(files: &Scratch, config: &str) -> Result<PathBuf> {
    const TABLE: &str = "[server]\n";
    ensure!(
        config.contains(TABLE),
        "the lab needs a [server] line in this config:\n{config}"
    );
    let with_socket =
        format!("{TABLE}control-socket = \"{CONTROL_SOCKET}\"\nstate-dir = \"{STATE}\"\n");
    files.write(CONFIG, config.replacen(TABLE, &with_socket, 1))
}

/// The counters of `shrike stats --json`.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct Stats {
    /// Queries received.
    pub queries: u64,
    /// Replies by tier: `kernel`, `af-xdp`, `socket` and `control`.
    pub answered: BTreeMap<String, u64>,
    /// Unanswered queries by reason.
    pub dropped: BTreeMap<String, u64>,
}

impl Stats {
    /// What happened since `earlier`. Tiers and reasons that did not move are left out.
    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            queries: self.queries - earlier.queries,
            answered: growth(&earlier.answered, &self.answered),
            dropped: growth(&earlier.dropped, &self.dropped),
        }
    }

    /// How many queries `tier` answered.
    pub fn answered_by(&self, tier: &str) -> u64 {
        self.answered.get(tier).copied().unwrap_or(0)
    }

    /// Whether every query has been either answered or dropped, as it is when the daemon is idle.
    pub fn is_settled(&self) -> bool {
        self.queries
            == self
                .answered
                .values()
                .chain(self.dropped.values())
                .sum::<u64>()
    }
}

fn growth(before: &BTreeMap<String, u64>, after: &BTreeMap<String, u64>) -> BTreeMap<String, u64> {
    after
        .iter()
        .map(|(key, count)| (key.clone(), count - before.get(key).unwrap_or(&0)))
        .filter(|(_, growth)| *growth > 0)
        .collect()
}
