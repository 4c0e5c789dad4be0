//! The encrypted listeners, and all that tells clients about them: mDNS, DNS-SD, DDR and RESINFO.

use std::net::UdpSocket;
use std::sync::Arc;

use anyhow::{Context, Result};
use shrike_cache::{Name, Rtype};
use shrike_discovery::{self as discovery, Advertiser, Facts, Kind, Listener};
use shrike_fastpath::Transport;
use shrike_resolver::{Failure, OwnRecord};
use shrike_transport::server::{self, Bound, Encrypted, Server};
use shrike_transport::tls::{Identity, Presented};

use super::answers::{Answers, Streams};
use super::{identity, listen};
use crate::config::{Config, values};

/// RFC 9606.
const RESINFO: Rtype = Rtype::from_int(261);

/// Ports that are ours, but are not served yet.
#[derive(Default)]
pub(super) struct Reserved {
    streams: Vec<(Bound, Encrypted)>,
    datagrams: Vec<(UdpSocket, Encrypted)>,
}

/// What the daemon shows of itself. Without encrypted listeners that is only RESINFO.
#[derive(Default)]
pub(super) struct Presence {
    listeners: Vec<Listener>,
    identity: Option<(Identity, Arc<Presented>)>,
    /// It runs on these interfaces.
    advertiser: Option<(Advertiser, Vec<String>)>,
}

impl Presence {
    /// Binds the listeners' ports, and gets their certificate.
    pub(super) fn reserve(config: &Config) -> Result<(Self, Reserved)> {
        let (mut presence, mut reserved) = (Self::default(), Reserved::default());
        let encrypted = &config.encrypted;
        for (kind, addresses) in [
            (Kind::Dot, &encrypted.dot),
            (Kind::Doh, &encrypted.doh),
            (Kind::Doq, &encrypted.doq),
        ] {
            let service = if kind == Kind::Doh {
                Encrypted::Https
            } else {
                Encrypted::Dns
            };
            for &address in addresses {
                listen::confirm(&config.server, address)?;
                if kind != Kind::Doq {
                    reserved.streams.push((listen::tcp(address)?, service));
                }
                if kind != Kind::Dot {
                    let socket = server::bind_quic(address)
                        .map_err(|error| listen::explain(address, "UDP", &error))?;
                    reserved.datagrams.push((socket, service));
                }
                presence.listeners.push(Listener { kind, address });
            }
        }
        if !presence.listeners.is_empty() {
            let identity = identity::obtain(encrypted, &config.server.state_dir)?;
            let presented = Presented::new(&identity);
            presence.identity = Some((identity, presented));
        }
        Ok((presence, reserved))
    }

    pub(super) fn listen(
        &self,
        reserved: Reserved,
        server: &Server,
        answers: &Arc<Answers>,
    ) -> Result<()> {
        let Some((identity, presented)) = &self.identity else {
            return Ok(());
        };
        for (socket, service) in reserved.datagrams {
            let transport = if service == Encrypted::Https {
                Transport::Https
            } else {
                Transport::Quic
            };
            let handler = Streams::new(answers, transport, socket.local_addr()?);
            server
                .listen_quic(socket, service, presented, handler)
                .context("cannot listen for QUIC")?;
        }
        for (bound, service) in reserved.streams {
            let address = bound.local_addr();
            let transport = if service == Encrypted::Https {
                Transport::Https
            } else {
                Transport::Tls
            };
            server
                .listen_tls(
                    bound,
                    service,
                    presented,
                    Streams::new(answers, transport, address),
                )
                .map_err(|error| listen::explain(address, "TCP", &error))?;
        }
        for Listener { kind, address } in &self.listeners {
            tracing::info!("listening on {address} ({kind})");
        }
        tracing::info!(
            "the certificate's fingerprint is {}",
            identity.fingerprint()
        );
        Ok(())
    }

    /// Presents the certificate of `config` from the next handshake on.
    pub(super) fn renew(&mut self, config: &Config, original: &Config) -> Result<()> {
        if let Some((identity, presented)) = &mut self.identity {
            *identity = identity::obtain(&config.encrypted, &original.server.state_dir)?;
            presented.replace(identity);
        }
        Ok(())
    }

    /// Starts, changes or ends the advertisement.
    pub(super) fn advertise(&mut self, config: &Config) -> Result<()> {
        let facts = self.facts(config).filter(|_| config.mdns.advertise);
        let interfaces = &config.mdns.interfaces;
        self.advertiser
            .take_if(|(_, running)| facts.is_none() || running != interfaces);
        match (facts, &self.advertiser) {
            (Some(facts), Some((advertiser, _))) => advertiser.update(&facts)?,
            (Some(facts), None) => {
                self.advertiser = Some((Advertiser::start(interfaces, &facts)?, interfaces.clone()))
            }
            (None, _) => {}
        }
        Ok(())
    }

    /// Says goodbye on the link.
    pub(super) fn withdraw(&mut self) {
        self.advertiser = None;
    }

    /// The listeners that are up, and what a client needs to authenticate them.
    pub(super) fn facts(&self, config: &Config) -> Option<Facts> {
        let (identity, _) = self.identity.as_ref()?;
        let in_certificate = || values::host_name(&identity.first_name()?).ok();
        Some(Facts {
            instance: config.mdns.instance.clone(),
            name: config.encrypted.name.clone().or_else(in_certificate),
            fingerprint: identity.fingerprint().0,
            priority: config.mdns.priority,
            listeners: self.listeners.clone(),
        })
    }

    pub(super) fn own_records(&self, config: &Config) -> Vec<OwnRecord> {
        let info =
            discovery::resolver_info(config.recursion.qname_minimisation, &Failure::INFO_CODES);
        let info_at = |owner: Name| OwnRecord {
            owner,
            rtype: RESINFO,
            data: info.clone(),
            is_added: true,
        };
        let mut records = vec![info_at("resolver.arpa".parse().expect("the name is valid"))];
        if let Some(facts) = self.facts(config) {
            let own = discovery::own_addresses();
            let mut found = discovery::designation_records(&facts, &own);
            if let Some(domain) = &config.mdns.domain {
                found.extend(discovery::unicast_records(&facts, domain, &own));
            }
            let own = |discovery::Record { owner, rtype, data }| OwnRecord {
                owner,
                rtype,
                data,
                is_added: false,
            };
            records.extend(found.into_iter().map(own).chain(facts.name.map(info_at)));
        }
        records
    }
}
