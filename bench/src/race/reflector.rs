//! The loader of `bpf/reflect.c`.

use anyhow::{Context, Result};
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader, include_bytes_aligned};

use crate::lab::Interface;

/// An XDP program that sends every datagram for port 53 back unchanged, until this is dropped.
pub struct Reflector {
    _program: Ebpf,
}

impl Reflector {
    /// Attaches the program in the driver, where Shrike's own runs.
    pub fn attach(interface: &Interface) -> Result<Self> {
        let name = &interface.name;
        let program = interface.namespace.run(|| attach(name));
        let _program = program.with_context(|| {
            format!("cannot attach the reflector to {name}; it needs root and Linux 5.9 or later")
        })?;
        Ok(Self { _program })
    }
}

fn attach(interface: &str) -> Result<Ebpf> {
    let object = include_bytes_aligned!(concat!(env!("OUT_DIR"), "/reflect.o"));
    let mut program = EbpfLoader::new().btf(None).load(object)?;
    let entry = program
        .program_mut("reflect")
        .context("reflect.c has no entry point")?;
    let xdp: &mut Xdp = entry.try_into()?;
    xdp.load()?;
    xdp.attach(interface, XdpMode::Driver)?;
    Ok(program)
}
