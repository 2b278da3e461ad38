//! The latency that a plan gives a front-end when nothing conflicts or fails.

use serde::Serialize;

use super::region::Region;
use super::{Layout, Plan};

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Latency {
    pub read_ms: f64,
    pub write_ms: f64,
}

/// `one_way_ms` gives the delay between two different regions. A site whose delay it does not know
/// joins no quorum, and the result is `None` if that leaves too few.
pub fn predict(
    plan: &Plan,
    layout: &Layout,
    front_end: &Region,
    one_way_ms: impl Fn(&Region, &Region) -> Option<f64>,
) -> Option<Latency> {
    let hop =
        |from: &Region, to: &Region| if from == to { Some(0.0) } else { one_way_ms(from, to) };
    let through_quorum = |from: &Region, size: usize, to: &Region| {
        let sites = layout.sites.iter().map(|site| plan.region(*site));
        let mut times: Vec<f64> =
            sites.filter_map(|site| Some(hop(from, site)? + hop(site, to)?)).collect();
        times.sort_by(f64::total_cmp);
        times.get(size - 1).copied()
    };
    let delegate = layout.delegate(front_end).map_or(front_end, |site| plan.region(site));
    let phase1 = through_quorum(front_end, layout.quorums.phase1a, delegate)?;
    let phase2 = through_quorum(delegate, layout.quorums.phase2, front_end)?;
    Some(Latency {
        read_ms: through_quorum(front_end, layout.quorums.phase1a, front_end)?,
        write_ms: phase1.max(hop(front_end, delegate)?) + phase2,
    })
}
