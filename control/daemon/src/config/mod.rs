//! The configuration: a TOML file and a few flags, checked and typed.
//!
//! Each section has a module with its type, its keys and its checks. [`Source::load`] is the one
//! loader behind `run`, `check` and `reload`.

mod adot;
mod cache;
mod dnssec;
mod document;
mod encrypted;
mod error;
mod fast_path;
mod fleet;
mod forward;
mod in_tree;
mod keys;
mod mdns;
mod monitoring;
mod odar;
mod policy;
mod rate_limit;
mod recursion;
mod server;
#[cfg(test)]
mod tests;
pub(crate) mod text_file;
mod upstream;
pub(crate) mod values;
mod web_url;
mod zone;

use std::collections::HashMap;
use std::path::PathBuf;

use shrike_cache::Name;
use shrike_resolver::Recursion;
use shrike_resolver::adot::Adot;
use shrike_resolver::keeper::InTree;

pub use cache::Cache;
pub use dnssec::Dnssec;
use document::Document;
pub use encrypted::Encrypted;
pub use error::Error;
pub use fast_path::{Attach, FastPath, Mode, default_pin_dir};
pub use fleet::{Fleet, Redis};
pub use forward::{Discovery, Forward};
pub use mdns::Mdns;
pub use monitoring::{Dnstap, DnstapTarget};
pub use odar::{Odar, OdarPolicy};
pub use policy::Policies;
pub use rate_limit::RateLimits;
pub use server::{MAX_ALLOW, Server};
pub use upstream::{Place, Upstream};
pub(crate) use upstream::{reaches, url};
pub use web_url::WebUrl;
pub(crate) use zone::read as read_zone;
pub use zone::{Content, Tsig, Zone};

/// Where a configuration comes from. A flag that is given replaces the file's value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Source {
    /// The configuration file.
    pub file: Option<PathBuf>,
    /// `--listen`, for `server.listen`.
    pub listen: Vec<String>,
    /// `--forward`, for the servers of zone ".".
    pub forward: Vec<String>,
    /// `--interface`, for `fast-path.interfaces`.
    pub interfaces: Vec<String>,
    /// `--socket`, for `server.control-socket`.
    pub socket: Option<PathBuf>,
}

impl Source {
    /// Reads the file and all that it names, applies the flags and checks the result. It opens no socket.
    ///
    /// # Errors
    ///
    /// The first mistake found, with its place.
    pub fn load(&self) -> Result<Config, Error> {
        let document = match &self.file {
            Some(path) => Document::read(path)?,
            None => Document::default(),
        };
        let root = document.parse()?;
        let server = Server::load(&root.section(&server::KEYS)?, self)?;
        let encrypted = Encrypted::load(&root.section(&encrypted::KEYS)?, &server.listen)?;
        let own: Vec<_> = server
            .listen
            .iter()
            .copied()
            .chain(encrypted.addresses())
            .collect();
        let dnssec = Dnssec::load(&root.section(&dnssec::KEYS)?)?;
        let odar = Odar::load(
            &root.section(&odar::KEYS)?,
            &root.sections(&odar::TRUST_KEYS)?,
        )?;
        let mut config = Config {
            adot: adot::load(
                &root.section(&adot::KEYS)?,
                &root.sections(&adot::PIN_KEYS)?,
                &dnssec,
            )?,
            mdns: Mdns::load(&root.section(&mdns::KEYS)?, &encrypted)?,
            encrypted,
            fast_path: FastPath::load(&root.section(&fast_path::KEYS)?, self)?,
            cache: Cache::load(&root.section(&cache::KEYS)?)?,
            forward: forward::load(&root.sections(&forward::KEYS)?, self, &own, &odar)?,
            recursion: recursion::load(&root.section(&recursion::KEYS)?)?,
            dnssec,
            rate_limits: RateLimits::load(&root.section(&rate_limit::KEYS)?)?,
            metrics: monitoring::metrics(&root.section(&monitoring::METRICS_KEYS)?)?,
            dnstap: Dnstap::load(&root.section(&monitoring::DNSTAP_KEYS)?)?,
            fleet: Fleet::load(&root.section(&fleet::KEYS)?)?,
            policies: Policies::default(),
            zones: Vec::new(),
            in_tree: Vec::new(),
            server,
            odar,
        };
        config.check_odar(&root.section(&odar::KEYS)?)?;
        let mut taken: HashMap<_, _> = config
            .forward
            .iter()
            .map(|forward| (forward.zone.clone(), "a forward zone"))
            .collect();
        let mut claim = |name: &Name, kind| match taken.insert(name.clone(), kind) {
            Some(other) => Err(format!(
                "\"{name}\" is {other} already; keep one of the two"
            )),
            None => Ok(()),
        };
        for section in root.sections(&zone::KEYS)? {
            let zone =
                config
                    .zones
                    .push_mut(Zone::load(&section, config.adot.codes, &config.odar)?);
            claim(&zone.name, "a local zone").map_err(|message| section.error("name", message))?;
        }
        for section in root.sections(&in_tree::KEYS)? {
            let hint = config.in_tree.push_mut(in_tree::load(
                &section,
                &config.recursion,
                &config.dnssec,
            )?);
            claim(&hint.zone, "an in-tree hint")
                .map_err(|message| section.error("zone", message))?;
        }
        config.policies = Policies::load(&root, &config, claim)?;
        Ok(config)
    }
}

/// A configuration that passed every check.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// `[server]`
    pub server: Server,
    /// `[fast-path]`
    pub fast_path: FastPath,
    /// `[cache]`
    pub cache: Cache,
    /// Each `[[forward]]`. No two have the same zone.
    pub forward: Vec<Forward>,
    /// `[recursion]`
    pub recursion: Recursion,
    /// `[dnssec]`
    pub dnssec: Dnssec,
    /// Each `[[zone]]`.
    pub zones: Vec<Zone>,
    /// Each `[[in-tree]]`.
    pub in_tree: Vec<InTree>,
    /// `[encrypted]`
    pub encrypted: Encrypted,
    /// `[mdns]`
    pub mdns: Mdns,
    /// `[adot]`, and each `[[adot-pin]]`.
    pub adot: Adot,
    /// `[odar]`, and each `[[odar-trust]]`.
    pub odar: Odar,
    /// `[policy]`, and each `[[group]]`, `[[local]]`, `[[allow]]` and `[[block]]`.
    pub policies: Policies,
    /// `[rate-limit]`
    pub rate_limits: RateLimits,
    /// `metrics.listen`
    pub metrics: Option<std::net::SocketAddr>,
    /// `[fleet]`
    pub fleet: Option<Fleet>,
    /// `[dnstap]`
    pub dnstap: Option<Dnstap>,
}

impl Config {
    /// What is allowed but unlikely to be meant.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.server.warnings();
        warnings.extend(self.fast_path.warning(&self.server.listen));
        warnings.extend(self.dnssec.warning());
        warnings.extend(self.forward.iter().filter_map(Forward::warning));
        warnings.extend(self.encrypted.warning());
        warnings.extend(self.odar.warning());
        warnings.extend(self.policies.warnings());
        for (zone, _) in &self.adot.pinned {
            let forward = self
                .forward
                .iter()
                .find(|forward| zone.is_within(&forward.zone));
            let is_hinted = self.in_tree.iter().any(|hint| zone.is_within(&hint.zone));
            warnings.extend(forward.filter(|_| !is_hinted).map(|_| {
                format!("the pin for \"{zone}\" has no effect, since its names are forwarded")
            }));
        }
        for zone in self.zones.iter().chain(&self.policies.feeds) {
            let Content::Primaries(primaries, _) = &zone.content else {
                continue;
            };
            let is_allowed = |ip| {
                self.server
                    .allow
                    .iter()
                    .any(|network| network.contains(&ip))
            };
            warnings.extend(
                primaries
                    .iter()
                    .find(|primary| !is_allowed(primary.ip()))
                    .filter(|_| !zone.name.is_root())
                    .map(|primary| {
                        format!(
                            "{} is outside server.allow, so its NOTIFY for zone \"{}\" is refused",
                            primary.ip(),
                            zone.name
                        )
                    }),
            );
        }
        warnings
    }

    /// The keys that differ in `new` and that a reload cannot apply.
    pub fn needs_restart(&self, new: &Config) -> Vec<&'static str> {
        let (server, fast_path) = (&self.server, &self.fast_path);
        [
            (
                "server.listen",
                !same_set(&server.listen, &new.server.listen),
            ),
            (
                "server.control-socket",
                server.control_socket != new.server.control_socket,
            ),
            ("server.state-dir", server.state_dir != new.server.state_dir),
            ("server.free-bind", server.free_bind != new.server.free_bind),
            (
                "fast-path.interfaces",
                fast_path.interfaces != new.fast_path.interfaces,
            ),
            ("fast-path.mode", fast_path.mode != new.fast_path.mode),
            ("fast-path.attach", fast_path.attach != new.fast_path.attach),
            ("fast-path.cores", fast_path.cores != new.fast_path.cores),
            (
                "fast-path.busy-poll",
                fast_path.busy_poll != new.fast_path.busy_poll,
            ),
            (
                "fast-path.keep-answering",
                fast_path.keep_answering != new.fast_path.keep_answering,
            ),
            (
                "fast-path.pin-dir",
                fast_path.pin_dir != new.fast_path.pin_dir,
            ),
            ("cache.size", self.cache.size != new.cache.size),
            (
                "encrypted.dot",
                !same_set(&self.encrypted.dot, &new.encrypted.dot),
            ),
            (
                "encrypted.doh",
                !same_set(&self.encrypted.doh, &new.encrypted.doh),
            ),
            (
                "encrypted.doq",
                !same_set(&self.encrypted.doq, &new.encrypted.doq),
            ),
            (
                "adot.adotd-option",
                self.adot.codes.adotd != new.adot.codes.adotd,
            ),
            ("metrics.listen", self.metrics != new.metrics),
        ]
        .into_iter()
        .filter_map(|(key, changed)| changed.then_some(key))
        .collect()
    }
}

/// Neither list repeats an item.
fn same_set<T: PartialEq>(a: &[T], b: &[T]) -> bool {
    a.len() == b.len() && a.iter().all(|item| b.contains(item))
}
