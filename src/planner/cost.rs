//! Dollars a month for storage, and for the values that cross between regions.

use serde::Serialize;

use super::model::Placement;
use super::network::Network;
use super::prices::Prices;
use super::protocol::Shape;
use super::set::Set;

const SECONDS_PER_MONTH: f64 = 730.0 * 3600.0;
const BYTES_PER_GB: f64 = 1e9;

/// Millionths of a dollar a month, for whole objects; a split costs a k-th of it. Whole numbers
/// keep ties exact.
pub(super) type Micros = i128;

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
    one_copy: Micros,
    /// Sending all of one front-end's reads, or writes, from one region to another.
    reads: Vec<Vec<Micros>>,
    writes: Vec<Vec<Micros>>,
}

fn micros(dollars: f64) -> Micros {
    (dollars * 1e6).round() as Micros
}

fn dollars_per_split(shape: Shape, whole_objects: Micros) -> f64 {
    whole_objects as f64 / shape.data_splits as f64 / 1e6
}

impl Costs {
    pub fn new(network: &Network, workload: Workload, prices: &Prices) -> Self {
        let per_gb = prices.transfer_matrix(&network.regions);
        let matrix = |per_second: f64| {
            let bytes = per_second * SECONDS_PER_MONTH * workload.object_bytes;
            let gb = bytes / BYTES_PER_GB / network.front_ends as f64;
            per_gb.iter().map(|row| row.iter().map(|price| micros(price * gb)).collect()).collect()
        };
        Self {
            one_copy: micros(workload.data_gb * prices.storage_per_gb_month),
            reads: matrix(workload.reads_per_second),
            writes: matrix(workload.writes_per_second),
        }
    }

    pub fn monthly(&self, network: &Network, placement: &Placement) -> Bill {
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
            transfer: dollars_per_split(shape, transfer),
            total: self.dollars(shape, transfer),
        }
    }

    /// The whole bill, given the transfer.
    pub(super) fn dollars(&self, shape: Shape, transfer: Micros) -> f64 {
        dollars_per_split(shape, self.one_copy * shape.sites as Micros + transfer)
    }

    pub(super) fn write(&self, shape: Shape, sites: Set, ends: (usize, usize)) -> Micros {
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
