//! `[odar]` and `[[odar-trust]]`: how resolvers are authenticated out of band, and our own identity.

use std::fmt;
use std::time::Duration;

use shrike_odar::{Key, Terms, Trusted, arpa, check_id, ipfs, ledger};
use shrike_resolver::Identifier;
use shrike_resolver::dnssec::TrustAnchor;
use shrike_transport::tls::{Roots, certificates};

use super::document::{Section, Value};
use super::keys::Keys;
use super::{Config, Error, Place, Upstream, WebUrl, dnssec, values};

pub(super) const KEYS: Keys = Keys {
    section: "odar",
    repeats: false,
    names: &[
        "arpa-zone",
        "arpa-anchor",
        "arpa-servers",
        "ipfs-indexes",
        "ipfs-index-keys",
        "ipfs-gateways",
        "ipfs-secret",
        "ledger-nodes",
        "ledger-contract",
        "ca-file",
        "resolvers",
        "recheck",
        "max-age",
        "lookup-rate",
        "resolver-id",
        "published-as",
        "send-id",
        "send-id-in-clear",
        "id-option",
    ],
};

pub(super) const TRUST_KEYS: Keys = Keys {
    section: "odar-trust",
    repeats: true,
    names: &["id", "keys"],
};

/// The keys of each channel, which go together.
const CHANNELS: [&[&str]; 3] = [
    &["arpa-zone", "arpa-anchor", "arpa-servers"],
    &["ipfs-indexes", "ipfs-index-keys", "ipfs-gateways"],
    &["ledger-nodes", "ledger-contract"],
];

/// The `[odar]` section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Odar {
    /// The channels and the trusted keys.
    pub terms: Terms,
    /// The anchors of the reverse zone.
    pub arpa_anchors: Vec<TrustAnchor>,
    /// The encrypted servers that it is read through.
    pub arpa_servers: Vec<Upstream>,
    /// The CAs for all of the channels' servers, unless they are the system's.
    pub roots: Option<Roots>,
    /// The trusted resolvers. With none, names are resolved from the root.
    pub resolvers: Vec<Upstream>,
    /// The time between two look-ups of one resolver.
    pub recheck: Duration,
    /// Look-ups a second for the sources of queries.
    pub lookup_rate: u32,
    /// Our own resolver-id.
    pub id: Option<String>,
    /// What it is published under. With none, that is the listen addresses.
    pub published_as: Vec<Key>,
    /// What is sent once the published identity has been found to match.
    pub identifier: Identifier,
}

/// What a forward zone asks of its servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OdarPolicy {
    /// Nothing.
    #[default]
    Off,
    /// Authentic ones come first, and revoked or invalid ones are not used.
    Prefer,
    /// Only authentic ones are used.
    Require,
}

impl Odar {
    pub(super) fn load(section: &Section<'_>, trusted: &[Section<'_>]) -> Result<Self, Error> {
        let has = |key| section.list(key).is_some_and(|items| !items.is_empty());
        for keys in CHANNELS
            .into_iter()
            .chain([&["ipfs-secret", "ipfs-indexes"][..]])
            .filter(|keys| keys[0] != "ipfs-secret" || has("ipfs-secret"))
        {
            if let Some((given, missing)) = keys
                .iter()
                .find(|key| has(key))
                .zip(keys.iter().find(|key| !has(key)))
            {
                return Err(section.error(given, format!("this needs odar.{missing} too")));
            }
        }
        let time = |key, default, longest| {
            section.get_or(key, default, |value| {
                value.parse(|text| values::duration(text, Duration::from_secs(1), longest))
            })
        };
        let id = section.optional("resolver-id", |value| {
            value.parse(|text| check_id(text).map(|()| text.to_owned()))
        })?;
        let (day, is_sent) = (
            Duration::from_hours(24),
            section.get_or("send-id", false, Value::boolean)?,
        );
        let mut odar = Self {
            terms: Terms { trusted: trusted.iter().map(trust).collect::<Result<_, _>>()?, max_age: time("max-age", day, 30 * day)?.as_secs(), ..channels(section)? },
            arpa_anchors: section.optional("arpa-anchor", dnssec::anchor_file)?.unwrap_or_default(),
            arpa_servers: section.each("arpa-servers", |text| match by_address(text)? {
                Upstream::Plain(_) => Err("the reverse zone is read over an encrypted path; write one like \"tls://192.0.2.1#dns.example\"".to_owned()),
                server => Ok(server),
            })?,
            roots: section.optional("ca-file", |value| value.pem(certificates).map(Roots::new))?,
            resolvers: section.each("resolvers", by_address)?,
            recheck: time("recheck", Duration::from_secs(300), day)?,
            lookup_rate: section.get_or("lookup-rate", 10, |value| value.integer(1..=10_000))? as u32,
            published_as: section.each("published-as", str::parse)?,
            identifier: Identifier {
                code: section.get_or("id-option", Identifier::default().code, id_option)?,
                own: id.clone().filter(|_| is_sent),
                in_clear: section.get_or("send-id-in-clear", false, Value::boolean)?,
            },
            id,
        };
        odar.arpa_anchors.retain(|anchor| {
            odar.terms
                .arpa
                .as_ref()
                .is_some_and(|zone| zone.is_within(&anchor.zone))
        });
        let is_trusted =
            |id: &String| odar.terms.has_channel() && odar.terms.keys_for(id).next().is_some();
        let (key, message) = match &odar.id {
            _ if has("arpa-anchor") && odar.arpa_anchors.is_empty() => (
                "arpa-anchor",
                "the file has no trust anchor for odar.arpa-zone",
            ),
            _ if odar.terms.has_channel() && odar.terms.trusted.is_empty() => (
                "resolver-id",
                "no object could be authentic; add an [[odar-trust]] section",
            ),
            _ if odar.identifier.in_clear && !is_sent => {
                ("send-id-in-clear", "this needs send-id = true")
            }
            None if is_sent || has("published-as") => {
                ("resolver-id", "send-id and published-as need a resolver-id")
            }
            Some(id) if !is_trusted(id) => (
                "resolver-id",
                "checking it needs a channel, and an [[odar-trust]] section for it",
            ),
            _ => return Ok(odar),
        };
        Err(section.error(key, message))
    }

    pub(super) fn warning(&self) -> Option<String> {
        let is_exposed = |url: &&String| {
            WebUrl::parse(url).is_ok_and(|url| {
                !url.is_encrypted
                    && !matches!(url.place, Place::Address(address) if address.ip().is_loopback())
            })
        };
        let node = self
            .terms
            .ledger
            .iter()
            .flat_map(|ledger| &ledger.nodes)
            .find(is_exposed)?;
        Some(format!(
            "anyone on the path to {node} can hide a revocation; use https://"
        ))
    }
}

impl Config {
    /// What our own identity is looked up by.
    pub fn own_keys(&self) -> Vec<Key> {
        let mut keys = self.odar.published_as.clone();
        let addresses = self
            .server
            .listen
            .iter()
            .copied()
            .chain(self.encrypted.addresses())
            .map(|address| address.ip());
        for key in addresses
            .filter(|ip| {
                self.odar.published_as.is_empty() && !ip.is_unspecified() && !ip.is_loopback()
            })
            .map(Key::Address)
        {
            if !keys.contains(&key) {
                keys.push(key);
            }
        }
        keys
    }

    /// The checks that take other sections too.
    pub(super) fn check_odar(&self, section: &Section<'_>) -> Result<(), Error> {
        for (key, servers) in [
            ("resolvers", &self.odar.resolvers),
            ("arpa-servers", &self.odar.arpa_servers),
        ] {
            let is_own = |address| {
                self.server
                    .listen
                    .iter()
                    .copied()
                    .chain(self.encrypted.addresses())
                    .any(|own| super::reaches(address, own))
            };
            if let Some(server) = servers
                .iter()
                .find(|server| server.address().is_some_and(is_own))
            {
                return Err(section.error(key, format!("{server} is this daemon, whose cache comes from the resolvers that it checks")));
            }
        }
        let (keys, codes) = (self.own_keys(), self.adot.codes);
        let mut upstreams = self.forward.iter().flat_map(|forward| &forward.servers);
        match upstreams.find(|server| self.odar.published_as.contains(&server.key())) {
            Some(server) => Err(section.error(
                "published-as",
                format!("{server} is an upstream server, whose identity is not ours to use"),
            )),
            None if self.odar.id.is_some() && keys.is_empty() => Err(section.error(
                "resolver-id",
                "no listen address can be looked up; add published-as",
            )),
            None if [codes.adotd, codes.adota, codes.nsecd]
                .contains(&self.odar.identifier.code) =>
            {
                Err(section.error("id-option", "ADoT has that number; pick another"))
            }
            None => Ok(()),
        }
    }
}

fn channels(section: &Section<'_>) -> Result<Terms, Error> {
    let urls = |key| section.each(key, |text| WebUrl::parse(text).map(|_| text.to_owned()));
    let ipfs = ipfs::Settings {
        indexes: urls("ipfs-indexes")?,
        keys: section.each("ipfs-index-keys", str::parse)?,
        gateways: urls("ipfs-gateways")?,
        secret: section.optional("ipfs-secret", |value| value.pem(str::parse))?,
    };
    let contract = |text: &str| match text.to_lowercase() {
        text if text.len() == 42
            && text
                .strip_prefix("0x")
                .is_some_and(|hex| hex.bytes().all(|byte| byte.is_ascii_hexdigit())) =>
        {
            Ok(text)
        }
        _ => Err("a contract's address is 0x and 40 hex digits".to_owned()),
    };
    let zone = |text: &str| match values::zone(text)? {
        zone if zone.as_wire().len() + arpa::LONGEST_PREFIX > 255 => {
            Err("the name leaves no room for an IPv6 address".to_owned())
        }
        zone => Ok(zone),
    };
    let nodes = urls("ledger-nodes")?;
    Ok(Terms {
        arpa: section.optional("arpa-zone", |value| value.parse(zone))?,
        ipfs: (!ipfs.indexes.is_empty()).then_some(ipfs),
        ledger: section
            .optional("ledger-contract", |value| value.parse(contract))?
            .map(|contract| ledger::Settings { nodes, contract }),
        ..Terms::default()
    })
}

fn trust(section: &Section<'_>) -> Result<Trusted, Error> {
    let pattern = |text: &str| {
        check_id(
            &text
                .strip_suffix('*')
                .map_or(text.to_owned(), |start| format!("{start}x")),
        )
        .map(|()| text.to_owned())
    };
    match (
        section.optional("id", |value| value.parse(pattern))?,
        section.each("keys", str::parse)?,
    ) {
        (None, _) => Err(section.error("id", "write id = \"odar:resolver:example-1\"")),
        (_, keys) if keys.is_empty() => {
            Err(section.error("keys", "list the operator's public keys"))
        }
        (Some(id), keys) => Ok(Trusted { id, keys }),
    }
}

fn by_address(text: &str) -> Result<Upstream, String> {
    let server = Upstream::parse(text)?;
    server.address().map(|_| server).ok_or_else(|| {
        "nothing could resolve that name safely; write the address, and the name after #".to_owned()
    })
}

fn id_option(value: &Value<'_>) -> Result<u16, Error> {
    match value.integer(10..=10) {
        Ok(_) => Err(value.error("the draft names option 10, but that is COOKIE (RFC 7873); pick one from 65001 to 65534")),
        Err(_) => Ok(value.integer(16..=65_534)? as u16),
    }
}

impl fmt::Display for OdarPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["off", "prefer", "require"][*self as usize])
    }
}
