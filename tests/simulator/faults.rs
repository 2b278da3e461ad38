//! What goes wrong. Each run enables its own mix, since a few strong faults reach states that
//! all of them together would wash out.

use anyhow::Result;
use pando::plan::region::Region;
use pando::protocol::message::{KeyMessage, Message};
use pando::protocol::paxos::purpose::Purpose;
use pando::protocol::site::standing::Standing;
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::disk::Disk;
use crate::process::Process;
use crate::world::{MS, World};

/// The fractions are chances for each message or, from `crash` on, for each step of a run.
#[derive(Debug, Default, PartialEq)]
pub struct Faults {
    loss: f64,
    /// On top of `loss`. It leaves values half accepted, for others to write back.
    lost_proposals: f64,
    lost_news: f64,
    pub duplication: f64,
    jitter: u64,
    stragglers: f64,
    stalled_proposers: f64,
    /// For each write of a series, before its front-end has it.
    pub stalled_steps: f64,
    /// For each tick, that a sidecar changes its mind on which leader is best.
    pub fickleness: f64,
    crash_after_voting: f64,
    pub wrong_suspicion: f64,
    pub slowest_sync: u64,
    /// That a node hears nothing of the catalog in a tick.
    pub lost_gossip: f64,
    /// What each link carries, unless that has no limit.
    pub bytes_per_ms: Option<u64>,

    crash: f64,
    pause: f64,
    partition: f64,
    clock_jump: f64,
    ailing_disk: f64,
    corruption: f64,
    disk_loss: f64,
    /// From, to, and until when.
    cuts: Vec<(usize, usize, u64)>,
}

impl Faults {
    pub fn calm() -> Self {
        Self { slowest_sync: 2 * MS, ..Self::default() }
    }

    pub fn random(rng: &mut SmallRng) -> Self {
        let mut maybe =
            |most: f64| if rng.random_bool(0.4) { rng.random_range(0.0..most) } else { 0.0 };
        Self {
            loss: maybe(0.15),
            lost_proposals: maybe(0.6),
            lost_news: maybe(1.0),
            duplication: maybe(0.2),
            jitter: maybe(60_000.0) as u64,
            stragglers: maybe(0.1),
            stalled_proposers: maybe(0.5),
            stalled_steps: maybe(0.2) + maybe(0.2),
            fickleness: maybe(0.1),
            crash_after_voting: maybe(0.06),
            wrong_suspicion: maybe(0.05),
            slowest_sync: 2 * MS + maybe(80_000.0) as u64,
            lost_gossip: 1.0 - (1.0 - maybe(1.0)).powi(8),
            bytes_per_ms: None,
            crash: maybe(0.15),
            pause: maybe(0.1),
            partition: maybe(0.15),
            clock_jump: maybe(0.15),
            ailing_disk: maybe(0.3),
            corruption: maybe(0.5),
            disk_loss: maybe(0.1),
            cuts: Vec::new(),
        }
    }

    pub fn is_calm(&self) -> bool {
        *self == Self::calm()
    }

    pub fn has_crashes(&self) -> bool {
        self.crash > 0.0
    }

    /// Rounds follow each other, and race their recovery, only where most writes get through.
    pub fn favour_transactions(&mut self, rng: &mut SmallRng) {
        match rng.random_range(0..10) {
            0 => *self = Self::calm(),
            1..6 if !self.is_calm() => {
                let Self { wrong_suspicion, pause, stragglers, .. } = *self;
                let stalled_steps = rng.random_range(0.0..0.3);
                let fickleness = if rng.random() { 0.05 } else { 0.0 };
                *self = Self {
                    wrong_suspicion,
                    pause,
                    stragglers,
                    stalled_steps,
                    fickleness,
                    ..Self::calm()
                };
            }
            _ => {}
        }
    }

    pub fn spare_the_disks(&mut self) {
        (self.corruption, self.disk_loss) = (0.0, 0.0);
    }

    pub fn is_cut(&self, from: usize, to: usize, now: u64) -> bool {
        self.cuts.iter().any(|cut| (cut.0, cut.1) == (from, to) && now < cut.2)
    }

    /// `None` stands for a letter between a sidecar and a leader.
    pub fn loses(&self, message: Option<&Message>, rng: &mut SmallRng) -> bool {
        rng.random_bool(self.loss)
            || rng.random_bool(message.map_or(0.0, |message| match message {
                Message::Key(_, it) if it.proposal().is_some() => self.lost_proposals,
                Message::Key(_, KeyMessage::Chosen { .. } | KeyMessage::Erase { .. }) => {
                    self.lost_news
                }
                // A holder that hears of the write from no site is safe only by the withheld votes.
                Message::Key(_, KeyMessage::Revoke { .. }) if self.crash_after_voting > 0.0 => 0.8,
                _ => 0.0,
            }))
    }

    pub fn extra_delay(&self, message: Option<&Message>, rng: &mut SmallRng) -> u64 {
        let chance = match message {
            None
            | Some(Message::Key(
                _,
                KeyMessage::Delegate { .. }
                | KeyMessage::Forward { .. }
                | KeyMessage::Answer { .. },
            )) => self.stragglers.max(self.stalled_proposers / 2.0),
            _ => self.stragglers,
        };
        let longest = match rng.random_bool(chance) {
            true if rng.random_bool(0.3) => 2500 * MS,
            true => 400 * MS,
            false => self.jitter,
        };
        rng.random_range(0..=longest)
    }
}

impl World {
    /// Stalls a delegate or leader just after it has taken on a batch.
    pub fn provoke_on_receipt(&mut self, node: usize, message: &Message) {
        if matches!(
            message,
            Message::Key(_, KeyMessage::Delegate { .. } | KeyMessage::Forward { .. })
        ) && self.rng.random_bool(self.faults.stalled_proposers / 4.0)
        {
            self.nodes[node].paused_until = self.now + self.rng.random_range(0..600 * MS);
        }
    }

    pub fn provokes_crash(&mut self, message: &Message) -> bool {
        let times = match message {
            Message::Key(_, KeyMessage::Promise { .. } | KeyMessage::Accepted { .. }) => 1.0,
            Message::Key(_, KeyMessage::Granted { .. }) => 12.0,
            _ => return false,
        };
        self.rng.random_bool(times * self.faults.crash_after_voting)
    }

    pub fn inflict_faults(&mut self) -> Result<()> {
        let (count, now) = (self.nodes.len(), self.now);
        let (node, site) = (self.rng.random_range(0..count), self.rng.random_range(0..self.sites));
        if self.rng.random_bool(self.faults.crash) {
            let victims = if self.rng.random_bool(0.15) { 0..count } else { node..node + 1 };
            victims.into_iter().try_for_each(|victim| self.crash(victim, 400 * MS))?;
        }
        if self.rng.random_bool(self.faults.pause) {
            self.nodes[node].paused_until = now + self.rng.random_range(0..1500 * MS);
        }
        if self.rng.random_bool(self.faults.partition) {
            let (until, outward) = (now + self.rng.random_range(0..1500 * MS), self.rng.random());
            let others = (0..count).filter(|_| self.rng.random_bool(0.6));
            let cut = |other| if outward { (node, other, until) } else { (other, node, until) };
            self.faults.cuts.extend(others.map(cut));
        }
        if let Some(wrong) = self.wrong_clocks {
            if !self.faults.is_calm() && self.rng.random_bool(0.08) {
                self.put_clocks_out(wrong);
            }
        } else if self.rng.random_bool(self.faults.clock_jump) {
            let most = if self.rng.random_bool(0.25) { 1_500_000 } else { 200_000 };
            self.nodes[node].skew = self.rng.random_range(-most..most);
            self.trace(|| format!("node {node} is off by {}", self.nodes[node].skew));
        }
        let [is_full, is_hiccuping] =
            [(); 2].map(|()| self.rng.random_bool(self.faults.ailing_disk));
        let purposes = [Purpose::NewData, Purpose::WriteBack, Purpose::Removal];
        let full_for = is_full.then_some(purposes[now as usize % purposes.len()]);
        for disk in self.nodes[site].process.replicas().map(|site| site.store()) {
            (disk.full_for, disk.is_hiccuping) = (full_for, is_hiccuping);
        }
        self.harm_a_disk(site)
    }

    /// At most `f` sites of a run ever lose data at once, which is all that a plan promises.
    fn harm_a_disk(&mut self, site: usize) -> Result<()> {
        let rotting_sites = self.least_faults - usize::from(self.faults.disk_loss > 0.0);
        if site < rotting_sites && self.rng.random_bool(self.faults.corruption) {
            for disk in self.nodes[site].process.replicas().map(|site| site.store()) {
                let values: Vec<_> = disk.visible.splits.keys().copied().collect();
                values.into_iter().filter(|_| self.rng.random()).for_each(|it| disk.corrupt(it));
                let pages: Vec<_> = disk.visible.pages.keys().cloned().collect();
                pages
                    .into_iter()
                    .filter(|_| self.rng.random_bool(0.1))
                    .for_each(|it| disk.corrupt_page(it));
            }
        }
        if self.rng.random_bool(0.2) {
            self.nodes[site].process.replicas().for_each(|site| site.begin_rebuild());
        }
        if self.rng.random_bool(self.faults.disk_loss) && self.every_disk_votes(true) {
            self.crash(site, 100 * MS)?;
            self.trace(|| format!("node {site} loses its disk"));
            self.nodes[site].process = Process::Down(Some((self.first.clone(), <_>::default())));
        }
        Ok(())
    }

    /// Every disk fills up, and every node is killed. Some of the time one site stays down.
    pub fn fill_every_disk_and_crash(&mut self) -> Result<()> {
        for node in 0..self.nodes.len() {
            for site in self.nodes[node].process.replicas() {
                site.store().full_for = Some(Purpose::NewData);
            }
            self.crash(node, MS)?;
        }
        if self.rng.random() {
            self.nodes[self.rng.random_range(0..self.sites)].restarts_at = u64::MAX;
        }
        Ok(())
    }

    /// Cuts both ways between the sidecar and all leaders but one.
    pub fn leave_one_leader_to(&mut self, sidecar: usize, span: u64) {
        let (spared, until) = (self.rng.random_range(self.leaders()), self.now + span);
        for leader in self.leaders().filter(|it| *it != spared) {
            self.faults.cuts.extend([(sidecar, leader, until), (leader, sidecar, until)]);
        }
    }

    pub fn destroy(&mut self, region: &Region) -> Result<()> {
        for node in
            (0..self.sites).filter(|it| self.members[*it].region == *region).collect::<Vec<_>>()
        {
            self.crash(node, MS)?;
            self.nodes[node].restarts_at = u64::MAX;
        }
        Ok(())
    }

    /// Apart from those that are destroyed.
    pub fn every_disk_votes(&mut self, even_unborn: bool) -> bool {
        let catalog = self.newest.clone();
        let groups = catalog.groups().filter(|group| even_unborn || !group.is_unborn);
        let mut replicas = groups.flat_map(|it| it.sites().into_iter().map(move |site| (it, site)));
        replicas.all(|(group, site)| {
            let node = self.node_of(&group.member(site));
            let node = &mut self.nodes[node];
            let votes = |disk: &mut Disk| disk.durable.meta.standing == Standing::Voting;
            node.restarts_at == u64::MAX || node.process.disk(group.id).is_some_and(votes)
        })
    }

    /// Ends the faults, and does what an operator would.
    pub fn heal(&mut self) {
        self.faults = Faults::calm();
        self.is_upgrading = false;
        for node in &mut self.nodes {
            node.skew = 0;
            for site in node.process.replicas() {
                (site.store().full_for, site.store().is_hiccuping) = (None, false);
                site.begin_rebuild();
            }
        }
    }
}
