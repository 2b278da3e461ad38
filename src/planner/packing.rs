//! The least data that sites must hold if each of many groups of them is to hold a whole copy.
//!
//! The groups are too many to list, so this runs the simplex method on the dual (pack as many
//! groups as fit, using no site more than once) and asks for one group at a time. Every step is a
//! true lower bound, so stopping early is safe.

use super::set::RegionSet;

const TOLERANCE: f64 = 1e-9;
const MAX_PIVOTS: usize = 5000;

/// `poorest` gets each site's share of a copy, and returns the group that holds the least.
pub fn least_total(sites: usize, poorest: impl Fn(&[f64]) -> RegionSet) -> f64 {
    let unit = |row| (0..sites).map(|column| f64::from(column == row)).collect();
    let mut inverse: Vec<Vec<f64>> = (0..sites).map(unit).collect();
    // Slightly unequal capacities keep the method from cycling.
    let mut room: Vec<f64> = (0..sites).map(|at| 1.0 - 1e-8 * (at as f64 + 2.0).sqrt()).collect();
    let mut shares = vec![0.0; sites];
    let mut total = 0.0;
    for _ in 0..MAX_PIVOTS {
        let negative = shares.iter().position(|share: &f64| *share < -TOLERANCE);
        let (group, worth) =
            negative.map_or_else(|| (poorest(&shares), 1.0), |s| (RegionSet::of(s), 0.0));
        let members: Vec<usize> = group.iter().collect();
        let over_group = |row: &[f64]| members.iter().map(|site| row[*site]).sum::<f64>();
        let gain = worth - over_group(&shares);
        if gain <= TOLERANCE {
            break;
        }
        let column: Vec<f64> = inverse.iter().map(|row| over_group(row)).collect();
        let ratio = |row: &usize| room[*row] / column[*row];
        let limiting = (0..sites).filter(|row| column[*row] > 1e-7);
        let Some(pivot) = limiting.min_by(|a, b| ratio(a).total_cmp(&ratio(b))) else { break };

        let step = ratio(&pivot);
        let scaled: Vec<f64> = inverse[pivot].iter().map(|entry| entry / column[pivot]).collect();
        let add = |row: &mut [f64], factor: f64| {
            row.iter_mut().zip(&scaled).for_each(|(entry, scaled)| *entry += factor * scaled);
        };
        for row in (0..sites).filter(|row| column[*row] != 0.0) {
            add(&mut inverse[row], -column[row]);
            room[row] -= column[row] * step;
        }
        add(&mut shares, gain);
        (inverse[pivot], room[pivot]) = (scaled, step);
        total += gain * step;
    }
    total
}
