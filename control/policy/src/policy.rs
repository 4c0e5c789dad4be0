//! All lists in their order, and which rule counts for a name or an answer.

use std::net::IpAddr;
use std::sync::Arc;

use shrike_cache::{Body, Name, Question, Rtype, Seconds};
use shrike_resolver::ZoneRecord;

use crate::{Action, Rules};

/// The lists, and the settings that go with them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    /// In the order of their roles, and within one as configured.
    pub lists: Vec<List>,
    /// The TTL of what has none of its own.
    pub ttl: Seconds,
    /// If answers with private addresses are withheld, the names that may have them.
    pub private_names: Option<Vec<Name>>,
}

/// What a list is for. An earlier role overrules a later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It answers.
    Local,
    /// Its names are not blocked.
    Allow,
    /// It blocks with NXDOMAIN.
    Block,
    /// It blocks with 0.0.0.0 and ::, and ranks with the other block lists.
    Sink,
}

/// A list, and whom it is for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct List {
    /// What the operator knows it by.
    pub name: String,
    /// What it is for.
    pub role: Role,
    /// The client groups that it applies to. With none, it applies to all.
    pub groups: Vec<u8>,
    /// Its rules.
    pub rules: Arc<Rules>,
}

/// The rule that counts.
#[derive(Clone, Copy, Debug)]
pub struct Ruling<'a> {
    /// What it does.
    pub action: &'a Action,
    /// Its list, unless it is the protection against rebinding.
    pub list: Option<&'a List>,
}

impl Ruling<'_> {
    /// Whether it is of the operator's own records or allow lists, and not of a list that anyone may have written.
    pub(crate) fn is_the_operators(self) -> bool {
        self.list
            .is_some_and(|list| matches!(list.role, Role::Local | Role::Allow))
    }
}

/// A record of the answer section.
pub(crate) type Seen<'a> = (Rtype, &'a [u8]);

impl Policy {
    /// Whether it leaves every answer alone.
    pub fn is_empty(&self) -> bool {
        self.lists.is_empty() && self.private_names.is_none()
    }

    fn lists(&self, group: u8) -> impl Iterator<Item = &List> {
        self.lists
            .iter()
            .filter(move |list| list.groups.is_empty() || list.groups.contains(&group))
    }

    /// The rule for a name that is asked for, or that an alias leads to.
    pub fn of_name(&self, group: u8, name: &Name) -> Option<Ruling<'_>> {
        let found = self
            .lists(group)
            .find_map(|list| Some((list, list.rules.of_name(name)?)));
        let exception = self.lists(group).find(|list| list.rules.excepts(name));
        let (list, action) = match (found, exception) {
            (Some((list, _)), _) if list.role == Role::Allow => (list, &Action::Pass),
            (Some((list, action)), _) if list.role == Role::Local => (list, action),
            (_, Some(list)) => (list, &Action::Pass),
            (found, None) => found?,
        };
        Some(Ruling {
            action,
            list: Some(list),
        })
    }

    /// The same for a later name of a chain. After a name that is exempt, only local records count.
    pub(crate) fn of_target(&self, group: u8, name: &Name, is_exempt: bool) -> Option<Ruling<'_>> {
        self.of_name(group, name)
            .filter(|ruling| !is_exempt || ruling.list.is_some_and(|list| list.role == Role::Local))
    }

    /// Whether private addresses are withheld from a query for `name`. The name that they stand at does
    /// not count, since anyone can point an alias at it.
    pub(crate) fn guards(&self, name: &Name) -> bool {
        self.private_names
            .as_ref()
            .is_some_and(|names| !names.iter().any(|private| name.is_within(private)))
    }

    /// The rule for the last RRset of an answer.
    pub(crate) fn of_addresses(
        &self,
        group: u8,
        records: &[Seen<'_>],
        is_exempt: bool,
        is_guarded: bool,
    ) -> Option<Ruling<'_>> {
        let addresses = || {
            records
                .iter()
                .filter_map(|&(rtype, data)| address(rtype, data))
        };
        let listed = self.lists(group).filter(|_| !is_exempt).find_map(|list| {
            let (_, action) = addresses()
                .filter_map(|address| list.rules.of_address(address))
                .max_by_key(|(length, _)| *length)?;
            Some(Ruling {
                action: if list.role == Role::Allow {
                    &Action::Pass
                } else {
                    action
                },
                list: Some(list),
            })
        });
        let hinted = records
            .iter()
            .filter(|(rtype, _)| matches!(*rtype, Rtype::SVCB | Rtype::HTTPS))
            .filter_map(|(_, data)| hints(data))
            .flatten();
        let is_allowed = |address| {
            self.lists(group)
                .any(|list| list.role == Role::Allow && list.rules.of_address(address).is_some())
        };
        let is_let_through =
            listed.is_none_or(|ruling| matches!(ruling.action, Action::Pass | Action::TcpOnly));
        if is_guarded
            && is_let_through
            && addresses()
                .chain(hinted)
                .any(|address| is_private(address) && !is_allowed(address))
        {
            return Some(Ruling {
                action: &Action::NoData,
                list: None,
            });
        }
        listed
    }

    /// Whether a reply that policy had no part in would get through untouched.
    pub fn passes(&self, group: u8, question: &Question, body: &Body<'_>) -> bool {
        if self.is_empty() {
            return true;
        }
        let Some(records) = body.records else {
            return false;
        };
        let header = [0, 0, 1, body.answers, 0, 0].map(u16::to_be_bytes);
        let Some(answer) = ZoneRecord::in_answer(
            &[
                header.as_flattened(),
                question.name.as_wire(),
                &[0; 4],
                records,
            ]
            .concat(),
        ) else {
            return false;
        };
        let aliases = answer.iter().filter(|record| {
            record.rtype == Rtype::CNAME && shrike_cache::follows_aliases(question.rtype)
        });
        let names = [question.name.clone()]
            .into_iter()
            .chain(aliases.filter_map(|record| Name::from_wire(&record.data)));
        let seen: Vec<_> = answer
            .iter()
            .map(|record| (record.rtype, &record.data[..]))
            .collect();
        let (mut is_exempt, mut is_guarded) =
            (false, !body.authoritative && self.guards(&question.name));
        for (step, name) in names.enumerate() {
            match self.of_target(group, &name, is_exempt) {
                Some(ruling) if *ruling.action == Action::Pass => {
                    (is_exempt, is_guarded) = (
                        true,
                        is_guarded && !(step == 0 && ruling.is_the_operators()),
                    )
                }
                Some(_) => return false,
                None => {}
            }
        }
        self.of_addresses(group, &seen, is_exempt, is_guarded)
            .is_none_or(|ruling| *ruling.action == Action::Pass)
    }
}

pub(crate) fn address(rtype: Rtype, data: &[u8]) -> Option<IpAddr> {
    match rtype {
        Rtype::A => <[u8; 4]>::try_from(data).ok().map(IpAddr::from),
        Rtype::AAAA => <[u8; 16]>::try_from(data).ok().map(IpAddr::from),
        _ => None,
    }
}

/// The addresses in `ipv4hint` and `ipv6hint` (RFC 9460 section 7.3).
fn hints(data: &[u8]) -> Option<Vec<IpAddr>> {
    let (mut rest, mut found) = (data.get(2 + Name::measure(data.get(2..)?)?..)?, Vec::new());
    while let Some(&[k0, k1, l0, l1]) = rest.split_off(..4)
        && let Some(value) = rest.split_off(..usize::from(u16::from_be_bytes([l0, l1])))
    {
        match [k0, k1] {
            [0, 4] => found.extend(value.as_chunks::<4>().0.iter().copied().map(IpAddr::from)),
            [0, 6] => found.extend(value.as_chunks::<16>().0.iter().copied().map(IpAddr::from)),
            _ => {}
        }
    }
    Some(found)
}

fn is_private(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => {
            v4.is_private()
                || v4.is_loopback()
                || v4.is_link_local()
                || matches!(v4.octets(), [0, ..] | [100, 64..=127, ..])
        }
        IpAddr::V6(v6) => {
            v6.is_loopback()
                || v6.is_unspecified()
                || v6.is_unique_local()
                || v6.is_unicast_link_local()
        }
    }
}
