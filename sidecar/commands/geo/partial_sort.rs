//! Bentley and McIlroy's quicksort ("Engineering a Sort Function", 1993), cut short.
//!
//! Redis sorts this way under `COUNT`. The sort is not stable, so among members at one distance
//! only the same steps choose the same ones.

use std::cmp::Ordering::{self, Equal, Greater, Less};

/// A shorter slice is sorted stably.
const MIN_PARTITIONED: usize = 7;
/// A longer one has its pivot chosen from nine items.
const MAX_FOR_THREE_SAMPLES: usize = 40;
/// Only an input that is made to defeat the pivots gets this deep. The rest is then sorted stably.
const MAX_DEPTH: usize = 64;

/// Brings the first `count` items into their sorted places.
pub fn sort_first<T>(items: &mut [T], count: usize, order: &impl Fn(&T, &T) -> Ordering) {
    sort_to_depth(items, count, order, MAX_DEPTH);
}

fn sort_to_depth<T>(
    items: &mut [T],
    count: usize,
    order: &impl Fn(&T, &T) -> Ordering,
    depth: usize,
) {
    if items.len() < MIN_PARTITIONED || depth == 0 {
        return items.sort_by(order);
    }
    items.swap(0, pivot(items, order));
    let (lower, higher) = partition(items, order);
    let first_higher = items.len() - higher;
    sort_to_depth(&mut items[..lower], count, order, depth - 1);
    if first_higher < count {
        sort_to_depth(&mut items[first_higher..], count - first_higher, order, depth - 1);
    }
}

fn pivot<T>(items: &[T], order: &impl Fn(&T, &T) -> Ordering) -> usize {
    let median = |a: usize, b: usize, c: usize| {
        let order = |x: usize, y: usize| order(&items[x], &items[y]);
        match (order(a, b), order(b, c), order(a, c)) {
            (Less, Less, _) | (Equal | Greater, Greater, _) => b,
            (Less, _, Less) | (Equal | Greater, _, Equal | Greater) => c,
            _ => a,
        }
    };
    let (middle, last, gap) = (items.len() / 2, items.len() - 1, items.len() / 8);
    match items.len() {
        MIN_PARTITIONED => middle,
        ..=MAX_FOR_THREE_SAMPLES => median(0, middle, last),
        _ => {
            let around = |at: usize| median(at - gap, at, at + gap);
            median(around(gap), around(middle), around(last - gap))
        }
    }
}

/// Splits three ways around the first item. Returns how many are lower, and how many higher.
fn partition<T>(items: &mut [T], order: &impl Fn(&T, &T) -> Ordering) -> (usize, usize) {
    // Equal items gather at both ends, outside `unequal`, and then move to the middle.
    let mut unequal = 1..items.len();
    let mut unseen = 1..items.len();
    while !unseen.is_empty() {
        match order(&items[unseen.start], &items[0]) {
            Less => unseen.start += 1,
            Equal => {
                items.swap(unequal.start, unseen.start);
                unequal.start += 1;
                unseen.start += 1;
            }
            Greater => {
                unseen.end -= 1;
                match order(&items[unseen.end], &items[0]) {
                    Greater => {}
                    Equal => {
                        unequal.end -= 1;
                        items.swap(unseen.end, unequal.end);
                    }
                    Less => {
                        items.swap(unseen.start, unseen.end);
                        unseen.start += 1;
                    }
                }
            }
        }
    }
    let (lower, higher) = (unseen.start - unequal.start, unequal.end - unseen.start);
    let (front, back) = items.split_at_mut(unseen.start);
    let (front_count, back_count) = (lower.min(unequal.start), higher.min(back.len() - higher));
    swap_ends(front, front_count);
    swap_ends(back, back_count);
    (lower, higher)
}

fn swap_ends<T>(items: &mut [T], count: usize) {
    let (start, end) = items.split_at_mut(items.len() - count);
    start[..count].swap_with_slice(end);
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_first_items_are_those_of_a_full_sort() {
        let mut rng = SmallRng::seed_from_u64(1);
        for length in 1..200 {
            let mut items = Vec::from_iter((0..length).map(|_| rng.random_range(0..30)));
            let mut sorted = items.clone();
            sorted.sort();
            let count = rng.random_range(1..=length);
            sort_first(&mut items, count, &i32::cmp);
            assert_eq!(items[..count], sorted[..count]);
        }
    }
}
