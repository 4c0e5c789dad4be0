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
    /// The name of each group, by its number. A number that is not in use has an empty one.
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

    /// Gives each group the number that it has in `old`, and a new one a number that no client has yet. The
    /// tiers learn of a reload one after another, and meanwhile a client must not get another group's lists.
    pub(crate) fn number_like(&mut self, old: &Self) {
        let known = |name: &String| old.groups.iter().position(|other| other == name);
        let mut free: Vec<_> = (0..=usize::from(u8::MAX))
            .filter(|&number| {
                old.groups
                    .get(number)
                    .is_none_or(|name| !self.groups.contains(name))
            })
            .collect();
        free.sort_by_key(|&number| old.groups.get(number).is_some_and(|name| !name.is_empty()));
        let mut free = free.into_iter();
        let numbers: Vec<_> = self
            .groups
            .iter()
            .filter_map(|name| known(name).or_else(|| free.next()))
            .collect();
        let mut groups = vec![String::new(); numbers.iter().max().map_or(0, |last| last + 1)];
        for (name, &number) in self.groups.drain(..).zip(&numbers) {
            groups[number] = name;
        }
        self.groups = groups;
        let of_lists = Arc::make_mut(&mut self.policy)
            .lists
            .iter_mut()
            .flat_map(|list| &mut list.groups);
        for number in of_lists.chain(self.networks.iter_mut().map(|(_, number)| number)) {
            *number = numbers[usize::from(*number)] as u8;
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_keeps_its_number_and_a_new_one_takes_none_that_was_in_use() {
        let policies = |names: [&str; 3]| Policies {
            groups: names.map(str::to_owned).into(),
            networks: vec![(IpNet::default(), 1), (IpNet::default(), 2)],
            ..Policies::default()
        };
        let mut new = policies(["default", "guests", "pupils"]);
        new.number_like(&policies(["default", "pupils", "staff"]));
        assert_eq!(new.groups, ["default", "pupils", "", "guests"]);
        assert_eq!((new.networks[0].1, new.networks[1].1), (3, 1));
    }
}
