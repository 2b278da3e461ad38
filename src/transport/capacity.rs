//! How many connections a site takes. Handshakes are counted apart from the peers that have shown
//! a certificate, so that strangers cannot use up those peers' places.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex};

const MAX_PEERS: usize = 8192;
const MAX_HANDSHAKES: usize = 2048;
/// Many sidecars may share a NAT's address. Those that are refused dial again.
const MAX_HANDSHAKES_PER_SOURCE: usize = 128;
/// With more handshakes than this under way, a dialler must first show that it receives at its
/// address. That costs it a round trip, and the site no memory.
const MAX_UNVALIDATED_HANDSHAKES: usize = 32;

#[derive(Clone, Default)]
pub struct Capacity(Arc<Mutex<Counts>>);

#[derive(Default)]
struct Counts {
    peers: usize,
    handshakes: usize,
    by_source: HashMap<IpAddr, usize>,
}

#[derive(Debug, PartialEq)]
pub enum Denial {
    ValidateAddress,
    TooManyHandshakes,
}

/// Dropping it frees the place.
pub struct HandshakePlace(Capacity, IpAddr);

/// Dropping it frees the place.
pub struct PeerPlace(Capacity);

impl Capacity {
    fn counts(&self) -> std::sync::MutexGuard<'_, Counts> {
        self.0.lock().expect("no holder panics")
    }

    pub fn begin_handshake(&self, from: IpAddr, validated: bool) -> Result<HandshakePlace, Denial> {
        let source = match from.to_canonical() {
            // One machine commonly has a whole /64.
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        let mut counts = self.counts();
        if !validated && counts.handshakes >= MAX_UNVALIDATED_HANDSHAKES {
            return Err(Denial::ValidateAddress);
        }
        let of_source = counts.by_source.get(&source).copied().unwrap_or(0);
        if counts.handshakes >= MAX_HANDSHAKES || of_source >= MAX_HANDSHAKES_PER_SOURCE {
            return Err(Denial::TooManyHandshakes);
        }
        counts.handshakes += 1;
        counts.by_source.insert(source, of_source + 1);
        Ok(HandshakePlace(self.clone(), source))
    }
}

impl HandshakePlace {
    /// For a peer that has shown its certificate.
    pub fn admit(self) -> anyhow::Result<PeerPlace> {
        let mut counts = self.0.counts();
        anyhow::ensure!(counts.peers < MAX_PEERS, "the site has {MAX_PEERS} connections already");
        counts.peers += 1;
        Ok(PeerPlace(self.0.clone()))
    }
}

impl Drop for HandshakePlace {
    fn drop(&mut self) {
        let mut counts = self.0.counts();
        counts.handshakes -= 1;
        if let Some(count @ 2..) = counts.by_source.remove(&self.1) {
            counts.by_source.insert(self.1, count - 1);
        }
    }
}

impl Drop for PeerPlace {
    fn drop(&mut self) {
        self.0.counts().peers -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unfinished_handshakes_leave_room_for_other_addresses_and_for_every_peer() {
        let capacity = Capacity::default();
        let begin =
            |host: u8, validated| capacity.begin_handshake([10, 0, 0, host].into(), validated);
        let unvalidated: Vec<_> = (0..=255).map_while(|host| begin(host, false).ok()).collect();
        assert_eq!(unvalidated.len(), MAX_UNVALIDATED_HANDSHAKES);
        assert_eq!(begin(200, false).err(), Some(Denial::ValidateAddress));
        let of_one_host: Vec<_> = std::iter::from_fn(|| begin(200, true).ok()).collect();
        assert_eq!(of_one_host.len(), MAX_HANDSHAKES_PER_SOURCE);

        let peers: Vec<_> = std::iter::from_fn(|| begin(201, true).unwrap().admit().ok()).collect();
        assert_eq!(peers.len(), MAX_PEERS);
        drop((unvalidated, of_one_host, peers));
        let counts = capacity.counts();
        assert_eq!((counts.peers, counts.handshakes, counts.by_source.len()), (0, 0, 0));
    }
}
