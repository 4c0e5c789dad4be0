//! Why the fast path cannot start, or cannot follow a change.

use std::io;
use std::net::SocketAddr;

/// A failure of the fast path, with what to do about it.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A configured interface does not exist.
    #[error("there is no interface named {0:?}; `ip link` lists them")]
    NoInterface(String),
    /// A configured core is not among the process's own.
    #[error("fast-path.cores names core {core}, but this process may only use {allowed:?}")]
    Core {
        /// The configured core.
        core: usize,
        /// The cores in the process's affinity mask.
        allowed: Vec<usize>,
    },
    /// A listen address cannot be bound.
    #[error("cannot listen on {0} (UDP): {1}")]
    Bind(SocketAddr, io::Error),
    /// The mode needs XDP on this interface, and it does not work.
    #[error("{interface}: {reason}. Set fast-path.mode to \"auto\" to fall back instead")]
    Unavailable {
        /// The interface.
        interface: String,
        /// What went wrong there.
        reason: String,
    },
    /// The kernel refused something for the XDP program.
    #[error(transparent)]
    Xdp(#[from] shrike_xdp::Error),
    /// The process ran out of memory, threads or descriptors.
    #[error("cannot set up the fast path: {0}")]
    Resources(#[from] io::Error),
}
