//! A small internet on one host's loopback: a root and zones below it, signed by ldns and served
//! by NSD. Server N has the addresses 10.54.0.N and fd54::N.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::zone::absolute;
use super::{Namespace, Nsd, NsdSettings, Scratch, Zone, ZoneKey};

/// One zone, where it is served, and what its parent says of it.
#[derive(Clone)]
pub struct Site {
    /// The zone's name, with the final dot.
    pub origin: String,
    /// The number of the server that has it.
    pub server: u8,
    /// Its NS set and their addresses, as lines with absolute names.
    pub servers: String,
    /// The parent's copy of those. Empty if the parent does not delegate it.
    pub delegation: String,
    /// The parent's DS set.
    pub ds: String,
    /// Its other records, relative to the origin.
    pub records: String,
    /// Its key and the flags for `ldns-signzone`, if it is signed.
    pub signing: Option<(ZoneKey, String)>,
    /// What happens to each line of the finished zone.
    pub damage: Option<fn(&str) -> String>,
}

impl Site {
    /// An unsigned zone whose one name server is `ns` within it.
    pub fn new(origin: &str, server: u8, records: &str) -> Self {
        let origin = absolute(origin);
        let name = format!("ns.{}", origin.trim_start_matches('.'));
        let servers = format!("{origin} NS {name}\n{name} A {}\n", Internet::ipv4(server));
        Self {
            origin,
            server,
            delegation: servers.clone(),
            servers,
            ds: String::new(),
            records: records.to_owned(),
            signing: None,
            damage: None,
        }
    }

    /// Signs it with a new key, and gives the parent the DS. See [`ZoneKey::new`] and [`Zone::signed`].
    pub fn signed(mut self, algorithm: &str, flags: &str) -> Result<Self> {
        let key = ZoneKey::new(&self.origin, algorithm)?;
        (self.ds, self.signing) = (key.ds()?, Some((key, flags.to_owned())));
        Ok(self)
    }

    /// Replaces the NS set and addresses on both sides of the cut.
    pub fn served_by(mut self, lines: &str) -> Self {
        self.servers = format!("{lines}\n");
        self.delegation.clone_from(&self.servers);
        self
    }

    /// Changes it in any other way.
    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    fn holds(&self, name: &str) -> bool {
        self.origin != name && (self.origin == "." || name.ends_with(&format!(".{}", self.origin)))
    }
}

/// The running servers.
pub struct Internet {
    /// The first is the root. After a change, [`Internet::publish`] the servers that it concerns.
    pub sites: Vec<Site>,
    /// What each server is started with, beside its addresses.
    pub settings: BTreeMap<u8, NsdSettings>,
    namespace: Namespace,
    running: BTreeMap<u8, Nsd>,
    files: Scratch,
}

impl Internet {
    /// Starts a server for each number that a site has. The first site is the root.
    pub fn start(namespace: &Namespace, sites: Vec<Site>) -> Result<Self> {
        Self::start_with(namespace, sites, BTreeMap::new())
    }

    /// The same, with settings for some servers.
    pub fn start_with(
        namespace: &Namespace,
        sites: Vec<Site>,
        settings: BTreeMap<u8, NsdSettings>,
    ) -> Result<Self> {
        // On loopback the whole network is local, so an address without a server refuses queries.
        namespace.ip("address add 10.54.0.0/16 dev lo")?;
        let numbers: BTreeSet<_> = sites.iter().map(|site| site.server).collect();
        let mut internet = Self {
            sites,
            settings,
            namespace: namespace.clone(),
            running: BTreeMap::new(),
            files: Scratch::new()?,
        };
        internet
            .files
            .write("root.hints", &internet.sites[0].delegation)?;
        internet.files.write("root.key", &internet.sites[0].ds)?;
        numbers
            .into_iter()
            .try_for_each(|number| internet.publish(number))?;
        Ok(internet)
    }

    /// The IPv4 address of a server.
    pub fn ipv4(server: u8) -> Ipv4Addr {
        Ipv4Addr::new(10, 54, 0, server)
    }

    /// The IPv6 address of a server.
    pub fn ipv6(server: u8) -> Ipv6Addr {
        Ipv6Addr::new(0xfd54, 0, 0, 0, 0, 0, 0, server.into())
    }

    /// The root hints file.
    pub fn hints(&self) -> PathBuf {
        self.files.path().join("root.hints")
    }

    /// The file with the root's DS record.
    pub fn anchor(&self) -> PathBuf {
        self.files.path().join("root.key")
    }

    /// The sections that make Shrike resolve from this root.
    pub fn shrike_config(&self) -> String {
        let (hints, anchor) = (self.hints(), self.anchor());
        format!("[recursion]\nroot-hints = {hints:?}\n[dnssec]\ntrust-anchors = [{anchor:?}]\n")
    }

    /// The first site with this name.
    pub fn site(&mut self, origin: &str) -> Result<&mut Site> {
        let mut sites = self.sites.iter_mut();
        (sites.find(|site| site.origin == absolute(origin)))
            .with_context(|| format!("no site {origin}"))
    }

    /// Signs the zones of a server as the sites now stand, and starts it afresh.
    pub fn publish(&mut self, server: u8) -> Result<()> {
        let sites = self.sites.iter().filter(|site| site.server == server);
        let zones = sites
            .map(|site| self.zone(site))
            .collect::<Result<Vec<_>>>()?;
        self.stop(server)?;
        let ipv6 = Self::ipv6(server);
        self.namespace
            .ip(&format!("address replace {ipv6}/128 dev lo nodad"))?;
        let addresses = [Self::ipv4(server).into(), ipv6.into()];
        let addresses = addresses.map(|address: IpAddr| SocketAddr::new(address, 53));
        let settings = self.settings.get(&server).cloned().unwrap_or_default();
        let nsd = Nsd::start_with(&self.namespace, &addresses, &zones, &settings)?;
        self.running.insert(server, nsd);
        Ok(())
    }

    /// Stops a server, whose addresses then refuse queries.
    pub fn stop(&mut self, server: u8) -> Result<()> {
        self.running.remove(&server).map_or(Ok(()), Nsd::stop)
    }

    /// The finished zone of a site, with the delegations of its children.
    pub fn zone(&self, site: &Site) -> Result<Zone> {
        let mut records = format!("{}{}\n", site.servers, site.records);
        for child in self.sites.iter().filter(|child| site.holds(&child.origin)) {
            let is_between = |other: &Site| site.holds(&other.origin) && other.holds(&child.origin);
            if !child.delegation.is_empty() && !self.sites.iter().any(is_between) {
                records.extend([&*child.delegation, &child.ds]);
            }
        }
        let mut zone = Zone::without_servers(&site.origin, &records);
        if let Some((key, flags)) = &site.signing {
            zone = zone.signed(key, flags)?;
        }
        if let Some(damage) = site.damage {
            zone.text = zone.text.lines().map(|line| damage(line) + "\n").collect();
        }
        Ok(zone)
    }
}
