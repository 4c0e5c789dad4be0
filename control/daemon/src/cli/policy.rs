//! `shrike policy`.

use std::net::IpAddr;
use std::path::Path;

use anyhow::Result;

use super::output::Output;
use super::table::{Table, escape};
use super::{ask, list};
use crate::control::{Domain, PolicyList, PolicyRuling, Request};

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Show each list, and its lines that cannot be used
    List,
    /// Show the rule for a name, or for one that its cached aliases lead to
    Why {
        /// The domain name
        name: Domain,
        /// Who asks [default: a client of no group]
        #[arg(long, value_name = "ADDR")]
        client: Option<IpAddr>,
    },
}

pub(super) fn run(command: Command, socket: Option<&Path>, out: &mut Output<'_>) -> Result<()> {
    match command {
        Command::List => list(socket, &Request::PolicyList {}, out, lists),
        Command::Why { name, client } => {
            out.print(&ask(socket, &Request::PolicyWhy { name, client })?, ruling)
        }
    }
}

fn lists(lists: &[PolicyList]) -> String {
    if lists.is_empty() {
        return "No list is configured.\n".to_owned();
    }
    let mut table = Table::with_numbers_from(3);
    table.row(&[&"LIST", &"ROLE", &"GROUPS", &"RULES", &"UNUSABLE"]);
    for list in lists {
        let groups = if list.groups.is_empty() {
            "all".to_owned()
        } else {
            list.groups.join(",")
        };
        table.row(&[&list.name, &list.role, &groups, &list.rules, &list.unusable]);
    }
    let examples = lists.iter().flat_map(|list| {
        list.examples
            .iter()
            .map(|example| escape(&format!("{}: {example}", list.name)) + "\n")
    });
    table.to_string() + &examples.collect::<String>()
}

fn ruling(
    PolicyRuling {
        name,
        group,
        action,
        list,
    }: &PolicyRuling,
) -> String {
    escape(&match action.as_ref().zip(list.as_ref()) {
        Some((action, list)) => format!("{name}: {action}, by {list}, for group {group}"),
        None => format!("{name}: no rule for a name applies to group {group}"),
    }) + "\n"
}
