//! The results as JSON, Markdown and charts.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

use super::machine::Machine;
use super::sheet::{Bound, Check, Sheet};
use crate::chart::{self, figure};

const HEADING: [&str; 5] = ["row", "what", "target", "measured", "result"];

#[derive(Serialize)]
pub struct Report {
    pub machine: Machine,
    pub versions: Vec<String>,
    pub seconds: u64,
    pub rows: Vec<Sheet>,
}

impl Report {
    pub fn save(&self, directory: &Path) -> Result<()> {
        let write = || {
            fs::create_dir_all(directory)?;
            fs::write(directory.join("results.json"), serde_json::to_string_pretty(self)?)?;
            fs::write(directory.join("results.md"), self.markdown())?;
            for row in self.rows.iter().filter(|row| !row.panels.is_empty()) {
                let path = directory.join(&row.name).with_extension("svg");
                fs::write(path, chart::draw(&row.title, &row.panels))?;
            }
            anyhow::Ok(())
        };
        write()
            .with_context(|| format!("cannot write to {}; pass another --out", directory.display()))
    }

    /// Padded, so that it also reads well in a terminal.
    pub fn markdown(&self) -> String {
        let rows: Vec<_> = self.rows.iter().flat_map(cells).collect();
        let widths: [usize; 5] = std::array::from_fn(|column| {
            rows.iter()
                .map(|row| row[column].chars().count())
                .fold(HEADING[column].len(), usize::max)
        });
        let line = |cells: [String; 5]| {
            let cells = cells.iter().zip(widths).map(|(cell, width)| format!("| {cell:width$} "));
            cells.collect::<String>() + "|\n"
        };
        let head = [HEADING.map(String::from), widths.map(|width| "-".repeat(width))];
        let mut text: String = head.into_iter().chain(rows).map(line).collect();
        text += &format!(
            "\n- {}; {} cores; a disk sync takes {:.2} ms; `--seconds {}`\n",
            self.versions.join(", "),
            self.machine.cores,
            self.machine.sync_ms,
            self.seconds
        );
        for row in &self.rows {
            text.extend(row.notes.iter().map(|note| format!("- `{}`: {note}\n", row.name)));
        }
        text
    }
}

fn cells(sheet: &Sheet) -> Vec<[String; 5]> {
    let row = |cells: [&str; 4]| {
        let [what, target, measured, result] = cells.map(String::from);
        [format!("`{}`", sheet.name), what, target, measured, result]
    };
    let mut rows = Vec::new();
    for Check { what, bound, against, measured, reference, unit, ratio, met } in &sheet.checks {
        let target = match bound {
            Bound::AtMost(limit) => format!("≤ {limit}x {against}"),
            Bound::AtLeast(limit) => format!("≥ {limit}x {against}"),
        };
        let measured =
            format!("{ratio:.3}x: {} / {} {unit}", figure(*measured), figure(*reference));
        rows.push(row([what, &target, &measured, if *met { "met" } else { "missed" }]));
    }
    if sheet.errors > 0 {
        rows.push(row(["errors", "none", &sheet.errors.to_string(), "missed"]));
    }
    if sheet.failure.is_some() {
        rows.push(row(["stopped short", "", "", "failed"]));
    }
    rows
}
