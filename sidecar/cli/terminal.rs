//! Results go to standard output, and all else to standard error.

use std::fmt::Display;
use std::io::{ErrorKind, Write, stderr, stdout};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

pub fn note(text: impl Display) {
    // There is nowhere left to report a failure to.
    let _ = writeln!(stderr(), "{text}");
}

pub fn warn(text: impl Display) {
    note(format_args!("warning: {text}"));
}

/// A progress bar or, where there is no terminal for one, a line now and then.
pub struct ProgressMeter {
    bar: ProgressBar,
    last_line: Option<Instant>,
}

impl ProgressMeter {
    const LINE_INTERVAL: Duration = Duration::from_secs(5);

    pub fn new(template: &str) -> Result<Self> {
        Ok(Self {
            bar: ProgressBar::new(0).with_style(ProgressStyle::with_template(template)?),
            last_line: None,
        })
    }

    pub fn show(&mut self, done: u64, total: u64, message: &str, line: impl FnOnce() -> String) {
        self.bar.set_length(total);
        self.bar.set_message(message.to_owned());
        self.bar.set_position(done);
        if self.bar.is_hidden()
            && self.last_line.is_none_or(|it| it.elapsed() >= Self::LINE_INTERVAL)
        {
            self.last_line = Some(Instant::now());
            note(line());
        }
    }

    /// The bar returns, from zero, with the next [`Self::show`].
    pub fn clear(&mut self) {
        self.bar.finish_and_clear();
        self.bar = ProgressBar::new(0).with_style(self.bar.style());
    }
}

impl Drop for ProgressMeter {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

/// Prints the result as JSON or as text.
pub fn print(json: bool, result: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
    say(&if json { serde_json::to_string_pretty(result)? } else { text() })
}

/// A reader that has left, such as `head`, is no error.
pub fn say(text: &str) -> Result<()> {
    match writeln!(stdout(), "{}", text.trim_end()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// "1 key", "2 keys".
pub fn counted(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn list(items: impl IntoIterator<Item: Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// Aligns the first `labels` columns left, and the rest right.
pub fn table(labels: usize, heading: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let heading = heading.iter().map(|cell| cell.to_string()).collect();
    let rows: Vec<Vec<String>> = std::iter::once(heading).chain(rows).collect();
    let width = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let line = |row: &Vec<String>| {
        let cells = row.iter().enumerate().map(|(column, cell)| match width(column) {
            width if column < labels => format!("  {cell:<width$}"),
            width => format!("  {cell:>width$}"),
        });
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

pub fn milliseconds(ms: Option<f64>) -> String {
    ms.map_or("-".into(), |ms| format!("{ms:.1}"))
}
