//! Splits delimited text into trimmed cells, whatever the delimiter.

use anyhow::{Result, ensure};

const MAX_ROWS: usize = 1_000_000;
const MAX_CELLS: usize = 10_000_000;

pub struct Row {
    pub line: usize,
    pub cells: Vec<String>,
    /// Spaces divide it, so a blank cell leaves no trace.
    pub is_spaced: bool,
}

impl Row {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    pub fn is_comment(&self) -> bool {
        self.cell(0).starts_with('#')
    }
}

/// The rows that have two cells or more, without empty columns. Titles and rules are dropped.
pub fn rows(text: &str) -> Result<Vec<Row>> {
    let delimiter = delimiter(text);
    let count = |mark: u8| text.bytes().filter(|byte| *byte == mark).count();
    ensure!(
        count(b'\n') <= MAX_ROWS && count(delimiter) <= MAX_CELLS,
        "a table has at most {MAX_ROWS} rows and {MAX_CELLS} cells"
    );
    let mut reader = csv::ReaderBuilder::new();
    reader.has_headers(false).flexible(true).delimiter(delimiter);
    let mut rows = Vec::new();
    let mut used = Vec::new();
    for record in reader.from_reader(text.as_bytes()).records() {
        let record = record?;
        // A record's position is that of the blank lines before it.
        let line = record.position().map_or(0, |start| {
            let blank =
                text.as_bytes()[start.byte() as usize..].iter().take_while(|b| **b == b'\n');
            start.line() as usize + blank.count()
        });
        let swallows_rows =
            |cell: &str| cell.contains('\n') && cell.as_bytes().contains(&delimiter);
        ensure!(!record.iter().any(swallows_rows), "line {line} opens a quote; close or remove it");
        let cells = record.iter().filter(|cell| delimiter != b' ' || !cell.is_empty());
        let cells: Vec<String> = cells.map(clean).collect();
        let is_rule = cells.iter().all(|cell| cell.chars().all(|c| "-:=+".contains(c)));
        if cells.len() >= 2 && !is_rule {
            used.resize(used.len().max(cells.len()), false);
            used.iter_mut().zip(&cells).for_each(|(used, cell)| *used |= !cell.is_empty());
            rows.push(Row { line, cells, is_spaced: delimiter == b' ' });
        }
    }
    for row in &mut rows {
        let mut used = used.iter();
        row.cells.retain(|_| used.next() == Some(&true));
        row.cells.resize(row.cells.len().max(2), String::new());
    }
    Ok(rows)
}

/// The mark that divides the most lines. A comma loses ties, as it may be a decimal mark.
fn delimiter(text: &str) -> u8 {
    let is_data = |line: &&str| !line.trim().is_empty() && !line.starts_with('#');
    let sample: Vec<&str> = text.lines().filter(is_data).take(100).collect();
    let divided = |mark: &u8| sample.iter().filter(|line| line.as_bytes().contains(mark)).count();
    let best = b",|;\t".iter().copied().max_by_key(divided);
    best.filter(|mark| divided(mark) >= 2).unwrap_or(b' ')
}

fn clean(cell: &str) -> String {
    let cell = without_colours(cell);
    let padding = |c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}' | '\u{1a}');
    let cell = cell.trim_matches(padding);
    // Spreadsheets mark a cell as text with ="..." or with a leading apostrophe.
    let opened = cell.strip_prefix("=\"").or_else(|| cell.strip_prefix('"'));
    let inner = opened.and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell);
    let inner = inner.trim_matches(padding);
    // Markdown's bold and code.
    let unmark = |mark| inner.strip_prefix(mark)?.strip_suffix(mark);
    let inner = unmark("**").or_else(|| unmark("`")).unwrap_or(inner);
    inner.strip_prefix('\'').unwrap_or(inner).chars().map(plain).collect()
}

/// A tool's output that was saved from a terminal keeps its colour codes.
fn without_colours(cell: &str) -> String {
    let mut parts = cell.split("\u{1b}[");
    let first = parts.next().unwrap_or_default();
    let rest = parts.map(|part| {
        let after_code = part.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';');
        after_code.strip_prefix('m').unwrap_or(part)
    });
    std::iter::once(first).chain(rest).collect()
}

/// East Asian keyboards type full-width forms of ASCII.
fn plain(c: char) -> char {
    match c {
        '\n' | '\t' => ' ',
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(u32::from(c) - 0xfee0).unwrap_or(c),
        _ => c,
    }
}
