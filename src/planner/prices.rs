//! What a gigabyte costs to keep and to send.
//!
//! The defaults are rough, second-hand figures for the large clouds' list prices.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::continent::{Continent, without_cloud};
use crate::input::text::read_text;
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

    pub fn load_transfer(self, path: &Path) -> Result<Self> {
        self.parse_transfer(&read_text(path)?)
            .with_context(|| format!("bad price table {}", path.display()))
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

    /// The regions whose outbound traffic has no price in the user's table.
    pub fn unlisted<'a>(&self, regions: &'a [Region]) -> Vec<&'a Region> {
        let sends = |at| self.transfer_per_gb.keys().any(|(from, _)| *from == at);
        regions.iter().filter(|region| !self.position(region).is_some_and(sends)).collect()
    }

    /// Without its cloud a name must match to the letter: `us-east1` is not `us-east-1`.
    fn position(&self, region: &Region) -> Option<usize> {
        let bare = |listed: &Region| listed.as_str().eq_ignore_ascii_case(without_cloud(region));
        let exact = self.listed.iter().position(|listed| listed == region);
        exact.or_else(|| self.listed.iter().position(bare))
    }

    /// Dollars per GB from each region to each: the pair's own price, else the source's price to
    /// `internet`, else the default.
    pub fn transfer_matrix(&self, regions: &[Region]) -> Vec<Vec<f64>> {
        let internet = self.listed.iter().position(|listed| listed.slug() == "internet");
        let places: Vec<_> = regions.iter().map(|r| (self.position(r), Continent::of(r))).collect();
        let price = |from: usize, to: usize| {
            let listed = |to: Option<usize>| self.transfer_per_gb.get(&(places[from].0?, to?));
            let given = listed(places[to].0).or_else(|| listed(internet)).copied();
            given.unwrap_or_else(|| default_transfer(places[from].1, places[to].1))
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
