//! The mDNS responder: a thread that carries packets between the links and their claims.
//!
//! It keeps nothing that it hears, so its memory depends on the listeners and interfaces alone.
//! That is why it is not the `mdns-sd` crate, which caches unsolicited records without a limit.

mod answer;
mod claim;
mod schedule;
#[cfg(test)]
mod tests;

use std::io::{self, Read, Write};
use std::net::{IpAddr, UdpSocket};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};

use self::claim::{Claim, Outgoing};
use crate::link::Link;
use crate::wire::Message;
use crate::{Error, Facts, limits};

/// How soon a new interface or address is noticed.
const RESCAN: Duration = Duration::from_secs(3);
const GOODBYE_WAIT: Duration = Duration::from_millis(900);
/// Packets read from one socket before timers and other sockets have their turn.
const BATCH: usize = 32;

/// Advertises a resolver on the local links until it is dropped, and then says goodbye.
pub struct Advertiser {
    facts: Arc<Mutex<Facts>>,
    /// A byte tells the thread of new facts, and the end of the stream tells it to stop.
    wake: UnixStream,
    /// Disconnects when the thread has ended. The lock only makes the advertiser `Sync`.
    ended: Mutex<mpsc::Receiver<()>>,
}

impl Advertiser {
    /// Starts to advertise on `interfaces`, or on all that carry multicast if none are named.
    /// The services appear after about a second of probing. Interfaces may come and go later.
    pub fn start(interfaces: &[String], facts: &Facts) -> Result<Self, Error> {
        facts.check()?;
        Link::check_names(interfaces)?;
        let mut responder = Responder {
            interfaces: interfaces.to_vec(),
            facts: Arc::new(Mutex::new(facts.clone())),
            stations: Vec::new(),
        };
        if let Err(error) = responder.reconcile() {
            if responder.sockets().next().is_none() {
                return Err(error);
            }
            tracing::warn!("{error}");
        }
        let (wake, woken) = UnixStream::pair()?;
        wake.set_nonblocking(true)?;
        woken.set_nonblocking(true)?;
        let (running, ended) = mpsc::channel();
        let facts = Arc::clone(&responder.facts);
        thread::Builder::new().name("mdns".into()).spawn(move || {
            responder.run(&woken);
            drop(running);
        })?;
        let ended = Mutex::new(ended);
        Ok(Self { facts, wake, ended })
    }

    /// Announces whatever has changed, and withdraws the services that are gone.
    pub fn update(&self, facts: &Facts) -> Result<(), Error> {
        facts.check()?;
        *self.facts.lock().unwrap_or_else(PoisonError::into_inner) = facts.clone();
        match (&self.wake).write(&[0]) {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error.into()),
            _ => Ok(()),
        }
    }
}

impl Drop for Advertiser {
    fn drop(&mut self) {
        let _ = self.wake.shutdown(std::net::Shutdown::Write);
        if let Ok(ended) = self.ended.get_mut() {
            let _ = ended.recv_timeout(GOODBYE_WAIT);
        }
    }
}

struct Responder {
    interfaces: Vec<String>,
    facts: Arc<Mutex<Facts>>,
    stations: Vec<Station>,
}

impl Responder {
    fn run(mut self, mut woken: &UnixStream) {
        let mut buffer = vec![0; limits::PACKET + 1];
        let mut rescan = Instant::now() + RESCAN;
        loop {
            self.wait(woken, rescan);
            match woken.read(&mut buffer) {
                Ok(0) => break,
                Ok(_) => rescan = Instant::now(),
                Err(_) => {}
            }
            if Instant::now() >= rescan {
                rescan = Instant::now() + RESCAN;
                if let Err(error) = self.reconcile() {
                    tracing::debug!("{error}");
                }
            }
            for station in &mut self.stations {
                station.serve(&mut buffer);
            }
        }
        for station in &mut self.stations {
            let goodbyes = station.claims.drain(..).flat_map(Claim::goodbye).collect();
            station.send(goodbyes);
        }
    }

    fn sockets(&self) -> impl Iterator<Item = &UdpSocket> {
        self.stations.iter().flat_map(|s| &s.sockets).flatten()
    }

    fn wait(&self, woken: &UnixStream, latest: Instant) {
        let claims = self.stations.iter().flat_map(|station| &station.claims);
        let deadline = claims.filter_map(Claim::deadline).fold(latest, Ord::min);
        let wait = deadline.saturating_duration_since(Instant::now());
        let sources = self.sockets().map(AsFd::as_fd).chain([woken.as_fd()]);
        let mut sources = Vec::from_iter(sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
        let millis = u16::try_from(wait.as_millis() + 1).unwrap_or(u16::MAX);
        // An interrupted wait costs one idle round.
        let _ = poll(&mut sources, millis);
    }

    /// Brings the stations in line with the facts and the interfaces, as far as it can.
    fn reconcile(&mut self) -> Result<(), Error> {
        let facts = self
            .facts
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone();
        let links = Link::list(&self.interfaces)?;
        let mut old = std::mem::take(&mut self.stations);
        let mut result = Ok(());
        for link in links {
            let known = old.iter().position(|s| s.link.index == link.index);
            let (sockets, claims) = known
                .map(|at| old.swap_remove(at))
                .map(|station| (station.sockets, station.claims))
                .unwrap_or_default();
            let mut station = Station {
                link,
                sockets,
                claims,
            };
            station.restate(&facts);
            result = result.and(station.open(false)).and(station.open(true));
            self.stations.push(station);
        }
        result
    }
}

/// Our presence on one link.
struct Station {
    link: Link,
    /// For IPv4 and for IPv6.
    sockets: [Option<UdpSocket>; 2],
    claims: Vec<Claim>,
}

impl Station {
    fn restate(&mut self, facts: &Facts) {
        // Only addresses that are valid on this link may be given on it (RFC 6762 section 6.2).
        let own: Vec<IpAddr> = self.link.addresses().collect();
        let mut facts = facts.clone();
        facts.listeners.retain(|listener| {
            let ip = listener.address.ip().to_canonical();
            ip.is_unspecified() || own.contains(&ip)
        });
        let (mut old, mut goodbyes) = (std::mem::take(&mut self.claims), Vec::new());
        for mut offer in facts.offers(&own) {
            offer.narrow(|_| true);
            let claim = if let Some(at) = old.iter().position(|claim| claim.is_for(&offer)) {
                let mut claim = old.swap_remove(at);
                goodbyes.extend(claim.update(offer, Instant::now()));
                claim
            } else {
                Claim::new(offer, Instant::now())
            };
            self.claims.push(claim);
        }
        goodbyes.extend(old.into_iter().flat_map(Claim::goodbye));
        self.send(goodbyes);
    }

    fn open(&mut self, ipv6: bool) -> Result<(), Error> {
        let socket = &mut self.sockets[usize::from(ipv6)];
        if socket.is_none() && self.claims.iter().any(|c| c.source(ipv6).is_some()) {
            *socket = Some(self.link.open(ipv6)?);
        }
        Ok(())
    }

    fn serve(&mut self, buffer: &mut [u8]) {
        let mut outgoing = Vec::new();
        for socket in self.sockets.iter().flatten() {
            for _ in 0..BATCH {
                let Ok((len, from)) = socket.recv_from(buffer) else {
                    break;
                };
                let Some(message) = Message::parse_multicast(&buffer[..len]) else {
                    continue;
                };
                let (now, on_link) = (Instant::now(), self.link.holds(from.ip()));
                for claim in &mut self.claims {
                    // A unicast reply to an off-link address would make this host a reflector.
                    outgoing.extend(claim.hear(&message, from, now).filter(|_| on_link));
                }
            }
        }
        for claim in &mut self.claims {
            outgoing.extend(claim.poll(Instant::now()));
        }
        self.send(outgoing);
    }

    fn send(&self, outgoing: Vec<Outgoing>) {
        for Outgoing { message, from, to } in outgoing {
            let to = to.unwrap_or_else(|| self.link.group(from.is_ipv6()));
            if let Some(socket) = &self.sockets[usize::from(from.is_ipv6())]
                && let Err(error) = self.link.send(socket, &message.to_bytes(), from, to)
            {
                tracing::debug!("cannot send mDNS on {}: {error}", self.link.name);
            }
        }
    }
}
