//! Aligns text in columns, and keeps it from steering the terminal.

use std::fmt;

/// Rows of cells, each column as wide as its widest cell.
pub(super) struct Table {
    /// Columns from this one on hold numbers, and are aligned to the right.
    first_number: usize,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub(super) fn of_text() -> Self {
        Self::with_numbers_from(usize::MAX)
    }

    pub(super) fn with_numbers_from(first_number: usize) -> Self {
        Self {
            first_number,
            rows: Vec::new(),
        }
    }

    pub(super) fn row(&mut self, cells: &[&dyn fmt::Display]) {
        self.rows
            .push(cells.iter().map(|cell| escape(&cell.to_string())).collect());
    }

    fn widths(&self) -> Vec<usize> {
        let columns = self.rows.iter().map(Vec::len).max().unwrap_or(0);
        let width = |column: usize| {
            let cells = self.rows.iter().filter_map(|row| row.get(column));
            cells.map(String::len).max().unwrap_or(0)
        };
        (0..columns).map(width).collect()
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let widths = self.widths();
        for row in &self.rows {
            let mut line = String::new();
            for (column, cell) in row.iter().enumerate() {
                let padding = " ".repeat(widths[column] - cell.len());
                match column >= self.first_number {
                    true => line.extend([&padding, cell, "  "]),
                    false => line.extend([cell, &padding, "  "]),
                }
            }
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
    }
}

/// Writes every byte outside printable ASCII as `\DDD`, as zone files do (RFC 1035 section 5.1).
pub(super) fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for byte in text.bytes() {
        match byte {
            b' '..=b'~' => escaped.push(byte.into()),
            _ => escaped.push_str(&format!("\\{byte:03}")),
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_aligns_left_and_numbers_right() {
        let mut table = Table::with_numbers_from(1);
        table.row(&[&"a", &100]);
        table.row(&[&"long", &7]);
        table.row(&[&"b"]);
        assert_eq!(table.to_string(), "a     100\nlong    7\nb\n");
    }

    #[test]
    fn control_characters_never_reach_the_terminal() {
        assert_eq!(escape("a\x1b[2J\n\u{9b}"), r"a\027[2J\010\194\155");
    }
}
