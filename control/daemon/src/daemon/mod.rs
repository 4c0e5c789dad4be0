//! Wires the parts together and runs them until a signal.

mod answers;
mod authorities;
mod commands;
mod cookies;
mod fleet;
mod forwarders;
mod handover;
mod health;
mod identity;
mod listen;
mod observe;
pub(crate) mod odar;
mod policy;
mod presence;
mod private;
mod reload;
mod running;
pub(crate) mod service;
mod settings;
pub mod snapshot;
mod system;
mod upkeep;
mod zones;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use shrike_resolver::limits;
use tokio::runtime::{self, Runtime};
use tokio::signal::unix::{SignalKind, signal};

use crate::config::{self, Config, Source};
use crate::control::{self, BindError};
use running::Running;

/// Serves until SIGTERM or SIGINT. SIGHUP reloads `source`.
///
/// # Errors
///
/// The daemon could not start. If the configuration is at fault, the error is a [`config::Error`].
pub fn run(source: Source, config: Config) -> Result<()> {
    end_process_on_panic();
    raise_descriptor_limit(&config);
    let capabilities = service::capabilities(&source, &config);
    let runtime = runtime(capabilities).context("cannot start the control plane's threads")?;
    let result = runtime.block_on(serve(source, config, capabilities));
    // A command that is still walking the cache must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// This runs on the main thread, which alone has all capabilities, and only while it starts the rest.
async fn serve(source: Source, config: Config, capabilities: u64) -> Result<()> {
    // From here on a signal waits for the start to finish, instead of killing the process.
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;

    // TCP comes first because it finds another daemon on the port. UDP would share it silently.
    let listeners = listen::reserve(&config.server)?;
    let control = control_socket(&config.server)?;
    let running = Running::start(source, config, listeners, capabilities).await?;
    service::notify("READY=1");

    let signals = async {
        loop {
            tokio::select! {
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = hang_up.recv() => {
                    let running = Arc::clone(&running);
                    // `reload` logs its outcome.
                    tokio::task::spawn_blocking(move || running.reload());
                }
            }
        }
    };
    match control {
        Some(control) => tokio::select! {
            () = signals => {}
            result = control.serve(Arc::clone(&running) as _) => result?,
        },
        None => signals.await,
    }
    tracing::info!("stopping");
    service::notify("STOPPING=1");
    tokio::task::spawn_blocking(move || running.stop()).await?;
    Ok(())
}

/// A second daemon on one host can run without a path of its own, but takes no commands.
fn control_socket(server: &config::Server) -> Result<Option<control::Server>> {
    match control::Server::bind(&server.control_socket) {
        Err(error @ BindError::InUse(_)) if server.control_socket_defaulted => {
            tracing::warn!("running without a control socket: {error}");
            Ok(None)
        }
        bound => Ok(Some(bound?)),
    }
}

/// On one core, a scheduler that never steals work saves its synchronisation.
fn runtime(capabilities: u64) -> std::io::Result<Runtime> {
    let mut builder = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => runtime::Builder::new_current_thread(),
        _ => runtime::Builder::new_multi_thread(),
    };
    builder
        .on_thread_start(move || shrike_fastpath::privileges::keep_only(capabilities))
        .thread_name("control")
        .enable_all()
        .build()
}

/// Tokio would catch a task's panic and carry on without it, which leaves a daemon half working.
fn end_process_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

/// Each upstream query in flight has a socket of its own.
fn raise_descriptor_limit(config: &Config) {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else {
        return;
    };
    let limit = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard);
    let wanted = (limits::RESOLUTIONS + config.server.tcp_connections) as u64;
    if limit < wanted {
        tracing::warn!(
            "only {limit} files may be open, so misses can fail under load; raise the limit to {wanted} or more"
        );
    }
}

/// A panic ends the daemon, so no one sees what a poisoned lock guards.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    #[test]
    fn a_panic_in_a_task_or_a_thread_ends_the_process() {
        const PLACE: &str = "SHRIKE_TEST_PANIC_IN";
        if let Ok(place) = std::env::var(PLACE) {
            super::end_process_on_panic();
            let runtime = super::runtime(0).unwrap();
            return match &*place {
                "task" => drop(runtime.block_on(runtime.spawn(async { panic!("on purpose") }))),
                "blocking" => {
                    drop(runtime.block_on(runtime.spawn_blocking(|| panic!("on purpose"))))
                }
                _ => drop(std::thread::spawn(|| panic!("on purpose")).join()),
            };
        }
        for place in ["task", "blocking", "thread"] {
            let mut again = std::process::Command::new(std::env::current_exe().unwrap());
            let output = again
                .arg("a_panic_in_a_task_or_a_thread")
                .env(PLACE, place)
                .env("RUST_BACKTRACE", "0")
                .output()
                .unwrap();
            assert_eq!(output.status.signal(), Some(nix::libc::SIGABRT), "{place}");
        }
    }
}
