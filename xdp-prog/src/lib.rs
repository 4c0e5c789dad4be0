//! The XDP program and its loader.
//!
//! The program is in `bpf/`, and is compiled into this crate. Loading it creates the answer
//! table's memory. Nothing is pinned, so the kernel detaches and frees it all when the process
//! ends, however it ends.

mod error;
mod rules;

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use aya::maps::{Map, MapData, PerCpuArray, XskMap};
use aya::programs::links::{FdLink, LinkOrder};
use aya::programs::tc::TcAttachOptions;
use aya::programs::{SchedClassifier, TcAttachType, Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader, TestRun, TestRunOptions};
use memmap2::{MmapOptions, MmapRaw};
use shrike_cache::Table;
use shrike_cache::table::{Geometry, Secret};

use error::During;
pub use error::Error;
use rules::Rules;
pub use rules::{Client, Listener};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/shrike.o"));
const PROGRAM: &str = "shrike";
const INGRESS: &str = "shrike_ingress";

/// What is fixed when the program is loaded.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The size of the answer table.
    pub geometry: Geometry,
    /// Answer hits in the kernel. If false, every query goes to a worker.
    pub answer_hits: bool,
    /// Queries with this EDNS option are left to the workers.
    pub passed_option: Option<u16>,
    /// Places for AF_XDP workers, over all interfaces.
    pub workers: u32,
    /// Use the memory barrier that CPUs other than x86 need. Those always get it, so this serves
    /// to test that path on x86.
    pub force_barrier: bool,
}

/// Where in the receive path the program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    /// In the driver.
    Native,
    /// In the kernel's stack, for drivers without XDP. It is slower.
    Generic,
}

/// The loaded program and its maps.
pub struct Program {
    object: Ebpf,
    rules: Rules,
    workers: XskMap<MapData>,
    answered: PerCpuArray<MapData, u64>,
}

/// The program on one interface. Dropping it detaches the program.
#[derive(Debug)]
pub struct Link {
    _descriptor: FdLink,
}

/// What the program did with a frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Sent this frame back.
    Reply(Vec<u8>),
    /// Gave this frame to an AF_XDP worker.
    Worker(Vec<u8>),
    /// Gave this frame to the kernel's stack.
    Pass(Vec<u8>),
    /// Dropped it.
    Drop,
}

impl Program {
    /// Loads the program, and returns it with the empty table that it reads.
    pub fn load(options: Options) -> Result<(Self, Table), Error> {
        let Options { geometry, .. } = options;
        let (secret, near_buckets) = (Secret::random(), geometry.near_buckets());
        let weak_ordering = options.force_barrier || !cfg!(target_arch = "x86_64");
        let mut object = EbpfLoader::new()
            // The program reads no kernel structure, so it needs no kernel BTF.
            .btf(None)
            .override_global("table_buckets", &geometry.buckets, true)
            .override_global("table_near_buckets", &near_buckets, true)
            .override_global("table_secret", &secret.0[..], true)
            .override_global("answer_hits", &u32::from(options.answer_hits), true)
            .override_global(
                "passed_option",
                &options.passed_option.map_or(u32::MAX, u32::from),
                true,
            )
            .override_global("weak_ordering", &u32::from(weak_ordering), true)
            .map_max_entries("table_index", geometry.buckets)
            .map_max_entries("table_arena", geometry.pages)
            .map_max_entries("workers", options.workers.max(1))
            .load(OBJECT)
            .during("create the XDP program's maps")?;
        program::<Xdp>(&mut object, PROGRAM)
            .load()
            .during("load the XDP program")?;
        let index = share(&object, "table_index", geometry.index_bytes())?;
        let arena = share(&object, "table_arena", geometry.arena_bytes())?;
        let program = Self {
            rules: Rules::new(&mut object),
            workers: take(&mut object, "workers"),
            answered: take(&mut object, "answered"),
            object,
        };
        Ok((program, Table::in_memory(geometry, secret, index, arena)))
    }

    /// Runs the program on an interface for as long as the link lives.
    pub fn attach(&mut self, ifindex: u32, hook: Hook) -> Result<Link, Error> {
        let (mode, action) = match hook {
            Hook::Native => (XdpMode::Driver, "attach native XDP"),
            Hook::Generic => (XdpMode::Skb, "attach generic XDP"),
        };
        let program: &mut Xdp = program(&mut self.object, PROGRAM);
        let id = program.attach_to_if_index(ifindex, mode).during(action)?;
        // Only a link that is a descriptor goes away after `kill -9`.
        let link = program.take_link(id).during(action)?;
        Ok(Link {
            _descriptor: link.try_into().during(action)?,
        })
    }

    /// Runs the program's twin at the interface's tc hook, for as long as the link lives. It sends
    /// the replies that XDP has no room for on veth, and needs Linux 6.6.
    pub fn attach_ingress(&mut self, interface: &str) -> Result<Link, Error> {
        let action = "attach to the tc hook";
        let program: &mut SchedClassifier = program(&mut self.object, INGRESS);
        if program.fd().is_err() {
            program.load().during(action)?;
        }
        let order = TcAttachOptions::TcxOrder(LinkOrder::first());
        let id = program
            .attach_with_options(interface, TcAttachType::Ingress, order)
            .during(action)?;
        let link = program.take_link(id).during(action)?;
        Ok(Link {
            _descriptor: link.try_into().during(action)?,
        })
    }

    /// Sends the queries for place `index` to an AF_XDP socket, until that socket is closed.
    pub fn add_worker(&mut self, index: u32, socket: BorrowedFd<'_>) -> Result<(), Error> {
        self.workers
            .set(index, socket.as_raw_fd(), 0)
            .during("register an AF_XDP socket")
    }

    /// Replaces the addresses that the program takes queries for.
    pub fn set_listeners(&mut self, listeners: &[Listener]) -> Result<(), Error> {
        self.rules.set_listeners(listeners)
    }

    /// Replaces what the program knows of source addresses. The longest prefix counts, and of
    /// two equal ones the later.
    pub fn set_clients(&mut self, clients: &[(ipnet::IpNet, Client)]) -> Result<(), Error> {
        self.rules.set_clients(clients)
    }

    /// Queries answered in the kernel so far.
    pub fn answered(&self) -> Result<u64, Error> {
        let per_cpu = self
            .answered
            .get(&0, 0)
            .during("read the kernel tier's counter")?;
        Ok(per_cpu.iter().sum())
    }

    /// Runs the program once on `frame`, as if it had come in on queue 0 of the loopback
    /// interface. Nothing is sent.
    pub fn dry_run(&self, frame: &[u8]) -> Result<Verdict, Error> {
        let program: &Xdp = self
            .object
            .program(PROGRAM)
            .and_then(|program| program.try_into().ok())
            .expect("the object file has the XDP program");
        let mut out = vec![0; frame.len().max(4096)];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut out),
            ..TestRunOptions::new()
        };
        let result = program
            .test_run(options)
            .during("run the XDP program on a frame")?;
        out.truncate(result.data_size_out as usize);
        Ok(match result.return_value {
            2 => Verdict::Pass(out),
            3 => Verdict::Reply(out),
            4 => Verdict::Worker(out),
            _ => Verdict::Drop,
        })
    }
}

fn program<'a, T>(object: &'a mut Ebpf, name: &str) -> &'a mut T
where
    &'a mut T: TryFrom<&'a mut aya::programs::Program>,
{
    let program = object
        .program_mut(name)
        .and_then(|program| program.try_into().ok());
    program.unwrap_or_else(|| panic!("the object file's program {name} differs from the loader's"))
}

fn take<T: TryFrom<Map>>(object: &mut Ebpf, name: &str) -> T {
    let map = object.take_map(name).and_then(|map| map.try_into().ok());
    map.unwrap_or_else(|| panic!("the object file's map {name} differs from the loader's"))
}

/// Maps a BPF array into this process.
fn share(object: &Ebpf, name: &str, bytes: usize) -> Result<MmapRaw, Error> {
    let Some(Map::Array(array)) = object.map(name) else {
        panic!("the object file has no array {name}");
    };
    let descriptor = array.fd().as_fd().as_raw_fd();
    MmapOptions::new()
        .len(bytes)
        .map_raw(descriptor)
        .during("map the answer table")
}
