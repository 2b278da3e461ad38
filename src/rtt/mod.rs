//! Measured round trips between regions.

mod azure;
pub(crate) mod number;
pub mod pairs;
mod shape;
mod sheet;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use crate::input::fields::Problems;
use crate::input::text::{nearest, read_spreadsheet};
use crate::plan::region::Region;
use number::Quantity;
use pairs::PairTable;

pub const MILLISECONDS: Quantity = Quantity {
    heading: "rtt_ms",
    keywords: &["median", "p50", "avg", "average", "mean", "rtt", "latency", "ping", "trip", "ms"],
    units: &[
        ("ms", 1.0),
        ("msec", 1.0),
        ("milliseconds", 1.0),
        ("s", 1e3),
        ("sec", 1e3),
        ("seconds", 1e3),
        ("us", 1e-3),
        ("µs", 1e-3),
        ("μs", 1e-3),
        ("microseconds", 1e-3),
    ],
    max: 60_000.0,
};

#[derive(Clone, Debug)]
pub struct RttTable {
    regions: Vec<Region>,
    positions: HashMap<Region, usize>,
    /// Row by row, as measured from the row's region.
    directed_ms: Vec<Option<f64>>,
    warnings: Vec<String>,
    is_built_in: bool,
}

impl RttTable {
    pub fn load(path: &Path) -> Result<Self> {
        let (text, warning) = read_spreadsheet(path)?;
        let mut table = Self::parse(&text)
            .with_context(|| format!("bad round-trip table {}", path.display()))?;
        table.warnings.extend(warning);
        Ok(table)
    }

    /// Reads a matrix, or one pair a row.
    pub fn parse(text: &str) -> Result<Self> {
        let table = Self::new(PairTable::parse(text, &MILLISECONDS)?);
        ensure!(
            table.regions.len() == 1 || table.directed_ms.iter().any(Option::is_some),
            "it has no round trip between two regions; give them in ms, above 0"
        );
        Ok(table)
    }

    /// Thirteen Azure regions.
    pub fn built_in() -> Self {
        Self { is_built_in: true, ..Self::new(azure::round_trips()) }
    }

    /// Zero between two regions means no data. A repeated pair counts at its lowest, since noise
    /// and slower network tiers only add delay.
    pub fn new(PairTable { regions, figures }: PairTable) -> Self {
        let mut directed_ms = vec![None::<f64>; regions.len() * regions.len()];
        let mut zeros = 0;
        let mut repeats = 0;
        for (from, to, ms) in figures.into_iter().filter(|(from, to, _)| from != to) {
            let slot = &mut directed_ms[from * regions.len() + to];
            if ms == 0.0 {
                zeros += 1;
                continue;
            }
            repeats += usize::from(slot.is_some_and(|earlier| earlier != ms));
            *slot = Some(slot.map_or(ms, |earlier| earlier.min(ms)));
        }
        let warnings = [
            (zeros, "round trips of 0 ms between two regions count as not measured"),
            (repeats, "pairs that repeat with another figure count at their lowest"),
        ];
        let warnings = warnings.iter().filter(|(count, _)| *count > 0);
        let warnings = warnings.map(|(count, what)| format!("{what} ({count} found)")).collect();
        let positions = regions.iter().cloned().zip(0..).collect();
        Self { regions, positions, directed_ms, warnings, is_built_in: false }
    }

    pub fn regions(&self) -> &[Region] {
        &self.regions
    }

    /// What was assumed while reading.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Half the mean of the two directions, or half the only one that was measured.
    pub fn one_way_ms(&self, a: &Region, b: &Region) -> Option<f64> {
        if a == b {
            return Some(0.0);
        }
        let a = *self.positions.get(a)?;
        let b = *self.positions.get(b)?;
        let directed = |from: usize, to: usize| self.directed_ms[from * self.regions.len() + to];
        let there = directed(a, b);
        let back = directed(b, a);
        Some((there.or(back)? + back.or(there)?) / 4.0)
    }

    /// The table's own spelling of `region`.
    pub fn find(&self, region: &Region) -> Result<&Region> {
        if let Some(position) = self.positions.get(region) {
            return Ok(&self.regions[*position]);
        }
        let names = || self.regions.iter().map(Region::as_str);
        // A name without its cloud, such as eastus for azure:eastus.
        let qualified = self.regions.iter().find(|known| known.slug().ends_with(&region.slug()));
        let hint = match qualified.map(Region::as_str).or_else(|| nearest(region.as_str(), names()))
        {
            Some(name) => format!("did you mean {name}?"),
            None => {
                let more = if self.regions.len() > 20 { " and more" } else { "" };
                format!("it has {}{more}", names().take(20).collect::<Vec<_>>().join(", "))
            }
        };
        if self.is_built_in {
            bail!(
                "{region} is not in the built-in round-trip table, so give a table of your own with \
                 --rtt FILE; {hint}"
            );
        }
        bail!("{region} is not in the round-trip table; {hint}")
    }

    /// Fails unless every region is known and every pair of them is measured.
    pub fn require(&self, regions: &[Region]) -> Result<()> {
        let problems = Problems::default();
        let known: Vec<_> = regions.iter().filter_map(|r| problems.keep(self.find(r))).collect();
        for (at, a) in known.iter().enumerate() {
            for b in known[..at].iter().filter(|b| self.one_way_ms(a, b).is_none()) {
                problems.add(format_args!(
                    "the round trip between {b} and {a} is not measured; add it to the table"
                ));
            }
        }
        problems.check()
    }

    /// A square matrix that gives the same one-way times when it is read again.
    pub fn to_csv(&self, regions: &[Region]) -> String {
        let label = |region: &Region| {
            // The apostrophe keeps a spreadsheet from running the name as a formula.
            let mark = if region.as_str().starts_with(char::is_alphanumeric) { "" } else { "'" };
            format!("{mark}{region}")
        };
        let header = std::iter::once("region".to_owned()).chain(regions.iter().map(label));
        let rows = regions.iter().map(|from| {
            let times = regions.iter().map(|to| self.one_way_ms(from, to));
            let cells = times.map(|ms| ms.map_or(String::new(), |ms| (2.0 * ms).to_string()));
            std::iter::once(label(from)).chain(cells).collect()
        });
        let mut writer = csv::Writer::from_writer(Vec::new());
        for row in std::iter::once(header.collect::<Vec<_>>()).chain(rows) {
            writer.write_record(row).expect("rows of one width, written to memory");
        }
        let bytes = writer.into_inner().expect("memory needs no flush");
        String::from_utf8_lossy(&bytes).into_owned()
    }
}
