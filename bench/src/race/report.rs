//! Results as data, which print as Markdown or JSON.

use std::fmt;

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::contestant::Contestant;
use super::host::{Machine, Version};
use super::sections::Section;
use super::stats::Spread;

#[derive(Serialize)]
pub(super) struct Report {
    pub machine: Machine,
    pub versions: Vec<Version>,
    pub settings: Settings,
    pub warnings: Vec<String>,
    pub sections: Vec<Table>,
}

#[derive(Serialize)]
pub(super) struct Settings {
    pub names: u32,
    pub rounds: u32,
    pub seconds: f64,
}

#[derive(Serialize)]
pub(super) struct Table {
    pub section: Section,
    pub title: &'static str,
    /// What a reader must know to interpret the figures.
    pub method: String,
    pub rows: Vec<Row>,
}

/// All rows of a table have the same columns.
pub(super) struct Row {
    pub contestant: Contestant,
    /// What sets it apart from the contestant's other rows.
    variant: Option<String>,
    cells: Vec<(Column, Cell)>,
    target: Option<Target>,
}

#[derive(Clone, Copy)]
pub(super) struct Column {
    /// The field in JSON.
    pub key: &'static str,
    pub heading: &'static str,
    /// Markdown shows the figure in multiples of this. JSON has it unscaled.
    pub unit: f64,
    pub decimals: usize,
}

#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum Cell {
    Count(u64),
    Number(Option<f64>),
    Spread(Spread),
}

#[derive(Serialize)]
pub(super) struct Target {
    pub goal: String,
    /// Nothing, if what it is measured against did not run or was lost in noise.
    pub met: Option<bool>,
}

impl Target {
    pub fn of(goal: impl Into<String>, met: impl Into<Option<bool>>) -> Option<Self> {
        Some(Self {
            goal: goal.into(),
            met: met.into(),
        })
    }
}

impl Column {
    pub const fn new(key: &'static str, heading: &'static str, decimals: usize) -> Self {
        Self {
            key,
            heading,
            unit: 1.0,
            decimals,
        }
    }

    pub const fn in_thousands(self) -> Self {
        Self { unit: 1e3, ..self }
    }

    fn show(self, cell: &Cell) -> String {
        let show = |value: f64| format!("{:.*}", self.decimals, value / self.unit);
        match cell {
            Cell::Count(count) => count.to_string(),
            Cell::Number(number) => number.map(show).unwrap_or_default(),
            Cell::Spread(Spread {
                median, min, max, ..
            }) => {
                format!("{} ({}–{})", show(*median), show(*min), show(*max))
            }
        }
    }
}

impl Row {
    pub fn new(contestant: Contestant) -> Self {
        Self {
            contestant,
            variant: None,
            cells: Vec::new(),
            target: None,
        }
    }

    pub fn cell(mut self, column: Column, cell: Cell) -> Self {
        self.cells.push((column, cell));
        self
    }

    pub fn variant(self, variant: impl Into<String>) -> Self {
        Self {
            variant: Some(variant.into()),
            ..self
        }
    }

    /// Its first figure over several rounds.
    pub fn spread(&self) -> Option<(Column, &Spread)> {
        self.cells.iter().find_map(|(column, cell)| match cell {
            Cell::Spread(spread) => Some((*column, spread)),
            _ => None,
        })
    }

    pub fn label(&self) -> String {
        self.contestant.to_string()
            + &self
                .variant
                .as_ref()
                .map_or(String::new(), |variant| format!(", {variant}"))
    }

    pub fn target(self, target: Option<Target>) -> Self {
        Self { target, ..self }
    }
}

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_map(None)?;
        fields.serialize_entry("contestant", &self.contestant)?;
        if let Some(variant) = &self.variant {
            fields.serialize_entry("variant", variant)?;
        }
        for (column, cell) in &self.cells {
            fields.serialize_entry(column.key, cell)?;
        }
        fields.serialize_entry("target", &self.target)?;
        fields.end()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Settings {
            names,
            rounds,
            seconds,
        } = self.settings;
        let versions = self
            .versions
            .iter()
            .map(|one| format!("{} {}", one.name, one.version));
        writeln!(out, "# Race\n\n- Machine: {}", self.machine)?;
        writeln!(
            out,
            "- Versions: {}",
            versions.collect::<Vec<_>>().join(", ")
        )?;
        writeln!(
            out,
            "- Load: {names} A records, asked over IPv4 without EDNS on a veth pair"
        )?;
        writeln!(
            out,
            "- Rounds: {rounds} of {seconds} s, interleaved; median (least–most)"
        )?;
        for warning in &self.warnings {
            writeln!(out, "- **{warning}**")?;
        }
        self.sections
            .iter()
            .try_for_each(|table| write!(out, "\n{table}"))
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "## {}\n\n{}\n", self.title, self.method)?;
        let grid = self.grid();
        let width = |column: usize| grid.iter().map(|row| row[column].chars().count()).max();
        let widths: Vec<usize> = (0..grid[0].len()).filter_map(width).collect();
        let rule: Vec<String> = widths.iter().map(|&width| "-".repeat(width)).collect();
        for row in [&grid[0], &rule].into_iter().chain(&grid[1..]) {
            for (text, &width) in row.iter().zip(&widths) {
                write!(out, "| {text:width$} ")?;
            }
            writeln!(out, "|")?;
        }
        Ok(())
    }
}

impl Table {
    /// The text of each cell, headings first.
    fn grid(&self) -> Vec<Vec<String>> {
        let has_targets = self.rows.iter().any(|row| row.target.is_some());
        let columns = self.rows.iter().take(1).flat_map(|row| &row.cells);
        let mut headings = vec!["Server".to_owned()];
        headings.extend(columns.map(|(column, _)| column.heading.to_owned()));
        headings.extend(has_targets.then(|| "Target".to_owned()));
        let mut grid = vec![headings];
        for row in &self.rows {
            let mut texts = vec![row.label()];
            texts.extend(row.cells.iter().map(|(column, cell)| column.show(cell)));
            let target = row
                .target
                .as_ref()
                .map(Target::to_string)
                .unwrap_or_default();
            texts.extend(has_targets.then_some(target));
            grid.push(texts);
        }
        grid
    }
}

impl fmt::Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = match self.met {
            Some(true) => "met",
            Some(false) => "**missed**",
            None => "not judged",
        };
        write!(out, "{}: {verdict}", self.goal)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn table() -> Table {
        let rate = Column::new("rate", "k/s", 1).in_thousands();
        let row =
            |who, rounds: [f64; 3]| Row::new(who).cell(rate, Cell::Spread(Spread::of(rounds)));
        let target = Target {
            goal: "2×".into(),
            met: Some(false),
        };
        Table {
            section: Section::Cold,
            title: "Title",
            method: "Method.".into(),
            rows: vec![
                row(Contestant::ShrikeKernel, [3e3, 1e3, 2e3]).target(Some(target)),
                row(Contestant::Unbound, [1500.0; 3]),
            ],
        }
    }

    #[test]
    fn markdown_has_the_target_beside_the_result() {
        let expected = "## Title\n\nMethod.\n\n\
            | Server         | k/s           | Target         |\n\
            | -------------- | ------------- | -------------- |\n\
            | Shrike, kernel | 2.0 (1.0–3.0) | 2×: **missed** |\n\
            | Unbound        | 1.5 (1.5–1.5) |                |\n";
        assert_eq!(table().to_string(), expected);
    }

    #[test]
    fn json_has_every_round_unscaled() {
        let expected = json!({
            "contestant": "shrike-kernel",
            "rate": {"median": 2e3, "min": 1e3, "max": 3e3, "rounds": [3e3, 1e3, 2e3]},
            "target": {"goal": "2×", "met": false},
        });
        assert_eq!(serde_json::to_value(table()).unwrap()["rows"][0], expected);
    }
}
