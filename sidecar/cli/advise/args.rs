//! The flags of `pando advise`.

use std::path::PathBuf;

use pando::usage::{HISTORY_SECONDS, MAX_MEASURED_SECONDS};

#[derive(clap::Args)]
pub struct Args {
    /// The operator's config
    #[arg(long, value_name = "ADMIN")]
    pub config: PathBuf,
    /// How long the sidecars count their requests
    #[arg(long, value_name = "N", default_value_t = 10)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_MEASURED_SECONDS)))]
    pub seconds: u32,
    /// Recommend only a gain that has held for this long
    #[arg(long, value_name = "SECONDS", default_value_t = 600)]
    #[arg(value_parser = clap::value_parser!(u32).range(0..HISTORY_SECONDS as i64))]
    pub lasted: u32,
    /// Round trips to further regions that may become sites
    #[arg(long, value_name = "FILE")]
    pub rtt: Option<PathBuf>,
    /// Write the plan here for `pando apply`, if one is recommended
    #[arg(long, value_name = "FILE")]
    pub out: Option<PathBuf>,
    /// Write the round trips here, for `pando plan --rtt`
    #[arg(long, value_name = "FILE")]
    pub export_rtt: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}
