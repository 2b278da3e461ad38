//! What a change of plan would move, what that would cost, and what it does to latency.

use pando::plan::Plan;
use pando::plan::latency::{Latency, predict};
use pando::plan::region::Region;
use pando::planner::prices::Prices;
use pando::protocol::reconfig::catalog::Catalog;
use pando::rtt::RttTable;
use serde::Serialize;

use super::in_ms;
use super::key_sample::{KeySample, Place};
use super::terminal::{counted, table};

#[derive(Default, Serialize)]
pub struct Estimate {
    pub keys: u64,
    /// Of the values themselves.
    pub bytes: u64,
    /// Between regions, for a mover beside the first old site.
    pub transfer_bytes: u64,
    pub transfer_dollars: f64,
    /// The share of all keys that these figures were scaled up from.
    pub sampled: f64,
    pub front_ends: Vec<LatencyChange>,
}

#[derive(Serialize)]
pub struct LatencyChange {
    region: Region,
    before: Option<Latency>,
    after: Option<Latency>,
}

impl Estimate {
    /// `proposed` is the catalog in which the change from `before` has just begun.
    pub fn of(sample: &KeySample, before: &Plan, proposed: &Catalog, rtt: &[&RttTable]) -> Self {
        let mut estimate = Self { sampled: sample.sampled, ..Self::default() };
        for (places, size) in sample.moves(proposed) {
            estimate.add(proposed, places, size.keys, size.bytes as f64);
        }
        let latency = |plan: &Plan, region| {
            let one_way_ms =
                |a: &Region, b: &Region| rtt.iter().find_map(|table| table.one_way_ms(a, b));
            let is_known = plan
                .sites()
                .iter()
                .all(|site| site == region || one_way_ms(region, site).is_some());
            predict(plan, &plan.layouts()[0], region, one_way_ms).filter(|_| is_known)
        };
        let after = proposed.newest();
        estimate.front_ends.extend(after.front_ends().map(|region| LatencyChange {
            region: region.clone(),
            before: latency(before, region),
            after: latency(after, region),
        }));
        estimate
    }

    /// The mover reads a value to seal it, writes the seal, reads that, and writes the value anew.
    fn add(&mut self, catalog: &Catalog, places: [Place; 2], keys: u64, bytes: f64) {
        let [Some((old, k_old)), Some((new, k_new))] = places.map(|(id, layout)| {
            let plan = &catalog.group(id)?.plan;
            let layout = &plan.layouts()[layout];
            Some((
                Vec::from_iter(layout.sites.iter().map(|it| plan.region(*it).clone())),
                layout.data_splits,
            ))
        }) else {
            return;
        };
        let regions = [&old[..], &new[..]].concat();
        let prices = Prices::new(0.0).transfer_matrix(&regions);
        let reads = (0..k_old).map(|site| (site, 0, 2.0 / k_old as f64));
        let writes = (0..regions.len())
            .map(|site| (0, site, 1.0 / if site < old.len() { k_old } else { k_new } as f64));
        for (from, to, share) in
            reads.chain(writes).filter(|(from, to, _)| regions[*from] != regions[*to])
        {
            self.transfer_bytes += (bytes * share) as u64;
            self.transfer_dollars += bytes * share * prices[from][to] / 1e9;
        }
        self.keys += keys;
        self.bytes += bytes as u64;
    }

    pub fn summary(&self) -> String {
        let size = |bytes| indicatif::DecimalBytes(bytes).to_string();
        match self.keys {
            0 => "No key has to move.".into(),
            keys => format!(
                "{}{} with {} must move. That sends about {} between regions, for about ${:.2}.",
                if self.sampled < 1.0 { "About " } else { "" },
                counted(keys, "key"),
                size(self.bytes),
                size(self.transfer_bytes),
                self.transfer_dollars
            ),
        }
    }

    pub fn render(&self) -> String {
        let moved = self.summary();
        let rows = self.front_ends.iter().map(|LatencyChange { region, before, after }| {
            let [reads, writes] = [|it: &Latency| it.read_ms, |it: &Latency| it.write_ms]
                .map(|ms| [before, after].map(|latency| in_ms(latency.as_ref().map(ms))));
            [region.to_string()].into_iter().chain(reads).chain(writes).collect()
        });
        let is_unknown = self.front_ends.iter().any(|it| it.after.is_none());
        format!(
            "{moved}\n\n{}{}",
            table(1, &["FRONT-END", "READ: BEFORE", "AFTER", "WRITE: BEFORE", "AFTER"], rows),
            if is_unknown {
                "\nSome round trips are not known; give them with --rtt.\n"
            } else {
                ""
            }
        )
    }
}
