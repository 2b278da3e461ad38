//! Finds the members within an area, at the cost of the cells that cover it.

use std::ops::Range;

use pando::collections::context::{PageResult, gather};
use pando::collections::entry::End;
use pando::collections::sorted_set::{ScoredMember, SortedSet};

use super::area::Area;
use super::grid::Point;
use super::partial_sort::sort_first;
use super::query::{DistanceOrder, SearchOptions};

/// With `ANY`, a search reads at least this many members first, and then more each time.
const FIRST_STEP: usize = 64;

pub struct FoundMember {
    pub scored: ScoredMember,
    /// From the centre.
    pub meters: f64,
}

/// The ranks of the members in each cell.
fn ranks_in_cells(set: &SortedSet, area: &Area) -> PageResult<Vec<Range<usize>>> {
    let bounds = area.cells().into_iter().flat_map(|cell| [cell.scores().start, cell.scores().end]);
    let ranks = gather(bounds.map(|score| set.rank_of_score(score, false)))?;
    Ok(ranks.chunks(2).map(|ends| ends[0]..ends[1]).collect())
}

/// Takes the first `count` ranks off the cells, and asks for all their pages together.
fn read_next(
    set: &SortedSet,
    cells: &mut [Range<usize>],
    mut count: usize,
) -> PageResult<Vec<Vec<ScoredMember>>> {
    gather(cells.iter_mut().map(|unread| {
        let ranks = End::Front.take(unread.clone(), count);
        unread.start = ranks.end;
        count -= ranks.len();
        set.range(ranks)
    }))
}

/// In the order and number that the options ask for.
pub fn find(set: &SortedSet, area: &Area, options: &SearchOptions) -> PageResult<Vec<FoundMember>> {
    let count = options.count.unwrap_or(usize::MAX);
    let enough = if options.takes_any { count } else { usize::MAX };
    let mut cells = ranks_in_cells(set, area)?;
    let mut found = Vec::new();
    let mut step = enough.max(FIRST_STEP);
    while found.len() < enough && cells.iter().any(|unread| !unread.is_empty()) {
        let candidates = read_next(set, &mut cells, step)?.into_iter().flatten();
        found.extend(candidates.filter_map(|scored| {
            let meters = area.meters_if_within(Point::of_score(scored.score))?;
            Some(FoundMember { scored, meters })
        }));
        step = step.saturating_mul(4);
    }
    found.truncate(enough);

    if let Some(order) = options.order {
        let compare = |a: &FoundMember, b: &FoundMember| match order {
            DistanceOrder::NearestFirst => a.meters.total_cmp(&b.meters),
            DistanceOrder::FarthestFirst => b.meters.total_cmp(&a.meters),
        };
        match count < found.len() {
            true => sort_first(&mut found, count, &compare),
            false => found.sort_by(compare),
        }
    }
    found.truncate(count);
    Ok(found)
}
