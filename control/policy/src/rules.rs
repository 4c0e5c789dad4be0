//! One list, whatever its form was.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use shrike_cache::{Name, Rtype, Seconds};

use crate::names::{Names, Reach};

/// Unusable lines that are named, and the characters shown of each cause.
const NAMED: (usize, usize) = (5, 160);
/// Records of one name, which is more than a reply over UDP holds.
const RECORDS: usize = 100;

/// What a rule does.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// What its list does to blocked names.
    Block,
    /// Says that the name does not exist.
    NxDomain,
    /// Says that it has no such records.
    NoData,
    /// Lets the true answer through.
    Pass,
    /// Sends no reply.
    Drop,
    /// Lets the true answer through, but not over UDP.
    TcpOnly,
    /// Answers with these records.
    Data(Vec<Datum>),
}

/// A record without its owner.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Datum {
    /// Its type.
    pub rtype: Rtype,
    /// Its TTL, unless that is the policy's.
    pub ttl: Option<Seconds>,
    /// Its data in wire form.
    pub data: Vec<u8>,
}

/// Actions by name and by address.
#[derive(Default, PartialEq, Eq)]
pub struct Rules {
    /// Each value is a place in `actions`, counted from 1.
    names: Names,
    exceptions: Names,
    networks: HashMap<IpNet, u32>,
    lengths: BTreeSet<u8>,
    actions: Vec<Action>,
    /// The rules that were read, repeats included.
    pub count: usize,
    /// The lines that could not be used.
    pub unusable: usize,
    /// The first few of those, each with its place and cause.
    pub examples: Vec<String>,
}

impl Rules {
    pub(crate) fn of_name(&self, name: &Name) -> Option<&Action> {
        Some(&self.actions[self.names.find(name)? as usize - 1])
    }

    pub(crate) fn excepts(&self, name: &Name) -> bool {
        self.exceptions.find(name).is_some()
    }

    pub(crate) fn of_address(&self, address: IpAddr) -> Option<(u8, &Action)> {
        self.lengths.iter().rev().find_map(|&length| {
            Some((
                length,
                &self.actions[*self
                    .networks
                    .get(&IpNet::new(address, length).ok()?.trunc())?
                    as usize
                    - 1],
            ))
        })
    }

    /// How many lines are unusable and which, if any are.
    pub fn complaint(&self) -> Option<String> {
        let lines = if self.unusable == 1 { "line" } else { "lines" };
        (self.unusable > 0).then(|| {
            format!(
                "{} {lines} cannot be used: {}",
                self.unusable,
                self.examples.join("; ")
            )
        })
    }
}

impl fmt::Debug for Rules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} rules", self.count)
    }
}

#[derive(Default)]
pub(crate) struct Builder {
    rules: Rules,
    numbers: HashMap<Action, u32>,
}

impl Builder {
    pub(crate) fn for_text(text: &str) -> Self {
        // No rule's line is shorter, so blank lines cannot claim much.
        let lines = text
            .bytes()
            .filter(|&byte| byte == b'\n')
            .count()
            .min(text.len() / 5);
        Self {
            rules: Rules {
                names: Names::with_capacity(lines),
                ..Rules::default()
            },
            ..Self::default()
        }
    }

    /// Of two rules for one name the first counts, except that records add up.
    pub(crate) fn add(
        &mut self,
        wire: &[u8],
        reaches: &[Reach],
        action: &Action,
    ) -> Result<(), String> {
        let values = self.rules.names.values(wire);
        for &reach in reaches {
            let value = &mut values[reach as usize];
            *value = merge(
                &mut self.rules.actions,
                &mut self.numbers,
                u32::from_ne_bytes(*value),
                action,
            )?
            .to_ne_bytes();
        }
        self.rules.count += 1;
        Ok(())
    }

    pub(crate) fn add_exception(&mut self, wire: &[u8], reaches: &[Reach]) {
        let values = self.rules.exceptions.values(wire);
        reaches
            .iter()
            .for_each(|&reach| values[reach as usize] = [1; 4]);
        self.rules.count += 1;
    }

    pub(crate) fn add_network(&mut self, network: IpNet, action: &Action) -> Result<(), String> {
        let old = self.rules.networks.get(&network).copied().unwrap_or(0);
        self.rules.networks.insert(
            network,
            merge(&mut self.rules.actions, &mut self.numbers, old, action)?,
        );
        self.rules.lengths.insert(network.prefix_len());
        self.rules.count += 1;
        Ok(())
    }

    pub(crate) fn has(&self, name: &Name) -> bool {
        self.rules.of_name(name).is_some()
    }

    pub(crate) fn refuse(&mut self, place: impl fmt::Display, cause: impl fmt::Display) {
        self.rules.unusable += 1;
        if self.rules.examples.len() < NAMED.0 {
            let cause: String = cause
                .to_string()
                .chars()
                .take(NAMED.1)
                .map(|character| {
                    if character.is_control() {
                        ' '
                    } else {
                        character
                    }
                })
                .collect();
            self.rules.examples.push(format!("{place}: {cause}"));
        }
    }

    pub(crate) fn finish(mut self) -> Rules {
        self.rules.names.shrink();
        self.rules
    }
}

/// The number of what the action numbered `old` becomes with `new`.
fn merge(
    actions: &mut Vec<Action>,
    numbers: &mut HashMap<Action, u32>,
    old: u32,
    new: &Action,
) -> Result<u32, String> {
    let (known, more) = match (old.checked_sub(1), new) {
        (None, new) if actions.last() == Some(new) => return Ok(actions.len() as u32),
        (None, new) => {
            return Ok(*numbers.entry(new.clone()).or_insert_with_key(|action| {
                actions.push(action.clone());
                actions.len() as u32
            }));
        }
        (Some(index), Action::Data(more))
            if let Action::Data(known) = &mut actions[index as usize] =>
        {
            (known, &more[0])
        }
        _ => return Ok(old),
    };
    if known
        .iter()
        .any(|known| (known.rtype, &known.data) == (more.rtype, &more.data))
    {
        return Ok(old);
    }
    if known
        .iter()
        .chain([more])
        .any(|datum| datum.rtype == Rtype::CNAME)
    {
        return Err("a name cannot have a CNAME and another record".to_owned());
    }
    match &known[..] {
        all if all.len() >= RECORDS => Err(format!("a name has at most {RECORDS} records")),
        // Names share up to two records, as a walled garden has. Longer sets are a name's own, and grow in place.
        few @ ([_] | [_, _]) => {
            let (is_shared, grown) = (
                few.len() == 1,
                Action::Data([few, std::slice::from_ref(more)].concat()),
            );
            let mut add = |action: &Action| {
                actions.push(action.clone());
                actions.len() as u32
            };
            Ok(if is_shared {
                *numbers.entry(grown).or_insert_with_key(add)
            } else {
                add(&grown)
            })
        }
        _ => {
            known.push(more.clone());
            Ok(old)
        }
    }
}
