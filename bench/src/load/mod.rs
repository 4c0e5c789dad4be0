//! A DNS load generator on AF_XDP that checks every reply.
//!
//! It keeps a fixed number of queries in flight and runs on the calling thread, in that thread's
//! network namespace. It takes only its own replies from the interface.

mod check;
pub mod command;
mod frame;
mod generator;
mod outcome;
mod port;
mod queries;
mod route;
mod window;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};

pub use check::{Dialect, Fault};
pub use outcome::{Latency, Outcome};
pub use queries::{Expected, Queries};
pub use window::MAX_IN_FLIGHT;

pub(crate) use queries::decode;

use frame::Framing;
use generator::Generator;
use port::Port;
use route::Route;

/// Just under the 256 frames that a veth ring holds, so that none is dropped.
pub const DEFAULT_IN_FLIGHT: usize = 224;

const MAX_TIMEOUT: Duration = Duration::from_secs(60);

/// One run of the generator.
#[derive(Clone, Debug)]
pub struct Load {
    /// Where the queries go. The routing table picks the interface and the source address.
    pub server: SocketAddr,
    /// How long to send for.
    pub duration: Duration,
    /// Stop early once every query has been sent, instead of starting over.
    pub once: bool,
    /// How many queries await a reply at any time.
    pub in_flight: usize,
    /// The most queries a second, which are then spread evenly.
    pub rate: Option<f64>,
    /// When an unanswered query counts as lost and gives up its place.
    pub timeout: Duration,
    /// Never sleep. This suits a generator with a core of its own.
    pub spin: bool,
    /// The kind of query to send, and of reply to expect.
    pub dialect: Dialect,
}

impl Load {
    /// A run with the default settings.
    pub fn new(server: SocketAddr, duration: Duration) -> Self {
        Self {
            server,
            duration,
            once: false,
            in_flight: DEFAULT_IN_FLIGHT,
            rate: None,
            timeout: Duration::from_secs(1),
            spin: false,
            dialect: Dialect::default(),
        }
    }

    /// Asks the queries in order. It returns at most one time-out after the time is up.
    pub fn run(&self, queries: &Queries) -> Result<Outcome> {
        ensure!(!queries.is_empty(), "there are no queries to send");
        ensure!(
            (1..=MAX_IN_FLIGHT).contains(&self.in_flight),
            "cannot keep {} queries in flight; choose 1 to {MAX_IN_FLIGHT}",
            self.in_flight
        );
        let mut probe = [0; 512];
        let len = self.dialect.write(0, queries.get(0).question, &mut probe);
        let route = Route::find(self.server, &probe[..len])?;
        let mut port = Port::open(&route.interface, route.local.address, self.in_flight)?;
        Generator::new(self, queries, Framing::new(route.local, route.remote)).run(&mut port)
    }
}
