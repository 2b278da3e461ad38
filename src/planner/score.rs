//! The axes on which plans are limited and compared.

use std::ops::Index;

/// Quarters of a microsecond: the one-way time of round trips given to a microsecond is a whole
/// number of them, so sums are exact and ties are true ties.
pub type Ticks = u32;

/// Longer than any route, and small enough to add to itself.
pub const NEVER: Ticks = 1 << 30;
const TICKS_PER_MS: f64 = 4000.0;

pub fn to_ms(ticks: Ticks) -> f64 {
    f64::from(ticks) / TICKS_PER_MS
}

pub fn nearest_ticks(ms: f64) -> Ticks {
    ((ms * TICKS_PER_MS).round() as Ticks).min(NEVER - 1)
}

/// The longest time that does not exceed `ms`.
pub fn ticks_within(ms: f64) -> Ticks {
    let ticks = nearest_ticks(ms);
    ticks.saturating_sub((to_ms(ticks) > ms).into())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Axis {
    /// Milliseconds at the worst front-end.
    Read,
    /// Milliseconds at the worst front-end.
    Write,
    /// Bytes stored for each byte of data.
    Storage,
    /// Dollars a month.
    Cost,
    Sites,
}

impl Axis {
    /// This axis, then those that break its ties.
    pub fn with_tie_breaks(self) -> Vec<Self> {
        let rest = [Self::Read, Self::Write, Self::Storage, Self::Sites];
        std::iter::once(self).chain(rest.into_iter().filter(|axis| *axis != self)).collect()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read latency",
            Self::Write => "write latency",
            Self::Storage => "storage overhead",
            Self::Cost => "cost",
            Self::Sites => "number of sites",
        }
    }

    /// A value with its unit.
    pub fn show(self, value: f64) -> String {
        let hundredths = (value * 100.0).round() / 100.0;
        match self {
            Self::Read | Self::Write => format!("{hundredths} ms"),
            Self::Storage => format!("{hundredths}x"),
            Self::Cost => format!("${value:.2}"),
            Self::Sites => format!("{value} sites"),
        }
    }
}

/// A value on each axis: what a plan achieves, or the most that it may.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scores([f64; 5]);

impl Scores {
    pub const UNLIMITED: Self = Self([f64::INFINITY; 5]);

    pub fn with(mut self, axis: Axis, value: f64) -> Self {
        self.0[axis as usize] = value;
        self
    }

    pub fn within(&self, limits: &Self) -> bool {
        self.0.iter().zip(&limits.0).all(|(value, limit)| value <= limit)
    }
}

impl Index<Axis> for Scores {
    type Output = f64;

    fn index(&self, axis: Axis) -> &f64 {
        &self.0[axis as usize]
    }
}
