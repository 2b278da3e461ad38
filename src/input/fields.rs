//! Reads a TOML table field by field, so that one run reports every mistake.

use std::cell::RefCell;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use anyhow::{Result, bail, ensure};
use toml::{Table, Value};

use super::syntax::parse_toml;
use super::text::nearest;

/// The mistakes found so far in one file.
#[derive(Default)]
pub struct Problems(RefCell<Vec<String>>);

impl Problems {
    const MAX_SHOWN: usize = 50;

    pub fn add(&self, problem: impl Display) {
        self.0.borrow_mut().push(problem.to_string());
    }

    /// Keeps the value, or notes the error.
    pub fn keep<T>(&self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.add(format_args!("{error:#}"))).ok()
    }

    /// Fails with all the problems, if there are any.
    pub fn check(&self) -> Result<()> {
        match self.0.borrow().as_slice() {
            [] => Ok(()),
            [only] => bail!("{only}"),
            all => {
                let shown = &all[..all.len().min(Self::MAX_SHOWN)];
                bail!("{} problems:\n  - {}", all.len(), shown.join("\n  - "))
            }
        }
    }
}

/// The environment variable that overrides a field: `PANDO_SIDECAR_LISTEN` for `sidecar.listen`.
pub fn variable_for(field: &str) -> String {
    format!("PANDO_{}", field.to_uppercase().replace(|c: char| !c.is_alphanumeric(), "_"))
}

/// Looks up the override for a dotted field name: where it comes from, and its text.
type Overrides<'a> = &'a dyn Fn(&str) -> Option<(String, String)>;

/// One table. Keys match in any letter case, and with `-` for `_`. Dropping it reports the keys
/// that nobody asked for.
pub struct Fields<'a> {
    path: String,
    table: Table,
    known: Vec<&'static str>,
    problems: &'a Problems,
    overrides: Overrides<'a>,
}

impl<'a> Fields<'a> {
    pub fn parse(text: &str, problems: &'a Problems) -> Result<Self> {
        let table = parse_toml(text)?;
        Ok(Self { path: String::new(), table, known: Vec::new(), problems, overrides: &|_| None })
    }

    pub fn overridden_by(mut self, overrides: Overrides<'a>) -> Self {
        self.overrides = overrides;
        self
    }

    fn child(&self, path: String, table: Table) -> Self {
        Self { path, table, known: Vec::new(), problems: self.problems, overrides: self.overrides }
    }

    fn spellings(&self, key: &str) -> Vec<String> {
        let matches = |written: &&String| written.replace('-', "_").eq_ignore_ascii_case(key);
        self.table.keys().filter(matches).cloned().collect()
    }

    /// The field's value, and its name for messages.
    fn take(&mut self, key: &'static str) -> Option<(String, Value)> {
        self.known.push(key);
        let name = format!("{}{key}", self.path);
        let spellings = self.spellings(key);
        if spellings.len() > 1 {
            self.problems.add(format_args!("{name} is given more than once: {spellings:?}"));
        }
        let written = spellings.iter().fold(None, |_, spelling| self.table.remove(spelling));
        match (self.overrides)(&name) {
            Some((source, text)) => Some((source, Value::String(text))),
            None => Some((name, written?)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.table.is_empty()
    }

    pub fn has(&self, key: &str) -> bool {
        !self.spellings(key).is_empty()
            || (self.overrides)(&format!("{}{key}", self.path)).is_some()
    }

    /// Fails if the file has all of `keys`, which show it to be another kind of file. Its keys are
    /// then not worth reporting one by one.
    pub fn refuse_if_has(&self, keys: &[&str], explanation: &str) -> Result<()> {
        ensure!(keys.iter().any(|key| self.spellings(key).is_empty()), "{explanation}");
        Ok(())
    }

    /// Notes a problem for each of `keys` that is absent.
    pub fn require(&self, keys: &[&str]) {
        for key in keys.iter().filter(|key| !self.has(key)) {
            self.problems.add(format_args!("{}{key} is missing", self.path));
        }
    }

    fn convert<T: FromStr<Err: Display>>(&self, name: &str, value: Value) -> Option<T> {
        let text = match value {
            Value::String(text) => text,
            Value::Integer(_) | Value::Float(_) | Value::Boolean(_) => value.to_string(),
            other => return self.wrong_type(name, "one value", &other),
        };
        let note = |error| self.problems.add(format_args!("{name} = {text:?}: {error}"));
        text.parse().map_err(note).ok()
    }

    fn wrong_type<T>(&self, name: &str, expected: &str, found: &Value) -> Option<T> {
        self.problems.add(format_args!("{name} must be {expected}; found {}", found.type_str()));
        None
    }

    pub fn value<T: FromStr<Err: Display>>(&mut self, key: &'static str) -> Option<T> {
        let (name, value) = self.take(key)?;
        self.convert(&name, value)
    }

    pub fn number(&mut self, key: &'static str, range: RangeInclusive<u64>) -> Option<u64> {
        let (name, value) = self.take(key)?;
        let text: String = self.convert(&name, value)?;
        let whole = text.trim().strip_suffix(".0").unwrap_or(text.trim());
        let number = whole.parse().ok().filter(|number| range.contains(number));
        if number.is_none() {
            let (low, high) = range.into_inner();
            let problem =
                format_args!("{name} = {text:?}: give a whole number from {low} to {high}");
            self.problems.add(problem);
        }
        number
    }

    fn items(&mut self, key: &'static str) -> Option<(String, Vec<Value>)> {
        match self.take(key)? {
            (name, Value::Array(items)) => Some((name, items)),
            (name, other) => self.wrong_type(&name, "a list", &other),
        }
    }

    pub fn list<T: FromStr<Err: Display>>(&mut self, key: &'static str) -> Option<Vec<T>> {
        let (name, items) = self.items(key)?;
        Some(items.into_iter().filter_map(|item| self.convert(&name, item)).collect())
    }

    pub fn table(&mut self, key: &'static str) -> Option<Self> {
        match self.take(key)? {
            (name, Value::Table(table)) => Some(self.child(format!("{name}."), table)),
            (name, other) => self.wrong_type(&name, "a table", &other),
        }
    }

    /// A table that overrides can fill even if the file leaves it out.
    pub fn table_or_empty(&mut self, key: &'static str) -> Self {
        self.table(key).unwrap_or_else(|| self.child(format!("{}{key}.", self.path), Table::new()))
    }

    pub fn tables(&mut self, key: &'static str) -> Option<Vec<Self>> {
        let (name, items) = self.items(key)?;
        let tables = items.into_iter().zip(1..).filter_map(|(item, position)| match item {
            Value::Table(table) => Some(self.child(format!("{name}[{position}]."), table)),
            other => self.wrong_type(&name, "a list of tables", &other),
        });
        Some(tables.collect())
    }

    /// Every entry of a table whose keys are the user's own.
    pub fn entries<K, V>(mut self) -> Vec<(K, V)>
    where
        K: FromStr<Err: Display>,
        V: FromStr<Err: Display>,
    {
        let entries = std::mem::take(&mut self.table).into_iter().filter_map(|(key, value)| {
            let name = format!("{}{}", self.path, key.escape_debug());
            Some((self.convert(&name, Value::String(key))?, self.convert(&name, value)?))
        });
        entries.collect()
    }
}

impl Drop for Fields<'_> {
    fn drop(&mut self) {
        for key in self.table.keys() {
            let hint = match nearest(key, self.known.iter().copied()) {
                Some(known) => format!("did you mean {known}?"),
                None => format!("the keys here are {}", self.known.join(", ")),
            };
            let key = key.escape_debug();
            self.problems.add(format_args!("{}{key} is not a known key; {hint}", self.path));
        }
    }
}
