//! The flags of `pando plan`.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use clap::{ValueEnum, value_parser};
use pando::plan::file::MAX_SITES;
use pando::plan::region::Region;
use pando::planner::cost::Workload;
use pando::planner::network::SiteRules;
use pando::planner::prices::Prices;
use pando::planner::score::{Axis, Scores};

#[derive(clap::Args)]
pub struct Args {
    /// Round trips in ms, as a matrix or one pair a row [default: 13 Azure regions]
    #[arg(long, value_name = "FILE")]
    pub rtt: Option<PathBuf>,
    /// The regions that requests come from
    #[arg(
        long,
        value_name = "REGIONS",
        value_delimiter = ',',
        required_unless_present = "gap_volume"
    )]
    pub from: Vec<Region>,
    /// What to make least; ties go to the better read, write and storage, in that order
    #[arg(long, value_enum, value_name = "AXIS", default_value = "read", ignore_case = true)]
    minimize: Goal,
    /// Write the plan to this file, for `pando init` and `pando dev`
    #[arg(long, value_name = "FILE")]
    pub out: Option<PathBuf>,
    /// Add the plan to the --out file as the keyspace of this key prefix
    #[arg(long, value_name = "PREFIX", requires = "out")]
    pub keyspace: Option<String>,
    /// Print one JSON document
    #[arg(long)]
    pub json: bool,
    /// Stop searching after this long, and say how good the result is
    #[arg(long, value_name = "SECONDS", default_value_t = 60.0, value_parser = number(0.0..=1e6, "s"))]
    pub time_limit: f64,

    /// The slowest read that any front-end may have
    #[arg(long, value_name = "MS", value_parser = number(0.0..=1e6, "ms"), help_heading = "Limits")]
    read_slo: Option<f64>,
    /// The slowest write that any front-end may have
    #[arg(long, value_name = "MS", value_parser = number(0.0..=1e6, "ms"), help_heading = "Limits")]
    write_slo: Option<f64>,
    /// The most bytes stored for each byte of data
    #[arg(long, value_name = "X", value_parser = number(1.0..=1e6, "x"), help_heading = "Limits")]
    max_storage: Option<f64>,
    /// How many sites may be lost at once
    #[arg(long, value_name = "F", default_value_t = 1, help_heading = "Limits")]
    #[arg(value_parser = value_parser!(u8).range(..MAX_SITES as i64 / 2))]
    faults: u8,
    /// The most sites in the plan [default: 2F + 5]
    #[arg(long, value_name = "N", help_heading = "Limits")]
    #[arg(value_parser = value_parser!(u8).range(1..=MAX_SITES as i64))]
    max_sites: Option<u8>,
    /// Regions that must be sites
    #[arg(long, value_name = "REGIONS", value_delimiter = ',', help_heading = "Limits")]
    require: Vec<Region>,
    /// The only regions that may be sites; * stands for any text
    #[arg(long, value_name = "REGIONS", value_delimiter = ',', help_heading = "Limits")]
    only: Vec<String>,
    /// Regions that may not be sites; * stands for any text
    #[arg(long, value_name = "REGIONS", value_delimiter = ',', help_heading = "Limits")]
    exclude: Vec<String>,

    /// The size of the data, before coding
    #[arg(long, value_name = "GB", help_heading = "Cost")]
    #[arg(default_value_t = Workload::DEFAULT.data_gb, value_parser = number(0.0..=1e9, "gb"))]
    data_gb: f64,
    /// The mean size of a value
    #[arg(long, value_name = "BYTES", help_heading = "Cost")]
    #[arg(default_value_t = Workload::DEFAULT.object_bytes, value_parser = number(0.0..=1e9, "b"))]
    object_bytes: f64,
    /// Reads from all front-ends together
    #[arg(long, value_name = "N", help_heading = "Cost")]
    #[arg(default_value_t = Workload::DEFAULT.reads_per_second, value_parser = number(0.0..=1e9, "/s"))]
    reads_per_second: f64,
    /// Writes from all front-ends together
    #[arg(long, value_name = "N", help_heading = "Cost")]
    #[arg(default_value_t = Workload::DEFAULT.writes_per_second, value_parser = number(0.0..=1e9, "/s"))]
    writes_per_second: f64,
    /// Dollars to keep a GB for a month
    #[arg(long, value_name = "DOLLARS", help_heading = "Cost")]
    #[arg(default_value_t = Prices::DEFAULT_STORAGE_PER_GB_MONTH, value_parser = number(0.0..=1e3, "$"))]
    pub storage_price: f64,
    /// Dollars per GB between regions, laid out like --rtt [default: 0.02 to 0.16, by continent]
    #[arg(long, value_name = "FILE", help_heading = "Cost")]
    pub transfer_prices: Option<PathBuf>,

    /// Print the trade-off between read, write and storage instead of one plan
    #[arg(long, conflicts_with_all = ["out", "minimize"], help_heading = "Comparisons")]
    pub frontier: bool,
    /// Also draw the frontier to this file
    #[arg(long, value_name = "FILE", requires = "frontier", help_heading = "Comparisons")]
    pub svg: Option<PathBuf>,
    /// Repeat the paper's GapVolume comparison, on this many access sets of each kind
    #[arg(long, value_name = "SETS", num_args = 0..=1, default_missing_value = "200")]
    #[arg(value_parser = value_parser!(u16).range(1..=1000), help_heading = "Comparisons")]
    #[arg(conflicts_with_all = [
        "from", "out", "minimize", "frontier", "read_slo", "write_slo", "max_storage", "require"
    ])]
    pub gap_volume: Option<u16>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Goal {
    Read,
    Write,
    Storage,
    Cost,
}

/// Parses a number that may end in its unit.
fn number(
    range: RangeInclusive<f64>,
    unit: &'static str,
) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let text = text.to_lowercase();
        let number = text.trim().strip_suffix(unit).unwrap_or(&text).trim().parse().ok();
        // `abs` turns -0 into 0.
        let number = number.filter(|number| range.contains(number)).map(f64::abs);
        number.ok_or_else(|| format!("give a number from {} to {}", range.start(), range.end()))
    }
}

/// The flag that limits an axis.
pub fn flag(axis: Axis) -> &'static str {
    match axis {
        Axis::Read => "--read-slo",
        Axis::Write => "--write-slo",
        Axis::Storage => "--max-storage",
        Axis::Sites => "--max-sites",
        Axis::Cost => "--minimize cost",
    }
}

impl Args {
    pub(super) fn goal(&self) -> Axis {
        match self.minimize {
            Goal::Read => Axis::Read,
            Goal::Write => Axis::Write,
            Goal::Storage => Axis::Storage,
            Goal::Cost => Axis::Cost,
        }
    }

    pub(super) fn faults(&self) -> usize {
        self.faults.into()
    }

    pub(super) fn max_sites(&self) -> usize {
        let default = (2 * self.faults() + 5).max(self.require.len()).min(MAX_SITES);
        self.max_sites.map_or(default, usize::from)
    }

    pub(super) fn limits(&self) -> Scores {
        Scores::UNLIMITED
            .with(Axis::Read, self.read_slo.unwrap_or(f64::INFINITY))
            .with(Axis::Write, self.write_slo.unwrap_or(f64::INFINITY))
            .with(Axis::Storage, self.max_storage.unwrap_or(f64::INFINITY))
            .with(Axis::Sites, self.max_sites() as f64)
    }

    pub(super) fn site_rules(&self) -> SiteRules {
        let only = self.only.clone();
        let exclude = self.exclude.clone();
        SiteRules { require: self.require.clone(), only, exclude }
    }

    pub(super) fn workload(&self) -> Workload {
        let Self { data_gb, object_bytes, reads_per_second, writes_per_second, .. } = *self;
        Workload { data_gb, object_bytes, reads_per_second, writes_per_second }
    }
}
