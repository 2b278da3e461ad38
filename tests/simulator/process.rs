//! What runs on a simulated node.

use std::collections::BTreeMap;
use std::sync::Arc;

use pando::protocol::clock_check::Now;
use pando::protocol::env::{Env, Output};
use pando::protocol::front_end::router::Router;
use pando::protocol::ids::{GroupId, Peer};
use pando::protocol::reconfig::catalog::Catalog;
use pando::protocol::reconfig::mover::OperatorPort;
use pando::protocol::site::Site;

use crate::disk::Disk;
use crate::runner::Executor;
use crate::workload::Caller;

#[allow(clippy::large_enum_variant, reason = "there are only a few nodes")]
pub enum Process {
    /// The catalog is on its disk.
    Site(Arc<Catalog>, BTreeMap<GroupId, Site<Disk>>),
    FrontEnd(Router<Caller>, Executor),
    /// A site keeps its catalog and its stores.
    Down(Option<(Arc<Catalog>, BTreeMap<GroupId, Disk>)>),
}

impl Process {
    pub fn is_up(&self) -> bool {
        !matches!(self, Self::Down(_))
    }

    pub fn catalog(&self) -> Option<Arc<Catalog>> {
        match self {
            Self::Site(catalog, _) => Some(catalog.clone()),
            Self::FrontEnd(_, executor) => Some(executor.runner.catalog()),
            Self::Down(_) => None,
        }
    }

    pub fn replicas(&mut self) -> impl Iterator<Item = &mut Site<Disk>> {
        let replicas = if let Self::Site(_, replicas) = self { Some(replicas) } else { None };
        replicas.into_iter().flat_map(BTreeMap::values_mut)
    }

    pub fn replica(&mut self, group: GroupId) -> Option<&mut Site<Disk>> {
        self.replicas().find(|site| site.env.group == group)
    }

    pub fn disk(&mut self, group: GroupId) -> Option<&mut Disk> {
        match self {
            Self::Down(stores) => stores.as_mut()?.1.get_mut(&group),
            running => running.replica(group).map(Site::store),
        }
    }

    /// One for each of its groups.
    pub fn envs(&mut self) -> Vec<&mut Env> {
        match self {
            Self::FrontEnd(router, _) => router.groups.values_mut().map(|it| &mut it.env).collect(),
            other => other.replicas().map(|site| &mut site.env).collect(),
        }
    }

    pub fn answers_to(&self, group: GroupId, peer: Peer) -> bool {
        match (self, peer) {
            (Self::Site(_, replicas), Peer::Site(_)) => replicas.contains_key(&group),
            (Self::FrontEnd(router, _), Peer::FrontEnd(incarnation)) => {
                router.groups.get(&group).is_some_and(|it| it.env.incarnation() == incarnation)
            }
            _ => false,
        }
    }

    pub fn set_time(&mut self, now: Now) {
        if let Self::FrontEnd(router, executor) = self {
            router.set_time(now);
            executor.set_time(now);
        }
        self.replicas().for_each(|site| site.env.now = now);
    }

    /// Each with its group and its sender.
    pub fn take_outputs(&mut self) -> Vec<(GroupId, Peer, Output)> {
        if let Self::FrontEnd(router, executor) = self {
            executor.work(router);
        }
        let mut outputs = Vec::new();
        for env in self.envs() {
            let (group, me) = (env.group, env.me);
            outputs.extend(env.outputs.drain(..).map(|output| (group, me, output)));
        }
        outputs
    }
}
