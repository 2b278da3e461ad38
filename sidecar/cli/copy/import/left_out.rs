//! The keys that cannot be imported, counted by cause.

use std::fmt;

use serde::Serialize;

use crate::cli::terminal::counted;
use crate::commands::args::excerpt;
use crate::rdb::error::RdbError;

/// A server could word each of its errors differently.
const MAX_CAUSES: usize = 50;
const MAX_EXAMPLES: usize = 3;

/// Why a key has not been imported.
pub enum KeyError {
    /// Other keys can be imported all the same. The text names no key.
    LeftOut(String),
    Fatal(anyhow::Error),
}

impl From<RdbError> for KeyError {
    fn from(error: RdbError) -> Self {
        Self::LeftOut(error.to_string())
    }
}

#[derive(Default, Serialize)]
pub struct LeftOut {
    pub keys: u64,
    causes: Vec<LeftOutCause>,
}

#[derive(Serialize)]
struct LeftOutCause {
    cause: String,
    keys: u64,
    examples: Vec<LeftOutKey>,
}

#[derive(Serialize)]
struct LeftOutKey {
    database: u64,
    /// Its start, as text.
    name: String,
}

impl LeftOut {
    pub fn add(&mut self, database: u64, name: &[u8], cause: &str) {
        self.keys += 1;
        let is_known = self.causes.iter().any(|it| it.cause == cause);
        let cause = if is_known || self.causes.len() < MAX_CAUSES { cause } else { "other causes" };
        let at = self.causes.iter().position(|it| it.cause == cause).unwrap_or_else(|| {
            self.causes.push(LeftOutCause { cause: cause.into(), keys: 0, examples: Vec::new() });
            self.causes.len() - 1
        });
        let cause = &mut self.causes[at];
        cause.keys += 1;
        if cause.examples.len() < MAX_EXAMPLES {
            cause.examples.push(LeftOutKey { database, name: excerpt(name, 64).into() });
        }
    }
}

impl fmt::Display for LeftOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "left out {}:", counted(self.keys, "key"))?;
        for LeftOutCause { cause, keys, examples } in &self.causes {
            write!(f, "\n  {}: {cause}", counted(*keys, "key"))?;
            for LeftOutKey { database, name } in examples {
                write!(f, "\n    {name:?} in database {database}")?;
            }
        }
        Ok(())
    }
}
