//! Starts the tiers, keeps them in step with the host, and adds up their counters.

mod error;
mod interface;
mod sampling;
mod xdp;

use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use shrike_cache::table::{Geometry, Scratch};
use shrike_cache::{Table, clock};

pub use error::Error;
pub use interface::InterfaceStatus;
use xdp::Xdp;

use crate::host::{Changes, Link};
use crate::meter::{Limiter, Meters};
use crate::socket::{self, Socket};
use crate::worker::{Shared, Thread};
use crate::{
    Acl, Action, Counters, Dropped, Hook, Job, Queue, Responder, Tier, Totals, privileges,
};

/// Milliseconds between looks at the number of queues, whose change the kernel does not announce with the link's.
const QUEUE_CHECK: u16 = 3000;

/// Which tiers answer hits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// The best that works on each interface.
    Auto,
    /// The XDP program, with AF_XDP workers behind it.
    Kernel,
    /// AF_XDP workers.
    AfXdp,
    /// Socket workers.
    Off,
}

/// What is fixed while the fast path runs.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The UDP addresses to serve.
    pub listen: Vec<SocketAddr>,
    /// The interfaces to run XDP on.
    pub interfaces: Vec<String>,
    /// Which tiers answer.
    pub mode: Mode,
    /// The ways to attach that may be tried, best first.
    pub hooks: Vec<Hook>,
    /// The cores to pin workers to. If empty, all that the process may use.
    pub cores: Vec<usize>,
    /// Let AF_XDP workers run the driver's receive path themselves.
    pub busy_poll: bool,
    /// The size of the answer table.
    pub geometry: Geometry,
    /// How many jobs may wait for the control plane.
    pub queue_length: usize,
    /// The program and the table outlast the process.
    pub keep_answering: bool,
    /// Where they are pinned for that.
    pub pin_dir: PathBuf,
}

/// The running tiers. Dropping this stops the workers, and detaches the XDP program unless it is pinned.
pub struct FastPath {
    // Dropped in this order: the watcher shares `xdp`, and XDP passes to the socket workers.
    watcher: OnceLock<Thread>,
    xdp: Option<Arc<Mutex<Xdp>>>,
    socket_workers: Vec<(Thread, Arc<Counters>)>,
    sockets: Vec<Arc<Socket>>,
    /// The interfaces, and why XDP runs on none of them, if it was wanted and could not load.
    without_xdp: Vec<InterfaceStatus>,
    shared: Arc<Shared>,
    meters: Arc<Meters>,
    control: Counters,
    mode: Mode,
}

impl FastPath {
    /// Binds the sockets, attaches XDP as the mode says, and starts answering.
    pub fn start(settings: Settings, acl: Acl) -> Result<Self, Error> {
        let fast_path = Self::prepare(settings, acl)?;
        fast_path.attach().map(|()| fast_path)
    }

    /// All of that but attaching. The table may hold an earlier daemon's replies, whose program goes on answering.
    pub fn prepare(settings: Settings, acl: Acl) -> Result<Self, Error> {
        let cores = usable_cores(&settings.cores)?;
        let wanted = if settings.mode == Mode::Off {
            &[][..]
        } else {
            &settings.interfaces
        };
        for name in wanted {
            Link::named(name).map_err(|_| Error::NoInterface(name.clone()))?;
        }
        let bind = |&address| {
            Socket::bind(address)
                .map(Arc::new)
                .map_err(|error| Error::Bind(address, error))
        };
        let sockets: Vec<Vec<_>> = cores
            .iter()
            .map(|_| settings.listen.iter().map(bind).collect())
            .collect::<Result<_, _>>()?;

        if !settings.keep_answering {
            xdp::remove_leftover(&settings)?;
        }
        let (program, table, without_xdp) =
            match (!wanted.is_empty()).then(|| xdp::load(&settings, &acl)) {
                Some(Ok((program, table))) => (Some(program), table, Vec::new()),
                Some(Err(error)) if settings.mode != Mode::Auto || settings.keep_answering => {
                    return Err(error);
                }
                Some(Err(error)) => {
                    let statuses = wanted
                        .iter()
                        .map(|name| InterfaceStatus::on_sockets(name, &error))
                        .collect();
                    (None, Table::new(settings.geometry)?, statuses)
                }
                None => (None, Table::new(settings.geometry)?, Vec::new()),
            };
        without_xdp.iter().for_each(InterfaceStatus::log);
        let meters = Meters::new(match &program {
            Some(program) => program.meters()?,
            None => memmap2::MmapMut::map_anon(shrike_xdp::METERS * 8)?.into(),
        });
        let shared = Arc::new(Shared {
            table: Arc::new(table),
            acl: ArcSwap::new(metered(acl, &meters)),
            tap: Arc::default(),
            jobs: Queue::new(settings.queue_length)?,
        });

        let mut socket_workers = Vec::new();
        for (index, (own, &core)) in sockets.iter().zip(&cores).enumerate() {
            let counters = Arc::new(Counters::new(Tier::Socket));
            let core = (!settings.cores.is_empty()).then_some(core);
            let name = format!("socket-{index}");
            let thread = socket::spawn(
                name,
                core,
                own.clone(),
                Arc::clone(&shared),
                Arc::clone(&counters),
            )?;
            socket_workers.push((thread, counters));
        }

        let mode = settings.mode;
        let xdp = program.map(|program| {
            Arc::new(Mutex::new(Xdp::new(
                program,
                Settings { cores, ..settings },
                &shared,
                &sockets[0],
            )))
        });
        Ok(Self {
            watcher: OnceLock::new(),
            xdp,
            socket_workers,
            sockets: sockets.concat(),
            without_xdp,
            shared,
            meters,
            control: Counters::new(Tier::Control),
            mode,
        })
    }

    /// Attaches the program, or puts it in the place of an earlier daemon's. Call this once.
    pub fn attach(&self) -> Result<(), Error> {
        if let Some(xdp) = &self.xdp {
            // Subscribing first leaves no gap in which a change could be missed.
            let changes = Changes::subscribe()?;
            lock(xdp).attach_all()?;
            let _ = self.watcher.set(watch(changes, Arc::clone(xdp))?);
        }
        Ok(())
    }

    /// Notes for the next daemon what the table's replies are made under, and returns the last such note.
    pub fn swap_stamp(&self, stamp: u64) -> Option<u64> {
        lock(self.xdp.as_ref()?)
            .program
            .swap_stamp(stamp)
            .inspect_err(|error| tracing::error!("{error}"))
            .ok()
    }

    /// The table that the tiers answer from.
    pub fn table(&self) -> &Arc<Table> {
        &self.shared.table
    }

    /// What the workers could not answer. There must be only one consumer.
    pub fn jobs(&self) -> &Queue<Job> {
        &self.shared.jobs
    }

    /// Where the control plane counts its queries.
    pub fn control_counters(&self) -> &Counters {
        &self.control
    }

    /// The group of `client`, if the access list lets it ask.
    pub fn group(&self, client: IpAddr) -> Option<u8> {
        self.shared.acl.load().group(client)
    }

    /// Answers a message from a stream out of the table, in place. It counts nothing.
    pub fn answer_stream(&self, message: &mut Vec<u8>, client: SocketAddr) -> Action {
        let (acl, mut scratch) = (self.shared.acl.load(), Scratch::default());
        Responder::new(&self.shared.table, &acl, clock::now(), &mut scratch)
            .stream(message, client.ip())
    }

    /// Replaces the access list on every tier.
    pub fn set_acl(&self, acl: Acl) -> Result<(), Error> {
        self.shared.acl.store(metered(acl, &self.meters));
        self.xdp
            .as_deref()
            .map_or(Ok(()), |xdp| lock(xdp).update_rules())
    }

    /// The first tier that answers anywhere: never `Auto`.
    pub fn mode(&self) -> Mode {
        match self.mode {
            _ if self
                .interfaces()
                .iter()
                .all(|interface| interface.hook.is_none()) =>
            {
                Mode::Off
            }
            Mode::AfXdp => Mode::AfXdp,
            _ => Mode::Kernel,
        }
    }

    /// How each configured interface is served.
    pub fn interfaces(&self) -> Vec<InterfaceStatus> {
        self.xdp
            .as_deref()
            .map_or_else(|| self.without_xdp.clone(), |xdp| lock(xdp).statuses())
    }

    /// Whether every worker takes a turn within `patience`. This blocks.
    pub fn is_alive(&self, patience: Duration) -> bool {
        let (started, mut pulses) = (
            Instant::now(),
            self.xdp
                .as_deref()
                .map_or(Vec::new(), |xdp| lock(xdp).poke()),
        );
        pulses.extend(self.socket_workers.iter().map(|(thread, _)| thread.poke()));
        while started.elapsed() < patience {
            std::thread::sleep(Duration::from_millis(1));
            pulses.retain(|pulse| !pulse.has_beaten());
            if pulses.is_empty() {
                return true;
            }
        }
        false
    }

    /// How many socket workers run.
    pub fn socket_workers(&self) -> usize {
        self.socket_workers.len()
    }

    /// All counters, the kernel's too. Reading them resets nothing.
    pub fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        totals.lost_samples = self.shared.tap.lost.load(Relaxed);
        totals.add(&self.control);
        for (_, counters) in &self.socket_workers {
            totals.add(counters);
        }
        totals.add_kernel_drops(
            Dropped::SocketBuffer,
            self.sockets.iter().map(|socket| socket.drops()).sum(),
        );
        if let Some(xdp) = &self.xdp {
            lock(xdp).add_to(&mut totals);
        }
        totals
    }
}

fn metered(mut acl: Acl, meters: &Arc<Meters>) -> Arc<Acl> {
    acl.limiter = acl.rate_limit.map(|limit| Limiter::new(limit, meters));
    Arc::new(acl)
}

fn usable_cores(wanted: &[usize]) -> Result<Vec<usize>, Error> {
    let allowed: Vec<_> = core_affinity::get_core_ids()
        .into_iter()
        .flatten()
        .map(|core| core.id)
        .collect();
    match wanted.iter().find(|core| !allowed.contains(core)) {
        Some(&core) => Err(Error::Core { core, allowed }),
        None if !wanted.is_empty() => Ok(wanted.to_vec()),
        None if allowed.is_empty() => Err(std::io::Error::last_os_error().into()),
        None => Ok(allowed),
    }
}

/// Starts the thread that follows the host's links and addresses.
fn watch(changes: Changes, xdp: Arc<Mutex<Xdp>>) -> std::io::Result<Thread> {
    let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
    let ring = Arc::clone(&bell);
    let wake = move || {
        ring.write(1).expect("an eventfd can be written");
    };
    // It attaches again and opens new AF_XDP sockets when an interface changes.
    let capabilities = privileges::NET_ADMIN | privileges::NET_RAW | privileges::IPC_LOCK;
    Thread::spawn("links".to_owned(), None, capabilities, wake, move |pulse| {
        let mut is_behind = false;
        loop {
            let mut sources =
                [changes.0.as_fd(), bell.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            // After an interruption the state is read once more than needed.
            let is_quiet = poll(&mut sources, PollTimeout::from(QUEUE_CHECK)) == Ok(0);
            if !pulse.beat() {
                return;
            }
            if is_quiet && !is_behind && lock(&xdp).has_same_queues() {
                continue;
            }
            changes.drain();
            is_behind = lock(&xdp)
                .follow_host()
                .inspect_err(|error| {
                    tracing::error!("the XDP program lags behind the host's addresses: {error}")
                })
                .is_err();
        }
    })
}

fn lock(xdp: &Mutex<Xdp>) -> MutexGuard<'_, Xdp> {
    xdp.lock().unwrap_or_else(PoisonError::into_inner)
}
