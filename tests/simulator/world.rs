//! The nodes, the network between them, and virtual time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use pando::plan::{Plan, SiteId};
use pando::protocol::{
    Env, Failure, FrontEnd, Incarnation, Key, Machine, Message, Now, Output, Peer, Site, Standing,
    Tuning, WallTime,
};
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::bank::{Entry, Job, Journal, Teller};
use crate::disk::Disk;
use crate::faults::Weather;
use crate::history::Seen;
use crate::oracle::Chains;
use crate::workload::{Caller, Register, Request, Results};

/// Times are in microseconds.
pub const MS: u64 = 1000;
const TICK: u64 = 25 * MS;
const WALL_AT_START: u64 = 1_000_000 * MS;

#[allow(clippy::large_enum_variant, reason = "there are only a few nodes")]
pub enum Process {
    Site(Site<Disk>),
    FrontEnd(FrontEnd<Caller>, Incarnation),
    /// A site keeps its disk.
    Down(Option<Disk>),
}

/// The sites come first, in the plan's order, and the front-ends after them.
pub struct Node {
    pub process: Process,
    pub skew: i64,
    pub paused_until: u64,
    pub restarts_at: u64,
    pub teller: Teller,
    is_syncing: bool,
}

#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "most events are deliveries")]
enum Event {
    Deliver(Peer, Peer, Message),
    Tick,
    Sync,
}

pub struct World {
    pub rng: SmallRng,
    pub now: u64,
    pub plan: Arc<Plan>,
    pub tuning: Tuning,
    pub weather: Weather,
    pub nodes: Vec<Node>,
    pub chains: Chains,
    pub seen: Vec<Seen>,
    pub journal: Journal,
    pub events_run: u64,
    /// No clock has shown a later time than this.
    pub latest_wall: u64,
    one_way: Vec<Vec<u64>>,
    queue: BTreeMap<(u64, u64), (usize, Box<Event>)>,
    events_queued: u64,
    machine: Arc<dyn Machine>,
    results: Results,
    is_tracing: bool,
}

impl World {
    pub fn new(mut rng: SmallRng, plan: Plan, tuning: Tuning, weather: Weather) -> Self {
        let (sites, count) = (plan.sites().len(), plan.sites().len() + plan.front_ends().count());
        let nodes = (0..count).map(|node| Node {
            process: Process::Down((node < sites).then(|| Disk::new(Standing::Voting))),
            skew: 0,
            paused_until: 0,
            restarts_at: 0,
            teller: Teller::new(tuning.clone()),
            is_syncing: false,
        });
        let nodes = nodes.collect();
        let mut world = Self {
            one_way: (0..count)
                .map(|_| (0..count).map(|_| rng.random_range(MS..25 * MS)).collect())
                .collect(),
            rng,
            now: 0,
            plan: Arc::new(plan),
            tuning,
            weather,
            nodes,
            journal: Journal::default(),
            chains: Chains::default(),
            seen: Vec::new(),
            events_run: 0,
            latest_wall: 0,
            queue: BTreeMap::new(),
            events_queued: 0,
            machine: Arc::new(Register { runs: Some(0.into()) }),
            results: Results::default(),
            is_tracing: std::env::var_os("TRACE").is_some(),
        };
        (0..count).for_each(|node| world.schedule(node as u64, node, Event::Tick));
        world
    }

    pub fn sites(&self) -> usize {
        self.plan.sites().len()
    }

    pub fn site(&mut self, node: usize) -> Option<&mut Site<Disk>> {
        match &mut self.nodes[node].process {
            Process::Site(site) => Some(site),
            _ => None,
        }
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
        if !matches!(event, Event::Tick) {
            self.trace(|| format!("node {node}: {event:?}"));
        }
        if matches!(event, Event::Tick) {
            self.schedule(TICK, node, Event::Tick);
            self.restart_if_due(node);
        }
        self.set_clock(node);
        match event {
            Event::Deliver(from, to, message) if self.peer(node) == Some(to) => {
                self.provoke_on_receipt(node, &message);
                match &mut self.nodes[node].process {
                    Process::Site(site) => site.receive(from, message),
                    Process::FrontEnd(front_end, _) => front_end.receive(from, message),
                    Process::Down(_) => {}
                }
            }
            Event::Deliver(..) => {}
            Event::Tick => self.tick(node),
            Event::Sync => {
                self.nodes[node].is_syncing = false;
                let count = self.site(node).map_or(0, |site| site.store().unsynced());
                let count = self.rng.random_range(count.min(1)..=2 * count).min(count);
                self.sync(node, count)?;
                if let Some(site) = self.site(node) {
                    let through = site.store().synced;
                    site.synced(through);
                }
            }
        }
        self.collect(node)
    }

    fn set_clock(&mut self, node: usize) {
        let wall = self.now.saturating_add_signed(self.nodes[node].skew);
        self.latest_wall = self.latest_wall.max(wall);
        let wall =
            WallTime((WALL_AT_START + self.now).saturating_add_signed(self.nodes[node].skew));
        let now = Now { monotonic: Duration::from_micros(self.now), wall };
        match &mut self.nodes[node].process {
            Process::Site(site) => site.env.now = now,
            Process::FrontEnd(front_end, _) => front_end.env.now = now,
            Process::Down(_) => {}
        }
    }

    fn peer(&self, node: usize) -> Option<Peer> {
        match self.nodes[node].process {
            Process::Site(_) => Some(Peer::Site(SiteId(node as u8))),
            Process::FrontEnd(_, incarnation) => Some(Peer::FrontEnd(incarnation)),
            Process::Down(_) => None,
        }
    }

    fn tick(&mut self, node: usize) {
        for site in 0..self.sites() {
            // A node learns late that a link has changed, and in bad weather it is sometimes wrong.
            if self.now > TICK && self.rng.random_bool(0.6) {
                continue;
            }
            let is_up = self.site(site).is_some_and(|site| site.is_voting())
                && self.nodes[site].paused_until <= self.now
                && !self.weather.is_cut(node, site, self.now)
                && !self.weather.is_cut(site, node, self.now);
            let is_up = is_up != self.rng.random_bool(self.weather.wrong_suspicion);
            let round_trip =
                Duration::from_micros(self.one_way[node][site] + self.one_way[site][node]);
            let (site, link) = (SiteId(site as u8), is_up.then_some(round_trip));
            match &mut self.nodes[node].process {
                Process::Site(own) => own.set_link(site, link),
                Process::FrontEnd(front_end, _) => front_end.set_link(site, link),
                Process::Down(_) => {}
            }
        }
        match &mut self.nodes[node].process {
            Process::Site(site) => site.tick(),
            Process::FrontEnd(front_end, _) => front_end.tick(),
            Process::Down(_) => {}
        }
    }

    fn sync(&mut self, node: usize, count: usize) -> Result<()> {
        let changes = self.site(node).map(|site| site.store().sync(count)).unwrap_or_default();
        changes
            .iter()
            .try_for_each(|change| self.chains.observe(SiteId(node as u8), change, &self.plan))
    }

    /// Carries out what the node has asked for.
    fn collect(&mut self, node: usize) -> Result<()> {
        let Node { process, teller, .. } = &mut self.nodes[node];
        let (outputs, needs_sync) = match process {
            Process::Site(site) => {
                (std::mem::take(&mut site.env.outputs), site.store().unsynced() > 0)
            }
            Process::FrontEnd(front_end, _) => {
                teller.work(front_end);
                (std::mem::take(&mut front_end.env.outputs), false)
            }
            Process::Down(_) => return Ok(()),
        };
        if needs_sync && !std::mem::replace(&mut self.nodes[node].is_syncing, true) {
            let after = self.rng.random_range(100..self.weather.slowest_sync);
            self.schedule(after, node, Event::Sync);
        }
        for (id, result) in self.results.take() {
            self.trace(|| format!("command {id} ends: {result:?}"));
            let result = result.map(|reply| postcard::from_bytes(&reply).unwrap());
            ensure!(
                self.seen[id].result.replace((self.now as i64, result)).is_none(),
                "a second reply"
            );
        }
        let mut crashes = false;
        for output in outputs {
            if let Output::Send(to, message) = output {
                crashes |= self.provokes_crash(&message);
                self.send(node, to, message);
            }
        }
        if crashes { self.crash(node, 20 * MS) } else { Ok(()) }
    }

    fn send(&mut self, from: usize, to: Peer, message: Message) {
        let target = match to {
            Peer::Site(site) => Some(site.index()),
            Peer::FrontEnd(_) => (0..self.nodes.len()).find(|node| self.peer(*node) == Some(to)),
        };
        let (Some(sender), Some(target)) = (self.peer(from), target) else { return };
        if self.weather.is_cut(from, target, self.now)
            || self.weather.loses(&message, &mut self.rng)
        {
            return;
        }
        let copy = self.rng.random_bool(self.weather.duplication).then(|| message.clone());
        for message in copy.into_iter().chain([message]) {
            let after =
                self.one_way[from][target] + self.weather.extra_delay(&message, &mut self.rng);
            self.schedule(after, target, Event::Deliver(sender, to, message));
        }
    }

    /// Some of the unsynced changes reach the disk all the same.
    pub fn crash(&mut self, node: usize, longest_downtime: u64) -> Result<()> {
        if self.peer(node).is_none() {
            return Ok(());
        }
        self.trace(|| format!("node {node} crashes"));
        let unsynced = self.site(node).map_or(0, |site| site.store().unsynced());
        let surviving = self.rng.random_range(0..=2 * unsynced).saturating_sub(unsynced);
        self.sync(node, surviving)?;
        let disk = self.site(node).map(|site| site.store().after_crash());
        self.nodes[node].process = Process::Down(disk);
        self.nodes[node].restarts_at = self.now + self.rng.random_range(0..longest_downtime);
        self.nodes[node].teller = Teller::new(self.tuning.clone());
        for entry in self.journal.borrow_mut().iter_mut().filter(|entry| entry.front_end == node) {
            entry.result.get_or_insert((self.now, Err(Failure::Unconfirmed)));
        }
        for seen in self.seen.iter_mut().filter(|seen| seen.front_end == node) {
            seen.result.get_or_insert((self.now as i64, Err(Failure::Unconfirmed)));
        }
        Ok(())
    }

    fn restart_if_due(&mut self, node: usize) {
        let Node { process: Process::Down(disk), restarts_at, .. } = &mut self.nodes[node] else {
            return;
        };
        if *restarts_at > self.now {
            return;
        }
        let (disk, incarnation) = (disk.take(), Incarnation(self.rng.random()));
        let id = disk.is_some().then_some(SiteId(node as u8));
        let env =
            Env::new(self.plan.clone(), self.tuning.clone(), self.machine.clone(), id, incarnation);
        self.nodes[node].process = match id.zip(disk) {
            Some((id, disk)) => Process::Site(Site::open(id, disk, env).unwrap()),
            None => {
                let region = self.plan.front_ends().nth(node - self.sites()).unwrap().clone();
                Process::FrontEnd(FrontEnd::new(env, region), incarnation)
            }
        };
    }

    /// Hands a job to a front-end, unless that is down or paused.
    pub fn bank(&mut self, node: usize, job: Job) -> Result<()> {
        if self.nodes[node].paused_until > self.now || self.peer(node).is_none() {
            return Ok(());
        }
        self.set_clock(node);
        self.trace(|| format!("node {node}: {job:?}"));
        self.journal.borrow_mut().push(Entry {
            job,
            front_end: node,
            began: self.now,
            result: None,
        });
        self.nodes[node].teller.start(self.journal.clone());
        self.collect(node)
    }

    /// Hands a pipeline to a front-end, unless that is down or paused.
    pub fn submit(
        &mut self,
        node: usize,
        session: u64,
        pipeline: Vec<(Key, Request)>,
    ) -> Result<()> {
        if self.nodes[node].paused_until > self.now {
            return Ok(());
        }
        self.set_clock(node);
        for (key, mut request) in pipeline {
            request.id = self.seen.len();
            self.trace(|| {
                format!("node {node}: command {} {:?} on {key:?}", request.id, request.op)
            });
            let Process::FrontEnd(front_end, _) = &mut self.nodes[node].process else { break };
            let refusals = self.rng.random_range(0..3);
            let (id, results) = (request.id, self.results.clone());
            let caller = Caller {
                session,
                refusals,
                finish: Box::new(move |reply| results.borrow_mut().push((id, reply))),
            };
            front_end.submit(key.clone(), request.command(), caller);
            let began = self.now as i64;
            self.seen.push(Seen {
                key,
                op: request.op,
                front_end: node,
                session,
                began,
                result: None,
            });
        }
        self.collect(node)
    }
}
