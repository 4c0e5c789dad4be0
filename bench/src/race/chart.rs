//! A table's first figure as a bar chart in SVG.

use std::fmt::{self, Write};

use super::report::Table;

const WIDTH: f64 = 720.0;
/// The room for labels on the left, and for figures on the right.
const MARGINS: (f64, f64) = (160.0, 60.0);
const TOP: usize = 56;
const ROW: usize = 30;

/// Each bar is a median, and the line through its end the range.
pub(super) fn draw(table: &Table) -> Result<String, fmt::Error> {
    let bars: Vec<_> = table
        .rows
        .iter()
        .filter_map(|row| Some((row, row.spread()?)))
        .collect();
    let longest = bars
        .iter()
        .map(|(_, (_, spread))| spread.max)
        .fold(f64::MIN_POSITIVE, f64::max);
    let x = |value: f64| MARGINS.0 + value / longest * (WIDTH - MARGINS.0 - MARGINS.1);
    let (height, heading) = (
        TOP + ROW * bars.len() + 8,
        bars.first().map_or("", |(_, (column, _))| column.heading),
    );
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" font-family="sans-serif" font-size="13" fill="#222">
<rect width="100%" height="100%" fill="#fff"/>
<text x="12" y="22" font-size="15" font-weight="bold">{}</text>
<text x="12" y="41" fill="#666">{heading}: median and range</text>
"##,
        table.title
    );
    for (index, (row, (column, spread))) in bars.iter().enumerate() {
        let (top, colour) = (
            TOP + ROW * index,
            if row.contestant.tier().is_some() {
                "#1f6fb2"
            } else {
                "#b4bac2"
            },
        );
        let (middle, baseline) = (top + 10, top + 15);
        writeln!(
            svg,
            r#"<text x="{}" y="{baseline}" text-anchor="end">{}</text>"#,
            MARGINS.0 - 8.0,
            row.label()
        )?;
        writeln!(
            svg,
            r#"<rect x="{}" y="{top}" width="{:.1}" height="20" fill="{colour}"/>"#,
            MARGINS.0,
            x(spread.median) - MARGINS.0
        )?;
        writeln!(
            svg,
            r##"<path d="M{:.1} {middle}H{:.1}" stroke="#222" stroke-width="2"/>"##,
            x(spread.min),
            x(spread.max)
        )?;
        writeln!(
            svg,
            r#"<text x="{:.1}" y="{baseline}">{:.0}</text>"#,
            x(spread.max) + 6.0,
            spread.median / column.unit
        )?;
    }
    Ok(svg + "</svg>\n")
}
