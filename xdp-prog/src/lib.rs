//! The XDP program and its loader.
//!
//! The program is in `bpf/`, and is compiled into this crate. Loading it creates the answer
//! table's memory. Without [`Pins`], the kernel detaches and frees it all when the process
//! ends, however it ends.

mod controls;
mod error;
mod link;
mod pins;
mod rules;

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use aya::maps::{Array, Map, MapData, PerCpuArray, RingBuf, XskMap};
use aya::programs::Xdp;
use aya::{Ebpf, EbpfLoader, TestRun, TestRunOptions};
use memmap2::{MmapOptions, MmapRaw};
use shrike_cache::Table;
use shrike_cache::table::{Geometry, LAYOUT, Secret};

pub use controls::{Controls, Counts};
use error::During;
pub use error::Error;
pub use link::{Hook, Link, program_name};
pub use pins::Pins;
use rules::Rules;
pub use rules::{Client, Listener};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/shrike.o"));
const PROGRAM: &str = "shrike";
/// Meters for the rate limit.
pub const METERS: usize = 1 << 17;

/// The table's layout, its geometry, the daemon's stamp and the hash's secret.
type Label = [u64; 40];
const STAMP_AT: usize = 3;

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

/// The loaded program and its maps.
pub struct Program {
    object: Ebpf,
    rules: Rules,
    workers: XskMap<MapData>,
    counts: PerCpuArray<MapData, Counts>,
    controls: Array<MapData, Controls>,
    label: Array<MapData, Label>,
    /// It is mapped at its first use.
    samples: Option<RingBuf<MapData>>,
    pins: Option<Pins>,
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
        Self::load_with(options, None)
    }

    /// The same, but with `pins` the table outlasts the process. One that is pinned there already is
    /// adopted if it has the same layout and size, and otherwise left to the program that reads it.
    pub fn load_with(options: Options, pins: Option<Pins>) -> Result<(Self, Table), Error> {
        let Options { geometry, .. } = options;
        let shape = [LAYOUT, geometry.buckets.into(), geometry.pages.into()];
        let adopted = pins
            .as_ref()
            .and_then(pinned_label)
            .filter(|label| label.starts_with(&shape));
        let mut label = adopted.unwrap_or_else(|| {
            let mut label = [0; _];
            label[..STAMP_AT].copy_from_slice(&shape);
            *label.last_chunk_mut().expect("the secret fits") = Secret::random().0;
            label
        });
        let (secret, near_buckets) = (
            Secret(*label.last_chunk_mut().expect("the secret fits")),
            geometry.near_buckets(),
        );
        let (first_home, homes, mut loader) =
            (geometry.first_home(), geometry.homes(), EbpfLoader::new());
        for (name, path) in pins
            .iter()
            .flat_map(|pins| pins::MAPS.map(|name| (name, pins.path(name))))
        {
            if adopted.is_none() && path.exists() {
                std::fs::remove_file(&path).during("remove the old answer table")?;
            }
            loader.map_pin_path(name, path);
        }
        let weak_ordering = options.force_barrier || !cfg!(target_arch = "x86_64");
        let mut object = loader
            // The program reads no kernel structure, so it needs no kernel BTF.
            .btf(None)
            .override_global("table_buckets", &geometry.buckets, true)
            .override_global("table_near_buckets", &near_buckets, true)
            .override_global("table_first_home", &first_home, true)
            .override_global("table_homes", &homes, true)
            .override_global("table_secret", &secret.0[..], true)
            .override_global("answer_hits", &u32::from(options.answer_hits), true)
            .override_global(
                "passed_option",
                &options.passed_option.map_or(u32::MAX, u32::from),
                true,
            )
            .override_global("weak_ordering", &u32::from(weak_ordering), true)
            .override_global("keeps_answering", &u32::from(pins.is_some()), true)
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
        let mut program = Self {
            rules: Rules::new(&mut object),
            workers: take(&mut object, "workers"),
            counts: take(&mut object, "counts"),
            controls: take(&mut object, "controls"),
            label: take(&mut object, "table_label"),
            samples: None,
            pins,
            object,
        };
        program
            .label
            .set(0, label, 0)
            .during("label the answer table")?;
        let table = Table::in_memory(geometry, secret, index, arena);
        Ok((
            program,
            if adopted.is_some() {
                table.adopt()
            } else {
                table
            },
        ))
    }

    /// Where the program is pinned, if it is.
    pub fn pins(&self) -> Option<&Pins> {
        self.pins.as_ref()
    }

    /// Notes what the table's replies were made under, and returns the last such note, or 0.
    pub fn swap_stamp(&mut self, stamp: u64) -> Result<u64, Error> {
        let mut label = self.label.get(&0, 0).during("label the answer table")?;
        let old = std::mem::replace(&mut label[STAMP_AT], stamp);
        self.label
            .set(0, label, 0)
            .during("label the answer table")
            .map(|()| old)
    }

    /// The memory of the rate limit's [`METERS`], a `u64` each.
    pub fn meters(&self) -> Result<MmapRaw, Error> {
        share(&self.object, "meters", METERS * 8)
    }

    /// Replaces what a reload can change.
    pub fn set_controls(&mut self, controls: Controls) -> Result<(), Error> {
        self.controls
            .set(0, controls, 0)
            .during("update the XDP program's settings")
    }

    /// Passes up to `most` sampled frames to `each`, with their nanoseconds on the monotonic clock.
    pub fn take_samples(&mut self, most: usize, mut each: impl FnMut(u64, &[u8])) {
        let ring = self
            .samples
            .get_or_insert_with(|| take(&mut self.object, "samples"));
        for _ in 0..most {
            let Some(sample) = ring.next() else { return };
            sample
                .split_first_chunk()
                .inspect(|(time, frame)| each(u64::from_ne_bytes(**time), frame));
        }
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

    /// What the program has done so far.
    pub fn counts(&self) -> Result<Counts, Error> {
        let per_cpu = self
            .counts
            .get(&0, 0)
            .during("read the kernel tier's counters")?;
        let sum = |field: fn(&Counts) -> u64| per_cpu.iter().map(field).sum();
        Ok(Counts {
            answered: sum(|cpu| cpu.answered),
            blocked: sum(|cpu| cpu.blocked),
            truncated: sum(|cpu| cpu.truncated),
            dropped: sum(|cpu| cpu.dropped),
            lost_samples: sum(|cpu| cpu.lost_samples),
        })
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

fn pinned_label(pins: &Pins) -> Option<Label> {
    let [label, others @ ..] = pins::MAPS.map(|name| pins.path(name));
    let map = Array::try_from(Map::Array(MapData::from_pin(label).ok()?)).ok()?;
    map.get(&0, 0)
        .ok()
        .filter(|_| others.iter().all(|path| path.exists()))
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
        .during("map the XDP program's memory")
}
