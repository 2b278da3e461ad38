//! Dollars a month for storage, and for the values that cross between regions.

use serde::Serialize;

use super::network::Topology;
use super::placement::Placement;
use super::prices::Prices;
use super::protocol::Shape;
use super::set::RegionSet;

pub const SECONDS_PER_MONTH: f64 = 730.0 * 3600.0;
const BYTES_PER_GB: f64 = 1e9;

/// Millionths of a dollar a month, for whole objects; a split costs a k-th of it. Whole numbers
/// keep ties exact.
pub(super) type Micros = i64;

/// Past this a term counts in coarser units, so that no sum overflows.
const LARGEST_TERM: f64 = 1e13;

/// Requests are the totals of all front-ends, which share them equally.
#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub data_gb: f64,
    pub object_bytes: f64,
    pub reads_per_second: f64,
    pub writes_per_second: f64,
}

impl Workload {
    pub const DEFAULT: Self = Self {
        data_gb: 100.0,
        object_bytes: 1000.0,
        reads_per_second: 1000.0,
        writes_per_second: 100.0,
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Bill {
    pub storage: f64,
    pub transfer: f64,
    pub total: f64,
}

pub struct Costs {
    per_dollar: f64,
    one_copy: Micros,
    /// Sending all of one front-end's reads, or writes, from one region to another.
    reads: Vec<Vec<Micros>>,
    writes: Vec<Vec<Micros>>,
}

impl Costs {
    pub fn new(network: &Topology, workload: Workload, prices: &Prices) -> Self {
        let per_gb = prices.transfer_matrix(&network.regions);
        let [read_gb, written_gb] =
            [workload.reads_per_second, workload.writes_per_second].map(|per_second| {
                let bytes = per_second * SECONDS_PER_MONTH * workload.object_bytes;
                bytes / BYTES_PER_GB / network.front_ends as f64
            });
        let one_copy = workload.data_gb * prices.storage_per_gb_month;
        let terms = per_gb.iter().flatten().map(|price| price * read_gb.max(written_gb));
        let per_dollar = (LARGEST_TERM / terms.fold(one_copy, f64::max)).min(1e6);
        let micros = |dollars: f64| (dollars * per_dollar).round() as Micros;
        let matrix = |gb: f64| {
            per_gb.iter().map(|row| row.iter().map(|price| micros(price * gb)).collect()).collect()
        };
        Self {
            per_dollar,
            one_copy: micros(one_copy),
            reads: matrix(read_gb),
            writes: matrix(written_gb),
        }
    }

    fn dollars_per_split(&self, shape: Shape, whole_objects: Micros) -> f64 {
        whole_objects as f64 / shape.data_splits as f64 / self.per_dollar
    }

    pub fn monthly(&self, network: &Topology, placement: &Placement) -> Bill {
        let Placement { shape, sites, .. } = *placement;
        let traffic = placement.delegates.iter().enumerate().map(|(front_end, delegate)| {
            let reply = |site| (network.one_way(site, front_end), self.read_hop(site, front_end));
            let mut replies: Vec<_> = sites.iter().map(reply).collect();
            replies.sort_unstable();
            let read: Micros = replies[..shape.read_quorum].iter().map(|(_, cost)| cost).sum();
            read + self.write(shape, sites, (front_end, *delegate))
        });
        let transfer = traffic.sum();
        Bill {
            storage: self.dollars(shape, 0),
            transfer: self.dollars_per_split(shape, transfer),
            total: self.dollars(shape, transfer),
        }
    }

    /// The whole bill, given the transfer.
    pub(super) fn dollars(&self, shape: Shape, transfer: Micros) -> f64 {
        self.dollars_per_split(shape, self.one_copy * shape.sites as Micros + transfer)
    }

    pub(super) fn write(&self, shape: Shape, sites: RegionSet, ends: (usize, usize)) -> Micros {
        let splits: Micros = sites.iter().map(|site| self.write_hop(ends.1, site)).sum();
        self.handover(shape, ends) + splits
    }

    /// The delegate gets the whole value.
    pub(super) fn handover(&self, shape: Shape, (front_end, delegate): (usize, usize)) -> Micros {
        self.write_hop(front_end, delegate) * shape.data_splits as Micros
    }

    pub(super) fn read_hop(&self, from: usize, to: usize) -> Micros {
        self.reads[from][to]
    }

    pub(super) fn write_hop(&self, from: usize, to: usize) -> Micros {
        self.writes[from][to]
    }
}
