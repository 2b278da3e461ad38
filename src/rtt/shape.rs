//! Tells a matrix from a list of pairs, and finds the cells of either.

use std::collections::HashSet;

use anyhow::{Result, bail, ensure};

use super::number::{Quantity, is_blank};
use super::sheet::Row;
use crate::plan::region::Region;

pub const MAX_REGIONS: usize = 1000;

const MAX_TITLE_ROWS: usize = 30;
/// A matrix names its rows in one of its first columns, or in its last.
const MAX_LABEL_INDENT: usize = 8;
const SOURCE: [&str; 6] = ["src", "source", "from", "origin", "sender", "client"];
const DESTINATION: [&str; 7] = ["dst", "dest", "destination", "to", "target", "receiver", "server"];
/// Columns that describe the spread of a figure, and not the figure.
const SPREAD: [&str; 12] =
    ["p90", "p95", "p99", "p999", "min", "max", "mdev", "stddev", "std", "jitter", "loss", "count"];

/// One figure and its two regions, still as text.
pub struct PairCell<'a> {
    pub line: usize,
    pub from: &'a str,
    pub to: &'a str,
    pub figure: &'a str,
    /// The size of the unit that its heading, or a row of units, names.
    pub scale: f64,
}

pub fn entries<'a>(rows: &'a [Row], quantity: &Quantity) -> Result<Vec<PairCell<'a>>> {
    for (at, row) in rows.iter().enumerate().take(MAX_TITLE_ROWS) {
        let below = &rows[at + 1..];
        if let Some(columns) = pair_columns(row, quantity) {
            return pairs(Some(row), below, columns, quantity);
        }
        if row.is_comment() {
            continue;
        }
        if let Some(labels) = label_column(row, below, quantity) {
            return matrix(row, below, labels, quantity);
        }
        if row.cells.len() >= 3
            && row.cells[3..].iter().all(String::is_empty)
            && is_name(row.cell(0), quantity)
            && is_name(row.cell(1), quantity)
            && quantity.is_figure(row.cell(2))
        {
            return pairs(rows[..at].last(), &rows[at..], [0, 1, 2], quantity);
        }
    }
    bail!(
        "found no table; give a matrix with region names in its first row and first column, or \
         one pair a row under the heading from,to,{}",
        quantity.heading
    )
}

fn is_name(cell: &str, quantity: &Quantity) -> bool {
    !is_blank(cell) && !quantity.is_figure(cell)
}

/// If `header` heads a matrix, the column that names its rows: the one that repeats its names.
fn label_column(header: &Row, rows: &[Row], quantity: &Quantity) -> Option<usize> {
    let width = header.cells.len().min(MAX_REGIONS + 1);
    let headings: Vec<Option<Region>> =
        header.cells[..width].iter().map(|c| c.parse().ok()).collect();
    // A symmetric matrix that lacks its column of names repeats its figures in their place.
    // Whole numbers after an empty corner can be names.
    let has_fraction = header.cells.iter().any(|cell| cell.contains(['.', ',']));
    let has_name = header.cells.iter().any(|cell| is_name(cell, quantity));
    if !has_name && (has_fraction || quantity.is_figure(header.cell(0))) {
        return None;
    }
    (0..width).filter(|column| *column < MAX_LABEL_INDENT || column + 1 == width).find(|column| {
        let cells = rows.iter().take(2 * MAX_REGIONS).map(|row| row.cell(*column));
        let labels: HashSet<Region> = cells.filter_map(|cell| cell.parse().ok()).collect();
        let is_label = |at: &usize| headings[*at].as_ref().is_some_and(|it| labels.contains(it));
        let others = (0..width).filter(|at| at != column && !header.cell(*at).is_empty());
        let (matched, unmatched): (Vec<_>, Vec<_>) = others.partition(is_label);
        // A row of a list of pairs also names regions, but it has a figure.
        !matched.is_empty() && unmatched.iter().all(|at| is_name(header.cell(*at), quantity))
    })
}

/// The lower-case words of a heading: `avgRtt (ms)` has avg, rtt and ms.
fn words(heading: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut after_lower = false;
    for c in heading.chars() {
        if after_lower && c.is_uppercase() {
            spaced.push(' ');
        }
        after_lower = c.is_lowercase();
        spaced.extend(c.to_lowercase());
    }
    spaced.split(|c: char| !c.is_alphanumeric()).map(str::to_owned).collect()
}

fn pair_columns(header: &Row, quantity: &Quantity) -> Option<[usize; 3]> {
    let headings: Vec<Vec<String>> = header.cells.iter().map(|cell| words(cell)).collect();
    let has = |column: usize, any: &[&str]| headings[column].iter().any(|w| any.contains(&&**w));
    let region_column = |marks: &[&str]| {
        let marked = (0..headings.len()).filter(|column| has(*column, marks));
        marked.min_by_key(|column| (!has(*column, &["region"]), headings[*column].len()))
    };
    let from = region_column(&SOURCE)?;
    let to = region_column(&DESTINATION)?;
    let others = || (0..headings.len()).filter(|column| ![from, to].contains(column));
    let ranked = others().filter_map(|column| {
        let rank = quantity.keywords.iter().position(|keyword| has(column, &[keyword]))?;
        Some((has(column, &SPREAD), rank, column))
    });
    let named: Vec<usize> = others().filter(|column| !header.cell(*column).is_empty()).collect();
    let only_one_left = named.first().copied().filter(|_| named.len() == 1);
    let figure = ranked.min().map(|(.., column)| column).or(only_one_left)?;
    (from != to).then_some([from, to, figure])
}

fn scale(heading: &str, quantity: &Quantity) -> f64 {
    words(heading).iter().rev().find_map(|word| quantity.unit(word)).unwrap_or(1.0)
}

/// The size of the unit that is all that a cell holds, as in `ms`, `[s]` or `(USD/GB)`.
fn bare_unit(cell: &str, quantity: &Quantity) -> Option<f64> {
    let name = cell.trim_matches(['(', ')', '[', ']']).to_lowercase();
    let name = name.strip_prefix("in ").unwrap_or(&name);
    quantity.unit(name).or_else(|| match quantity.split_unit(name) {
        (rest, size) if rest.is_empty() || rest == "/" => size,
        _ => None,
    })
}

/// Whether it gives the columns' units, and no figure. It may have any label, such as "unit".
fn is_units_row(row: &Row, labels: usize, quantity: &Quantity) -> bool {
    let cells = || row.cells.iter().enumerate().filter(|(at, _)| *at != labels).map(|(_, it)| it);
    cells().any(|cell| bare_unit(cell, quantity).is_some())
        && !cells().any(|cell| quantity.is_figure(cell))
}

/// The size of the unit that a row of units, just below the header, gives the column.
fn unit_below(rows: &[Row], [labels, column]: [usize; 2], quantity: &Quantity) -> Option<f64> {
    let units = rows.iter().take(3).find(|row| is_units_row(row, labels, quantity))?;
    bare_unit(units.cell(column), quantity)
}

/// The rows that hold figures: no comments, units, repeats of the header, footnotes or totals.
fn body<'a>(
    header: Option<&Row>,
    rows: &'a [Row],
    labels: usize,
    quantity: &Quantity,
) -> impl Iterator<Item = &'a Row> {
    rows.iter().filter(move |row| {
        !row.is_comment()
            && !is_summary(row.cell(labels))
            && !row.cells[1..].iter().all(String::is_empty)
            && !is_units_row(row, labels, quantity)
            && header.is_none_or(|header| header.cells != row.cells)
    })
}

fn is_summary(name: &str) -> bool {
    let summaries = ["total", "grand total", "sum", "average", "avg", "mean", "median"];
    summaries.iter().any(|summary| name.eq_ignore_ascii_case(summary))
}

fn check_width(row: &Row, width: usize) -> Result<()> {
    ensure!(
        row.cells.iter().skip(width).all(String::is_empty),
        "line {} has more than the table's {width} columns; quote any cell that holds a comma",
        row.line
    );
    Ok(())
}

fn pairs<'a>(
    header: Option<&Row>,
    rows: &'a [Row],
    [from, to, figure]: [usize; 3],
    quantity: &Quantity,
) -> Result<Vec<PairCell<'a>>> {
    let width = header.map_or(3, |header| header.cells.len().max(3));
    let in_heading = header.map_or(1.0, |header| scale(header.cell(figure), quantity));
    let scale = unit_below(rows, [from, figure], quantity).unwrap_or(in_heading);
    let entries = body(header, rows, from, quantity).map(|row| {
        check_width(row, width)?;
        let from = row.cell(from);
        let to = row.cell(to);
        let figure = row.cell(figure);
        Ok(PairCell { line: row.line, from, to, figure, scale })
    });
    entries.collect()
}

fn matrix<'a>(
    header: &'a Row,
    rows: &'a [Row],
    labels: usize,
    quantity: &Quantity,
) -> Result<Vec<PairCell<'a>>> {
    // R and some scripts write no corner cell, so that the header starts with a region.
    let is_shifted =
        |row: &Row| row.cells.len() > header.cells.len() && row.cell(0) == header.cell(0);
    let shift = usize::from(rows.iter().any(is_shifted));
    // Only a unit in brackets counts: a corner such as "US regions" does not mean microseconds.
    let unit = header.cell(labels).split_once(['(', '[']).filter(|_| shift == 0);
    let in_corner = unit.map_or(1.0, |(_, unit)| scale(unit, quantity));
    let scale_of = |column| unit_below(rows, [labels, column], quantity).unwrap_or(in_corner);
    let rows: Vec<&Row> = body(Some(header), rows, labels, quantity).collect();
    let named: HashSet<Region> =
        rows.iter().filter_map(|row| row.cell(labels).parse().ok()).collect();
    let holds_notes = |name: &str, column: usize| {
        let cells = || rows.iter().map(|row| row.cell(column));
        !name.parse().is_ok_and(|region| named.contains(&region))
            && !cells().any(|cell| quantity.is_figure(cell))
            && !cells().all(is_blank)
    };
    let columns = header.cells.iter().zip(shift..).filter(|(name, column)| {
        *column != labels && !is_summary(name) && !holds_notes(name, *column)
    });
    ensure!(
        header.cells.len().max(rows.len()) <= MAX_REGIONS + MAX_LABEL_INDENT,
        "a table has at most {MAX_REGIONS} regions"
    );
    let columns: Vec<_> = columns.map(|(to, column)| (to, column, scale_of(column))).collect();
    let mut entries = Vec::new();
    let lacks_corner = header.cell(labels).parse().is_ok_and(|region| named.contains(&region));
    for row in &rows {
        ensure!(
            !row.is_spaced || row.cells.len() >= header.cells.len() + usize::from(lacks_corner),
            "line {} has too few cells; between spaces, write - for a blank one",
            row.line
        );
        check_width(row, header.cells.len() + shift)?;
        for &(to, column, scale) in &columns {
            let figure = row.cell(column);
            if !(to.is_empty() && figure.is_empty()) {
                let from = row.cell(labels);
                entries.push(PairCell { line: row.line, from, to, figure, scale });
            }
        }
    }
    Ok(entries)
}
