//! `[metrics]` and `[dnstap]`.

use std::net::SocketAddr;
use std::path::PathBuf;

use bytesize::ByteSize;

use super::document::{Section, Value};
use super::keys::Keys;
use super::{Error, values};

pub(super) const METRICS_KEYS: Keys = Keys {
    section: "metrics",
    repeats: false,
    names: &["listen"],
};

pub(super) const DNSTAP_KEYS: Keys = Keys {
    section: "dnstap",
    repeats: false,
    names: &["file", "socket", "address", "file-size", "sample"],
};

/// The `[dnstap]` section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dnstap {
    /// Where the messages go.
    pub target: DnstapTarget,
    /// One exchange in this many is logged.
    pub sample: u32,
}

/// Where dnstap messages go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DnstapTarget {
    /// A file, which is rotated at this many bytes.
    File(PathBuf, u64),
    /// A collector's Unix socket.
    Socket(PathBuf),
    /// A collector's TCP port.
    Address(SocketAddr),
}

pub(super) fn metrics(section: &Section<'_>) -> Result<Option<SocketAddr>, Error> {
    section.optional("listen", |value| {
        value.parse(|text| values::address_at(text, 9153))
    })
}

impl Dnstap {
    pub(super) fn load(section: &Section<'_>) -> Result<Option<Self>, Error> {
        let size = section.get_or("file-size", ByteSize::gib(1).as_u64(), |value| {
            value.parse(|text| values::size(text, ByteSize::kib(64), ByteSize::tib(1)))
        })?;
        let sample = section.get_or("sample", 1, |value| value.integer(1..=1_000_000))? as u32;
        let mut targets = [
            section
                .optional("file", Value::path)?
                .map(|path| DnstapTarget::File(path, size)),
            section
                .optional("socket", Value::path)?
                .map(DnstapTarget::Socket),
            section
                .optional("address", |value| {
                    value.parse(|text| values::address_at(text, 6000))
                })?
                .map(DnstapTarget::Address),
        ]
        .into_iter()
        .flatten();
        match (targets.next(), targets.next()) {
            (target, None) => Ok(target.map(|target| Self { target, sample })),
            _ => Err(section.error("file", "give only one of file, socket and address")),
        }
    }
}
