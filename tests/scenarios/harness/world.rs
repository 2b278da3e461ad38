//! The nodes, the network between them and virtual time, with the verbs that stories are told in.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pando::plan::SiteId;
use pando::protocol::clock_check::Now;
use pando::protocol::command::failure::Failure;
use pando::protocol::command::port::Port;
use pando::protocol::env::{Env, Output};
use pando::protocol::front_end::router::Router;
use pando::protocol::ids::{GroupId, Incarnation, Peer, WallTime};
use pando::protocol::message::Message;
use pando::protocol::reconfig::catalog::{Catalog, Member, Stage};
use pando::protocol::reconfig::key_move::relocate;
use pando::protocol::reconfig::mover::OperatorPort;
use pando::protocol::site::Site;
use pando::protocol::site::standing::Standing;
use pando::protocol::transaction::coordinator::Coordinator;
use pando::protocol::transaction::intent::LeaderId;
use pando::protocol::tuning::Tuning;

use super::deployment::{
    FRONT_ENDS, LEADER, LOADER, Name, SITES, first_plan, one_way_ms, second_plan,
};
use super::notation::{self, KeyInPlan};
use super::observed_port::ObservedPort;
use super::transcript::{Fate, Sent, Transcript, assert_lines};
use super::workload::{self, Request, TinyMachine, text};
use crate::disk::Disk;
use crate::process::Process;
use crate::runner::{Addressee, Executor, Letter};

const WALL_AT_START: WallTime = WallTime(1_000_000_000);
/// By then no leader's ballot or rival's receipt from the loading is recent.
const STORY_BEGINS_MS: u64 = 1000;
const LONGEST_WAIT_MS: u64 = 5000;

/// What a story can pick a message by.
pub struct Envelope<'a> {
    pub from: Name,
    pub to: Name,
    /// The variant of `KeyMessage`.
    pub kind: &'a str,
    pub key: &'a str,
}

type Filter = Box<dyn Fn(&Envelope) -> bool>;

struct Packet {
    from: Name,
    to: Name,
    payload: Payload,
}

enum Payload {
    Message(GroupId, Peer, Box<Message>),
    Letter(Letter),
}

pub struct World {
    now_ms: u64,
    nodes: BTreeMap<Name, Process>,
    /// They stand in for those of the executors, so that their steps are seen.
    coordinators: BTreeMap<Name, Rc<Coordinator<ObservedPort>>>,
    /// The newest, which not every node need have heard of.
    catalog: Arc<Catalog>,
    /// By time of arrival, and then in the order of sending.
    in_flight: BTreeMap<u64, Vec<Packet>>,
    held: Vec<Packet>,
    faults: Vec<(Filter, Fate)>,
    stalled_disks: BTreeSet<Name>,
    replies: Rc<RefCell<BTreeMap<Name, String>>>,
    transcript: Rc<RefCell<Transcript>>,
    shows_messages: bool,
}

/// Setting the scene.
impl World {
    /// A deployment in which these `SET`s are long over, and every site knows their versions.
    pub fn after(commands: &[&'static str]) -> Self {
        let mut world = Self {
            now_ms: 0,
            nodes: BTreeMap::new(),
            coordinators: BTreeMap::new(),
            catalog: Arc::new(Catalog::first(Arc::new(first_plan()))),
            in_flight: BTreeMap::new(),
            held: Vec::new(),
            faults: Vec::new(),
            stalled_disks: BTreeSet::new(),
            replies: Rc::default(),
            transcript: Rc::default(),
            shows_messages: true,
        };
        world.start_sites();
        for (number, name) in (1..).zip(FRONT_ENDS) {
            world.start_front_end(name, number);
        }
        world.run_one_ms();
        for command in commands {
            world.command(LOADER, command);
            assert_eq!(world.await_reply(LOADER), "OK");
        }
        world.run_until(0);
        world.skip_transcript();
        world
    }

    /// Leaves out the messages of Paxos, so that a transaction is told in its one-key steps.
    pub fn showing_only_steps(self) -> Self {
        Self { shows_messages: false, ..self }
    }

    /// Starts those sites of the catalog that are not running yet, as voting members.
    fn start_sites(&mut self) {
        for (number, name) in (100..).zip(SITES) {
            let member = Member { region: name.parse().unwrap(), shard: 0 };
            let place = self.catalog.groups().find_map(|it| Some((it, it.site_of(&member)?)));
            let Some((group, id)) = place.filter(|_| !self.nodes.contains_key(name)) else {
                continue;
            };
            let (tuning, machine) = (Tuning::default(), Arc::new(TinyMachine));
            let env =
                Env::in_group(&self.catalog, group, tuning, machine, Some(id), Incarnation(number));
            let replicas = [(group.id, Disk::new(Standing::Voting).boot(id, env))];
            self.nodes.insert(name, Process::Site(self.catalog.clone(), replicas.into()));
            self.connect(name);
        }
    }

    fn start_front_end(&mut self, name: Name, number: u64) {
        let (tuning, machine) = (Tuning::default(), Arc::new(TinyMachine));
        let leader = LeaderId::of(&"b".parse().unwrap());
        let (region, own_id) = match name {
            LEADER => (None, Some(leader)),
            _ => (Some(name.parse().unwrap()), None),
        };
        let catalog = self.catalog.clone();
        let router = Router::new(
            catalog.clone(),
            region,
            tuning.clone(),
            machine.clone(),
            Incarnation(number),
        );
        let executor = Executor::new((tuning, machine), catalog, own_id, number);
        executor.runner.set_leaders(vec![leader]);
        let (runner, transcript) = (executor.runner.clone(), self.transcript.clone());
        let port = ObservedPort { node: name, runner, transcript };
        self.coordinators
            .insert(name, Coordinator::new(port, own_id, executor.runner.routes.clone()));
        self.nodes.insert(name, Process::FrontEnd(router, executor));
        self.connect(name);
    }

    /// Tells a node its round trip to every site.
    fn connect(&mut self, name: Name) {
        for env in self.node(name).envs() {
            for site in env.plan.site_ids() {
                let round_trip = 2 * one_way_ms(name, site_name(env, site));
                env.set_link(site, Some(Duration::from_millis(round_trip)));
            }
        }
    }
}

/// What happens in a story.
impl World {
    /// A client of that front-end sends a command.
    pub fn command(&mut self, front_end: Name, line: &'static str) {
        self.transcript.borrow_mut().say("client", front_end, line.into());
        let coordinator = self.coordinators[front_end].clone();
        let (replies, transcript) = (self.replies.clone(), self.transcript.clone());
        self.executor(front_end).spawn(async move |runner| {
            let result = match Request::parse(line) {
                Request::OnKey(key, command) => runner.call(key, command).await,
                Request::Program(program) => match coordinator.execute(vec![program]).await {
                    Ok(mut replies) => Ok(replies.remove(0).into_bytes()),
                    Err(failed) => Err(failed.failure),
                },
            };
            let reply = reply_text(result);
            transcript.borrow_mut().say(front_end, "client", format!("{reply:?}"));
            replies.borrow_mut().insert(front_end, reply);
        });
        self.work(front_end);
    }

    /// From now on the network loses these messages.
    pub fn lose(&mut self, filter: impl Fn(&Envelope) -> bool + 'static) {
        self.faults.push((Box::new(filter), Fate::Lost));
    }

    /// From now on the network keeps these messages until it is healed.
    pub fn hold(&mut self, filter: impl Fn(&Envelope) -> bool + 'static) {
        self.faults.push((Box::new(filter), Fate::Held));
    }

    /// Ends all losing and holding, and sends the held messages on their way.
    pub fn heal(&mut self) {
        self.faults.clear();
        for packet in std::mem::take(&mut self.held) {
            self.dispatch(packet);
        }
    }

    /// A front-end dies. What it has sent still arrives.
    pub fn stop(&mut self, front_end: Name) {
        self.transcript.borrow_mut().remark(front_end, "stops");
        self.nodes.insert(front_end, Process::Down(None));
    }

    /// `east` dies in the middle of a write, when only these sites have accepted it and none knows
    /// whether it is chosen. This takes the story's first 200 ms, which the transcript leaves out.
    pub fn abandon_write(&mut self, line: &'static str, acceptors: &'static [Name]) {
        self.lose(|it| {
            it.kind == "Accepted" || it.kind == "Propose" && !acceptors.contains(&it.to)
        });
        self.command("east", line);
        self.run_until(200);
        self.stop("east");
        self.heal();
        self.skip_transcript();
    }

    pub fn stall_disk(&mut self, site: Name) {
        self.stalled_disks.insert(site);
    }

    pub fn resume_disk(&mut self, site: Name) {
        self.transcript.borrow_mut().remark(site, "its disk syncs");
        self.stalled_disks.remove(site);
        self.work(site);
    }

    /// Takes the deployment to the stage at which keys move to the second plan. All sites have
    /// heard of it, and no front-end has.
    pub fn begin_change_of_plan(&mut self) {
        self.catalog = Arc::new(self.catalog.propose(&second_plan()).unwrap().enter(Stage::Moving));
        for site in self.nodes.values_mut().flat_map(Process::replicas) {
            site.adopt(self.catalog.clone());
        }
        self.start_sites();
        let now = self.now();
        self.nodes.values_mut().for_each(|node| node.set_time(now));
    }

    pub fn tell_of_new_plan(&mut self, front_end: Name) {
        self.transcript.borrow_mut().remark(front_end, "hears of the new plan");
        let catalog = self.catalog.clone();
        // The links come first, so that no command finds the new sites unreachable.
        let Process::FrontEnd(router, executor) = self.node(front_end) else { unreachable!() };
        router.adopt(catalog.clone());
        executor.runner.announce(catalog);
        self.connect(front_end);
        self.work(front_end);
    }

    /// A front-end moves the key, as the operator's does with each key in turn.
    pub fn relocate(&mut self, front_end: Name, key: &str) {
        let (key, transcript) = (workload::key(key), self.transcript.clone());
        let homes = self.catalog.homes(&key);
        self.executor(front_end).spawn(async move |runner| {
            relocate(runner, &key, homes).await.unwrap();
            transcript.borrow_mut().remark(front_end, "has moved the key");
        });
        self.work(front_end);
    }

    /// Runs up to and including that millisecond of the story.
    pub fn run_until(&mut self, ms: u64) {
        assert!(self.now_ms <= STORY_BEGINS_MS + ms, "it is already later than {ms} ms");
        while self.now_ms < STORY_BEGINS_MS + ms {
            self.run_one_ms();
        }
    }

    /// Runs until the front-end has answered its client.
    #[track_caller]
    pub fn await_reply(&mut self, front_end: Name) -> String {
        for _ in 0..LONGEST_WAIT_MS {
            if let Some(reply) = self.replies.borrow_mut().remove(front_end) {
                return reply;
            }
            self.run_one_ms();
        }
        panic!("{front_end} never replied:\n{}", self.transcript.borrow_mut().take().join("\n"));
    }
}

/// What a story asserts.
impl World {
    /// All that was sent since the last look at the transcript.
    #[track_caller]
    pub fn assert_transcript(&mut self, expected: &str) {
        assert_lines(expected, &self.transcript.borrow_mut().take());
    }

    /// For a passage that another story tells.
    pub fn skip_transcript(&mut self) {
        self.transcript.borrow_mut().clear();
    }

    /// What each site has durably on its disk for the key.
    #[track_caller]
    pub fn assert_stored(&mut self, key: &str, expected: &str) {
        let (key, transcript) = (workload::key(key), self.transcript.borrow());
        let mut alike: Vec<(Vec<Name>, String)> = Vec::new();
        for (name, node) in &mut self.nodes {
            for site in node.replicas() {
                let record = site.store().durable.records.get(&key).cloned().unwrap_or_default();
                let place = KeyInPlan { key: &key, plan: &site.env.plan };
                let stored = transcript.notation.stored(place, &record);
                match alike.iter_mut().find(|(_, other)| *other == stored) {
                    Some((names, _)) => names.push(name),
                    None => alike.push((vec![name], stored)),
                }
            }
        }
        let lines = alike.iter().map(|(names, stored)| format!("{}: {stored}", names.join(", ")));
        assert_lines(expected, &Vec::from_iter(lines));
    }
}

/// Driving the state machines.
impl World {
    fn node(&mut self, name: Name) -> &mut Process {
        self.nodes.get_mut(name).unwrap_or_else(|| panic!("there is no node {name}"))
    }

    fn executor(&mut self, name: Name) -> &Executor {
        let Process::FrontEnd(_, executor) = self.node(name) else {
            panic!("{name} is not a running front-end")
        };
        executor
    }

    fn run_one_ms(&mut self) {
        self.now_ms += 1;
        self.transcript.borrow_mut().now = self.now_ms.saturating_sub(STORY_BEGINS_MS);
        let now = self.now();
        self.nodes.values_mut().for_each(|node| node.set_time(now));
        self.deliver_what_is_due();
        for name in Vec::from_iter(self.nodes.keys().copied()) {
            match self.node(name) {
                Process::FrontEnd(router, _) => router.tick(),
                other => other.replicas().for_each(Site::tick),
            }
            self.work(name);
        }
        self.deliver_what_is_due();
    }

    fn now(&self) -> Now {
        let monotonic = Duration::from_millis(self.now_ms);
        Now { monotonic, wall: WALL_AT_START.plus(monotonic), ..Now::default() }
    }

    fn deliver_what_is_due(&mut self) {
        while let Some(due) = self.in_flight.first_entry().filter(|it| *it.key() <= self.now_ms) {
            for packet in due.remove() {
                self.deliver(packet);
            }
        }
    }

    fn deliver(&mut self, Packet { from, to, payload }: Packet) {
        let asker = FRONT_ENDS.iter().position(|name| *name == from);
        match (self.nodes.get_mut(to).unwrap(), payload) {
            (Process::Down(_), _) => {}
            (Process::FrontEnd(router, _), Payload::Message(group, sender, message)) => {
                router.groups.get_mut(&group).unwrap().receive(sender, *message);
            }
            (site, Payload::Message(group, sender, message)) => {
                site.replica(group).unwrap().receive(sender, *message);
            }
            (_, Payload::Letter(Letter::Request(number, request))) => {
                let coordinator = self.coordinators[to].clone();
                self.executor(to).spawn(async move |runner| {
                    let reply = Letter::Reply(number, coordinator.lead(request).await);
                    runner.letters.borrow_mut().push((Addressee::Node(asker.unwrap()), reply));
                });
            }
            (_, Payload::Letter(reply)) => self.executor(to).receive(asker.unwrap(), reply),
        }
        self.work(to);
    }

    /// Lets a node do all that it can just now, and sends what comes of that.
    fn work(&mut self, name: Name) {
        let is_stalled = self.stalled_disks.contains(name);
        for site in self.node(name).replicas().filter(|_| !is_stalled) {
            while let unsynced @ 1.. = site.store().unsynced() {
                site.store().sync(unsynced);
                let through = site.store().synced;
                site.synced(through);
            }
        }
        for (group, sender, output) in self.node(name).take_outputs() {
            if let Output::Send(receiver, message) = output {
                self.send(name, group, (sender, receiver), message);
            }
        }
        let Process::FrontEnd(_, executor) = self.node(name) else { return };
        for (addressee, letter) in executor.runner.letters.take() {
            let to = match addressee {
                Addressee::Leader(_) => LEADER,
                Addressee::Node(index) => FRONT_ENDS[index],
            };
            self.transcript.borrow_mut().say(name, to, notation::letter(&letter));
            self.dispatch(Packet { from: name, to, payload: Payload::Letter(letter) });
        }
    }

    fn send(&mut self, from: Name, group: GroupId, peers: (Peer, Peer), message: Message) {
        let (sender, receiver) = peers;
        let is_receiver = |env: &&mut Env| (env.group, env.me) == (group, receiver);
        let mut nodes = self.nodes.iter_mut();
        let to =
            nodes.find_map(|(name, node)| node.envs().iter().any(is_receiver).then_some(*name));
        // A message to a node that has stopped is left out of the transcript too.
        let Some(to) = to else { return };
        let mut fate = Fate::Delivered;
        if let Message::Key(key, message) = &message {
            let mut transcript = self.transcript.borrow_mut();
            let plan = self.catalog.group(group).unwrap().plan.clone();
            transcript.notation.overhear(KeyInPlan { key, plan: &plan }, receiver, message);
            let (kind, name) = (notation::variant(message), transcript.notation.key(key));
            let envelope = Envelope { from, to, kind: &kind, key: &name };
            let fault = self.faults.iter().find(|(filter, _)| filter(&envelope));
            fate = fault.map_or(fate, |(_, fate)| *fate);
            if self.shows_messages {
                let (key, message) = (key.clone(), message.clone());
                transcript.add(from, to, Sent { key, plan, to: receiver, message, fate });
            }
        }
        let packet =
            Packet { from, to, payload: Payload::Message(group, sender, Box::new(message)) };
        match fate {
            Fate::Delivered => self.dispatch(packet),
            Fate::Held => self.held.push(packet),
            Fate::Lost => {}
        }
    }

    fn dispatch(&mut self, packet: Packet) {
        let arrival = self.now_ms + one_way_ms(packet.from, packet.to);
        self.in_flight.entry(arrival).or_default().push(packet);
    }
}

fn site_name(env: &Env, site: SiteId) -> Name {
    SITES.into_iter().find(|name| *name == env.plan.region(site).as_str()).unwrap()
}

fn reply_text(result: Result<Bytes, Failure>) -> String {
    result.map_or_else(|failure| failure.to_string(), |reply| text(&reply).into())
}
