//! How a deployment's memory and disk develop over a long run.

use std::time::Instant;

use serde::Serialize;

use crate::cluster::Cluster;
use crate::compare::machine::{MIB, disk_bytes, memory_mib};

/// Totals over all nodes.
#[derive(Clone, Copy, Serialize)]
pub struct Usage {
    pub memory_mib: f64,
    pub disk_mib: f64,
    pub records: f64,
}

#[derive(Default)]
pub struct Footprint(Vec<(Instant, Usage)>);

impl Footprint {
    /// Notes nothing if a node is starting, or a file goes while it is counted.
    pub fn measure(&mut self, cluster: &Cluster) {
        let nodes = || cluster.nodes.iter();
        let usage = || {
            let memory = nodes().map(|node| memory_mib(node.process.as_ref()?.id()).ok());
            let records = nodes().map(|node| node.samples("pando_site_records").ok());
            Some(Usage {
                memory_mib: memory.sum::<Option<f64>>()?,
                disk_mib: disk_bytes(&cluster.directory.path().join("data")).ok()? as f64 / MIB,
                records: records.collect::<Option<Vec<_>>>()?.iter().flatten().sum(),
            })
        };
        self.0.extend(usage().map(|usage| (Instant::now(), usage)));
    }

    /// The means over each quarter of the run that has any measurement.
    pub fn by_quarter(&self) -> Vec<Usage> {
        let (Some((first, _)), Some((last, _))) = (self.0.first(), self.0.last()) else {
            return Vec::new();
        };
        let quarter =
            |time: Instant| ((time - *first).div_duration_f64(*last - *first) * 4.0) as u8;
        let quarters = self.0.chunk_by(|one, next| quarter(one.0).min(3) == quarter(next.0).min(3));
        let means = quarters.map(|samples| {
            let mean = |of: fn(&Usage) -> f64| {
                samples.iter().map(|(_, usage)| of(usage)).sum::<f64>() / samples.len() as f64
            };
            Usage {
                memory_mib: mean(|it| it.memory_mib),
                disk_mib: mean(|it| it.disk_mib),
                records: mean(|it| it.records),
            }
        });
        means.collect()
    }
}
