//! The list of connections, as `CLIENT LIST` shows it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard};
use std::time::Instant;

use crate::resp::reply::Protocol;

#[derive(Default)]
pub struct Clients(Mutex<BTreeMap<u64, ClientInfo>>);

impl Clients {
    pub fn lock(&self) -> MutexGuard<'_, BTreeMap<u64, ClientInfo>> {
        self.0.lock().expect("no holder panics")
    }
}

pub struct ClientInfo {
    pub address: SocketAddr,
    since: Instant,
    pub name: String,
    /// Its name and its version.
    pub library: [String; 2],
    pub database: u16,
    pub protocol: Protocol,
}

impl ClientInfo {
    pub fn new(address: SocketAddr) -> Self {
        let (name, library, database, protocol) = Default::default();
        Self { address, since: Instant::now(), name, library, database, protocol }
    }

    pub fn reset(&mut self) {
        (self.name, self.database, self.protocol) = Default::default();
    }

    pub fn line(&self, id: u64) -> String {
        let Self { address, name, database, library: [library, version], .. } = self;
        let (age, resp) = (self.since.elapsed().as_secs(), self.protocol.number());
        format!(
            "id={id} addr={address} name={name} age={age} db={database} user=default resp={resp} lib-name={library} lib-ver={version}\n"
        )
    }
}
