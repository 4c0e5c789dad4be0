//! What is known of the authoritative servers met so far, and the order of asking them.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use shrike_cache::Name;
use smallvec::SmallVec;

use crate::ask::{Role, Server, Servers, Way};
use crate::generations::Generations;
use crate::limits::{AUTHORITIES, LAME_TIME};
use crate::work::lock;

pub(crate) type Ways = SmallVec<[Way; 8]>;

#[derive(Default)]
pub(crate) struct Authorities {
    servers: Mutex<Generations<Way, Arc<Server>, AUTHORITIES>>,
    /// Until when each server is asked last for a zone that it did not serve.
    lame: Mutex<Generations<(IpAddr, Name), Duration, AUTHORITIES>>,
    /// The zones whose servers last left a query unanswered.
    silent: Mutex<Generations<Name, (), AUTHORITIES>>,
}

impl Authorities {
    /// The servers of `zone` at `addresses`, but for those that are spared just now. Anyone can
    /// delegate to a server that ignores the zone, which must not cut off its own.
    pub(super) fn servers(&self, zone: &Name, addresses: &[Way], now: Duration) -> Servers {
        let is_silent = lock(&self.silent).get(zone).is_some();
        let mut table = lock(&self.servers);
        let mut server =
            |address| table.keep(address, || Arc::new(Server::new(address, Role::Authority)));
        addresses
            .iter()
            .map(|&address| server(address))
            .filter(|server| !(is_silent && server.is_spared(now)))
            .collect()
    }

    /// Puts the servers that work first, fastest first, and among those `preferred` before `others`.
    /// One that is due to be measured leads, but only one, so that no query pays for several.
    pub(crate) fn order(
        &self,
        zone: &Name,
        preferred: Ways,
        others: Ways,
        now: Duration,
    ) -> Servers {
        let mut addresses = Ways::new();
        for &address in preferred.iter().chain(&others) {
            if !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        let servers = self.servers(zone, &addresses, now);
        if servers.len() < 2 {
            return servers;
        }
        let lame = lock(&self.lame);
        let mut ranked: SmallVec<[_; 8]> = (servers.into_iter())
            .map(|server| {
                let (address, (failures, rtt)) = (server.address.ip(), server.standing());
                let is_lame = !lame.is_empty()
                    && lame
                        .get(&(address, zone.clone()))
                        .is_some_and(|&until| now < until);
                (
                    (
                        is_lame,
                        failures,
                        preferred.iter().all(|way| way.address != server.address),
                        rtt,
                    ),
                    server,
                )
            })
            .collect();
        drop(lame);
        ranked.sort_by_key(|(rank, _)| *rank);
        let lead = ranked
            .iter()
            .position(|((is_lame, _, is_other, _), server)| {
                !is_lame && !is_other && server.claim_measurement(now)
            });
        ranked[..=lead.unwrap_or(0)].rotate_right(1);
        ranked.into_iter().map(|(_, server)| server).collect()
    }

    /// Notes whether a server's reply for `zone` was of use.
    pub(super) fn note(&self, server: &Server, zone: &Name, is_of_use: bool, now: Duration) {
        let mut lame = lock(&self.lame);
        let key = || (server.address.ip(), zone.clone());
        match is_of_use {
            true if lame.is_empty() => {}
            true => drop(lame.remove(&key())),
            false => lame.insert(key(), now + LAME_TIME),
        }
    }

    /// Notes whether any server of `zone` replied.
    pub(super) fn note_silence(&self, zone: &Name, is_silent: bool) {
        let mut silent = lock(&self.silent);
        match is_silent {
            true => silent.insert(zone.clone(), ()),
            false if silent.is_empty() => {}
            false => drop(silent.remove(zone)),
        }
    }

    pub(crate) fn forget_lameness(&self) {
        *lock(&self.lame) = Generations::default();
    }
}
