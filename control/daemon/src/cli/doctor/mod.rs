//! `shrike doctor`: will the fast path work here, and what to change if not.

mod checks;
mod facts;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::output::Output;
use super::table::escape;
use facts::{Host, Nic};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    /// It works, but not as well as it could.
    Warning,
    /// It does not.
    Problem,
}

#[derive(Debug, Serialize)]
struct Finding {
    interface: Option<String>,
    check: &'static str,
    level: Level,
    text: String,
    /// The command that mends it.
    fix: Option<String>,
}

pub(super) fn run(interface: Option<String>, out: &mut Output<'_>) -> Result<()> {
    let (host, nics) = (
        Host::read()?,
        match interface {
            Some(name) => vec![Nic::read(&name)?],
            None => Nic::all()?,
        },
    );
    let mut findings = checks::of_host(&host, &nics);
    for nic in &nics {
        findings.extend(
            checks::of_nic(&host, nic)
                .into_iter()
                .map(|finding| Finding {
                    interface: Some(nic.name.clone()),
                    ..finding
                }),
        );
    }
    out.print(&findings[..], text)?;
    let problems = findings
        .iter()
        .filter(|finding| finding.level == Level::Problem)
        .count();
    ensure!(
        problems == 0,
        "the fast path will not work until the {} above {} mended",
        if problems == 1 { "problem" } else { "problems" },
        if problems == 1 { "is" } else { "are" }
    );
    Ok(())
}

fn text(findings: &[Finding]) -> String {
    let mut text = String::new();
    for group in findings.chunk_by(|a, b| a.interface == b.interface) {
        text += &(escape(group[0].interface.as_deref().unwrap_or("This host")) + "\n");
        for finding in group {
            text += &format!(
                "  {:8}{:13}{}\n",
                ["ok", "warning", "PROBLEM"][finding.level as usize],
                finding.check,
                escape(&finding.text)
            );
            text.extend(
                finding
                    .fix
                    .iter()
                    .map(|fix| format!("{:23}$ {}\n", "", escape(fix))),
            );
        }
    }
    text
}
