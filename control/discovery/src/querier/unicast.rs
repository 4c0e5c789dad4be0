//! Browses a domain by unicast DNS-SD (RFC 6763).

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use shrike_cache::{Name, Rtype};
use shrike_transport::{tcp, udp};
use tokio::time::{Instant, timeout};

use super::Found;
use super::heard::refusal;
use super::testimony::Testimony;
use crate::wire::{self, Message, Question};
use crate::{Error, Kind};

const RESEND: Duration = Duration::from_millis(700);
const PARALLEL: usize = 16;
const NXDOMAIN: u16 = 3;

/// Asks `server` for the resolvers of `domain`, and takes at most `time`.
///
/// The three service types are asked for directly: many zones have no enumeration records, and
/// only the server sees the questions.
pub async fn browse_unicast(
    domain: &Name,
    server: SocketAddr,
    time: Duration,
) -> Result<Found, Error> {
    let start = Instant::now();
    let mut testimony = Testimony::new(server.ip(), None, domain.as_wire());
    let mut questions = Vec::from(Kind::ALL.map(|kind| (kind.under(domain.as_wire()), Rtype::PTR)));
    questions.retain(|(name, _)| name.len() <= wire::MAX_NAME);
    let mut asked = HashSet::new();
    // Pointers lead to SRV and TXT records, and those to addresses.
    for _ in 0..3 {
        let ask_in_time = |question| async move {
            let reply = timeout(time.saturating_sub(start.elapsed()), ask(server, question));
            let late = |_| Err("it did not answer in time".to_owned());
            reply.await.unwrap_or_else(late)
        };
        let replies = stream::iter(questions).map(ask_in_time);
        let mut replies = replies.buffer_unordered(PARALLEL);
        while let Some(reply) = replies.next().await {
            // Without every answer, a service could seem to be gone or to have no fingerprint.
            testimony.add(&reply.map_err(|reason| Error::Server { server, reason })?);
        }
        questions = testimony.missing();
        questions.retain(|question| asked.insert(question.clone()));
    }
    let mut found = Found::default();
    for (kind, instance) in testimony.instances() {
        let reason = match testimony.service(kind, instance) {
            Ok(service) if !service.addresses.is_empty() => {
                found.services.push(service);
                continue;
            }
            Ok(service) => format!("its host {} has no usable address", service.target),
            Err(reason) => reason,
        };
        found
            .refused
            .push(refusal(&testimony, kind, instance, &reason));
    }
    Ok(found.ordered())
}

async fn ask(server: SocketAddr, question: Question) -> Result<Message, String> {
    let mut query = Message::query(vec![question.clone()]);
    query.flags = wire::RECURSION_DESIRED;
    let query = query.to_bytes();
    let (name, rtype) = &question;
    let accept = |packet: &[u8]| {
        let reply = Message::parse(packet)?;
        let echoes =
            matches!(&reply.questions[..], [(n, t)] if n.eq_ignore_ascii_case(name) && t == rtype);
        (reply.is_response() && echoes).then_some(reply)
    };
    let mut reply = loop {
        if let Ok(reply) = timeout(RESEND, udp::exchange(server, &query, accept)).await {
            break reply.map_err(|error| error.to_string())?;
        }
    };
    if reply.flags & wire::TRUNCATED != 0 {
        let whole = tcp::exchange(server, &query, accept).await;
        reply = whole.map_err(|error| format!("over TCP: {error}"))?;
    }
    match reply.flags & wire::RCODE {
        0 | NXDOMAIN => Ok(reply),
        // One instance whose host cannot be resolved must not hide the others.
        _ if matches!(*rtype, Rtype::A | Rtype::AAAA) => Ok(Message::default()),
        code => {
            let code = shrike_cache::Rcode::masked_from_int(code as u8);
            Err(format!("it answered {code}"))
        }
    }
}
