//! The client side: finds the resolvers of a link or of a domain.

mod heard;
mod multicast;
mod testimony;
#[cfg(test)]
mod tests;
mod txt;
mod unicast;

use std::cmp::Reverse;
use std::net::{IpAddr, SocketAddr};

pub use multicast::browse;
use shrike_cache::Name;
pub use unicast::browse_unicast;

use crate::{Kind, limits};

/// What a browse would find if one mDNS packet were all that came, from a neighbour at `sender`.
pub fn read_packet(packet: &[u8], sender: SocketAddr) -> Found {
    let (link, mut heard) = (
        crate::link::Link {
            name: String::new(),
            index: 0,
            networks: vec![sender.ip().into()],
        },
        heard::Heard::default(),
    );
    heard.hear(packet, sender, &link);
    heard.questions(&link, std::time::Instant::now());
    heard.found()
}

/// A resolver as it describes itself. None of this is authenticated.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Service {
    /// What it speaks.
    pub kind: Kind,
    /// Raw text from the network. Escape it before it reaches a terminal or a file.
    pub instance: String,
    /// The host that its SRV record names.
    pub target: Name,
    /// The port in its SRV record.
    pub port: u16,
    /// Where to connect, best first. Never empty, and link-local ones have their scope.
    pub addresses: Vec<SocketAddr>,
    /// The TXT key `pri`.
    pub priority: Option<u16>,
    /// The priority in its SRV record.
    pub srv_priority: u16,
    /// The weight in its SRV record.
    pub srv_weight: u16,
    /// The TXT key `path`, which DoH always has. It starts with `/` and is safe in a URL.
    pub path: Option<String>,
    /// The TXT key `alpn`.
    pub alpn: Vec<String>,
    /// The TXT key `domain`: the host name that its certificate is said to hold.
    pub domain: Option<Name>,
    /// The TXT key `fp_sha256`.
    pub fingerprint: Option<[u8; 32]>,
    /// Who said so.
    pub source: IpAddr,
}

/// An advertisement that was not accepted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// Raw text from the network.
    pub instance: String,
    /// Who sent it.
    pub source: IpAddr,
    /// Why, in printable ASCII.
    pub reason: String,
}

/// The result of browsing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Found {
    /// By `pri`, with those that have none last, then by SRV priority, then heaviest first.
    pub services: Vec<Service>,
    /// What was heard and not accepted.
    pub refused: Vec<Refusal>,
}

impl Found {
    fn ordered(mut self) -> Self {
        self.services.sort_by_cached_key(|s| {
            let pri = (s.priority.is_none(), s.priority);
            let srv = (s.srv_priority, Reverse(s.srv_weight));
            (pri, srv, s.kind, s.instance.clone(), s.source)
        });
        let key = |r: &Refusal| (r.instance.clone(), r.source, r.reason.clone());
        self.refused.sort_by_cached_key(key);
        self.refused.dedup();
        self.services.truncate(limits::SERVICES);
        self.refused.truncate(limits::SERVICES);
        self
    }
}
