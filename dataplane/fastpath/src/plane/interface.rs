//! The XDP program and its workers on one interface, and the order of falling back.

use std::fmt::Display;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use shrike_xdp::{Hook, Program};
use shrike_xsk::{DropCounter, Options, Xsk};

use super::{Mode, Settings};
use crate::af_xdp::{Port, Worker};
use crate::host::Link;
use crate::socket::Socket;
use crate::worker::{Pulse, Shared, Thread};
use crate::{Counters, Dropped, Tier, Totals};

/// Places in the program's socket map for each interface. Later queues get the kernel tier, with
/// the socket tier behind it.
pub(super) const MAX_QUEUES: u32 = 256;

/// How one interface is served.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InterfaceStatus {
    /// Its name.
    pub name: String,
    /// Where the XDP program runs, if it does.
    pub hook: Option<Hook>,
    /// Its receive queues.
    pub queues: u32,
    /// The core of each AF_XDP worker.
    pub cores: Vec<usize>,
    /// Whether all workers have zero-copy.
    pub zero_copy: bool,
    /// Why it has less than native XDP with a worker on each queue.
    pub note: Option<String>,
}

impl InterfaceStatus {
    pub(super) fn on_sockets(name: &str, reason: &impl Display) -> Self {
        Self {
            name: name.to_owned(),
            hook: None,
            queues: Link::named(name).map_or(0, |link| link.queues),
            cores: Vec::new(),
            zero_copy: false,
            note: Some(reason.to_string()),
        }
    }

    pub(super) fn log(&self) {
        let copying = if self.zero_copy {
            "zero-copy"
        } else {
            "copy mode"
        };
        let workers = match &self.cores[..] {
            [] => "no AF_XDP workers".to_owned(),
            cores => format!("AF_XDP workers in {copying} on cores {cores:?}"),
        };
        let how = match self.hook {
            Some(Hook::Native) => format!("native XDP, {workers}"),
            Some(Hook::Generic) => format!("generic XDP, {workers}"),
            None => "sockets".to_owned(),
        };
        match &self.note {
            Some(note) => tracing::warn!("{}: falling back to {how}: {note}", self.name),
            None => tracing::info!("{}: {how}", self.name),
        }
    }
}

/// What an interface needs from around it.
pub(super) struct Context<'a> {
    pub(super) program: &'a mut Program,
    pub(super) settings: &'a Settings,
    pub(super) shared: &'a Arc<Shared>,
    pub(super) sockets: &'a [Arc<Socket>],
    /// The place in the socket map for queue 0.
    pub(super) first_worker: u32,
    /// Where in `settings.cores` the worker for queue 0 goes.
    pub(super) first_core: usize,
}

/// The program on an interface. Dropping this detaches it unless it is pinned, and then stops the workers.
pub(super) struct Attachment {
    program: shrike_xdp::Link,
    /// The program's twin, where XDP has no room for long replies.
    pub(super) ingress: Option<shrike_xdp::Link>,
    workers: Vec<(Thread, Arc<Counters>, DropCounter)>,
    pub(super) mac: [u8; 6],
    pub(super) port: Arc<Port>,
    pub(super) status: InterfaceStatus,
}

impl Attachment {
    /// Attaches in the best way that the mode allows, or says why there is none.
    pub(super) fn new(name: &str, link: Link, context: &mut Context<'_>) -> Result<Self, String> {
        if !link.is_ethernet {
            return Err(
                "XDP needs Ethernet, and this is a loopback or tunnel interface".to_owned(),
            );
        }
        if link.hides_tags {
            // Replies would leave untagged, into the wrong network.
            return Err(format!(
                "it strips VLAN tags before XDP; run `ethtool -K {name} rxvlan off`"
            ));
        }
        let mut notes = Vec::new();
        let attached = context.settings.hooks.iter().find_map(|&hook| {
            let attached = context.program.attach(link.index, hook);
            Some((
                hook,
                attached
                    .map_err(|error| notes.push(error.to_string()))
                    .ok()?,
            ))
        });
        let (hook, program) = attached.ok_or_else(|| notes.join("; "))?;
        // Generic XDP is as cramped, but hands the tc hook its copy without the Ethernet header.
        let cramped = context.settings.mode != Mode::AfXdp && link.is_veth && hook == Hook::Native;
        let ingress = cramped
            .then(|| context.program.attach_ingress(name, link.index))
            .and_then(|ingress| {
                ingress
                    .inspect_err(|error| {
                        tracing::info!("{name}: workers will send the long replies: {error}")
                    })
                    .ok()
            });
        let mut attachment = Self {
            program,
            ingress,
            mac: link.mac,
            workers: Vec::new(),
            port: Arc::new(Port {
                ifindex: link.index,
                mtu: AtomicU32::new(link.mtu),
                sockets: context.sockets.to_vec(),
            }),
            status: InterfaceStatus {
                name: name.to_owned(),
                hook: Some(hook),
                queues: link.queues,
                cores: Vec::new(),
                zero_copy: false,
                note: None,
            },
        };
        let started = (0..link.queues.min(MAX_QUEUES))
            .try_for_each(|queue| attachment.add_worker(queue, context));
        match started {
            Err(reason) if context.settings.mode != Mode::Auto => return Err(reason),
            Err(reason) => notes.push(format!(
                "{reason}; sockets stand in for the missing workers"
            )),
            Ok(()) => {}
        }
        attachment.status.note = (!notes.is_empty()).then(|| notes.join("; "));
        Ok(attachment)
    }

    fn add_worker(&mut self, queue: u32, context: &mut Context<'_>) -> Result<(), String> {
        let Settings {
            busy_poll, cores, ..
        } = context.settings;
        let options = Options {
            busy_poll: *busy_poll,
            ..Options::default()
        };
        let open = if self.status.hook == Some(Hook::Native) {
            Xsk::open
        } else {
            Xsk::open_copying
        };
        let xsk = open(&self.status.name, queue, &options).map_err(|error| error.to_string())?;
        context
            .program
            .add_worker(context.first_worker + queue, xsk.as_fd())
            .map_err(|error| error.to_string())?;

        let (drops, zero_copy) = (xsk.drop_counter(), xsk.zero_copy());
        let counters = Arc::new(Counters::new(Tier::AfXdp));
        let core = cores[(context.first_core + queue as usize) % cores.len()];
        let thread = Worker::new(
            xsk,
            Arc::clone(context.shared),
            Arc::clone(&self.port),
            Arc::clone(&counters),
            *busy_poll,
        )
        .and_then(|worker| worker.spawn(format!("af-xdp-{}-{queue}", self.port.ifindex), core))
        .map_err(|error| format!("cannot start a worker: {error}"))?;
        self.status.zero_copy = zero_copy && (queue == 0 || self.status.zero_copy);
        self.status.cores.push(core);
        self.workers.push((thread, counters, drops));
        Ok(())
    }

    /// Whether the link that is pinned to this interface and hook is one of its own.
    pub(super) fn holds(&self, ifindex: u32, hook: &str) -> bool {
        ifindex == self.port.ifindex
            && (self.status.hook.map(Hook::name) == Some(hook)
                || hook == "ingress" && self.ingress.is_some())
    }

    /// Whether this still suits the interface of its name.
    pub(super) fn suits(&self, link: Link) -> bool {
        link.index == self.port.ifindex && link.queues == self.status.queues && !link.hides_tags
    }

    pub(super) fn poke(&self) -> impl Iterator<Item = Arc<Pulse>> {
        self.workers.iter().map(|(thread, ..)| thread.poke())
    }

    pub(super) fn add_to(&self, totals: &mut Totals) {
        for (_, counters, drops) in &self.workers {
            count_worker(totals, counters, drops);
        }
    }

    /// Detaches, and adds the workers' final counts to `totals`.
    pub(super) fn retire(self, totals: &mut Totals) {
        self.ingress
            .into_iter()
            .chain([self.program])
            .for_each(shrike_xdp::Link::detach);
        for (thread, counters, drops) in self.workers {
            drop(thread);
            count_worker(totals, &counters, &drops);
        }
    }
}

fn count_worker(totals: &mut Totals, counters: &Counters, drops: &DropCounter) {
    totals.add(counters);
    totals.add_kernel_drops(Dropped::RingFull, drops.get());
}
