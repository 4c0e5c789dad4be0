//! `[[forward]]`: which servers to ask for which names.

use std::collections::HashSet;
use std::net::SocketAddr;

use shrike_cache::Name;
use shrike_transport::tls::{Roots, Trust, certificates, fingerprint};

use super::document::{Section, Value, distinct};
use super::keys::Keys;
use super::{Error, Odar, OdarPolicy, Source, Upstream, fast_path, reaches, values};

pub(super) const KEYS: Keys = Keys {
    section: "forward",
    repeats: true,
    names: &[
        "zone",
        "servers",
        "ca-file",
        "pins",
        "bootstrap",
        "discover",
        "discover-names",
        "discover-interfaces",
        "odar",
    ],
};

/// One `[[forward]]` section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Forward {
    /// Names at and below this go to `servers`, unless a longer zone takes them.
    pub zone: Name,
    /// Without repeats. There is at least one, unless they are discovered.
    pub servers: Vec<Upstream>,
    /// What the certificates of the encrypted ones must meet.
    pub trust: Trust,
    /// Who is asked for the addresses of those that are given by name.
    pub bootstrap: Vec<SocketAddr>,
    /// Which resolvers on the link are used besides.
    pub discovery: Option<Discovery>,
    /// Whether its servers must be authentic.
    pub odar: OdarPolicy,
    /// `trust` is not the operator's, but the system's CAs.
    pub trust_defaulted: bool,
}

/// Where resolvers are looked for, and what makes one verified.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Discovery {
    /// The operator's pins and private CAs, of which any one is enough.
    pub trust: Trust,
    /// The names for which a public CA is enough.
    pub names: Vec<Name>,
    /// With none, all are used.
    pub interfaces: Vec<String>,
}

pub(super) fn load(
    sections: &[Section<'_>],
    source: &Source,
    own: &[SocketAddr],
    odar: &Odar,
) -> Result<Vec<Forward>, Error> {
    let mut flag = Value::of_flag("--forward", &source.forward);
    let mut zones = HashSet::new();
    let mut forwards = Vec::new();
    for section in sections {
        let zone = section.get_or("zone", Name::root(), |value| value.parse(values::zone))?;
        if zone.as_wire().ends_with(b"\x08resolver\x04arpa\0") {
            let message = "resolver.arpa describes the resolver that is asked, so it is never \
                           forwarded (RFC 9462); remove this section";
            return Err(section.error("zone", message));
        }
        if !zones.insert(zone.clone()) {
            let message =
                format!("zone \"{zone}\" is forwarded twice; put its servers in one list");
            return Err(section.error("zone", message));
        }
        let replacement = flag.take_if(|_| zone.is_root());
        let items = replacement
            .or_else(|| section.list("servers"))
            .unwrap_or_default();
        if items.is_empty() && !section.get_or("discover", false, Value::boolean)? {
            let message =
                format!("zone \"{zone}\" has no server; write servers = [\"192.0.2.53\"]");
            return Err(section.error("servers", message));
        }
        let policies = [OdarPolicy::Off, OdarPolicy::Prefer, OdarPolicy::Require];
        let policy = section.get_or("odar", OdarPolicy::Off, |value| {
            value.parse(|text| values::choice(text, &policies))
        })?;
        if policy != OdarPolicy::Off && !odar.terms.has_channel() {
            return Err(section.error(
                "odar",
                "there is no channel to ask; configure one under [odar]",
            ));
        }
        forwards.push(
            Forward {
                odar: policy,
                ..Forward::new(zone, servers(&items, own)?)
            }
            .secure(section, own)?,
        );
    }
    if let Some(items) = flag {
        let forward = Forward::new(Name::root(), servers(&items, own)?).or_system_roots();
        forwards.push(forward.map_err(|message| items[0].error(message))?);
    }
    Ok(forwards)
}

impl Forward {
    fn new(zone: Name, servers: Vec<Upstream>) -> Self {
        Self {
            zone,
            servers,
            trust: Trust::default(),
            bootstrap: Vec::new(),
            discovery: None,
            odar: OdarPolicy::Off,
            trust_defaulted: false,
        }
    }

    /// Reads how its encrypted servers are found and authenticated.
    fn secure(mut self, section: &Section<'_>, own: &[SocketAddr]) -> Result<Self, Error> {
        self.trust = Trust {
            roots: section.optional("ca-file", |value| value.pem(certificates).map(Roots::new))?,
            pins: section.each("pins", str::parse)?,
        };
        self.bootstrap = section.each("bootstrap", values::socket_address)?;
        let discovery = Discovery {
            trust: self.trust.clone(),
            names: section.each("discover-names", values::host_name)?,
            interfaces: section.each("discover-interfaces", fast_path::interface_name)?,
        };
        self.discovery = section
            .get_or("discover", false, Value::boolean)?
            .then_some(discovery);
        let has_odar = self.odar != OdarPolicy::Off;
        let is_encrypted = self.has_encrypted() || self.discovery.is_some() || has_odar;
        let has_name = self.servers.iter().any(|server| server.address().is_none()) || has_odar;
        for (key, applies, to) in [
            (
                "ca-file",
                is_encrypted,
                "tls://, https:// and quic:// servers",
            ),
            ("pins", is_encrypted, "tls://, https:// and quic:// servers"),
            ("bootstrap", has_name, "servers that are given by name"),
            (
                "discover-names",
                self.discovery.is_some(),
                "discover = true",
            ),
            (
                "discover-interfaces",
                self.discovery.is_some(),
                "discover = true",
            ),
        ] {
            if !applies && section.list(key).is_some_and(|items| !items.is_empty()) {
                return Err(section.error(key, format!("this is only for {to}; remove it")));
            }
        }
        if let Some(message) = self
            .bootstrap
            .iter()
            .find_map(|&server| objection(server, own))
        {
            return Err(section.error("bootstrap", message));
        }
        if self
            .discovery
            .as_ref()
            .is_some_and(|it| it.trust == Trust::default() && it.names.is_empty() && !has_odar)
        {
            let message = "nothing could be verified; add pins, a ca-file, discover-names or odar";
            return Err(section.error("discover", message));
        }
        self.or_system_roots()
            .map_err(|message| section.error("servers", message))
    }

    fn or_system_roots(mut self) -> Result<Self, &'static str> {
        self.trust_defaulted = self.trust == Trust::default();
        if self.has_encrypted() && self.trust_defaulted {
            let missing = "this system has no CA certificates; install ca-certificates, or set ca-file or pins";
            self.trust.roots = Some(Roots::system().ok_or(missing)?);
        }
        Ok(self)
    }

    /// See [`ForwardZone::terms`](shrike_resolver::ForwardZone::terms).
    pub(crate) fn terms(&self) -> Vec<String> {
        if !self.has_encrypted() && self.discovery.is_none() && self.odar == OdarPolicy::Off {
            return Vec::new();
        }
        let own_roots = self
            .trust
            .roots
            .iter()
            .filter(|_| !self.trust_defaulted)
            .flat_map(Roots::certificates);
        let names = self.discovery.iter().flat_map(|discovery| &discovery.names);
        (self.servers.iter().map(Upstream::to_string))
            .chain(own_roots.map(|root| format!("ca {}", fingerprint(root))))
            .chain(self.trust.pins.iter().map(|pin| format!("pin {pin}")))
            .chain(names.map(|name| format!("name {name}")))
            .chain([format!("odar {}", self.odar)])
            .collect()
    }

    fn has_encrypted(&self) -> bool {
        self.servers
            .iter()
            .any(|server| matches!(server, Upstream::Encrypted { .. }))
    }

    pub(super) fn warning(&self) -> Option<String> {
        let plain = self
            .servers
            .iter()
            .find(|server| matches!(server, Upstream::Plain(_)))?;
        (self.has_encrypted() || self.discovery.is_some()).then(|| {
            format!(
                "zone \"{}\" has encrypted servers, but some queries go to {plain} in clear text",
                self.zone
            )
        })
    }
}

fn servers(items: &[Value<'_>], own: &[SocketAddr]) -> Result<Vec<Upstream>, Error> {
    distinct(items, |item| {
        let server = item.parse(Upstream::parse)?;
        match server.address().and_then(|address| objection(address, own)) {
            Some(message) => Err(item.error(message)),
            None => Ok(server),
        }
    })
}

fn objection(server: SocketAddr, own: &[SocketAddr]) -> Option<String> {
    if server.ip().is_unspecified() {
        return Some(format!(
            "{server} is a wildcard; write the server's own address"
        ));
    }
    let ours = own.iter().find(|&&ours| reaches(server, ours))?;
    Some(format!(
        "Shrike itself listens on {ours}, so queries to {server} would loop; \
         name another server, or listen elsewhere"
    ))
}
