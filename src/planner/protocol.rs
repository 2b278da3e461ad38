//! Pando and the paper's baselines: their quorum sizes, and the way a write travels.
//!
//! All of them read in one round trip from the nearest read quorum.

use super::network::Topology;
use super::score::Ticks;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConsensusProtocol {
    Pando,
    /// Replicas; a write is one round from the front-end.
    EPaxos,
    /// Replicas; a write is one round from the one leader.
    MultiPaxos,
    /// Splits; a write is two rounds, from the front-end or wholly from a delegate.
    RsPaxos,
}

/// A plan without its sites.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub sites: usize,
    pub data_splits: usize,
    pub read_quorum: usize,
    pub write_quorum: usize,
}

impl Shape {
    pub fn storage(self) -> f64 {
        self.sites as f64 / self.data_splits as f64
    }

    /// Whether any set of sites is at least as fast under this shape as under `other`.
    pub(super) fn outruns(self, other: Self) -> bool {
        self.sites == other.sites
            && self.read_quorum <= other.read_quorum
            && self.write_quorum <= other.write_quorum
    }
}

impl ConsensusProtocol {
    pub const BASELINES: [Self; 3] = [Self::EPaxos, Self::MultiPaxos, Self::RsPaxos];

    pub fn name(self) -> &'static str {
        match self {
            Self::Pando => "Pando",
            Self::EPaxos => "EPaxos",
            Self::MultiPaxos => "Multi-Paxos",
            Self::RsPaxos => "RS-Paxos",
        }
    }

    /// Every safe shape of `n` sites that survives `f` faults, and has no quorum to spare.
    pub(super) fn shapes(self, n: usize, f: usize) -> Vec<Shape> {
        let most_splits = match self {
            Self::Pando | Self::RsPaxos => n,
            Self::EPaxos | Self::MultiPaxos => 1,
        };
        let mut shapes: Vec<Shape> = Vec::new();
        for k in 1..=most_splits {
            let mut largest = n.saturating_sub(f);
            for read_quorum in k.max(f + 1)..=n.saturating_sub(f) {
                let intersecting = match self {
                    Self::Pando => n + 1 - read_quorum,
                    _ => (n + k - read_quorum).max((n + k).div_ceil(2)),
                };
                let write_quorum = intersecting.max(f + k);
                if write_quorum <= largest {
                    largest = write_quorum - 1;
                    shapes.push(Shape { sites: n, data_splits: k, read_quorum, write_quorum });
                }
            }
        }
        shapes
    }

    /// The part of a write's time that depends on waiting for `site`. In Pando each phase takes
    /// this long: front-end to site to delegate, then the same way back.
    pub(super) fn leg(self, network: &Topology, ends: (usize, usize), site: usize) -> Ticks {
        let (front_end, delegate) = ends;
        let relay = network.one_way(front_end, delegate);
        let onward = network.one_way(delegate, site);
        match self {
            Self::Pando => network.one_way(front_end, site) + onward,
            Self::EPaxos | Self::MultiPaxos => 2 * relay + 2 * onward,
            Self::RsPaxos => 2 * relay + 4 * onward,
        }
    }
}
