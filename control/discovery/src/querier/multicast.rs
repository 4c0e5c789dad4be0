//! Browses the local links by mDNS.

use std::time::Duration;

use futures_util::future::select_all;
use tokio::net::UdpSocket;
use tokio::time::{Instant, timeout_at};

use super::Found;
use super::heard::Heard;
use crate::link::Link;
use crate::wire::Message;
use crate::{Error, limits};

/// How long replies are gathered before the questions that they raise are sent together.
const ROUND: Duration = Duration::from_millis(50);

/// Listens for `time` on `interfaces`, or on all that carry multicast if none are named.
///
/// A responder may hold an answer back for a second, so allow two seconds or more.
pub async fn browse(interfaces: &[String], time: Duration) -> Result<Found, Error> {
    Link::check_names(interfaces)?;
    let links = Link::list(interfaces)?;
    let ports = open(&links)?;
    let (mut heard, mut buffer) = (Heard::default(), vec![0; limits::PACKET + 1]);
    let start = Instant::now();
    while let Some(left) = time.checked_sub(start.elapsed()).filter(|t| !t.is_zero()) {
        let end = Instant::now() + ROUND.min(left);
        for link in &links {
            ask(&mut heard, link, &ports);
        }
        while Instant::now() < end {
            let ready = select_all(ports.iter().map(|port| Box::pin(port.socket.readable())));
            let _ = timeout_at(end, ready).await;
            for port in &ports {
                if let Ok((len, from)) = port.socket.try_recv_from(&mut buffer) {
                    heard.hear(&buffer[..len], from, port.link);
                }
            }
            // Under a flood the sockets are always ready, and other tasks need their turn.
            tokio::task::yield_now().await;
        }
    }
    Ok(heard.found())
}

struct Port<'a> {
    link: &'a Link,
    ipv6: bool,
    socket: UdpSocket,
}

/// Opens what it can, and fails only if that is nothing.
fn open(links: &[Link]) -> Result<Vec<Port<'_>>, Error> {
    let (mut ports, mut failure) = (Vec::new(), Error::NoInterface);
    for link in links {
        for ipv6 in [false, true] {
            if !link.addresses().any(|address| address.is_ipv6() == ipv6) {
                continue;
            }
            match link.open(ipv6) {
                Ok(socket) => {
                    let socket = UdpSocket::from_std(socket)?;
                    ports.push(Port { link, ipv6, socket });
                }
                Err(error) => {
                    tracing::debug!("{error}");
                    failure = error;
                }
            }
        }
    }
    if ports.is_empty() {
        Err(failure)
    } else {
        Ok(ports)
    }
}

fn ask(heard: &mut Heard, link: &Link, ports: &[Port]) {
    let questions = heard.questions(link, Instant::now().into_std());
    for questions in questions.chunks(limits::QUESTIONS_PER_PACKET) {
        let packet = Message::query(questions.to_vec()).to_bytes();
        for port in ports.iter().filter(|port| port.link.index == link.index) {
            // Past the reactor, which does not yet know that a new socket has room.
            let socket = socket2::SockRef::from(&port.socket);
            if let Err(error) = socket.send_to(&packet, &link.group(port.ipv6).into()) {
                tracing::debug!("cannot send mDNS on {}: {error}", link.name);
            }
        }
    }
}
