//! A veth pair in a namespace of the test's own thread, which vanishes with the thread.

use std::ffi::CString;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::process::Command;
use std::{fs, io};

use shrike_xsk::{Options, Xsk};

/// Moves this thread into a new namespace that holds the pair `near` and `far`.
pub fn enter() {
    // SAFETY: unshare takes no pointers, and this flag affects only the calling thread.
    let result = unsafe { libc::unshare(libc::CLONE_NEWNET) };
    let error = io::Error::last_os_error();
    assert_eq!(result, 0, "this test needs root for a namespace: {error}");
    // Router solicitations would be counted as frames. A kernel without IPv6 has no such file.
    let _ = fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
    ip("link add near type veth peer name far");
    ip("link set near up");
    ip("link set far up");
}

pub fn ip(arguments: &str) {
    let status = Command::new("ip").args(arguments.split(' ')).status();
    assert!(
        status.expect("install iproute2").success(),
        "ip {arguments}"
    );
}

/// Opens a socket and sends it every frame of the interface until the returned link is dropped.
pub fn open(interface: &str, options: &Options) -> (Xsk, OwnedFd) {
    let socket = Xsk::open(interface, 0, options).unwrap();
    let map = socket_map(&socket);
    let program = redirect_program(&map);
    let name = CString::new(interface).unwrap();
    // SAFETY: the name is a C string that outlives the call.
    let index = unsafe { libc::if_nametoindex(name.as_ptr()) };
    let link = bpf(LINK_CREATE, &[number(&program), index, ATTACH_XDP, 0]);
    (socket, owned(link))
}

// From linux/bpf.h. Six instructions are less trouble than a build script for tests alone.
const MAP_CREATE: i32 = 0;
const MAP_UPDATE_ELEM: i32 = 2;
const PROG_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;
const MAP_TYPE_XSKMAP: u32 = 17;
const PROG_TYPE_XDP: u32 = 6;
const ATTACH_XDP: u32 = 37;

fn socket_map(socket: &Xsk) -> OwnedFd {
    let map = owned(bpf(MAP_CREATE, &[MAP_TYPE_XSKMAP, 4, 4, 1]));
    let (key, value) = (0u32, socket.as_raw_fd());
    let (key, value) = (address(&key), address(&value));
    let update = [number(&map), 0, key[0], key[1], value[0], value[1]];
    bpf(MAP_UPDATE_ELEM, &update);
    map
}

fn redirect_program(map: &OwnedFd) -> OwnedFd {
    let code: [[u32; 2]; 6] = [
        [0x1118, number(map)], // r1 = the map, which takes two instructions
        [0, 0],
        [0x02b7, 0], // r2 = its only key
        [0x03b7, 0], // r3 = no flags
        [0x85, 51],  // call bpf_redirect_map
        [0x95, 0],   // return its verdict
    ];
    let (start, licence) = (address(&code), address(b"Dual MIT/GPL\0"));
    let load = [PROG_TYPE_XDP, 6, start[0], start[1], licence[0], licence[1]];
    owned(bpf(PROG_LOAD, &load))
}

fn bpf(command: i32, attributes: &[u32]) -> i32 {
    let (start, size) = (attributes.as_ptr(), size_of_val(attributes));
    // SAFETY: these commands only read the attributes and the live locals that they point to.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, start, size) };
    assert!(result >= 0, "bpf {command}: {}", io::Error::last_os_error());
    result as i32
}

fn owned(descriptor: i32) -> OwnedFd {
    // SAFETY: callers pass a descriptor that the kernel has just created.
    unsafe { OwnedFd::from_raw_fd(descriptor) }
}

fn number(descriptor: &OwnedFd) -> u32 {
    descriptor.as_raw_fd() as u32
}

fn address<T>(value: &T) -> [u32; 2] {
    let address = std::ptr::from_ref(value) as u64;
    [address as u32, (address >> 32) as u32]
}
