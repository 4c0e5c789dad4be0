//! The structure of a scenario file.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use encoding_rs::UTF_8;

use super::entry::Entry;
use super::settings::Settings;

pub(super) struct Scenario {
    pub settings: Settings,
    pub ranges: Vec<Range>,
    pub steps: Vec<(u32, Step)>,
}

/// What some servers say during some steps.
pub(super) struct Range {
    pub steps: RangeInclusive<u32>,
    /// With none, it describes every server.
    pub addresses: Vec<IpAddr>,
    pub entries: Vec<Entry>,
}

pub(super) enum Step {
    Query(Entry),
    CheckAnswer(Entry),
    TimePasses(Duration),
    /// One reply to a query that no range covers.
    Reply(Entry),
    /// A query that may still be under way after the answer.
    CheckOutQuery(Entry),
}

/// The lines that hold something, without comments, and joined where parentheses say so.
struct Lines<'a> {
    rest: std::str::Lines<'a>,
    number: usize,
}

impl Scenario {
    pub fn read(path: &Path) -> Result<Self> {
        // A byte-order mark decides the encoding.
        let text = UTF_8.decode(&std::fs::read(path)?).0.into_owned();
        let mut lines = Lines {
            rest: text.lines(),
            number: 0,
        };
        Self::parse(&mut lines).with_context(|| format!("line {}", lines.number))
    }

    fn parse(lines: &mut Lines<'_>) -> Result<Self> {
        let mut scenario = Self {
            settings: Settings::new(),
            ranges: Vec::new(),
            steps: Vec::new(),
        };
        while let Some(line) = lines.before("CONFIG_END")? {
            scenario.settings.read(&line)?;
        }
        while let Some(line) = lines.before("SCENARIO_END")? {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["SCENARIO_BEGIN", ..] => {}
                ["RANGE_BEGIN", first, last, ref addresses @ ..] => {
                    let addresses = addresses
                        .iter()
                        .map(|text| text.parse())
                        .collect::<Result<_, _>>()?;
                    let mut range = Range {
                        steps: first.parse()?..=last.parse()?,
                        addresses,
                        entries: Vec::new(),
                    };
                    range.read(lines)?;
                    scenario.ranges.push(range);
                }
                ["STEP", number, ref kind @ ..] => scenario
                    .steps
                    .push((number.parse()?, Step::read(kind, lines)?)),
                _ => bail!("expected RANGE_BEGIN, STEP or SCENARIO_END, found {line:?}"),
            }
        }
        if !scenario
            .steps
            .iter()
            .any(|(_, step)| matches!(step, Step::Query(_)))
        {
            bail!("the scenario has no QUERY step");
        }
        Ok(scenario)
    }
}

impl Range {
    fn read(&mut self, lines: &mut Lines<'_>) -> Result<()> {
        while let Some(line) = lines.before("RANGE_END")? {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["ADDRESS", address] => self.addresses.push(address.parse()?),
                ["ENTRY_BEGIN"] => self.entries.push(lines.rest_of_entry()?),
                _ => bail!("expected ADDRESS, ENTRY_BEGIN or RANGE_END, found {line:?}"),
            }
        }
        Ok(())
    }
}

impl Step {
    fn read(kind: &[&str], lines: &mut Lines<'_>) -> Result<Self> {
        let with_entry = match kind {
            ["TIME_PASSES", "ELAPSE", seconds] => {
                return Ok(Self::TimePasses(Duration::try_from_secs_f64(
                    seconds.parse()?,
                )?));
            }
            ["QUERY", ..] => Self::Query,
            ["CHECK_ANSWER" | "ANSWER", ..] => Self::CheckAnswer,
            ["REPLY"] => Self::Reply,
            ["CHECK_OUT_QUERY"] => Self::CheckOutQuery,
            _ => bail!("unknown step {:?}", kind.join(" ")),
        };
        match lines.before("ENTRY_BEGIN")? {
            None => Ok(with_entry(lines.rest_of_entry()?)),
            Some(line) => bail!("expected ENTRY_BEGIN, found {line:?}"),
        }
    }
}

impl Lines<'_> {
    fn rest_of_entry(&mut self) -> Result<Entry> {
        let mut entry = Entry::new();
        while let Some(line) = self.before("ENTRY_END")? {
            entry.read(&line)?;
        }
        Ok(entry)
    }

    /// The next line, or `None` if it is `end`.
    fn before(&mut self, end: &str) -> Result<Option<String>> {
        let mut joined = String::new();
        let mut depth = 0;
        while joined.trim().is_empty() || depth > 0 {
            let line = self
                .rest
                .next()
                .with_context(|| format!("the file ends before {end}"))?;
            self.number += 1;
            if line.trim_start().starts_with("SCENARIO_BEGIN") {
                return Ok(Some("SCENARIO_BEGIN".to_owned()));
            }
            depth += append_content(line, &mut joined);
        }
        Ok(Some(joined.trim().to_owned()).filter(|line| line != end))
    }
}

/// Appends `line` without comment and parentheses, and says how many more it opens than closes.
fn append_content(line: &str, out: &mut String) -> i32 {
    let (mut depth, mut is_quoted, mut is_escaped) = (0, false, false);
    for character in line.chars() {
        let is_plain = !is_quoted && !is_escaped;
        match character {
            ';' | '#' if is_plain => break,
            '(' | ')' if is_plain => {
                depth += if character == '(' { 1 } else { -1 };
                out.push(' ');
            }
            _ => out.push(character),
        }
        is_quoted ^= character == '"' && !is_escaped;
        is_escaped = character == '\\' && !is_escaped;
    }
    out.push(' ');
    depth
}
