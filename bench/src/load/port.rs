//! The generator's hold on an interface: an XDP program, and a socket on each queue.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use anyhow::{Context, Result};
use aya::maps::XskMap;
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader, include_bytes_aligned};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shrike_xsk::{Options, Xsk};

pub(super) struct Port {
    /// Dropping it detaches the program.
    _program: Ebpf,
    /// Queries leave by the first. The driver picks the queue that replies arrive on.
    pub sockets: Vec<Xsk>,
}

impl Port {
    /// Takes over the datagrams that are addressed to `client`, and no others.
    pub fn open(interface: &str, client: SocketAddr, in_flight: usize) -> Result<Self> {
        let mut program = load(client).context(
            "cannot load the generator's XDP program; run as root, on Linux 5.9 or later",
        )?;
        let native = attach(&mut program, interface)?;
        let sockets = open_sockets(interface, in_flight, native)?;
        let map = program
            .map_mut("SOCKETS")
            .context("steer.c has no socket map")?;
        let mut map = XskMap::try_from(map)?;
        for (queue, socket) in (0..).zip(&sockets) {
            map.set(queue, socket.as_raw_fd(), 0)
                .with_context(|| format!("cannot register queue {queue} of {interface}"))?;
        }
        Ok(Self {
            _program: program,
            sockets,
        })
    }

    /// Sleeps until a frame arrives or the time is up.
    pub fn wait(&self, limit: Duration) -> Result<()> {
        let mut sockets: smallvec::SmallVec<[_; 8]> = self
            .sockets
            .iter()
            .map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN))
            .collect();
        match poll(&mut sockets, PollTimeout::try_from(limit)?) {
            Ok(_) | Err(Errno::EINTR) => Ok(()),
            Err(error) => Err(error).context("cannot wait for replies"),
        }
    }
}

fn load(client: SocketAddr) -> Result<Ebpf> {
    let mut address = [0u8; 16];
    match client.ip() {
        IpAddr::V4(ip) => address[..4].copy_from_slice(&ip.octets()),
        IpAddr::V6(ip) => address = ip.octets(),
    }
    let mut program = EbpfLoader::new()
        .btf(None)
        .override_global("CLIENT_ADDRESS", &address, true)
        .override_global("CLIENT_PORT", &client.port(), true)
        .override_global("CLIENT_IS_IPV6", &u8::from(client.is_ipv6()), true)
        .load(include_bytes_aligned!(concat!(env!("OUT_DIR"), "/steer.o")))?;
    entry_point(&mut program)?.load()?;
    Ok(program)
}

/// Returns whether the program runs in the driver, as opposed to the generic hook.
fn attach(program: &mut Ebpf, interface: &str) -> Result<bool> {
    let xdp = entry_point(program)?;
    if xdp.attach(interface, XdpMode::Driver).is_ok() {
        return Ok(true);
    }
    xdp.attach(interface, XdpMode::Skb).with_context(|| {
        format!("cannot attach XDP to {interface}; `ip link` shows if another program is there")
    })?;
    Ok(false)
}

fn entry_point(program: &mut Ebpf) -> Result<&mut Xdp> {
    Ok(program
        .program_mut("steer")
        .context("steer.c has no entry point")?
        .try_into()?)
}

fn open_sockets(interface: &str, in_flight: usize, native: bool) -> Result<Vec<Xsk>> {
    // A socket keeps a quarter of its frames for sending, and the whole window must fit there.
    let frames = (4 * in_flight as u32).next_power_of_two().max(256);
    let options = Options {
        frames,
        ..Options::default()
    };
    let open = if native { Xsk::open } else { Xsk::open_copying };
    let mut sockets = vec![open(interface, 0, &options)?];
    loop {
        match open(interface, sockets.len() as u32, &options) {
            Ok(socket) => sockets.push(socket),
            // This is how the kernel says that there are no more queues.
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => return Ok(sockets),
            Err(error) => return Err(error.into()),
        }
    }
}
