//! Kills, freezes and partitions the nodes of a local deployment, one fault after another.

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use rand::RngExt;
use rand::rngs::StdRng;
use rustix::process::Signal;
use serde::Serialize;

use crate::cluster::{Cluster, Node};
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
}

/// Each round has every kind, and more of those that a plan should ride out.
const ROUND: [Fault; 10] = {
    use Fault::*;
    [Kill, Freeze, Isolate, CutOneWay, KillAll, Kill, Freeze, CutOneWay, KillTwo, Isolate]
};

pub struct Faults {
    pub cluster: Cluster,
    pub inflicted: BTreeMap<Fault, u64>,
    relays: Relays,
    rng: StdRng,
}

impl Faults {
    pub fn start(mut cluster: Cluster, rng: StdRng) -> Result<Self> {
        let relays = Relays::insert(&mut cluster)?;
        cluster.start_all()?;
        Ok(Self { cluster, inflicted: BTreeMap::new(), relays, rng })
    }

    /// A calm spell, then one fault, which is healed again.
    pub fn inflict_next(&mut self) -> Result<()> {
        sleep(Duration::from_millis(self.rng.random_range(500..3000)));
        self.cluster.nodes.iter_mut().try_for_each(Node::check_alive)?;
        let fault = ROUND[self.inflicted.values().sum::<u64>() as usize % ROUND.len()];
        *self.inflicted.entry(fault).or_default() += 1;
        let nodes = &mut self.cluster.nodes;
        let count = nodes.len();
        let victim = self.rng.random_range(0..count);
        match fault {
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
        nodes.iter_mut().try_for_each(Node::start)
    }
}
