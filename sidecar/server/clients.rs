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
    pub library_name: String,
    pub library_version: String,
    pub database: u16,
    pub protocol: Protocol,
}

impl ClientInfo {
    pub fn new(address: SocketAddr) -> Self {
        Self {
            address,
            since: Instant::now(),
            name: String::new(),
            library_name: String::new(),
            library_version: String::new(),
            database: 0,
            protocol: Protocol::Resp2,
        }
    }

    pub fn reset(&mut self) {
        self.name = String::new();
        self.database = 0;
        self.protocol = Protocol::Resp2;
    }

    pub fn line(&self, id: u64) -> String {
        let Self {
            address, name, database, library_name: library, library_version: version, ..
        } = self;
        let age = self.since.elapsed().as_secs();
        let resp = self.protocol.number();
        format!(
            "id={id} addr={address} name={name} age={age} db={database} user=default resp={resp} lib-name={library} lib-ver={version}\n"
        )
    }
}
