//! Upgrades a local deployment one node at a time, as an operator would.

use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use pando::transport::tls::identity::Role;
use rustix::process::Signal;

use crate::cluster::{Cluster, Node};

/// Starts every node on the older binary, and returns the newer one that they had.
pub fn start_on(cluster: &mut Cluster, older: &Path) -> Result<std::path::PathBuf> {
    let newer = cluster.nodes[0].binary.clone();
    cluster.nodes.iter_mut().for_each(|node| node.binary = older.into());
    cluster.start_all().map(|()| newer)
}

/// Restarts the sites and then the sidecars on the newer binary, spread over `duration`. One sidecar
/// then goes back and forth again, like a pod that starts late from an old image.
pub fn roll(cluster: &mut Cluster, [older, newer]: [&Path; 2], duration: Duration) -> Result<()> {
    cluster.nodes.sort_by_key(|node| node.role != Role::Site);
    let last = cluster.nodes.len() - 1;
    let steps: Vec<_> =
        (0..=last).map(|node| (node, newer)).chain([(last, older), (last, newer)]).collect();
    let pause = duration / (steps.len() as u32 + 1);
    for (node, binary) in steps {
        sleep(pause);
        crate::check_interrupt()?;
        restart(&mut cluster.nodes[node], binary)?;
    }
    sleep(pause);
    cluster.nodes.iter_mut().try_for_each(Node::check_alive)
}

fn restart(node: &mut Node, binary: &Path) -> Result<()> {
    node.check_alive()?;
    node.signal(Signal::TERM);
    node.process.take().map(|mut process| process.wait()).transpose()?;
    node.binary = binary.into();
    node.start()?;
    node.wait_until_ready()
}
