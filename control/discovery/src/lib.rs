//! Advertises and finds encrypted DNS resolvers (draft-liu-add-dnssd-edns-01).
//!
//! One set of [`Facts`] feeds the mDNS [`Advertiser`] and the records for unicast DNS. [`browse`]
//! and [`browse_unicast`] are the client side. This crate speaks no TLS: what it finds is hearsay
//! until the caller has connected and checked the certificate.

#![forbid(unsafe_code)]

mod facts;
mod limits;
mod link;
mod querier;
mod records;
mod responder;
mod wire;

use std::io;
use std::net::SocketAddr;

pub use facts::{DOH_PATH, Facts, Kind, Listener};
pub use link::own_addresses;
pub use querier::{Found, Refusal, Service, browse, browse_unicast, read_packet};
pub use records::{Record, designation_records, resolver_info, unicast_records};
pub use responder::Advertiser;

/// Why advertising or browsing could not be done.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The instance name cannot be a DNS-SD label.
    #[error("{0:?} cannot be an instance name: use 1 to 63 bytes and no control characters")]
    Instance(String),
    /// The resolver's name does not fit a TXT string.
    #[error("the resolver's name is too long to advertise: use at most 248 characters")]
    NameTooLong,
    /// A named interface does not exist.
    #[error("there is no network interface {0:?}; `ip link` lists them")]
    UnknownInterface(String),
    /// There is no link to browse.
    #[error("no interface to ask on: it must be up, have an address and support multicast")]
    NoInterface,
    /// The mDNS port could not be opened.
    #[error("cannot open the mDNS port 5353 on {interface}: {cause}")]
    Port {
        /// The interface's name.
        interface: String,
        /// What the system said.
        cause: io::Error,
    },
    /// The unicast server did not list the domain's services.
    #[error("cannot browse through {server}: {reason}")]
    Server {
        /// The server that was asked.
        server: SocketAddr,
        /// What went wrong.
        reason: String,
    },
    /// The system refused a resource.
    #[error("cannot run mDNS: {0}")]
    System(#[from] io::Error),
}
