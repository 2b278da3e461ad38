//! Compares two things in alternating turns, so that a change in the machine's load hits both.

use anyhow::Result;

/// The figures of the pair whose ratio is the median. `measure` is told which of the two to measure.
pub fn median_pair(
    pairs: usize,
    mut measure: impl FnMut(usize) -> Result<f64>,
) -> Result<(f64, f64)> {
    let mut figures = Vec::new();
    for _ in 0..pairs {
        figures.push((measure(0)?, measure(1)?));
    }
    Ok(median_by_ratio(figures))
}

pub fn median_by_ratio(mut pairs: Vec<(f64, f64)>) -> (f64, f64) {
    pairs.sort_by(|a, b| (a.0 / a.1).total_cmp(&(b.0 / b.1)));
    pairs[(pairs.len() - 1) / 2]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_turns_alternate_and_the_middle_ratio_counts() {
        let mut figures = [90.0, 10.0, 2.0, 2.0, 300.0, 100.0].into_iter().enumerate();
        let pair = median_pair(3, |which| {
            let (turn, figure) = figures.next().unwrap();
            assert_eq!(which, turn % 2);
            Ok(figure)
        });
        assert_eq!(pair.unwrap(), (300.0, 100.0));
    }
}
