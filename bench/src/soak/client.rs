//! A client that asks for a mix of names, and judges each reply by what the upstream server and the operator have done.

use std::net::Ipv6Addr;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use domain::base::Rtype;
use domain::base::iana::{OptRcode, OptionCode};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::Run;
use super::upstream::{BULK, ORIGIN, ttl};
use crate::lab::Message;

/// The cache's clock has whole seconds, and a reply may be on its way for a while.
const SLACK_MILLISECONDS: u64 = 3000;

/// Asks until the run ends, and returns the number of replies. The first wrong or missing one is an error.
pub(super) fn keep_asking(
    run: &Run,
    seed: u64,
    ask: impl Fn(&Message) -> Result<Message>,
) -> Result<u64> {
    let (mut random, mut replies) = (StdRng::seed_from_u64(seed), 0);
    while !run.is_over() {
        let popular = (random.random::<f64>().powi(4) * 5000.0) as u64;
        let (kind, number) = match random.random_range(0..10) {
            0 => ('h', random.random_range(0..1 << 24)),
            1 => ('t', random.random_range(0..1 << 24)),
            2 => ('x', popular),
            3 => ('b', popular),
            4 => ('c', popular),
            5 => ('t', popular),
            _ => ('h', popular),
        };
        let label = if random.random() {
            kind.to_ascii_uppercase()
        } else {
            kind
        };
        let mut query = Message::query(&format!("{label}{number}.{ORIGIN}"), Rtype::AAAA);
        if random.random() {
            query = query.with_edns(|edns| {
                edns.dnssec_ok = random.random();
                edns.options.push((OptionCode::COOKIE, b"a client".into()));
            });
        }
        let before = (
            run.now(),
            run.flushed.load(SeqCst).max(
                run.name_flushed
                    .get(number as usize)
                    .filter(|_| matches!(kind, 'h' | 'c'))
                    .map_or(0, |time| time.load(SeqCst)),
            ),
            run.reloads.load(SeqCst),
        );
        let reply = ask(&query)?;
        judge(run, &query, &reply, (kind, number), before)
            .with_context(|| format!("at {} ms, {reply:?} is wrong", run.now()))?;
        replies += 1;
        std::thread::sleep(Duration::from_micros(200));
    }
    Ok(replies)
}

fn judge(
    run: &Run,
    query: &Message,
    reply: &Message,
    (kind, number): (char, u64),
    (asked, flushed, reloads): (u64, u64, u64),
) -> Result<()> {
    ensure!(
        reply.name() == query.name() && reply.edns.is_some() == query.edns.is_some(),
        "it is for another query"
    );
    let is_denied = reply.rcode() == OptRcode::NXDOMAIN && reply.answer.is_empty();
    let may_deny = match (
        kind,
        super::blocks(reloads).filter(|_| run.reloads.load(SeqCst) == reloads),
    ) {
        ('x', _) | ('b', Some(true)) => {
            return is_denied.then_some(()).context("the name must be denied");
        }
        ('b', None) => true,
        _ => false,
    };
    if may_deny && is_denied || kind == 't' && query.edns.is_none() && reply.header.tc() {
        return Ok(());
    }
    let records = match kind {
        't' => BULK,
        'c' => 2,
        _ => 1,
    };
    ensure!(
        reply.rcode() == OptRcode::NOERROR && reply.answer.len() as u64 == records,
        "it must have {records} records"
    );
    for (record, data) in reply
        .answer
        .iter()
        .zip(reply.data())
        .skip((kind == 'c').into())
    {
        let bits = data.parse::<Ipv6Addr>()?.to_bits();
        let (fetched, left) = (bits as u64, u64::from(record.ttl().as_secs()));
        ensure!(
            ((bits >> 112) as u8, (bits >> 64) as u32)
                == (if kind == 'c' { b'h' } else { kind as u8 }, number as u32),
            "it has another name's address"
        );
        ensure!(fetched >= flushed, "it was flushed");
        ensure!(
            asked + 1000 * left <= fetched + 1000 * u64::from(ttl(number)) + SLACK_MILLISECONDS,
            "its TTL has not aged"
        );
    }
    Ok(())
}
