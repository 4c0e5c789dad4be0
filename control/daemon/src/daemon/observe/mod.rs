//! Shows what XDP hides from tcpdump: counters for Prometheus, and samples for dnstap and `shrike top`.

mod alarms;
mod dnstap;
mod frame_stream;
mod metrics;
mod top;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use shrike_fastpath::FastPath;
use shrike_transport::pages;
use shrike_transport::server::Bound;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;

use super::lock;
use super::running::Running;
use crate::config::Dnstap;
use crate::control::Top;
use dnstap::Log;
use top::Watch;

/// The time between two looks at the samples.
const PAUSE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Observer {
    readers: Mutex<Readers>,
    /// Rung when there is a new reader.
    wanted: Notify,
    /// Messages that did not reach dnstap's file or collector.
    lost: Arc<AtomicU64>,
}

#[derive(Default)]
struct Readers {
    log: Option<Log>,
    watch: Option<Watch>,
    /// One exchange in this many is sampled, or with 0 none.
    every: u32,
}

impl Readers {
    fn follow(&mut self, fast_path: &FastPath) -> Option<String> {
        let every = self
            .log
            .as_ref()
            .map(|log| log.config.sample)
            .or(self.watch.as_ref().map(Watch::sampling))
            .unwrap_or(0);
        if std::mem::replace(&mut self.every, every) == every {
            return None;
        }
        Some(format!(
            "cannot sample queries: {}",
            fast_path.set_sampling(every).err()?
        ))
    }

    fn take_samples(&mut self, fast_path: &FastPath) {
        fast_path.take_samples(|sample| {
            self.log.iter_mut().for_each(|log| log.add(sample));
            self.watch
                .iter_mut()
                .for_each(|watch| watch.add(sample, self.every));
        });
        self.log.iter_mut().for_each(Log::flush);
    }
}

impl Observer {
    /// Starts, changes or ends dnstap, and returns a warning. This blocks.
    pub(super) fn configure(
        &self,
        config: Option<&Dnstap>,
        fast_path: &FastPath,
    ) -> Option<String> {
        let mut readers = lock(&self.readers);
        if readers
            .log
            .as_ref()
            .map(|log| Some(&log.config).filter(|_| !log.is_moved()))
            != config.map(Some)
        {
            readers.take_samples(fast_path);
            // The old one must let go of its file first.
            readers.log = None;
            readers.log = config.map(|config| Log::start(config.clone(), Arc::clone(&self.lost)));
            self.wanted.notify_one();
        }
        readers.follow(fast_path)
    }

    pub(super) fn stop(&self, fast_path: &FastPath) {
        lock(&self.readers).watch = None;
        self.configure(None, fast_path);
    }

    pub(super) fn lost(&self) -> u64 {
        self.lost.load(Relaxed)
    }
}

impl Running {
    pub(super) fn top(&self) -> Top {
        let mut readers = lock(&self.observer.readers);
        let top = readers
            .watch
            .get_or_insert_with(|| Watch::new(self.answers.fast_path.totals()))
            .read();
        self.observer.wanted.notify_one();
        Top {
            upstreams: self.upstreams(),
            sampling: readers.every,
            ..top
        }
    }

    /// Passes the samples to their readers, and sleeps while there are none. This never returns.
    pub(super) async fn observe(self: Arc<Self>) {
        loop {
            let running = Arc::clone(&self);
            let round = move || {
                let (mut readers, fast_path) =
                    (lock(&running.observer.readers), &running.answers.fast_path);
                if readers.every > 0 {
                    readers.take_samples(fast_path);
                }
                readers.watch.take_if(|watch| !watch.tick(fast_path));
                readers
                    .follow(fast_path)
                    .inspect(|warning| tracing::warn!("{warning}"));
                readers.every > 0
            };
            match spawn_blocking(round).await {
                Ok(true) => tokio::time::sleep(PAUSE).await,
                _ => self.observer.wanted.notified().await,
            }
        }
    }
}

pub(super) fn serve_metrics(listener: Bound, running: &Arc<Running>) -> std::io::Result<()> {
    let running = Arc::clone(running);
    tokio::spawn(pages::serve(listener.listen()?, move |path| match path {
        "/metrics" => (200, running.metrics()),
        "/ready" => running
            .health(None)
            .reason
            .map_or((200, "ready\n".to_owned()), |reason| (503, reason + "\n")),
        _ => (404, "the pages are /metrics and /ready\n".to_owned()),
    }));
    Ok(())
}
