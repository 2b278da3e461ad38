//! The UDP port from which a node dials one site.
//!
//! A new port can get around a broken path, or a NAT that still points at a site's old address. But
//! each holds one of a NAT's own ports for minutes, and Azure gives a machine only 1,024. So the
//! attempts share a port, and keep it longer the longer the site is away.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use quinn::Endpoint;

use super::backoff::Backoff;
use super::emulator::impairments::EmulatedPath;
use super::emulator::socket;
use super::tls::identity::Role;
use super::udp;

const FIRST_LIFE: Duration = Duration::from_secs(4);
const LONGEST_LIFE: Duration = Duration::from_secs(40);

/// By local address, since a site's name may have addresses of both families.
#[derive(Default)]
pub struct Ports(BTreeMap<IpAddr, Port>);

struct Port {
    endpoint: Endpoint,
    expires: Instant,
    lives: Backoff,
}

impl Ports {
    pub fn endpoint_for(
        &mut self,
        remote: SocketAddr,
        path: Option<EmulatedPath>,
        role: Role,
    ) -> io::Result<Endpoint> {
        let from = match remote {
            _ if remote.ip().is_loopback() && remote.is_ipv4() => Ipv4Addr::LOCALHOST.into(),
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let now = Instant::now();
        if let Some(port) = self.0.get(&from).filter(|port| now < port.expires) {
            return Ok(port.endpoint.clone());
        }
        let socket = UdpSocket::bind(SocketAddr::new(from, 0))?;
        udp::enlarge_buffers(&socket);
        if role != Role::Admin {
            udp::warn_of_small_buffers(&socket);
        }
        let socket = socket::socket(socket, path)?;
        let (endpoint, mut lives) = match self.0.remove(&from) {
            // A new endpoint zeroes 3 MB, which holds up the other links.
            Some(Port { endpoint, lives, .. }) => {
                endpoint.rebind_abstract(socket)?;
                (endpoint, lives)
            }
            None => (socket::endpoint(socket, None)?, Backoff::new(FIRST_LIFE, LONGEST_LIFE)),
        };
        let expires = now + lives.next_pause();
        self.0.insert(from, Port { endpoint: endpoint.clone(), expires, lives });
        Ok(endpoint)
    }

    pub fn close_expired(&mut self) {
        self.0.retain(|_, port| Instant::now() < port.expires);
    }

    /// For an endpoint that has stopped, as it does when its socket fails.
    pub fn close_all(&mut self) {
        self.0.clear();
    }
}
