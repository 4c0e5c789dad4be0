//! Connects to the resolvers that DNS-SD found, and says how far each can be believed.
//!
//! A name or fingerprint that was heard on the link proves nothing, since whoever answers there
//! chose it. Only the operator's own pin, CA or list of names makes a resolver verified.

use std::collections::HashSet;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use serde::Serialize;
use shrike_discovery::{Kind, Service};
use shrike_transport::client::{Client, Peer, Scheme};
use shrike_transport::tls::{
    CertificateDer, Check, Pin, Roots, ServerName, Trust, UnixTime, fingerprint,
};

use crate::config::{Discovery, values};

/// Responders may wait half a second, and there are up to three rounds of questions.
pub(crate) const BROWSE_TIME: Duration = Duration::from_secs(2);
const PROBE_TIME: Duration = Duration::from_secs(2);
const ADDRESSES_TRIED: usize = 3;
const AT_ONCE: usize = 32;
/// RESINFO at `resolver.arpa`, which no resolver passes on.
const PROBE: &[u8] = b"\0\0\0\0\0\x01\0\0\0\0\0\0\x08resolver\x04arpa\0\x01\x05\0\x01";

/// A service, and what became of connecting to it.
pub(crate) struct Candidate {
    pub(crate) service: Service,
    /// Where it answered.
    pub(crate) peer: Option<Peer>,
    pub(crate) fingerprint: Option<Pin>,
    pub(crate) status: Status,
    /// What matched, or why it is refused.
    pub(crate) detail: String,
    /// If it is verified, what every later connection must meet.
    pub(crate) trust: Option<Trust>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Status {
    Verified,
    Unverified,
    Refused,
}

/// Takes any certificate, and keeps it for judging afterwards.
#[derive(Debug, Default)]
struct Witness(OnceLock<Vec<CertificateDer<'static>>>);

impl Check for Witness {
    fn check(
        &self,
        chain: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: UnixTime,
    ) -> Result<(), String> {
        let first = self
            .0
            .get_or_init(|| chain.iter().map(|der| der.clone().into_owned()).collect());
        // The certificate that is judged must be that of the server which answers.
        if first[0] != chain[0] {
            return Err("its certificate changed between two connections".to_owned());
        }
        Ok(())
    }
}

/// In the order of `services`.
pub(crate) async fn verify_all(services: Vec<Service>, terms: &Discovery) -> Vec<Candidate> {
    let pending: Vec<_> = services
        .into_iter()
        .map(|service| verify(service, terms))
        .collect();
    let mut candidates: Vec<Candidate> = stream::iter(pending).buffered(AT_ONCE).collect().await;
    // A responder may offer a service on each IP version, though it listens on one.
    let key = |candidate: &Candidate| (candidate.service.kind, candidate.service.instance.clone());
    let reached: HashSet<_> = candidates
        .iter()
        .filter(|one| one.peer.is_some())
        .map(key)
        .collect();
    candidates.retain(|one| one.peer.is_some() || !reached.contains(&key(one)));
    candidates
}

async fn verify(service: Service, terms: &Discovery) -> Candidate {
    let connected = connect(&service).await;
    let judged = (connected.as_ref().map_err(String::clone))
        .and_then(|(peer, chain)| judge(&service, &peer.name, chain, terms));
    let (status, detail, trust) = match judged {
        Ok((detail, Some(trust))) => (Status::Verified, detail, Some(trust)),
        Ok((detail, None)) => (Status::Unverified, detail, None),
        Err(reason) => (Status::Refused, reason, None),
    };
    let (peer, fingerprint) = connected
        .ok()
        .map(|(peer, chain)| (peer, fingerprint(&chain[0])))
        .unzip();
    Candidate {
        service,
        peer,
        fingerprint,
        status,
        detail,
        trust,
    }
}

async fn connect(service: &Service) -> Result<(Peer, Vec<CertificateDer<'static>>), String> {
    let name = values::without_dot(service.domain.as_ref().unwrap_or(&service.target));
    let name = ServerName::try_from(name)
        .map_err(|_| "its name is not one that a certificate can have")?;
    let scheme = match service.kind {
        Kind::Dot => Scheme::Tls,
        Kind::Doq => Scheme::Quic,
        Kind::Doh => Scheme::Https(service.path.clone().unwrap_or_default()),
    };
    let mut cause = "it has no address".to_owned();
    for &address in service.addresses.iter().take(ADDRESSES_TRIED) {
        let peer = Peer {
            scheme: scheme.clone(),
            address,
            name: name.clone(),
        };
        let witness = Arc::new(Witness::default());
        let client = Client::new(peer.clone(), Arc::clone(&witness) as _);
        match (
            tokio::time::timeout(PROBE_TIME, client.exchange(PROBE)).await,
            witness.0.get(),
        ) {
            (Ok(Ok(reply)), Some(chain)) if reply.get(2).is_some_and(|flags| flags & 0x80 != 0) => {
                return Ok((peer, chain.clone()));
            }
            (Ok(Err(error)), _) => cause = format!("{address} does not work: {error}"),
            _ => cause = format!("{address} does not answer"),
        }
    }
    Err(cause)
}

/// The three trust models of draft-liu-add-dnssd-edns section 6.2.
fn judge(
    service: &Service,
    name: &ServerName<'_>,
    chain: &[CertificateDer<'_>],
    terms: &Discovery,
) -> Result<(String, Option<Trust>), String> {
    let check = |trust: &Trust| trust.check(chain, name, UnixTime::now());
    let pinned = |pins| Trust { roots: None, pins };
    let issued = |roots: &Option<Roots>| {
        Some(Trust {
            roots: Some(roots.clone()?),
            pins: Vec::new(),
        })
    };
    let advertised = service
        .fingerprint
        .map(|digest| check(&pinned(vec![Pin(digest)])));
    if let Some(Err(reason)) = &advertised {
        return Err(reason.replace("matches no pin", "is not the advertised one"));
    }
    let is_listed = service
        .domain
        .as_ref()
        .is_some_and(|domain| terms.names.contains(domain));
    // At a public provider, another path may be another customer's (RFC 9461 section 8.1.2).
    let has_usual_path =
        service.kind != Kind::Doh || service.path.as_deref() == Some(shrike_transport::DOH_PATH);
    let models = [
        (
            "your pin",
            (!terms.trust.pins.is_empty()).then(|| pinned(terms.trust.pins.clone())),
        ),
        (
            "your CA",
            issued(&terms.trust.roots).filter(|_| is_listed || terms.names.is_empty()),
        ),
        (
            "a public CA, for a name that you listed",
            (is_listed && has_usual_path)
                .then(|| issued(&Roots::system()))
                .flatten(),
        ),
    ];
    let mut objections = Vec::new();
    for (model, trust) in models
        .into_iter()
        .filter_map(|(model, trust)| Some((model, trust?)))
    {
        match check(&trust) {
            Ok(()) => return Ok((format!("matches {model}"), Some(trust))),
            Err(reason) => objections.push(reason),
        }
    }
    objections.dedup();
    let is_public = issued(&Roots::system()).is_some_and(|trust| check(&trust).is_ok());
    let matched = match (advertised.is_some(), is_public) {
        (_, true) => "a public CA, for a name or path that you did not list",
        (true, _) => "only its own advertised fingerprint",
        _ if objections.is_empty() => {
            return Err(
                "it advertises no fingerprint, and no trusted CA vouches for it".to_owned(),
            );
        }
        _ => return Err(objections.join("; ")),
    };
    objections.insert(0, format!("matches {matched}"));
    Ok((objections.join("; "), None))
}
