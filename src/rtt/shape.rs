//! Tells a matrix from a list of pairs, and finds the cells of either.

use std::collections::HashSet;

use anyhow::{Result, bail, ensure};

use super::number::{Quantity, is_blank};
use super::sheet::Row;
use crate::plan::Region;

const MAX_TITLE_ROWS: usize = 30;
const SOURCE: [&str; 6] = ["src", "source", "from", "origin", "sender", "client"];
const DESTINATION: [&str; 7] = ["dst", "dest", "destination", "to", "target", "receiver", "server"];
/// Columns that describe the spread of a figure, and not the figure.
const SPREAD: [&str; 8] = ["min", "max", "mdev", "stddev", "std", "jitter", "loss", "count"];

/// One figure and its two regions, still as text.
pub struct Entry<'a> {
    pub line: usize,
    pub from: &'a str,
    pub to: &'a str,
    pub figure: &'a str,
}

pub struct Entries<'a> {
    pub entries: Vec<Entry<'a>>,
    /// The size of the unit that the heading names.
    pub scale: f64,
}

pub fn entries<'a>(rows: &'a [Row], quantity: &Quantity) -> Result<Entries<'a>> {
    for (at, row) in rows.iter().enumerate().take(MAX_TITLE_ROWS) {
        let below = &rows[at + 1..];
        let labels: HashSet<Region> =
            below.iter().take(2000).filter_map(|row| row.cell(0).parse().ok()).collect();
        let is_label = |cell: &str| cell.parse().is_ok_and(|name| labels.contains(&name));
        let names: Vec<&str> =
            row.cells[1..].iter().map(String::as_str).filter(|cell| !cell.is_empty()).collect();
        let is_name = |cell: &str| !is_blank(cell) && !quantity.is_figure(cell);

        if !names.is_empty() && names.iter().all(|name| is_label(name)) {
            return matrix(row, below, is_label(row.cell(0)), quantity);
        }
        if let Some(columns) = pair_columns(row, quantity) {
            return pairs(Some(row), below, columns, quantity);
        }
        if row.is_comment() {
            continue;
        }
        if names.iter().any(|name| is_label(name)) && !names.iter().any(|n| quantity.is_figure(n)) {
            return matrix(row, below, is_label(row.cell(0)), quantity);
        }
        if names.len() == 2
            && is_name(row.cell(0))
            && is_name(row.cell(1))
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
    let (from, to) = (region_column(&SOURCE)?, region_column(&DESTINATION)?);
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

/// The rows that hold figures: no comments, repeats of the header, footnotes or totals.
fn body<'a>(header: Option<&Row>, rows: &'a [Row]) -> impl Iterator<Item = &'a Row> {
    rows.iter().filter(move |row| {
        !row.is_comment()
            && !is_summary(row.cell(0))
            && row.cells[1..].iter().any(|cell| !cell.is_empty())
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
) -> Result<Entries<'a>> {
    let width = header.map_or(3, |header| header.cells.len().max(3));
    let entries = body(header, rows).map(|row| {
        check_width(row, width)?;
        let (from, to, figure) = (row.cell(from), row.cell(to), row.cell(figure));
        Ok(Entry { line: row.line, from, to, figure })
    });
    Ok(Entries {
        entries: entries.collect::<Result<_>>()?,
        scale: header.map_or(1.0, |header| scale(header.cell(figure), quantity)),
    })
}

/// R and some scripts write no corner cell, so that the header starts with a region.
fn matrix<'a>(
    header: &'a Row,
    rows: &'a [Row],
    starts_with_region: bool,
    quantity: &Quantity,
) -> Result<Entries<'a>> {
    let cornerless = starts_with_region && rows.iter().any(|r| r.cells.len() > header.cells.len());
    let names = &header.cells[usize::from(!cornerless)..];
    let mut entries = Vec::new();
    for row in body(Some(header), rows) {
        check_width(row, names.len() + 1)?;
        for (to, column) in names.iter().zip(1..).filter(|(name, _)| !is_summary(name)) {
            let figure = row.cell(column);
            if !(to.is_empty() && figure.is_empty()) {
                entries.push(Entry { line: row.line, from: row.cell(0), to, figure });
            }
        }
    }
    // Only a unit in brackets counts: a corner such as "US regions" does not mean microseconds.
    let unit = header.cell(0).split_once(['(', '[']).filter(|_| !cornerless);
    Ok(Entries { entries, scale: unit.map_or(1.0, |(_, unit)| scale(unit, quantity)) })
}
