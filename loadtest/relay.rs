//! UDP relays between the nodes of a local deployment, which can drop one direction of any link.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::{Arc, RwLock};
use std::time::Duration;

use anyhow::Result;
use tokio::net::UdpSocket;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::cluster::Cluster;

/// A link dials from a fresh port each time, so silent ones are forgotten.
const IDLE: Duration = Duration::from_secs(15);
const PACKET_BYTES: usize = 2048;

/// From one node to another, by their positions in the cluster.
pub type Direction = (usize, usize);
type Cuts = Arc<RwLock<HashSet<Direction>>>;

pub struct Relays {
    cuts: Cuts,
    _runtime: Runtime,
}

impl Relays {
    /// Points every node at relays instead of the sites. The nodes must not be running yet.
    pub fn insert(cluster: &mut Cluster) -> Result<Self> {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let cuts = Cuts::default();
        let mut sites = Vec::new();
        for (position, node) in cluster.nodes.iter().enumerate() {
            let config: toml::Table = std::fs::read_to_string(&node.config)?.parse()?;
            if let Some(listen) = config.get("site").and_then(|site| site.get("listen")?.as_str()) {
                let variable =
                    pando::input::fields::variable_for(&format!("addresses.{}", node.region));
                sites.push((position, variable, listen.parse::<SocketAddr>()?));
            }
        }
        for (from, node) in cluster.nodes.iter_mut().enumerate() {
            for (to, variable, site) in &sites {
                let socket = runtime.block_on(UdpSocket::bind("127.0.0.1:0"))?;
                node.environment.push((variable.clone(), socket.local_addr()?.to_string()));
                runtime.spawn(relay(Arc::new(socket), *site, (from, *to), cuts.clone()));
            }
        }
        Ok(Self { cuts, _runtime: runtime })
    }

    /// Drops the packets in these directions, and no others.
    pub fn cut(&self, directions: impl IntoIterator<Item = Direction>) {
        *self.cuts.write().expect("no holder panics") = directions.into_iter().collect();
    }
}

fn is_open(cuts: &Cuts, direction: Direction) -> bool {
    !cuts.read().expect("no holder panics").contains(&direction)
}

async fn relay(
    front: Arc<UdpSocket>,
    site: SocketAddr,
    (from, to): Direction,
    cuts: Cuts,
) -> Result<()> {
    let mut flows: HashMap<SocketAddr, (Arc<UdpSocket>, JoinHandle<()>)> = HashMap::new();
    let mut packet = [0; PACKET_BYTES];
    loop {
        let (length, dialler) = front.recv_from(&mut packet).await?;
        flows.retain(|_, (_, returning)| !returning.is_finished());
        if !is_open(&cuts, (from, to)) {
            continue;
        }
        if let std::collections::hash_map::Entry::Vacant(flow) = flows.entry(dialler) {
            let back = Arc::new(UdpSocket::bind("127.0.0.1:0").await?);
            let returning =
                relay_back((back.clone(), front.clone()), dialler, (to, from), cuts.clone());
            flow.insert((back, tokio::spawn(returning)));
        }
        flows[&dialler].0.send_to(&packet[..length], site).await.ok();
    }
}

async fn relay_back(
    (back, front): (Arc<UdpSocket>, Arc<UdpSocket>),
    dialler: SocketAddr,
    direction: Direction,
    cuts: Cuts,
) {
    let mut packet = [0; PACKET_BYTES];
    while let Ok(Ok(length)) = timeout(IDLE, back.recv(&mut packet)).await {
        if is_open(&cuts, direction) {
            front.send_to(&packet[..length], dialler).await.ok();
        }
    }
}
