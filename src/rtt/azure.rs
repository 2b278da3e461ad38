//! The built-in table.
//!
//! Figures derived from Microsoft's "Azure network round-trip latency statistics" (medians of the
//! 30 days to 2026-07-02, CC BY 4.0) by taking the mean of the two directions.

use super::pairs::PairTable;

/// Each region, with its round trips in ms to the regions above it.
#[rustfmt::skip]
const ROUND_TRIPS: [(&str, &[f64]); 13] = [
    ("australiaeast", &[]),
    ("brazilsouth", &[297.5]),
    ("canadaeast", &[213.5, 132.0]),
    ("centralindia", &[152.5, 306.5, 200.0]),
    ("centralus", &[180.0, 150.5, 38.0, 228.0]),
    ("eastus", &[201.0, 120.5, 32.0, 203.5, 31.0]),
    ("japanwest", &[110.5, 271.0, 173.0, 119.5, 143.0, 178.0]),
    ("koreasouth", &[126.0, 278.0, 183.0, 114.0, 155.5, 188.5, 13.5]),
    ("northcentralus", &[188.0, 140.0, 29.0, 220.0, 15.0, 22.0, 150.0, 160.5]),
    ("northeurope", &[265.0, 174.5, 75.0, 148.5, 103.5, 74.0, 230.0, 232.5, 91.5]),
    ("southeastasia", &[96.0, 338.0, 230.5, 59.5, 198.5, 236.0, 67.5, 62.5, 206.5, 176.0]),
    ("westeurope", &[267.5, 189.0, 89.0, 140.0, 114.5, 86.0, 234.0, 239.5, 102.0, 19.0, 172.5]),
    ("westus", &[146.0, 173.0, 74.0, 225.0, 45.5, 73.5, 117.5, 129.5, 52.0, 136.5, 173.0, 152.5]),
];

pub fn round_trips() -> PairTable {
    let regions = ROUND_TRIPS.iter().map(|(name, _)| name.parse().expect("a valid name")).collect();
    let figures = ROUND_TRIPS
        .iter()
        .enumerate()
        .flat_map(|(from, (_, row))| row.iter().enumerate().map(move |(to, ms)| (from, to, *ms)));
    PairTable { regions, figures: figures.collect() }
}
