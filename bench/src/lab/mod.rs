//! A laboratory of network namespaces, veth pairs and real DNS servers, for tests, demo and race.
//!
//! Nothing here has a name on the host or a route out. Namespaces are held by descriptors alone,
//! and processes and directories by a janitor that notices when its owner is gone. Labs therefore
//! run side by side, and vanish after a panic, Ctrl-C or `kill -9`.

mod avahi;
mod bird;
mod capture;
mod client;
mod dnsperf;
mod frame;
mod internet;
mod janitor;
mod knot;
mod ledger;
mod message;
mod namespace;
mod nsd;
mod pins;
mod pki;
mod process;
mod redis;
mod shrike;
mod topology;
mod unbound;
mod upstream;
mod web;
mod wire;
mod zone;

pub use avahi::{Avahi, AvahiService};
pub use bird::Bird;
pub use capture::Capture;
pub use client::{TcpClient, UdpClient};
pub use dnsperf::DnsperfReport;
pub use frame::Frame;
pub use internet::{Internet, Site};
pub use janitor::Scratch;
pub use knot::Knot;
pub use ledger::{Ledger, node_modules};
pub use message::{Edns, Message, Name, Question, Record, record};
pub use namespace::Namespace;
pub use nsd::{Nsd, NsdSettings};
pub use pins::PinDirectory;
pub use pki::{Certificate, Pki};
pub use process::{Cmd, Output, Process, wait_until};
pub use redis::Redis;
pub use shrike::{Shrike, Stats};
pub use topology::{Interface, Lab, Link, Veth};
pub use unbound::Unbound;
pub use upstream::{Protocol, Request, Upstream};
pub use web::Web;
pub use wire::Wire;
pub use zone::{Zone, ZoneKey};
