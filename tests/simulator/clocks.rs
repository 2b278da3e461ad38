//! Clocks that are far out, and the check with which the nodes keep them from doing harm.
//!
//! The other seeds run without the check, on clocks that are a little out, since commands on one key
//! must be safe whatever the clocks show.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use pando::protocol::clock_check::{ClockCheck, ClockReading, Now};
use pando::protocol::ids::WallTime;
use rand::RngExt;

use crate::world::{MS, WALL_AT_START, World};

const TOLERANCE: Duration = Duration::from_millis(300);
const HOUR: i64 = 3_600_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WrongClocks {
    OnNode(usize),
    /// Expiry then goes by the wrong time, but commands must go on once it is put right.
    OnAll,
}

/// The true time, and the furthest from it that any command was run.
#[derive(Default)]
pub struct ExpiryOracle {
    pub true_time: AtomicU64,
    worst_error: AtomicU64,
}

impl ExpiryOracle {
    /// Expiries are set and judged by this time.
    pub fn note(&self, time: WallTime) {
        let error = time.0.abs_diff(self.true_time.load(Ordering::Relaxed));
        self.worst_error.fetch_max(error, Ordering::Relaxed);
    }
}

impl World {
    pub fn new_clock_check(&self, node: usize) -> ClockCheck {
        let mut check = ClockCheck::new(TOLERANCE);
        let layouts = self.first.newest().layouts().iter();
        check.expect_sites(layouts.map(|layout| layout.sites.len()).min().unwrap());
        if let Some(member) = self.members.get(node) {
            check.count_as_site(member.region.clone());
        }
        check
    }

    fn machine_time(&self, node: usize) -> WallTime {
        WallTime((WALL_AT_START + self.now).saturating_add_signed(self.nodes[node].skew))
    }

    pub fn read_clock(&mut self, node: usize) -> Now {
        let (monotonic, wall) = (Duration::from_micros(self.now), self.machine_time(node));
        match &mut self.nodes[node].clock_check {
            Some(check) => check.now(wall, monotonic),
            None => Now { monotonic, wall, ..Now::default() },
        }
    }

    /// Asks some of the sites for the time.
    pub fn compare_clocks(&mut self, node: usize) {
        if self.nodes[node].clock_check.is_none() {
            return;
        }
        for site in 0..self.sites {
            if self.nodes[site].process.is_up()
                && self.is_heard(node, site)
                && self.rng.random_bool(0.3)
            {
                let now = self.read_clock(site);
                let (time, is_trusted) = (self.machine_time(site), now.is_trusted());
                let reading = ClockReading { time, is_trusted, lead: now.lead };
                let check = self.nodes[node].clock_check.as_mut().unwrap();
                check.hear(&self.members[site].region, reading, now.monotonic, now.monotonic);
            }
        }
        self.set_clock(node);
        let now = self.read_clock(node);
        let replicas = self.nodes[node].process.replicas();
        if let Some(ceiling) = replicas.filter_map(|site| site.ceiling_from_the_future()).max() {
            self.nodes[node].clock_check.as_mut().unwrap().catch_up(ceiling, now);
        }
    }

    pub fn put_clocks_out(&mut self, wrong: WrongClocks) {
        let slight = self.rng.random_range(-2000..2000) * MS as i64;
        let skew = [0, HOUR, -HOUR, slight][self.rng.random_range(0..4)];
        self.trace(|| format!("clocks {wrong:?} are off by {skew}"));
        match wrong {
            WrongClocks::OnNode(node) => self.nodes[node].skew = skew,
            WrongClocks::OnAll => self.nodes.iter_mut().for_each(|node| node.skew = skew),
        }
    }

    /// No key may expire earlier or later than the tolerance allows.
    pub fn check_expiries(&self) -> Result<()> {
        let error = Duration::from_micros(self.expiry_oracle.worst_error.load(Ordering::Relaxed));
        ensure!(
            !matches!(self.wrong_clocks, Some(WrongClocks::OnNode(_)))
                || error <= TOLERANCE * 101 / 100,
            "an expiry was set or judged by a clock that was {error:?} out"
        );
        Ok(())
    }
}
