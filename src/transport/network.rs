//! A node's place in its deployment.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::{Context, Result};
use tokio::sync::{Semaphore, watch};

use super::emulator::impairments::Wan;
use super::history::RoundTripHistory;
use super::tls::credentials::Credentials;
use super::wire;
use crate::clock::CheckedClock;
use crate::plan::Plan;
use crate::plan::region::{Address, Region};
use crate::protocol::reconfig::catalog::{Catalog, Member};
use crate::protocol::site::progress::Sightings;

/// Clones share what they hear of the catalog.
#[derive(Clone)]
pub struct Network {
    pub deployment: String,
    pub region: Region,
    pub shard: u8,
    pub credentials: Credentials,
    /// These override the plans'.
    pub addresses: BTreeMap<Region, Address>,
    /// What to emulate.
    pub wan: Option<Wan>,
    pub history: Arc<RoundTripHistory>,
    pub clock: Arc<CheckedClock>,
    sightings: Arc<Mutex<Sightings>>,
    catalog: watch::Sender<Arc<Catalog>>,
    /// Bounds the bytes of large frames that are arriving or waiting to be handled.
    pub(super) inbound_budget: Arc<Semaphore>,
}

impl Network {
    /// `plan` stands until the node hears of an agreed one.
    pub fn new(deployment: String, region: Region, plan: Plan, credentials: Credentials) -> Self {
        let network = Self {
            deployment,
            region,
            shard: 0,
            credentials,
            addresses: BTreeMap::new(),
            wan: None,
            history: Arc::default(),
            clock: Arc::default(),
            sightings: Arc::default(),
            catalog: watch::Sender::new(Arc::new(Catalog::first(Arc::new(plan)))),
            inbound_budget: Arc::new(Semaphore::new(2 * wire::MAX_FRAME_BYTES)),
        };
        network.count_sites();
        network
    }

    fn count_sites(&self) {
        let catalog = self.catalog();
        let sizes = catalog.settled().layouts().iter().map(|layout| layout.sites.len());
        self.clock.check().expect_sites(sizes.min().unwrap_or_default());
    }

    pub fn sightings(&self) -> MutexGuard<'_, Sightings> {
        self.sightings.lock().expect("no holder panics")
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.borrow().clone()
    }

    pub fn catalog_changes(&self) -> watch::Receiver<Arc<Catalog>> {
        self.catalog.subscribe()
    }

    /// Replaces the config's plan, before any role has started.
    pub fn start_from(&self, catalog: Catalog) {
        self.catalog.send_replace(Arc::new(catalog));
        self.count_sites();
    }

    /// Takes an agreed catalog, if it is newer.
    pub fn hear(&self, catalog: Arc<Catalog>) {
        let is_newer = self.catalog.send_if_modified(|known| {
            let is_newer = catalog.revision > known.revision;
            if is_newer {
                *known = catalog;
            }
            is_newer
        });
        if is_newer {
            let catalog = self.catalog();
            self.sightings().keep_groups(|group| {
                group.epoch > catalog.newest().epoch || catalog.group(group).is_some()
            });
            self.count_sites();
        }
    }

    pub fn member(&self) -> Member {
        Member { region: self.region.clone(), shard: self.shard }
    }

    /// That of a site's first shard.
    pub fn address(&self, region: &Region) -> Result<Address> {
        let address =
            self.addresses.get(region).cloned().or_else(|| self.catalog().address(region).cloned());
        address
            .with_context(|| format!("neither the config nor the plan has an address for {region}"))
    }
}
