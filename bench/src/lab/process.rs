//! Commands and servers that run inside a namespace.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, bail, ensure};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::Namespace;
use super::janitor::Janitor;

/// How long anything may take to start or stop. Long, because only a failure waits it out.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);

/// A command under construction, from [`Namespace::command`].
pub struct Cmd {
    namespace: Namespace,
    command: Command,
    cpus: Vec<usize>,
}

impl Cmd {
    pub(super) fn new(namespace: Namespace, program: &OsStr) -> Self {
        let mut command = Command::new(program);
        // Debian keeps servers in directories that only root has on its path.
        let mut path = env::var_os("PATH").unwrap_or_default();
        path.push(":/usr/sbin:/sbin");
        command.env("PATH", path).stdin(Stdio::null());
        Self {
            namespace,
            command,
            cpus: Vec::new(),
        }
    }

    /// Adds one argument.
    pub fn arg(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.command.arg(argument);
        self
    }

    /// Adds several arguments.
    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.command.args(arguments);
        self
    }

    /// Adds each space-separated word as an argument.
    pub fn words(self, arguments: &str) -> Self {
        self.args(arguments.split_whitespace())
    }

    /// Sets a variable of its environment.
    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Sets the working directory.
    pub fn current_dir(mut self, directory: &Path) -> Self {
        self.command.current_dir(directory);
        self
    }

    /// Confines the command to these CPUs. An empty list confines nothing.
    pub fn cpus(mut self, cpus: &[usize]) -> Self {
        self.cpus = cpus.to_vec();
        self
    }

    /// Runs the command, which must succeed, and returns its standard output.
    pub fn run(self) -> Result<String> {
        let line = self.line();
        let Output {
            status,
            stdout,
            stderr,
        } = self.output()?;
        ensure!(
            status.success(),
            "`{line}` failed ({status}):\n{stdout}{stderr}"
        );
        Ok(stdout)
    }

    /// Runs the command to its end, whether it succeeds or not.
    pub fn output(mut self) -> Result<Output> {
        self.command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let output = self.launch()?.wait_with_output()?;
        Ok(Output {
            status: output.status,
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        })
    }

    /// Starts the command in the background, with both output streams going to a log.
    pub fn spawn(mut self) -> Result<Process> {
        let log = tempfile::tempfile().context("cannot make a log file; check TMPDIR")?;
        let janitor = Janitor::for_processes()?;
        self.command
            .stdout(log.try_clone()?)
            .stderr(log.try_clone()?);
        self.command.process_group(janitor.group());
        Ok(Process {
            child: self.launch()?,
            line: self.line(),
            namespace: self.namespace,
            log,
            _janitor: janitor,
        })
    }

    /// A child inherits namespace and CPU mask from the thread that starts it.
    fn launch(&mut self) -> Result<Child> {
        let program = self.command.get_program().display().to_string();
        self.namespace.run(|| {
            confine(&self.cpus)
                .with_context(|| format!("cannot confine {program} to CPUs {:?}", self.cpus))?;
            self.command.spawn().with_context(|| {
                format!("cannot start {program}; scripts/setup installs what the lab needs")
            })
        })
    }

    fn line(&self) -> String {
        let words = [self.command.get_program()]
            .into_iter()
            .chain(self.command.get_args());
        words
            .map(OsStr::to_string_lossy)
            .collect::<Vec<_>>()
            .join(" ")
    }
}

fn confine(cpus: &[usize]) -> nix::Result<()> {
    if cpus.is_empty() {
        return Ok(());
    }
    let mut mask = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| mask.set(cpu))?;
    sched_setaffinity(Pid::from_raw(0), &mask)
}

/// What a finished command left behind.
#[derive(Debug)]
pub struct Output {
    /// How it ended.
    pub status: ExitStatus,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

/// A background process. It and its children are killed when this is dropped or its owner dies.
/// When a panic drops it, it prints its log.
pub struct Process {
    child: Child,
    line: String,
    namespace: Namespace,
    log: File,
    _janitor: Janitor,
}

impl Process {
    /// The process ID.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// A figure of `/proc/PID/status`, such as `VmRSS`, in MiB.
    pub fn memory(&self, figure: &str) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid()))?;
        let number = status.lines().find_map(|line| {
            line.strip_prefix(figure)?
                .split_whitespace()
                .nth(1)?
                .parse::<f64>()
                .ok()
        });
        Ok(number.with_context(|| format!("the process has no {figure}"))? / 1024.0)
    }

    /// The processor time that its present threads have used.
    pub fn cpu_time(&self) -> Result<Duration> {
        let read = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("schedstat"))
                .ok()?
                .split(' ')
                .next()?
                .parse()
                .ok()
                .map(Duration::from_nanos)
        };
        Ok(fs::read_dir(format!("/proc/{}/task", self.pid()))?
            .flatten()
            .filter_map(read)
            .sum())
    }

    /// Its open descriptors.
    pub fn descriptors(&self) -> Result<usize> {
        Ok(fs::read_dir(format!("/proc/{}/fd", self.pid()))?.count())
    }

    /// All that the process has printed so far.
    pub fn log(&self) -> String {
        // Opening the file anew leaves the offset alone that the process writes at.
        match fs::read(format!("/proc/self/fd/{}", self.log.as_raw_fd())) {
            Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
            Err(error) => format!("(cannot read the log: {error})"),
        }
    }

    /// How the process ended, or `None` while it runs.
    pub fn status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.child.try_wait()?)
    }

    /// Waits until `address` accepts TCP. If the process exits first, the error holds its log.
    pub fn wait_for_tcp(&mut self, address: SocketAddr) -> Result<()> {
        let accepts = self.namespace.clone().run(|| {
            wait_until(PATIENCE, || {
                !matches!(self.child.try_wait(), Ok(None))
                    || TcpStream::connect_timeout(&address, Duration::from_secs(1)).is_ok()
            })
        });
        if let Some(status) = self.status()? {
            bail!(
                "`{}` ended ({status}) before it listened:\n{}",
                self.line,
                self.log()
            );
        }
        ensure!(
            accepts,
            "`{}` does not accept TCP on {address}:\n{}",
            self.line,
            self.log()
        );
        Ok(())
    }

    /// Waits for the process to end by itself.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_until(PATIENCE, || !matches!(self.child.try_wait(), Ok(None)));
        self.status()?
            .with_context(|| format!("`{}` is still running:\n{}", self.line, self.log()))
    }

    /// Sends a signal to the process alone.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once reaped, its ID may belong to someone else.
        if let Some(status) = self.status()? {
            bail!(
                "`{}` had already ended ({status}):\n{}",
                self.line,
                self.log()
            );
        }
        Ok(kill(Pid::from_raw(self.pid().cast_signed()), signal)?)
    }

    /// Sends SIGTERM and waits for the end.
    pub fn terminate(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::SIGTERM)?;
        self.wait()
    }

    /// Sends SIGKILL and waits for the end.
    pub fn kill(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::SIGKILL)?;
        self.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("---- log of `{}` ----\n{}", self.line, self.log());
        }
    }
}

/// Polls `condition` until it holds or `limit` has passed, and says whether it came to hold.
pub fn wait_until(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + limit;
    while !condition() {
        if Instant::now() >= deadline {
            return false;
        }
        thread::sleep(Duration::from_millis(10));
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shell(script: &str) -> Cmd {
        Namespace::host().command("sh").args(["-c", script])
    }

    #[test]
    fn dropping_a_process_ends_its_children_too() {
        let parent = shell("sleep 60 & echo $!; wait").spawn().unwrap();
        assert!(wait_until(PATIENCE, || parent.log().ends_with('\n')));
        let stat = format!("/proc/{}/stat", parent.log().trim());
        let alive = || fs::read_to_string(&stat).is_ok_and(|stat| !stat.contains(") Z "));
        assert!(alive());
        drop(parent);
        assert!(wait_until(PATIENCE, || !alive()));
    }

    #[test]
    fn a_server_that_exits_at_once_is_reported_with_its_log() {
        let command = Namespace::new().unwrap().command("sh");
        let mut server = command
            .args(["-c", "echo $((6 * 7)) >&2; exit 3"])
            .spawn()
            .unwrap();
        let error = server
            .wait_for_tcp(([127, 0, 0, 1], 53).into())
            .unwrap_err();
        assert!(
            error.to_string().ends_with("before it listened:\n42\n"),
            "{error}"
        );
    }
}
