//! Resolver scenarios: the project's own, and those of CZ.NIC's Deckard.

use std::collections::BTreeSet;
use std::path::Path;

use shrike_bench::replay::{Run, replay};

const MANUAL: &str = include_str!("../../docs/resolution.md");

fn runs(folder: &str) -> Vec<Run> {
    replay(&Path::new(env!("CARGO_MANIFEST_DIR")).join(folder), false).unwrap()
}

#[test]
fn the_projects_own_scenarios_pass() {
    let mut runs = runs("scenarios");
    runs.retain(|run| run.fault.is_some());
    assert!(runs.is_empty(), "{runs:#?}");
}

#[test]
#[ignore = "reads ../shared"]
fn deckards_scenarios_pass_but_for_those_that_the_manual_explains() {
    let runs = runs("../../shared/scenarios");
    let failed: Vec<_> = runs.iter().filter(|run| run.fault.is_some()).collect();
    let files: BTreeSet<_> = failed.iter().map(|run| &*run.file).collect();
    let explained = MANUAL
        .split('`')
        .filter(|word| word.ends_with(".rpl") && word.contains('_'));
    assert_eq!(files, explained.collect(), "{failed:#?}");
    assert!(
        20 * failed.len() <= runs.len(),
        "{} of {} differ",
        failed.len(),
        runs.len()
    );
}
