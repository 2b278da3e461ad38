//! What a gigabyte costs to keep and to send.
//!
//! The defaults are rough, second-hand figures for the large clouds' list prices.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::continent::{Continent, without_cloud};
use crate::input::text::read_spreadsheet;
use crate::plan::region::Region;
use crate::rtt::number::Quantity;
use crate::rtt::pairs::PairTable;

const DOLLARS_PER_GB: Quantity = Quantity {
    heading: "price",
    keywords: &["price", "cost", "usd", "dollars", "gb"],
    units: &[("$", 1.0), ("us$", 1.0), ("usd", 1.0), ("/gb", 1.0), ("cents", 0.01), ("tb", 1e-3)],
    max: 100.0,
};

pub struct Prices {
    pub storage_per_gb_month: f64,
    /// The regions of the user's table, and its prices by their positions.
    listed: Vec<Region>,
    transfer_per_gb: HashMap<(usize, usize), f64>,
}

impl Prices {
    pub const DEFAULT_STORAGE_PER_GB_MONTH: f64 = 0.08;

    pub fn new(storage_per_gb_month: f64) -> Self {
        Self { storage_per_gb_month, listed: Vec::new(), transfer_per_gb: HashMap::new() }
    }

    /// Also returns any warning about the file's encoding.
    pub fn load_transfer(self, path: &Path) -> Result<(Self, Option<String>)> {
        let (text, warning) = read_spreadsheet(path)?;
        let prices = self.parse_transfer(&text);
        Ok((prices.with_context(|| format!("bad price table {}", path.display()))?, warning))
    }

    /// Reads a matrix, or one pair a row. A repeated pair counts at its highest.
    pub fn parse_transfer(mut self, text: &str) -> Result<Self> {
        let PairTable { regions, figures } = PairTable::parse(text, &DOLLARS_PER_GB)?;
        ensure!(!figures.is_empty(), "it has no price; give them in dollars per GB");
        for (from, to, price) in figures {
            let highest = self.transfer_per_gb.entry((from, to)).or_insert(price);
            *highest = highest.max(price);
        }
        Ok(Self { listed: regions, ..self })
    }

    /// The pairs that have no price in the user's table, whether their cell is blank or missing.
    pub fn unlisted<'a>(&self, regions: &'a [Region]) -> Vec<[&'a Region; 2]> {
        let listed = self.listed_matrix(regions);
        let pairs =
            (0..regions.len()).flat_map(|from| (0..regions.len()).map(move |to| (from, to)));
        let unlisted = pairs.filter(|(from, to)| from != to && listed[*from][*to].is_none());
        unlisted.map(|(from, to)| [&regions[from], &regions[to]]).collect()
    }

    /// Without its cloud a name must match to the letter: `us-east1` is not `us-east-1`.
    fn position(&self, region: &Region) -> Option<usize> {
        let bare = |listed: &Region| listed.as_str().eq_ignore_ascii_case(without_cloud(region));
        let exact = self.listed.iter().position(|listed| listed == region);
        exact.or_else(|| self.listed.iter().position(bare))
    }

    /// From each region to each: the pair's own price, else the source's price to `internet`.
    fn listed_matrix(&self, regions: &[Region]) -> Vec<Vec<Option<f64>>> {
        let internet = self.listed.iter().position(|listed| listed.slug() == "internet");
        let positions: Vec<_> = regions.iter().map(|region| self.position(region)).collect();
        let price = |from: Option<usize>, to: Option<usize>| {
            let listed = |to: Option<usize>| self.transfer_per_gb.get(&(from?, to?));
            listed(to).or_else(|| listed(internet)).copied()
        };
        positions
            .iter()
            .map(|from| positions.iter().map(|to| price(*from, *to)).collect())
            .collect()
    }

    /// Dollars per GB from each region to each: the user's price, else the default.
    pub fn transfer_matrix(&self, regions: &[Region]) -> Vec<Vec<f64>> {
        let listed = self.listed_matrix(regions);
        let continents: Vec<_> = regions.iter().map(Continent::of).collect();
        let price = |from: usize, to: usize| {
            listed[from][to].unwrap_or_else(|| default_transfer(continents[from], continents[to]))
        };
        let row =
            |from| (0..regions.len()).map(move |to| if from == to { 0.0 } else { price(from, to) });
        (0..regions.len()).map(|from| row(from).collect()).collect()
    }
}

fn default_transfer(from: Option<Continent>, to: Option<Continent>) -> f64 {
    match from {
        Some(Continent::NorthAmerica | Continent::Europe) if from == to => 0.02,
        Some(Continent::NorthAmerica | Continent::Europe) | None => 0.05,
        Some(Continent::Asia | Continent::Oceania | Continent::AfricaOrMiddleEast) => 0.08,
        Some(Continent::SouthAmerica) => 0.16,
    }
}
