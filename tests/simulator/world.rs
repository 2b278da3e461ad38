//! The nodes, the network between them, and virtual time.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Result, ensure};
use pando::plan::{Plan, SiteId};
use pando::protocol::clock_check::ClockCheck;
use pando::protocol::command::failure::Failure;
use pando::protocol::command::machine::Machine;
use pando::protocol::env::{Env, Output};
use pando::protocol::front_end::router::Router;
use pando::protocol::ids::{GroupId, Incarnation, Key, Peer, WallTime};
use pando::protocol::message::Message;
use pando::protocol::paxos::record::Record;
use pando::protocol::queueing::Queueing;
use pando::protocol::reconfig::catalog::{Catalog, Member, Ownership};
use pando::protocol::reconfig::mover::OperatorPort;
use pando::protocol::site::Site;
use pando::protocol::site::standing::Standing;
use pando::protocol::site::store::StoreChange;
use pando::protocol::transaction::intent::LeaderId;
use pando::protocol::tuning::Tuning;
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::backup::Backups;
use crate::clocks::{ExpiryOracle, WrongClocks};
use crate::disk::Disk;
use crate::faults::Faults;
use crate::history::Seen;
use crate::oracle::Chains;
use crate::page_oracle::PageHolders;
use crate::process::Process;
use crate::runner::{Addressee, Executor, Letter};
use crate::sidecar::{Journal, Sidecar};
use crate::slow_links::LinkQueues;
use crate::workload::{Receipt, Register, Results};

/// Times are in microseconds.
pub const MS: u64 = 1000;
const TICK: u64 = 25 * MS;
pub const WALL_AT_START: u64 = 10_000_000 * MS;

/// The sites' processes come first, then the sidecars, then any leaders, and last any operators.
pub struct Node {
    pub process: Process,
    pub skew: i64,
    pub clock_check: Option<ClockCheck>,
    pub paused_until: u64,
    pub restarts_at: u64,
    pub crashed_at: u64,
    /// Which of the leaders it takes for the best.
    favourite: usize,
    pub sidecar: Option<Sidecar>,
    syncing: BTreeSet<GroupId>,
}

/// A group that some node has heard of.
pub struct KnownGroup {
    pub chains: Chains,
    pub pages: PageHolders,
    pub plan: Arc<Plan>,
    /// By site.
    nodes: Vec<usize>,
}

#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "most events are deliveries")]
enum Event {
    Deliver(GroupId, Peer, Peer, Message),
    /// From that node.
    Letter(usize, Letter),
    Hear(Revised),
    Tick,
    Sync(GroupId),
}

struct Revised(Arc<Catalog>);

impl std::fmt::Debug for Revised {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "revision {}, {:?}", self.0.revision, self.0.stage)
    }
}

pub struct World {
    pub rng: SmallRng,
    pub now: u64,
    /// What every config has.
    pub first: Arc<Catalog>,
    /// The newest that any node has heard of.
    pub newest: Arc<Catalog>,
    pub tuning: Tuning,
    pub faults: Faults,
    pub nodes: Vec<Node>,
    /// How many of the nodes are sites' processes, and which.
    pub sites: usize,
    pub members: Vec<Member>,
    /// Each is a node of its own, which fails apart from any site.
    leader_ids: Vec<LeaderId>,
    /// Sidecars switch between rounds and locks, as older nodes come and go.
    pub is_upgrading: bool,
    /// What every layout of every plan survives.
    pub least_faults: usize,
    pub groups: BTreeMap<GroupId, KnownGroup>,
    pub seen: Vec<Seen>,
    pub journal: Journal,
    pub results: Results,
    pub backups: Backups,
    /// Of the reads, those that allow staleness.
    pub stale_share: f64,
    pub events_run: u64,
    /// No clock has shown a later time than this.
    pub latest_wall: u64,
    pub wrong_clocks: Option<WrongClocks>,
    pub expiry_oracle: Arc<ExpiryOracle>,
    /// By revision.
    catalogs: BTreeMap<u64, Arc<Catalog>>,
    one_way: Vec<Vec<u64>>,
    link_queues: LinkQueues,
    queue: BTreeMap<(u64, u64), (usize, Box<Event>)>,
    events_queued: u64,
    machine: Arc<dyn Machine>,
    is_tracing: bool,
}

impl World {
    /// It starts on the first of the plans, and has nodes for all.
    pub fn new(
        mut rng: SmallRng,
        plans: &[Plan],
        leaders: usize,
        tuning: Tuning,
        faults: Faults,
    ) -> Self {
        let first = Arc::new(Catalog::first(Arc::new(plans[0].clone())));
        let members =
            plans.iter().flat_map(|plan| Catalog::first(Arc::new(plan.clone())).members());
        let members = Vec::from_iter(BTreeSet::from_iter(members));
        let count = members.len()
            + plans[0].front_ends().count()
            + leaders
            + if plans.len() > 1 { 2 } else { 0 };
        let nodes = (0..count).map(|node| {
            let stores = members.get(node).map(|member| {
                let own = first.groups().filter(|group| group.site_of(member).is_some());
                (first.clone(), own.map(|group| (group.id, Disk::new(Standing::Voting))).collect())
            });
            Node {
                process: Process::Down(stores),
                skew: 0,
                clock_check: None,
                paused_until: 0,
                restarts_at: 0,
                crashed_at: 0,
                favourite: 0,
                sidecar: None,
                syncing: BTreeSet::new(),
            }
        });
        let expiry_oracle = Arc::<ExpiryOracle>::default();
        let mut world = Self {
            nodes: nodes.collect(),
            one_way: (0..count)
                .map(|_| (0..count).map(|_| rng.random_range(MS..25 * MS)).collect())
                .collect(),
            stale_share: if rng.random_bool(0.15) { 0.6 } else { 0.0 },
            rng,
            now: 0,
            newest: first.clone(),
            first: first.clone(),
            tuning,
            faults,
            sites: members.len(),
            leader_ids: (0..leaders)
                .map(|number| LeaderId::of(&format!("leader{number}").parse().unwrap()))
                .collect(),
            is_upgrading: false,
            members,
            least_faults: plans.iter().flat_map(Plan::layouts).map(|it| it.faults).min().unwrap(),
            groups: BTreeMap::new(),
            journal: Journal::default(),
            seen: Vec::new(),
            events_run: 0,
            latest_wall: 0,
            wrong_clocks: None,
            expiry_oracle: expiry_oracle.clone(),
            catalogs: BTreeMap::new(),
            queue: BTreeMap::new(),
            events_queued: 0,
            machine: Arc::new(Register { runs: Some(0.into()), expiry_oracle }),
            link_queues: LinkQueues::default(),
            results: Results::default(),
            backups: Backups::default(),
            is_tracing: std::env::var_os("TRACE").is_some(),
        };
        world.register(first).unwrap();
        (0..count).for_each(|node| world.schedule(node as u64, node, Event::Tick));
        world
    }

    pub fn sidecars(&self) -> Range<usize> {
        self.sites..self.sites + self.first.newest().front_ends().count()
    }

    pub fn leaders(&self) -> Range<usize> {
        self.sidecars().end..self.sidecars().end + self.leader_ids.len()
    }

    pub fn operators(&self) -> Range<usize> {
        self.leaders().end..self.nodes.len()
    }

    pub fn node_of(&self, member: &Member) -> usize {
        self.members.binary_search(member).unwrap()
    }

    fn register(&mut self, catalog: Arc<Catalog>) -> Result<()> {
        let known = self.catalogs.entry(catalog.revision).or_insert(catalog.clone());
        ensure!(Arc::ptr_eq(known, &catalog) || *known == catalog, "the list of plans has forked");
        if self.groups.is_empty() || catalog.revision > self.newest.revision {
            for group in catalog.groups() {
                let nodes =
                    group.plan.site_ids().map(|site| self.node_of(&group.member(site))).collect();
                let known = KnownGroup {
                    chains: Chains::default(),
                    pages: PageHolders::default(),
                    plan: group.plan.clone(),
                    nodes,
                };
                self.groups.entry(group.id).or_insert(known);
            }
            self.newest = catalog;
        }
        Ok(())
    }

    pub fn all_follow_the_newest(&self) -> bool {
        let mut catalogs = self.nodes.iter().filter_map(|node| node.process.catalog());
        catalogs.all(|catalog| catalog.revision == self.newest.revision)
    }

    /// Every run of a command that changed the key, through all the groups that it has lived in.
    pub fn changes(&self, key: &Key) -> Result<Vec<Receipt>> {
        let by_group = self.groups.values().map(|group| group.chains.changes(key, &group.plan));
        Ok(by_group.collect::<Result<Vec<_>>>()?.concat())
    }

    pub fn trace(&self, what: impl FnOnce() -> String) {
        if self.is_tracing {
            println!("{:>9} {}", self.now, what());
        }
    }

    fn schedule(&mut self, after: u64, node: usize, event: Event) {
        self.events_queued += 1;
        self.queue.insert((self.now + after, self.events_queued), (node, Box::new(event)));
    }

    pub fn run_for(&mut self, span: u64) -> Result<()> {
        let end = self.now + span;
        while let Some(entry) = self.queue.first_entry().filter(|entry| entry.key().0 <= end) {
            let ((time, _), (node, event)) = entry.remove_entry();
            self.now = time;
            match self.nodes[node].paused_until.checked_sub(time) {
                Some(wait @ 1..) => self.schedule(wait, node, *event),
                _ => self.handle(node, *event)?,
            }
        }
        self.now = end;
        Ok(())
    }

    fn handle(&mut self, node: usize, event: Event) -> Result<()> {
        self.events_run += 1;
        if matches!(event, Event::Tick) {
            self.schedule(TICK, node, Event::Tick);
            self.restart_if_due(node);
        } else {
            self.trace(|| format!("node {node}: {event:?}"));
        }
        self.set_clock(node);
        match event {
            Event::Deliver(group, from, to, message)
                if self.nodes[node].process.answers_to(group, to) =>
            {
                self.provoke_on_receipt(node, &message);
                match (&mut self.nodes[node].process, from, message) {
                    (
                        Process::FrontEnd(_, executor),
                        Peer::Site(site),
                        Message::Site(tag, answer),
                    ) => {
                        executor.runner.receive(site, tag, answer);
                    }
                    (Process::FrontEnd(router, _), _, message) => {
                        router.groups.get_mut(&group).unwrap().receive(from, message)
                    }
                    (site, _, message) => site.replica(group).unwrap().receive(from, message),
                }
            }
            Event::Deliver(..) => {}
            Event::Letter(from, letter) => {
                if let Process::FrontEnd(_, executor) = &self.nodes[node].process {
                    executor.receive(from, letter);
                }
            }
            Event::Hear(Revised(catalog)) => self.hear(node, catalog),
            Event::Tick => self.tick(node),
            Event::Sync(group) => {
                self.nodes[node].syncing.remove(&group);
                self.sync(node, group, |rng, count| {
                    rng.random_range(count.min(1)..=2 * count).min(count)
                })?;
                if let Some(site) = self.nodes[node].process.replica(group) {
                    let through = site.store().synced;
                    site.synced(through);
                }
            }
        }
        self.collect(node)
    }

    pub fn set_clock(&mut self, node: usize) {
        // With the check, nothing waits for a wrong time to come true.
        let skew = if self.wrong_clocks.is_some() { 0 } else { self.nodes[node].skew };
        self.latest_wall = self.latest_wall.max(self.now.saturating_add_signed(skew));
        self.expiry_oracle.true_time.store(WALL_AT_START + self.now, Ordering::Relaxed);
        let now = self.read_clock(node);
        self.nodes[node].process.set_time(now);
    }

    fn hear(&mut self, node: usize, catalog: Arc<Catalog>) {
        match &mut self.nodes[node].process {
            Process::Site(known, replicas) if catalog.revision > known.revision => {
                *known = catalog.clone();
                replicas.values_mut().for_each(|site| site.adopt(catalog.clone()));
                self.arrange_replicas(node, BTreeMap::new());
            }
            Process::FrontEnd(_, executor) => executor.runner.announce(catalog),
            _ => {}
        }
    }

    /// Opens a store for each of the site's groups, an empty one unless it is among `disks`.
    fn arrange_replicas(&mut self, node: usize, mut disks: BTreeMap<GroupId, Disk>) {
        let Process::Site(catalog, replicas) = &mut self.nodes[node].process else { return };
        let member = &self.members[node];
        replicas.retain(|id, _| catalog.group(*id).is_some_and(|it| it.site_of(member).is_some()));
        for (group, id) in
            catalog.groups().filter_map(|group| Some((group, group.site_of(member)?)))
        {
            replicas.entry(group.id).or_insert_with(|| {
                let (tuning, machine) = (self.tuning.clone(), self.machine.clone());
                let env = Env::in_group(
                    catalog,
                    group,
                    tuning,
                    machine,
                    Some(id),
                    Incarnation(self.rng.random()),
                );
                disks.remove(&group.id).unwrap_or(Disk::new(Standing::Blank)).boot(id, env)
            });
        }
    }

    fn tick(&mut self, node: usize) {
        self.compare_clocks(node);
        if self.newest.revision > 0 && !self.rng.random_bool(self.faults.lost_gossip) {
            let other = self.rng.random_range(0..self.nodes.len());
            // Nobody learns from a sidecar or a leader.
            if !(self.sites..self.operators().start).contains(&other)
                && !self.faults.is_cut(other, node, self.now)
            {
                self.tell_catalog(other, node, self.one_way[other][node]);
            }
        }
        let groups: Vec<GroupId> =
            self.nodes[node].process.envs().iter().map(|env| env.group).collect();
        for group in groups {
            (0..self.groups[&group].nodes.len())
                .for_each(|site| self.check_link(node, group, SiteId(site as u8)));
        }
        match &mut self.nodes[node].process {
            Process::FrontEnd(router, _) => router.tick(),
            other => other.replicas().for_each(Site::tick),
        }
        if !self.leader_ids.is_empty() {
            self.update_coordinator(node);
        }
    }

    /// Tells it which leaders it reaches, as late and as wrongly as it learns of sites.
    fn update_coordinator(&mut self, node: usize) {
        let Process::FrontEnd(router, executor) = &self.nodes[node].process else { return };
        let (runner, has_quorums) = (executor.runner.clone(), router.spare_sites() >= 0);
        runner.stalls.set(self.faults.stalled_steps);
        if !self.is_upgrading || self.rng.random_bool(0.03) {
            runner.has_rounds.set(!self.is_upgrading || self.rng.random());
        }
        if self.faults.fickleness == 0.0 {
            self.nodes[node].favourite = 0;
        } else if self.rng.random_bool(self.faults.fickleness) {
            self.nodes[node].favourite = self.rng.random_range(0..self.leader_ids.len());
        }
        if self.rng.random_bool(0.4) {
            let leaders = self.leaders().zip(self.leader_ids.clone()).filter(|(other, _)| {
                let is_up = self.nodes[*other].process.is_up() && self.is_heard(node, *other);
                has_quorums && is_up != self.rng.random_bool(self.faults.wrong_suspicion)
            });
            let mut leaders: Vec<_> = leaders.map(|(_, id)| id).collect();
            let first = self.nodes[node].favourite.min(leaders.len());
            leaders.rotate_left(first);
            runner.set_leaders(leaders);
        }
        self.nodes[node].sidecar.iter().for_each(Sidecar::tick);
    }

    pub fn is_heard(&self, node: usize, other: usize) -> bool {
        self.nodes[other].paused_until <= self.now
            && !self.faults.is_cut(node, other, self.now)
            && !self.faults.is_cut(other, node, self.now)
    }

    fn tell_catalog(&mut self, from: usize, to: usize, after: u64) {
        let known = self.nodes[to].process.catalog().map_or(0, |catalog| catalog.revision);
        if let Some(catalog) = self.nodes[from].process.catalog().filter(|it| it.revision > known) {
            self.schedule(after, to, Event::Hear(Revised(catalog)));
        }
    }

    /// A node learns late that a link has changed, and under faults it is sometimes wrong.
    fn check_link(&mut self, node: usize, group: GroupId, site: SiteId) {
        if self.now > TICK && self.rng.random_bool(0.6) {
            return;
        }
        let other = self.groups[&group].nodes[site.index()];
        let is_up = self.nodes[other].process.replica(group).is_some_and(|site| site.is_voting())
            && self.is_heard(node, other);
        let is_up = is_up != self.rng.random_bool(self.faults.wrong_suspicion);
        let link = is_up
            .then(|| Duration::from_micros(self.one_way[node][other] + self.one_way[other][node]));
        let between = |one, other| self.link_queues.between(one, other, self.now);
        let KnownGroup { plan, nodes, .. } = &self.groups[&group];
        match &mut self.nodes[node].process {
            Process::FrontEnd(router, _) => {
                let front_end = router.groups.get_mut(&group).unwrap();
                if !self.link_queues.is_unused() {
                    let onward =
                        Queueing::of_quorum(plan, |it| Some(between(other, nodes[it.index()])));
                    front_end.env.note_queueing(site, between(node, other).max(onward));
                }
                front_end.set_link(site, link)
            }
            own => {
                let replica = own.replica(group).unwrap();
                if !self.link_queues.is_unused() {
                    replica.env.note_queueing(site, between(node, other));
                }
                replica.set_link(site, link)
            }
        }
    }

    /// `pick` says how many of the unsynced changes become durable.
    fn sync(
        &mut self,
        node: usize,
        group: GroupId,
        pick: impl FnOnce(&mut SmallRng, usize) -> usize,
    ) -> Result<()> {
        let Some(site) = self.nodes[node].process.replica(group) else { return Ok(()) };
        let (Peer::Site(id), disk) = (site.env.me, site.store()) else { unreachable!() };
        let KnownGroup { chains, pages, plan, .. } = self.groups.get_mut(&group).unwrap();
        let count = pick(&mut self.rng, disk.unsynced());
        for change in disk.sync(count) {
            chains.observe(id, &change, plan)?;
            // A version that is dated too late may have committed an expiry too early.
            if let StoreChange::Record { new: Record { open: Some(open), .. }, .. } = &change {
                self.expiry_oracle
                    .note(open.header.written_at.max(WallTime(WALL_AT_START + self.now)));
            }
            if let Some(key) = pages.observe(id, &change)
                && self.newest.ownership(key, group) != Ownership::Gone
            {
                let latest = chains.chosen.get(key).and_then(|chain| chain.last());
                pages.check(key, latest, plan.layout(key.name()).quorums.phase2)?;
            }
        }
        Ok(())
    }

    /// Carries out what the node has asked for.
    pub fn collect(&mut self, node: usize) -> Result<()> {
        let outputs = self.nodes[node].process.take_outputs();
        if self.operators().contains(&node) {
            self.nodes[node].process.catalog().map(|it| self.register(it)).transpose()?;
        }
        let Node { process, syncing, .. } = &mut self.nodes[node];
        let unsynced =
            process.replicas().filter_map(|it| (it.store().unsynced() > 0).then_some(it.env.group));
        for group in unsynced.filter(|group| syncing.insert(*group)).collect::<Vec<_>>() {
            let after = self.rng.random_range(100..self.faults.slowest_sync);
            self.schedule(after, node, Event::Sync(group));
        }
        for (id, result) in self.results.take() {
            self.trace(|| format!("command {id} ends: {result:?}"));
            let result = result.map(|reply| Receipt::of(&reply).unwrap());
            ensure!(
                self.seen[id].result.replace((self.now as i64, result)).is_none(),
                "a second reply"
            );
        }
        if let Process::FrontEnd(_, executor) = &self.nodes[node].process {
            executor
                .runner
                .letters
                .take()
                .into_iter()
                .for_each(|(to, letter)| self.post(node, to, letter));
        }
        let mut crashes = false;
        for (group, sender, output) in outputs {
            if let Output::Send(to, message) = output {
                crashes |= self.provokes_crash(&message);
                self.send(node, group, (sender, to), message);
            }
        }
        if crashes { self.crash(node, 20 * MS) } else { Ok(()) }
    }

    fn send(&mut self, from: usize, group: GroupId, (sender, to): (Peer, Peer), message: Message) {
        let target = match to {
            Peer::Site(site) => Some(self.groups[&group].nodes[site.index()]),
            Peer::FrontEnd(_) => self.nodes.iter().position(|it| it.process.answers_to(group, to)),
        };
        let Some(target) = target else { return };
        if self.faults.is_cut(from, target, self.now)
            || self.faults.loses(Some(&message), &mut self.rng)
        {
            return;
        }
        let copy = self.rng.random_bool(self.faults.duplication).then(|| message.clone());
        for message in copy.into_iter().chain([message]) {
            let queued = self.faults.bytes_per_ms.map_or(0, |rate| {
                self.link_queues.enqueue((from, target), &message, rate, self.now)
            });
            let after = queued
                + self.one_way[from][target]
                + self.faults.extra_delay(Some(&message), &mut self.rng);
            // On a real connection the catalog goes ahead of every message. Only these rely on it.
            if matches!(message, Message::Site(..)) {
                self.tell_catalog(from, target, after);
            }
            self.schedule(after, target, Event::Deliver(group, sender, to, message));
        }
    }

    fn post(&mut self, from: usize, to: Addressee, letter: Letter) {
        let target = match to {
            Addressee::Node(node) => node,
            Addressee::Leader(id) => {
                self.leaders().start + self.leader_ids.iter().position(|it| *it == id).unwrap()
            }
        };
        if self.faults.is_cut(from, target, self.now) || self.faults.loses(None, &mut self.rng) {
            return;
        }
        let copy = self.rng.random_bool(self.faults.duplication).then(|| letter.clone());
        for letter in copy.into_iter().chain([letter]) {
            let after = self.one_way[from][target] + self.faults.extra_delay(None, &mut self.rng);
            self.schedule(after, target, Event::Letter(from, letter));
        }
    }

    /// Some of the unsynced changes reach the disk all the same.
    pub fn crash(&mut self, node: usize, longest_downtime: u64) -> Result<()> {
        if !self.nodes[node].process.is_up() {
            return Ok(());
        }
        self.trace(|| format!("node {node} crashes"));
        let groups: Vec<GroupId> =
            self.nodes[node].process.replicas().map(|it| it.env.group).collect();
        for group in groups {
            self.sync(node, group, |rng, count| {
                rng.random_range(0..=2 * count).saturating_sub(count)
            })?;
        }
        let process = &mut self.nodes[node].process;
        let disks =
            process.replicas().map(|site| (site.env.group, site.store().after_crash())).collect();
        *process =
            Process::Down(process.catalog().filter(|_| node < self.sites).map(|it| (it, disks)));
        self.nodes[node].restarts_at = self.now + self.rng.random_range(0..longest_downtime);
        (self.nodes[node].crashed_at, self.nodes[node].sidecar) = (self.now, None);
        for entry in self.journal.borrow_mut().iter_mut().filter(|entry| entry.front_end == node) {
            entry.result.get_or_insert(Err(Failure::Unconfirmed));
        }
        for seen in self.seen.iter_mut().filter(|seen| seen.front_end == node) {
            seen.result.get_or_insert((self.now as i64, Err(Failure::Unconfirmed)));
        }
        Ok(())
    }

    /// A front-end comes back with the first plan, as from an old config.
    fn restart_if_due(&mut self, node: usize) {
        let Node { process: Process::Down(stores), restarts_at, .. } = &mut self.nodes[node] else {
            return;
        };
        if *restarts_at > self.now {
            return;
        }
        let stores = stores.take();
        self.nodes[node].clock_check = self.wrong_clocks.map(|_| self.new_clock_check(node));
        if let Some((catalog, disks)) = stores {
            self.nodes[node].process = Process::Site(catalog, BTreeMap::new());
            return self.arrange_replicas(node, disks);
        }
        let region = self.first.newest().front_ends().nth(node - self.sites).cloned();
        let leader = self.leaders().position(|it| it == node).map(|it| self.leader_ids[it]);
        let region = leader.is_none().then(|| region.unwrap_or("admin".parse().unwrap()));
        let (tuning, machine) = (self.tuning.clone(), self.machine.clone());
        let incarnation = Incarnation(self.rng.random());
        let router =
            Router::new(self.first.clone(), region, tuning.clone(), machine.clone(), incarnation);
        let executor =
            Executor::new((tuning, machine), self.first.clone(), leader, self.rng.random());
        self.nodes[node].sidecar =
            Some(Sidecar::new(executor.coordinator.clone(), self.journal.clone()));
        self.nodes[node].process = Process::FrontEnd(router, executor);
    }
}
