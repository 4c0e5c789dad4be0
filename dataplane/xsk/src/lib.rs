//! A batch interface to AF_XDP sockets, shared by the server and the load generator.
//!
//! A frame is in exactly one place at a time: one of the kernel's rings, the socket's free list,
//! or a [`Frame`] that the caller owns. That is what makes the interface safe. The crate attaches
//! no XDP program: the caller puts the socket's descriptor into its own program's socket map.

mod drops;
mod error;
mod setup;
mod socket;
mod sys;

pub use drops::DropCounter;
pub use error::Error;
pub use setup::Options;
pub use socket::{Frame, Xsk};

/// The smallest chunk that the kernel accepts, and enough for a 1,500-byte MTU.
const CHUNK: usize = 2048;

/// The kernel keeps this much in front of every frame (`XDP_PACKET_HEADROOM`).
const HEADROOM: usize = 256;

/// The largest frame that can be received or sent, Ethernet header included.
pub const MAX_FRAME: usize = CHUNK - HEADROOM;
