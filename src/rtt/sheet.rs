//! Splits delimited text into trimmed cells, whatever the delimiter.

use anyhow::{Result, ensure};

const MAX_ROWS: usize = 1_000_000;
const MAX_CELLS: usize = 10_000_000;

pub struct Row {
    pub line: usize,
    pub cells: Vec<String>,
}

impl Row {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    pub fn is_comment(&self) -> bool {
        self.cell(0).starts_with('#')
    }
}

/// The rows that have two cells or more, less any empty margin. Titles and rules are dropped.
pub fn rows(text: &str) -> Result<Vec<Row>> {
    let delimiter = delimiter(text);
    let (mut rows, mut cell_count) = (Vec::new(), 0);
    for (content, line) in text.lines().zip(1..) {
        cell_count += content.bytes().filter(|byte| *byte == delimiter).count();
        ensure!(
            rows.len() < MAX_ROWS && cell_count < MAX_CELLS,
            "a table has at most {MAX_ROWS} rows and {MAX_CELLS} cells"
        );
        let cells = split(content, delimiter);
        let is_rule = cells.iter().all(|cell| cell.chars().all(|c| "-:=+".contains(c)));
        if cells.len() >= 2 && !is_rule {
            rows.push(Row { line, cells });
        }
    }
    let indent = |row: &Row| row.cells.iter().take_while(|cell| cell.is_empty()).count();
    let margin = rows.iter().map(indent).min().unwrap_or(0);
    for row in &mut rows {
        row.cells.drain(..margin);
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

/// One line at a time, so that a stray quote cannot swallow the rows after it.
fn split(line: &str, delimiter: u8) -> Vec<String> {
    let mut cells = Vec::new();
    let (mut start, mut quoted, mut blank_so_far) = (0, false, true);
    let mut may_reopen = false;
    for (at, byte) in line.bytes().enumerate() {
        if byte == b'"' && (quoted || blank_so_far || may_reopen) {
            (quoted, may_reopen, blank_so_far) = (!quoted, quoted, false);
        } else if byte == delimiter && !quoted {
            cells.push(unquote(&line[start..at]));
            (start, blank_so_far, may_reopen) = (at + 1, true, false);
        } else {
            blank_so_far &= byte == b' ';
            may_reopen = false;
        }
    }
    cells.push(unquote(&line[start..]));
    if delimiter == b' ' {
        cells.retain(|cell| !cell.is_empty());
    }
    cells
}

fn unquote(cell: &str) -> String {
    let padding = |c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}' | '\u{1a}');
    let cell = cell.trim_matches(padding);
    // Spreadsheets mark a cell as text with ="..." or with a leading apostrophe.
    let opened = cell.strip_prefix("=\"").or_else(|| cell.strip_prefix('"'));
    let inner = opened.and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell);
    let inner = inner.trim_matches(padding);
    inner.strip_prefix('\'').unwrap_or(inner).replace("\"\"", "\"")
}
