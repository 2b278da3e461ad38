//! Inflicts faults on the nodes of a local deployment, one after another.

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::sync::atomic::Ordering;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pando::node::site::rollback::ROLLED_BACK;
use pando::plan::Plan;
use pando::protocol::tuning::Tuning;
use pando::transport::tls::identity::Role;
use rand::RngExt;
use rand::rngs::StdRng;
use rustix::process::Signal;
use serde::Serialize;

use crate::cluster::{Cluster, Node, wait_until};
use crate::footprint::Footprint;
use crate::history::{TIME_TO_LIVE_MS, WITHOUT_EXPIRY};
use crate::relay::Relays;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    Kill,
    Freeze,
    Isolate,
    CutOneWay,
    KillTwo,
    KillAll,
    SlowLink,
    FullDisk,
    OldVolume,
    WrongClock,
    AllClocks,
}

/// Each round has every kind, and more of those that a plan should ride out.
const ROUND: [Fault; 15] = {
    use Fault::*;
    [
        Kill, Freeze, Isolate, CutOneWay, KillAll, WrongClock, SlowLink, FullDisk, Kill, OldVolume,
        Freeze, CutOneWay, WrongClock, KillTwo, Isolate,
    ]
};

/// How long libfaketime may take to notice a new time.
const CLOCK_CHANGE: Duration = Duration::from_secs(2);
/// Receipts stay for this much longer afterwards, so it must be a small part of a soak.
const ALL_CLOCKS_AHEAD_SECONDS: i64 = 300;

pub struct Faults {
    pub cluster: Cluster,
    pub inflicted: BTreeMap<Fault, u64>,
    pub footprint: Footprint,
    /// The next one first.
    upcoming: VecDeque<Fault>,
    relays: Relays,
    rng: StdRng,
}

impl Faults {
    /// `faketime` is the path of libfaketime, without which the clocks stay right.
    pub fn start(
        (mut cluster, plan): (Cluster, &Plan),
        faketime: Option<&Path>,
        rng: StdRng,
    ) -> Result<Self> {
        if let Some(library) = faketime {
            ensure!(library.is_file(), "--faketime: {} is no file", library.display());
            cluster.nodes.iter_mut().try_for_each(|node| node.fake_time(library))?;
        }
        let can_rebuild = plan.layouts().iter().all(|layout| layout.faults > 0);
        let mut upcoming = VecDeque::from(ROUND);
        upcoming.retain(|fault| match fault {
            Fault::WrongClock => faketime.is_some() && can_rebuild,
            Fault::OldVolume => can_rebuild,
            _ => true,
        });
        upcoming.extend(faketime.map(|_| Fault::AllClocks));
        let relays = Relays::insert(&mut cluster)?;
        cluster.start_all()?;
        Ok(Self {
            cluster,
            inflicted: BTreeMap::new(),
            footprint: Footprint::default(),
            upcoming,
            relays,
            rng,
        })
    }

    /// A calm spell, then one fault, which is healed again.
    pub fn inflict_next(&mut self) -> Result<()> {
        sleep(Duration::from_millis(self.rng.random_range(500..3000)));
        self.cluster.nodes.iter_mut().try_for_each(Node::check_alive)?;
        self.footprint.measure(&self.cluster);
        let fault = self.upcoming.pop_front().expect("the round repeats");
        if fault != Fault::AllClocks {
            self.upcoming.push_back(fault);
        }
        *self.inflicted.entry(fault).or_default() += 1;
        let nodes = &mut self.cluster.nodes;
        let count = nodes.len();
        let victim = self.rng.random_range(0..count);
        let site = victim % nodes.iter().filter(|node| node.role == Role::Site).count();
        match fault {
            Fault::OldVolume => return self.roll_back(site),
            Fault::AllClocks => return self.put_all_clocks_ahead(),
            Fault::SlowLink => self.relays.slow_down(Some(victim)),
            Fault::FullDisk => {
                nodes[site].kill();
                nodes[site].set("PANDO_SITE_MIN_FREE_BYTES", &(1u64 << 60).to_string());
                nodes[site].start()?;
                nodes[site].environment.pop();
            }
            Fault::WrongClock => {
                nodes[victim].put_clock_ahead(if self.rng.random() { 3600 } else { -3600 })?;
                sleep(CLOCK_CHANGE);
            }
            Fault::Kill => nodes[victim].kill(),
            Fault::KillTwo => {
                [victim, (victim + 1) % count].into_iter().for_each(|it| nodes[it].kill())
            }
            Fault::KillAll => nodes.iter_mut().for_each(Node::kill),
            Fault::Freeze => nodes[victim].signal(Signal::STOP),
            Fault::Isolate => {
                self.relays.cut((0..count).flat_map(|other| [(victim, other), (other, victim)]))
            }
            Fault::CutOneWay => {
                let directions = (0..count).flat_map(|from| (0..count).map(move |to| (from, to)));
                self.relays.cut(directions.filter(|_| self.rng.random_bool(0.15)));
            }
        }
        sleep(Duration::from_millis(self.rng.random_range(200..4000)));
        nodes[victim].signal(Signal::CONT);
        self.relays.cut([]);
        self.relays.slow_down(None);
        match fault {
            Fault::FullDisk => nodes[site].kill(),
            Fault::WrongClock => nodes[victim].put_clock_ahead(0)?,
            _ => {}
        }
        nodes.iter_mut().try_for_each(Node::start)
    }

    /// The rest of the run then has ballots from the future behind it.
    fn put_all_clocks_ahead(&self) -> Result<()> {
        WITHOUT_EXPIRY.store(true, Ordering::Relaxed);
        // A write that sets an expiry may still be on its way.
        sleep(Tuning::default().deadline + Duration::from_millis(TIME_TO_LIVE_MS as u64));
        for seconds in [ALL_CLOCKS_AHEAD_SECONDS, 0] {
            self.cluster.nodes.iter().try_for_each(|node| node.put_clock_ahead(seconds))?;
            sleep(CLOCK_CHANGE + Duration::from_secs(5));
        }
        WITHOUT_EXPIRY.store(false, Ordering::Relaxed);
        Ok(())
    }

    /// The site must be caught, and is then rebuilt as an operator would.
    fn roll_back(&mut self, site: usize) -> Result<()> {
        self.cluster.start_all()?;
        let node = &mut self.cluster.nodes[site];
        node.take_snapshot()?;
        let count_syncs =
            |node: &Node| node.samples("pando_site_sync_duration_seconds_count").ok()?.pop();
        let before = count_syncs(node).context("the site counts no syncs")?;
        wait_until("the site has voted", || count_syncs(node) > Some(before + 10.0))?;
        sleep(Duration::from_secs(1));
        node.restore_snapshot()?;
        node.start()?;
        wait_until("the old volume is caught", || {
            node.http("/readyz").is_ok_and(|(_, why)| why.contains(ROLLED_BACK))
        })?;
        node.kill();
        std::fs::remove_dir_all(node.data_dir())?;
        let region = node.region.clone();
        self.cluster.start_newcomers()?;
        // On a busy machine the site may miss the command's first handshake.
        wait_until("the site is rebuilt", || {
            let rebuild = self.cluster.admin(&["rebuild", "--site", &region]).output();
            rebuild.is_ok_and(|it| it.status.success())
        })
    }
}
