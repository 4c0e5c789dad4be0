//! A DNS server that does what a test's closure says, and remembers what it was asked.

use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use socket2::SockRef;

use super::client::{read_framed, write_framed};
use super::{Message, Namespace};

/// A query as the upstream server saw it.
#[derive(Clone, Debug)]
pub struct Request {
    /// The query.
    pub query: Message,
    /// The address and port that it came from.
    pub source: SocketAddr,
    /// How it came.
    pub protocol: Protocol,
}

/// A transport for DNS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// Datagrams.
    Udp,
    /// A stream of length-prefixed messages.
    Tcp,
}

/// A scripted server on UDP and TCP. Dropping it closes its ports.
pub struct Upstream {
    shared: Arc<Shared>,
    address: SocketAddr,
    threads: Vec<JoinHandle<()>>,
}

type Script = dyn Fn(&Request) -> Vec<Vec<u8>> + Send + Sync;

struct Shared {
    script: Box<Script>,
    requests: Mutex<Vec<Request>>,
    udp: UdpSocket,
    tcp: TcpListener,
    stopped: AtomicBool,
}

impl Upstream {
    /// Starts serving. `script` returns the messages to send for a query, which may be none or
    /// several. It runs on a thread of its own for each UDP query, so it may block.
    pub fn start(
        namespace: &Namespace,
        address: SocketAddr,
        script: impl Fn(&Request) -> Vec<Vec<u8>> + Send + Sync + 'static,
    ) -> Result<Self> {
        let (udp, tcp) = namespace
            .run(|| anyhow::Ok((UdpSocket::bind(address)?, TcpListener::bind(address)?)))
            .with_context(|| format!("the scripted server cannot listen on {address}"))?;
        udp.set_read_timeout(Some(Duration::from_millis(50)))?;
        let shared = Arc::new(Shared {
            script: Box::new(script),
            requests: Mutex::default(),
            udp,
            tcp,
            stopped: AtomicBool::new(false),
        });
        let threads = [Shared::serve_udp, Shared::serve_tcp].map(|serve| {
            let shared = Arc::clone(&shared);
            thread::spawn(move || serve(&shared))
        });
        Ok(Self {
            shared,
            address,
            threads: threads.into(),
        })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Every query so far, in order of arrival.
    pub fn requests(&self) -> Vec<Request> {
        self.shared.requests().clone()
    }

    /// The queries so far for `name`, in any letter case and without the final dot.
    pub fn requests_for(&self, name: &str) -> Vec<Request> {
        let mut requests = self.requests();
        requests.retain(|request| request.query.name().eq_ignore_ascii_case(name));
        requests
    }
}

impl Drop for Upstream {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Ordering::Relaxed);
        // On Linux this wakes a blocked `accept`.
        let _ = SockRef::from(&self.shared.tcp).shutdown(Shutdown::Both);
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

impl Shared {
    fn serve_udp(self: &Arc<Self>) {
        let mut buffer = vec![0; usize::from(u16::MAX)];
        while !self.stopped.load(Ordering::Relaxed) {
            let Ok((length, source)) = self.udp.recv_from(&mut buffer) else {
                continue;
            };
            let request = self.note(&buffer[..length], source, Protocol::Udp);
            let shared = Arc::clone(self);
            thread::spawn(move || {
                for reply in (shared.script)(&request) {
                    let _ = shared.udp.send_to(&reply, source);
                }
            });
        }
    }

    fn serve_tcp(self: &Arc<Self>) {
        while let Ok((stream, source)) = self.tcp.accept() {
            let shared = Arc::clone(self);
            thread::spawn(move || shared.converse(&stream, source));
        }
    }

    fn converse(&self, stream: &TcpStream, source: SocketAddr) {
        while let Ok(query) = read_framed(stream)
            && !self.stopped.load(Ordering::Relaxed)
        {
            for reply in (self.script)(&self.note(&query, source, Protocol::Tcp)) {
                let _ = write_framed(stream, &reply);
            }
        }
    }

    fn note(&self, query: &[u8], source: SocketAddr, protocol: Protocol) -> Request {
        let query = Message::parse(query).expect("only well-formed queries go upstream");
        let request = Request {
            query,
            source,
            protocol,
        };
        self.requests().push(request.clone());
        request
    }

    fn requests(&self) -> MutexGuard<'_, Vec<Request>> {
        self.requests.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use domain::base::Rtype;

    use super::*;
    use crate::lab::{TcpClient, UdpClient};

    #[test]
    fn the_script_answers_both_protocols_and_each_query_is_noted() {
        let (host, address) = (Namespace::new().unwrap(), ([127, 0, 0, 1], 53).into());
        let upstream = Upstream::start(&host, address, |request| {
            vec![request.query.reply(&["a.test 60 A 192.0.2.1"]).to_bytes()]
        })
        .unwrap();
        let query = Message::query("A.test", Rtype::A);
        let by_udp = UdpClient::connect(&host, address)
            .unwrap()
            .ask(&query)
            .unwrap();
        let by_tcp = TcpClient::connect(&host, address)
            .unwrap()
            .ask(&query)
            .unwrap();
        assert_eq!(by_udp.data(), ["192.0.2.1"]);
        assert_eq!(by_udp, by_tcp);
        let seen: Vec<_> = upstream
            .requests_for("a.test")
            .iter()
            .map(|r| r.protocol)
            .collect();
        assert_eq!(seen, [Protocol::Udp, Protocol::Tcp]);
    }
}
