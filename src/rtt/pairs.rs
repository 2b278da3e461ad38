//! Reads any table that gives a figure for each pair of regions.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Context, Result, ensure};

use super::number::{Quantity, has_decimal_comma};
use super::shape::{self, MAX_REGIONS};
use super::sheet;
use crate::plan::region::Region;

pub struct PairTable {
    pub regions: Vec<Region>,
    /// From, to (as positions in `regions`) and the figure. A pair may repeat.
    pub figures: Vec<(usize, usize, f64)>,
}

impl PairTable {
    pub fn of<'a>(pairs: impl IntoIterator<Item = (&'a Region, &'a Region, f64)>) -> Self {
        let pairs = Vec::from_iter(pairs);
        let regions = BTreeSet::from_iter(pairs.iter().flat_map(|(a, b, _)| [*a, *b]));
        let regions = Vec::from_iter(regions.into_iter().cloned());
        let at = |region| regions.binary_search(region).expect("it is one of them");
        let figures = pairs.into_iter().map(|(a, b, figure)| (at(a), at(b), figure)).collect();
        Self { regions, figures }
    }

    pub fn parse(text: &str, quantity: &Quantity) -> Result<Self> {
        let rows = sheet::rows(text)?;
        let entries = shape::entries(&rows, quantity)?;
        let decimal_comma = entries.iter().any(|entry| has_decimal_comma(entry.figure));
        let mut table = Self { regions: Vec::new(), figures: Vec::new() };
        let mut positions = HashMap::new();
        for entry in &entries {
            let place = |cell: &str| {
                let shown: String = cell.chars().take(70).collect();
                format!("cannot use {shown:?} on line {}", entry.line)
            };
            let [from, to] = [entry.from, entry.to].map(|name| match positions.get(name) {
                Some(position) => Ok(*position),
                None => {
                    let position = table.position(name).with_context(|| place(name))?;
                    positions.insert(name, position);
                    anyhow::Ok(position)
                }
            });
            let from = from?;
            let to = to?;
            let figure = quantity.parse(entry.figure, decimal_comma, entry.scale);
            if let Some(figure) = figure.with_context(|| place(entry.figure))? {
                ensure!(
                    from != to || entry.from == entry.to || figure == 0.0,
                    "line {} sets {:?} apart from {:?}, but such names count as one region; rename one",
                    entry.line,
                    entry.from,
                    entry.to
                );
                table.figures.push((from, to, figure));
            }
        }
        Ok(table)
    }

    fn position(&mut self, name: &str) -> Result<usize> {
        let region: Region = name.parse()?;
        if let Some(position) = self.regions.iter().position(|known| *known == region) {
            return Ok(position);
        }
        ensure!(self.regions.len() < MAX_REGIONS, "a table has at most {MAX_REGIONS} regions");
        self.regions.push(region);
        Ok(self.regions.len() - 1)
    }
}
