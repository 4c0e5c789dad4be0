//! `policy list` and `policy why`.

use std::net::IpAddr;

use shrike_cache::{Name, Question, Rtype};
use shrike_fastpath::Acl;
use shrike_policy::{Action, List, Role};

use super::{Running, failed};
use crate::control::{Failure, PolicyList, PolicyRuling};

impl Running {
    pub(in crate::daemon) fn policy_lists(&self) -> Vec<PolicyList> {
        let list = |list: &List| PolicyList {
            name: list.name.clone(),
            role: match list.role {
                Role::Local => "local",
                Role::Allow => "allow",
                Role::Block | Role::Sink => "block",
            }
            .to_owned(),
            groups: list
                .groups
                .iter()
                .map(|&group| self.group_name(group))
                .collect(),
            rules: list.rules.count,
            unusable: list.rules.unusable,
            examples: list.rules.examples.clone(),
        };
        self.answers
            .lists
            .current()
            .lists
            .iter()
            .map(list)
            .collect()
    }

    pub(super) fn policy_ruling(
        &self,
        name: Name,
        client: Option<IpAddr>,
    ) -> Result<PolicyRuling, Failure> {
        let group = client.map_or(Some(Acl::GROUP), |client| {
            self.answers.fast_path.group(client)
        });
        let group = group.ok_or_else(|| {
            failed("that client is outside server.allow, so all its queries are refused".to_owned())
        })?;
        let (policy, question) = (
            self.answers.lists.current(),
            Question {
                name: name.clone(),
                rtype: Rtype::A,
                checking_disabled: false,
            },
        );
        let answer = self.answers.resolver.fresh(&question).unwrap_or_default();
        let mut names = [name].into_iter().chain(
            answer
                .entries()
                .iter()
                .filter_map(|entry| entry.redirects(Rtype::A)),
        );
        let (name, ruling) = names
            .find_map(|name| policy.of_name(group, &name).map(|ruling| (name, ruling)))
            .unzip();
        let action = |action: &Action| match action {
            Action::Block => "block",
            Action::NxDomain => "nxdomain",
            Action::NoData => "nodata",
            Action::Pass => "pass",
            Action::Drop => "drop",
            Action::TcpOnly => "tcp-only",
            Action::Data(_) => "answer",
        };
        Ok(PolicyRuling {
            name: name.unwrap_or(question.name).to_string(),
            group: self.group_name(group),
            action: ruling.map(|ruling| action(ruling.action).to_owned()),
            list: ruling.and_then(|ruling| Some(ruling.list?.name.clone())),
        })
    }

    fn group_name(&self, group: u8) -> String {
        self.config()
            .policies
            .groups
            .get(usize::from(group))
            .cloned()
            .unwrap_or_default()
    }
}
