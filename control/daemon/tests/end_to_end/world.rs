//! What the scripted upstream server knows. The first label of a name says how it behaves.
//!
//! | Label | Reply |
//! |---|---|
//! | `missing` | NXDOMAIN |
//! | `signed` | [`ADDRESS`], with a signature if DO is set |
//! | `alias` | A CNAME to `www.example`, and its address |
//! | `size-N` | TXT records that make a reply of about N bytes |
//! | `ttl-N` | [`ADDRESS`] with a TTL of N |
//! | any other | [`ADDRESS`] for type A, and no data for other types |

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};

use domain::base::Rtype;
use domain::base::iana::Rcode;
use shrike_bench::lab::{Message, Protocol, Request, record, wait_until};

use crate::rig::PATIENCE;

pub const ADDRESS: &str = "192.0.2.1";
pub const TTL: u32 = 300;
/// The SOA record of denials, which last for its minimum field of 60 seconds.
pub const SOA: &str = "example 3600 SOA ns.example hostmaster.example 1 3600 600 86400 60";

/// The script of a server that behaves.
pub fn serve(request: &Request) -> Vec<Vec<u8>> {
    let limit = request.query.edns.as_ref().map_or(512, |edns| edns.size);
    let whole = reply(&request.query).to_bytes();
    if request.protocol == Protocol::Udp && whole.len() > limit.into() {
        let truncated = request
            .query
            .reply(&[])
            .with_header(|header| header.set_tc(true));
        return vec![truncated.to_bytes()];
    }
    vec![whole]
}

/// The right reply to `query`.
pub fn reply(query: &Message) -> Message {
    let name = query.name().to_lowercase();
    let label = name.split('.').next().unwrap_or_default();
    let number = |prefix| {
        label
            .strip_prefix(prefix)
            .and_then(|digits| digits.parse::<u32>().ok())
    };
    let address = format!("{name}. {} A {ADDRESS}", number("ttl-").unwrap_or(TTL));
    match (label, query.questions[0].qtype()) {
        ("missing", _) => denial(query, Rcode::NXDOMAIN),
        ("signed", Rtype::A) if query.edns.as_ref().is_some_and(|edns| edns.dnssec_ok) => {
            let validity = "20900101000000 20200101000000";
            let signature =
                format!("{name} {TTL} RRSIG A 13 2 {TTL} {validity} 7 example c2lnbmVk");
            query.reply(&[&address, &signature])
        }
        ("alias", Rtype::A) => query.reply(&[
            &format!("{name} {TTL} CNAME www.example"),
            &format!("www.example {TTL} A {ADDRESS}"),
        ]),
        (_, Rtype::TXT) if let Some(size) = number("size-") => bulky(query, size),
        (_, Rtype::NS) if label.is_empty() => query.reply(&[&format!(". {TTL} NS ns.example")]),
        (_, Rtype::A) => query.reply(&[&address]),
        _ => denial(query, Rcode::NOERROR),
    }
}

/// A reply with `rcode` and no records.
pub fn failure(query: &Message, rcode: Rcode) -> Message {
    query
        .reply(&[])
        .with_header(|header| header.set_rcode(rcode))
}

fn denial(query: &Message, rcode: Rcode) -> Message {
    Message {
        authority: vec![record(SOA)],
        ..failure(query, rcode)
    }
}

/// Each record takes 100 bytes, so the reply is `size` plus its header and question.
fn bulky(query: &Message, size: u32) -> Message {
    let text = |n| record(&format!("{} {TTL} TXT {n:087}", query.name()));
    Message {
        answer: (0..size / 100).map(text).collect(),
        ..query.reply(&[])
    }
}

/// The script of a server whose data keeps changing: the Nth reply holds the address 192.0.2.N.
pub fn changing(ttl: u32) -> impl Fn(&Request) -> Vec<Vec<u8>> + Send + Sync {
    let version = AtomicU8::new(1);
    move |request| {
        let version = version.fetch_add(1, Ordering::Relaxed);
        let address = format!("{} {ttl} A 192.0.2.{version}", request.query.name());
        vec![request.query.reply(&[&address]).to_bytes()]
    }
}

/// A flag that a test shares with its script. It starts off.
#[derive(Clone, Default)]
pub struct Switch(Arc<AtomicBool>);

impl Switch {
    pub fn set(&self, on: bool) {
        self.0.store(on, Ordering::SeqCst);
    }

    pub fn is_on(&self) -> bool {
        self.0.load(Ordering::SeqCst)
    }

    /// The script of a server that is silent while the switch is on.
    pub fn silences(&self) -> impl Fn(&Request) -> Vec<Vec<u8>> + Send + Sync + use<> {
        let switch = self.clone();
        move |request| {
            if switch.is_on() {
                Vec::new()
            } else {
                serve(request)
            }
        }
    }

    /// The script of a server that holds back replies for `slow.example` until the switch is on.
    pub fn releases(&self) -> impl Fn(&Request) -> Vec<Vec<u8>> + Send + Sync + use<> {
        let switch = self.clone();
        move |request| {
            if request.query.name().eq_ignore_ascii_case("slow.example") {
                wait_until(PATIENCE, || switch.is_on());
            }
            serve(request)
        }
    }
}
