//! UDP relays between the nodes of a local deployment, which can drop one direction of any link, or
//! slow one node down.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::net::UdpSocket;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::cluster::Cluster;

/// A link dials from a fresh port each time, so silent ones are forgotten.
const IDLE: Duration = Duration::from_secs(15);
const PACKET_BYTES: usize = 2048;
/// A megabit a second, which is less than `verify` sends.
const SLOW_TIME_PER_BYTE: Duration = Duration::from_micros(8);
/// A slow link drops what would wait for longer.
const SLOW_QUEUE: Duration = Duration::from_millis(200);

/// From one node to another, by their positions in the cluster.
pub type Direction = (usize, usize);
type SharedImpairments = Arc<Mutex<Impairments>>;

#[derive(Default)]
struct Impairments {
    cut: HashSet<Direction>,
    /// A node whose link is slow, and when that link has sent what it has taken so far.
    slow: Option<(usize, Instant)>,
}

pub struct Relays {
    impairments: SharedImpairments,
    _runtime: Runtime,
}

impl Relays {
    /// Points every node at relays instead of the sites. The nodes must not be running yet.
    pub fn insert(cluster: &mut Cluster) -> Result<Self> {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let impairments = SharedImpairments::default();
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
                runtime.spawn(relay(Arc::new(socket), *site, (from, *to), impairments.clone()));
            }
        }
        Ok(Self { impairments, _runtime: runtime })
    }

    /// Drops the packets in these directions, and no others.
    pub fn cut(&self, directions: impl IntoIterator<Item = Direction>) {
        self.impairments.lock().expect("no holder panics").cut = directions.into_iter().collect();
    }

    /// Has all that this node sends share one slow link.
    pub fn slow_down(&self, node: Option<usize>) {
        self.impairments.lock().expect("no holder panics").slow =
            node.map(|it| (it, Instant::now()));
    }
}

/// Passes the packet on, at once or later, or drops it.
async fn pass(
    (socket, to): (&Arc<UdpSocket>, SocketAddr),
    packet: &[u8],
    direction: Direction,
    impairments: &SharedImpairments,
) {
    let wait = match &mut *impairments.lock().expect("no holder panics") {
        Impairments { cut, .. } if cut.contains(&direction) => return,
        Impairments { slow: Some((node, free_at)), .. } if *node == direction.0 => {
            let wait = free_at.saturating_duration_since(Instant::now());
            if wait > SLOW_QUEUE {
                return;
            }
            *free_at = Instant::now() + wait + SLOW_TIME_PER_BYTE * packet.len() as u32;
            wait
        }
        _ => Duration::ZERO,
    };
    if wait.is_zero() {
        socket.send_to(packet, to).await.ok();
    } else {
        let (socket, packet) = (socket.clone(), packet.to_vec());
        tokio::spawn(async move {
            sleep(wait).await;
            socket.send_to(&packet, to).await
        });
    }
}

async fn relay(
    front: Arc<UdpSocket>,
    site: SocketAddr,
    (from, to): Direction,
    impairments: SharedImpairments,
) -> Result<()> {
    let mut flows: HashMap<SocketAddr, (Arc<UdpSocket>, JoinHandle<()>)> = HashMap::new();
    let mut packet = [0; PACKET_BYTES];
    loop {
        let (length, dialler) = front.recv_from(&mut packet).await?;
        flows.retain(|_, (_, returning)| !returning.is_finished());
        if let std::collections::hash_map::Entry::Vacant(flow) = flows.entry(dialler) {
            let back = Arc::new(UdpSocket::bind("127.0.0.1:0").await?);
            let returning =
                relay_back((back.clone(), front.clone()), dialler, (to, from), impairments.clone());
            flow.insert((back, tokio::spawn(returning)));
        }
        pass((&flows[&dialler].0, site), &packet[..length], (from, to), &impairments).await;
    }
}

async fn relay_back(
    (back, front): (Arc<UdpSocket>, Arc<UdpSocket>),
    dialler: SocketAddr,
    direction: Direction,
    impairments: SharedImpairments,
) {
    let mut packet = [0; PACKET_BYTES];
    while let Ok(Ok(length)) = timeout(IDLE, back.recv(&mut packet)).await {
        pass((&front, dialler), &packet[..length], direction, &impairments).await;
    }
}
