//! The server behind the daemon. Its answers tell when they were fetched, so a client can see one that is too old.
//!
//! | Name, under `soak.example` | Answer |
//! |---|---|
//! | `hN` and `bN` | An A record that holds N, and an AAAA record that holds its letter, N and the time |
//! | `cN` | An alias for `hN` |
//! | `tN` | The same AAAA record and 19 beside it, which is too much without EDNS |
//! | `xN` | NXDOMAIN |

use std::net::{Ipv4Addr, Ipv6Addr, UdpSocket};

use anyhow::Result;
use domain::base::Rtype;
use domain::base::iana::Rcode;

use super::Run;
use crate::lab::{Message, record};

pub(super) const ORIGIN: &str = "soak.example";
pub(super) const BULK: u64 = 20;

pub(super) fn ttl(number: u64) -> u32 {
    2 + (number % 8 * 8) as u32
}

pub(super) fn address(number: u64) -> Ipv4Addr {
    Ipv4Addr::from_bits(100 << 24 | number as u32)
}

/// Returns soon after the run's end.
pub(super) fn serve(socket: &UdpSocket, run: &Run) -> Result<()> {
    let mut buffer = [0; 512];
    while !run.is_settled() {
        let Ok((length, client)) = socket.recv_from(&mut buffer) else {
            continue;
        };
        socket.send_to(
            &reply(&Message::parse(&buffer[..length])?, run.now()).to_bytes(),
            client,
        )?;
    }
    Ok(())
}

fn reply(query: &Message, now: u64) -> Message {
    let name = query.name().to_lowercase();
    let Some((kind @ ("h" | "b" | "c" | "t"), Ok(number))) = name
        .split('.')
        .next()
        .and_then(|label| label.split_at_checked(1))
        .map(|(kind, number)| (kind, number.parse::<u64>()))
    else {
        let denial = query
            .reply(&[])
            .with_header(|header| header.set_rcode(Rcode::NXDOMAIN));
        return Message {
            authority: vec![record(&format!("{ORIGIN} 30 SOA a b 1 1 1 1 30"))],
            ..denial
        };
    };
    let (owner, ttl) = (
        if kind == "c" {
            format!("h{number}.{ORIGIN}")
        } else {
            name.clone()
        },
        ttl(number),
    );
    let mut lines = Vec::from_iter((kind == "c").then(|| format!("{name} {ttl} CNAME {owner}")));
    match query.questions[0].qtype() {
        Rtype::A => lines.push(format!("{owner} {ttl} A {}", address(number))),
        _ => lines.extend((0..if kind == "t" { BULK } else { 1 }).map(|index| {
            format!(
                "{owner} {ttl} AAAA {}",
                Ipv6Addr::from_bits(
                    u128::from(
                        0x20 << 56 | u64::from(owner.as_bytes()[0]) << 48 | index << 32 | number
                    ) << 64
                        | u128::from(now)
                )
            )
        })),
    }
    query.reply(&lines.iter().map(String::as_str).collect::<Vec<_>>())
}
