//! `[policy]`, `[[group]]`, `[[local]]`, `[[allow]]` and `[[block]]`: whose answers are changed, and how.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use shrike_cache::{Name, Seconds};
use shrike_policy::{List, Policy, Role, Rules};

use super::document::{Root, Section, Value};
use super::keys::Keys;
use super::{Config, Content, Error, MAX_ALLOW, Tsig, Zone, text_file, values};

pub(super) const KEYS: Keys = Keys {
    section: "policy",
    repeats: false,
    names: &["ttl", "rebinding-protection", "private-names"],
};
pub(super) const GROUP_KEYS: Keys = Keys {
    section: "group",
    repeats: true,
    names: &["name", "networks"],
};
pub(super) const LOCAL_KEYS: Keys = Keys {
    section: "local",
    repeats: true,
    names: &["records", "file", "groups"],
};
pub(super) const ALLOW_KEYS: Keys = Keys {
    section: "allow",
    repeats: true,
    names: &["names", "file", "subdomains", "groups"],
};
pub(super) const BLOCK_KEYS: Keys = Keys {
    section: "block",
    repeats: true,
    names: &[
        "names",
        "file",
        "zone",
        "primaries",
        "tsig-key",
        "subdomains",
        "answer",
        "groups",
    ],
};

/// Room for some ten million rules.
const LIST_BYTES: u64 = 256 << 20;
/// The group of the clients that are in no other.
const DEFAULT_GROUP: &str = "default";

/// All of those sections.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policies {
    /// The lists. One that comes by transfer has its zone's name, and no rules yet.
    pub policy: Arc<Policy>,
    /// The zones of those.
    pub feeds: Vec<Zone>,
    /// The name of each group, by its number.
    pub groups: Vec<String>,
    /// The networks of all groups.
    pub networks: Vec<(IpNet, u8)>,
}

impl Policies {
    /// `claim` refuses a zone's name if it has another use.
    pub(super) fn load(
        root: &Root<'_>,
        config: &Config,
        mut claim: impl FnMut(&Name, &'static str) -> Result<(), String>,
    ) -> Result<Self, Error> {
        let (mut policies, mut lists) =
            (Self::of_groups(&root.sections(&GROUP_KEYS)?)?, Vec::new());
        for section in root.sections(&LOCAL_KEYS)? {
            lists.push(policies.list(&section, Role::Local, "records", |text| {
                Rules::read_records(text.lines())
            })?);
        }
        for section in root.sections(&ALLOW_KEYS)? {
            let subdomains = section.get_or("subdomains", false, Value::boolean)?;
            lists.push(policies.list(&section, Role::Allow, "names", |text| {
                Rules::read(text, subdomains)
            })?);
        }
        for section in root.sections(&BLOCK_KEYS)? {
            let answer = section.get_or("answer", "nxdomain", |value| {
                value.parse(|text| values::choice(text, &["nxdomain", "null"]))
            })?;
            let (role, subdomains) = (
                if answer == "null" {
                    Role::Sink
                } else {
                    Role::Block
                },
                section.get_or("subdomains", false, Value::boolean)?,
            );
            lists.push(match feed(&section)? {
                None => policies.list(&section, role, "names", |text| {
                    Rules::read(text, subdomains)
                })?,
                Some(zone) => {
                    claim(&zone.name, "a policy zone")
                        .map_err(|message| section.error("zone", message))?;
                    List {
                        name: policies.feeds.push_mut(zone).name.to_string(),
                        role,
                        groups: policies.groups_of(&section)?,
                        rules: Arc::default(),
                    }
                }
            });
        }
        let section = root.section(&KEYS)?;
        let ttl = section.get_or("ttl", Duration::from_secs(60), |value| {
            value.parse(|text| {
                values::duration(text, Duration::from_secs(1), Duration::from_hours(24))
            })
        })?;
        policies.policy = Arc::new(Policy {
            lists,
            ttl: ttl.as_secs() as Seconds,
            private_names: private_names(&section, config)?,
        });
        Ok(policies)
    }

    fn of_groups(sections: &[Section<'_>]) -> Result<Self, Error> {
        let (mut groups, mut taken, mut networks) =
            (vec![DEFAULT_GROUP.to_owned()], HashMap::new(), Vec::new());
        for section in sections {
            let name = section
                .optional("name", |value| value.parse(|text| Ok(text.to_lowercase())))?
                .filter(|name| !name.is_empty());
            let name = name.ok_or_else(|| section.error("name", "write name = \"students\""))?;
            if groups.contains(&name) {
                return Err(section.error(
                    "name",
                    format!("there is a group {name:?} already; pick another name"),
                ));
            }
            let number = u8::try_from(groups.len())
                .map_err(|_| section.error("name", "there are at most 255 groups"))?;
            let own = section.each("networks", values::prefix)?;
            if own.is_empty() || own.len() + networks.len() > MAX_ALLOW / 2 {
                return Err(section.error(
                    "networks",
                    format!(
                        "list the group's networks, up to {} over all groups",
                        MAX_ALLOW / 2
                    ),
                ));
            }
            for network in own {
                if let Some(other) = taken.insert(network, groups.len()) {
                    return Err(section.error(
                        "networks",
                        format!("{network} is in group {:?} already", groups[other]),
                    ));
                }
                networks.push((network, number));
            }
            groups.push(name);
        }
        Ok(Self {
            groups,
            networks,
            ..Self::default()
        })
    }

    fn groups_of(&self, section: &Section<'_>) -> Result<Vec<u8>, Error> {
        if section
            .list("groups")
            .is_some_and(|groups| groups.is_empty())
        {
            return Err(section.error(
                "groups",
                "the list would apply to no one; name a group, or remove the key",
            ));
        }
        section.each("groups", |text| {
            let number = self
                .groups
                .iter()
                .position(|name| *name == text.to_lowercase());
            number.map(|number| number as u8).ok_or_else(|| {
                format!(
                    "there is no group {text:?}; the groups are {}",
                    self.groups.join(", ")
                )
            })
        })
    }

    /// The list in the section's file, or under its key `inline`.
    fn list(
        &self,
        section: &Section<'_>,
        role: Role,
        inline: &'static str,
        read: impl Fn(&str) -> Rules,
    ) -> Result<List, Error> {
        let (name, rules) = match (section.get("file"), section.list(inline)) {
            (Some(file), None) => {
                let path = file.path()?;
                let rules = read(
                    &text_file::read_lossy(&path, LIST_BYTES).map_err(|error| file.error(error))?,
                );
                if rules.count == 0 {
                    let cause = rules
                        .complaint()
                        .unwrap_or_else(|| "it has nothing but comments".to_owned());
                    return Err(
                        file.error(Error::in_file(&path, format!("no line is usable; {cause}")))
                    );
                }
                (path.display().to_string(), rules)
            }
            (None, Some(items)) => {
                let checked = |text: &str| {
                    read(text)
                        .examples
                        .pop()
                        .map_or(Ok(text.to_owned()), |cause| {
                            Err(cause.replacen("line 1: ", "", 1))
                        })
                };
                let rules = read(
                    &items
                        .iter()
                        .map(|item| item.parse(checked))
                        .collect::<Result<Vec<_>, _>>()?
                        .join("\n"),
                );
                if let Some(complaint) = rules.complaint() {
                    return Err(section.error(inline, complaint));
                }
                (format!("({inline})"), rules)
            }
            _ => return Err(section.error("file", format!("give either file or {inline}"))),
        };
        Ok(List {
            name,
            role,
            groups: self.groups_of(section)?,
            rules: Arc::new(rules),
        })
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        self.policy
            .lists
            .iter()
            .filter_map(|list| Some(format!("{}: {}", list.name, list.rules.complaint()?)))
    }
}

/// The policy zone that a `[[block]]` has transferred, if it has one.
fn feed(section: &Section<'_>) -> Result<Option<Zone>, Error> {
    let (name, primaries) = (
        section.optional("zone", |value| value.parse(values::zone))?,
        section.each("primaries", values::socket_address)?,
    );
    let key = section.optional("tsig-key", |value| value.pem(Tsig::read))?;
    match (
        name,
        ["file", "names", "subdomains", "answer"]
            .into_iter()
            .find(|key| section.get(key).is_some()),
    ) {
        (None, _) if primaries.is_empty() && key.is_none() => Ok(None),
        (_, Some(other)) => {
            Err(section.error(other, "this does not go with zone, primaries or tsig-key"))
        }
        (Some(name), None) if !name.is_root() && !primaries.is_empty() => Ok(Some(Zone {
            name,
            content: Content::Primaries(primaries, key),
            odar_rate: None,
        })),
        _ => Err(section.error("zone", "a transfer needs both zone and primaries")),
    }
}

fn private_names(section: &Section<'_>, config: &Config) -> Result<Option<Vec<Name>>, Error> {
    let mut names = section.each("private-names", values::zone)?;
    match section.get_or("rebinding-protection", false, Value::boolean)? {
        false if names.is_empty() => return Ok(None),
        false => {
            return Err(section.error("private-names", "this needs rebinding-protection = true"));
        }
        true => {}
    }
    let own = config
        .forward
        .iter()
        .map(|forward| &forward.zone)
        .chain(config.zones.iter().map(|zone| &zone.name));
    names.extend(
        own.chain(config.in_tree.iter().map(|hint| &hint.zone))
            .filter(|zone| !zone.is_root())
            .cloned(),
    );
    Ok(Some(names))
}
