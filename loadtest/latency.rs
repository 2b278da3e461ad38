//! `pando-loadtest latency`

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pando::plan::latency::{Latency, predict};
use redis::Commands;
use serde::Serialize;

use crate::Setup;
use crate::cluster::connect;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    setup: Setup,
    /// How many keys each front-end writes and reads
    #[arg(long, default_value_t = 31, value_parser = clap::value_parser!(u32).range(1..))]
    samples: u32,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Row {
    region: String,
    predicted: Latency,
    measured: Latency,
}

impl Row {
    fn is_within_bound(&self) -> bool {
        let is_near = |measured: f64, model: f64| (measured - model).abs() <= 0.05 * model + 5.0;
        is_near(self.measured.read_ms, self.predicted.read_ms)
            && is_near(self.measured.write_ms, self.predicted.write_ms)
    }
}

pub fn run(args: &Args) -> Result<()> {
    let (mut cluster, plan, table) = args.setup.init()?;
    cluster.start_all()?;
    // Lets the last links come up and their round trips settle.
    std::thread::sleep(Duration::from_secs(2));
    let mut rows = Vec::new();
    for (sidecar, region) in cluster.sidecars().zip(plan.front_ends()) {
        eprintln!("measuring {region}");
        let predicted = predict(&plan, &plan.layouts()[0], region, |a, b| table.one_way_ms(a, b));
        rows.push(Row {
            region: region.to_string(),
            predicted: predicted.context("the table lacks a round trip")?,
            measured: measure(&sidecar.url(), &region.slug(), args.samples)?,
        });
    }
    if args.json {
        println!("{}", serde_json::json!({ "front_ends": rows }));
    } else {
        println!(
            "{:20} {:>10} {:>10} {:>10} {:>10}",
            "ms", "GET model", "median", "SET model", "median"
        );
        for Row { region, predicted, measured } in &rows {
            let times =
                [predicted.read_ms, measured.read_ms, predicted.write_ms, measured.write_ms];
            println!("{region:20} {}", times.map(|ms| format!("{ms:10.1}")).join(" "));
        }
    }
    ensure!(
        rows.iter().all(Row::is_within_bound),
        "a median is more than 5% + 5 ms from the model"
    );
    Ok(())
}

fn measure(url: &str, prefix: &str, samples: u32) -> Result<Latency> {
    let mut client = connect(url)?;
    let value = vec![b'v'; 1024];
    let median_ms = |command: &mut dyn FnMut(String) -> Result<()>| {
        let mut times = Vec::new();
        for sample in 0..samples {
            crate::check_interrupt()?;
            let began = Instant::now();
            command(format!("{prefix}-{sample}"))?;
            times.push(began.elapsed());
        }
        times.sort();
        anyhow::Ok(times[times.len() / 2].as_secs_f64() * 1000.0)
    };
    let write_ms = median_ms(&mut |key| Ok(client.set(key, &value)?))?;
    let read_ms = median_ms(&mut |key| {
        ensure!(client.get::<_, Vec<u8>>(&key)? == value, "{key} does not hold what was written");
        Ok(())
    })?;
    Ok(Latency { read_ms, write_ms })
}
