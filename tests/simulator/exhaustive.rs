//! Every interleaving of two racing increments, on the real proposer, acceptor and reader.
//!
//! Any message may be delayed for ever. To keep the count of states down, a site's reply arrives
//! at once or not at all.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Mutex};

use pando::plan::{Plan, SiteId};
use pando::protocol::command::batch::Batch;
use pando::protocol::env::{Env, Output};
use pando::protocol::ids::{Incarnation, Key, Peer, Uid, WallTime};
use pando::protocol::message::Proposal;
use pando::protocol::message::{BatchOutcome, KeyMessage, Message};
use pando::protocol::paxos::ballot::Ballot;
use pando::protocol::paxos::next_version::PendingBatch;
use pando::protocol::paxos::proposer::{Proposer, ProposerProgress};
use pando::protocol::paxos::reader::{ReadOptions, ReadProgress, Reader};
use pando::protocol::site::acceptor::Acceptor;
use pando::protocol::site::standing::Standing;
use pando::protocol::tuning::Tuning;
use stateright::{Checker, Model, Property};

use crate::disk::Disk;
use crate::oracle::Chains;
use crate::register::Op;
use crate::workload::{Receipt, Register, Request};

struct Race {
    plan: Arc<Plan>,
    key: Key,
    /// Many states have the same disks, and reads depend on nothing else.
    read_from: Mutex<HashSet<Disks>>,
    #[cfg(debug_assertions)]
    removed: Option<pando::protocol::sabotage::Rule>,
}

type Disks = Vec<Arc<Acceptor<Disk>>>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct State {
    sites: Disks,
    proposers: Vec<Writer>,
    /// By proposer, site, and order of sending.
    in_flight: BTreeMap<(usize, SiteId, u64), Arc<KeyMessage>>,
    chains: Arc<Chains>,
    violation: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Writer {
    Running(Arc<Proposer>, Vec<PendingBatch>),
    Answered(Option<i64>),
    Lost,
}

#[derive(Clone, Debug, PartialEq)]
struct Delivery {
    message: (usize, SiteId, u64),
    reply_arrives: bool,
}

fn sent(env: &mut Env) -> impl Iterator<Item = (Peer, KeyMessage)> + use<> {
    std::mem::take(&mut env.outputs).into_iter().filter_map(|output| match output {
        Output::Send(to, Message::Key(_, message)) => Some((to, message)),
        _ => None,
    })
}

impl Race {
    fn new() -> Self {
        let plan = Plan::parse(
            "sites = ['a', 'b', 'c']\ndata_splits = 1\nfront_ends = [{ region = 'a' }]\n\
             quorums = { phase1a = 2, phase1b = 2, phase2 = 2 }",
        );
        Self {
            plan: Arc::new(plan.unwrap()),
            key: Key::new(0, "key".into()),
            read_from: Mutex::default(),
            #[cfg(debug_assertions)]
            removed: None,
        }
    }

    fn env(&self, node: usize) -> Env {
        #[cfg(debug_assertions)]
        pando::protocol::sabotage::REMOVED.set(self.removed);
        let machine = Arc::new(Register::default());
        let mut env =
            Env::new(self.plan.clone(), Tuning::default(), machine, None, Incarnation(node as u64));
        self.plan.site_ids().for_each(|site| _ = env.set_link(site, Some(<_>::default())));
        env
    }

    fn post(&self, state: &mut State, proposer: usize, env: &mut Env) {
        for (to, message) in sent(env) {
            let Peer::Site(site) = to else { continue };
            let order = xxhash_rust::xxh3::xxh3_64(&postcard::to_stdvec(&message).unwrap());
            state.in_flight.insert((proposer, site, order), Arc::new(message));
        }
    }

    /// Returns the site's replies.
    fn deliver(
        &self,
        state: &mut State,
        from: usize,
        site: SiteId,
        message: KeyMessage,
    ) -> Vec<KeyMessage> {
        let (mut env, acceptor) = (self.env(9), Arc::make_mut(&mut state.sites[site.index()]));
        acceptor
            .receive(Peer::FrontEnd(Incarnation(from as u64)), &self.key, message, &mut env)
            .unwrap();
        let count = acceptor.store().unsynced();
        for change in acceptor.store().sync(count) {
            if let Err(error) = Arc::make_mut(&mut state.chains).observe(site, &change, &self.plan)
            {
                state.violation = Some(error.to_string());
            }
        }
        let through = acceptor.store().synced;
        acceptor.synced(through, &mut env);
        sent(&mut env).map(|(_, reply)| reply).collect()
    }

    /// Whether a read that asks `nearest` first, all in this instant, gives the latest version or
    /// no answer.
    fn reads_latest(&self, state: &State, nearest: usize) -> bool {
        let (mut env, mut scratch) = (self.env(8), state.clone());
        for site in self.plan.site_ids() {
            let distance = u64::from(nearest >> site.0 & 1 == 0);
            env.set_link(site, Some(std::time::Duration::from_millis(distance)));
        }
        let latest = state.chains.chosen.get(&self.key).and_then(|chain| chain.last());
        let mut reader = Reader::start(
            self.key.clone(),
            ReadOptions { body_limit: usize::MAX, ..ReadOptions::default() },
            &mut env,
        );
        loop {
            for (to, message) in sent(&mut env) {
                let Peer::Site(site) = to else { continue };
                let replies = self.deliver(&mut scratch, 8, site, message);
                replies.into_iter().for_each(|reply| reader.receive(site, reply, &mut env));
            }
            match reader.advance(&mut env) {
                ReadProgress::Waiting => {}
                ReadProgress::Undecided => return true,
                ReadProgress::Nothing => return latest.is_none(),
                ReadProgress::Found(slot, body) => {
                    return latest == Some(&slot.header) && body.is_some();
                }
            }
        }
    }
}

impl Model for Race {
    type State = State;
    type Action = Delivery;

    fn init_states(&self) -> Vec<State> {
        let open =
            |site| Arc::new(Acceptor::new(site, Disk::new(Standing::Voting), <_>::default()));
        let mut state = State {
            sites: self.plan.site_ids().map(open).collect(),
            proposers: Vec::new(),
            in_flight: BTreeMap::new(),
            chains: Arc::default(),
            violation: None,
        };
        for proposer in 0..2 {
            let (mut env, time) = (self.env(proposer), WallTime(1));
            let id = Uid { origin: Incarnation(proposer as u64), serial: 100 };
            let request = Request { id: proposer, op: Op::Add(1), value_bytes: 0, reply_bytes: 0 };
            let batch = Batch { id, stamp: time, attempt: 0, commands: vec![request.command()] };
            let round = Proposer::start(self.key.clone(), Ballot { time, id }, true, &mut env);
            state
                .proposers
                .push(Writer::Running(Arc::new(round), vec![PendingBatch::with_ballot(batch)]));
            self.post(&mut state, proposer, &mut env);
        }
        vec![state]
    }

    fn actions(&self, state: &State, actions: &mut Vec<Delivery>) {
        for message in state.in_flight.keys() {
            actions.extend(
                [true, false].map(|reply_arrives| Delivery { message: *message, reply_arrives }),
            );
        }
    }

    fn next_state(&self, state: &State, delivery: Delivery) -> Option<State> {
        let (mut state, (proposer, site, _)) = (state.clone(), delivery.message);
        let message = Arc::unwrap_or_clone(state.in_flight.remove(&delivery.message)?);
        let promised = match message {
            KeyMessage::Prepare { ballot, .. }
            | KeyMessage::Propose(Proposal { ballot, .. })
            | KeyMessage::ProposeFor(_, Proposal { ballot, .. }, _)
            | KeyMessage::Chosen { ballot, .. } => ballot,
            _ => Ballot::default(),
        };
        let before = state.sites[site.index()].clone();
        let mut replies = self.deliver(&mut state, proposer, site, message);
        // A lost refusal changes no more than a delayed one, and an ignored one never gives up.
        replies.retain(|reply| !matches!(reply, KeyMessage::Refused { .. }));
        // A delivery that changes nothing is as good as none.
        if (replies.is_empty() && delivery.reply_arrives)
            || (before == state.sites[site.index()] && !delivery.reply_arrives)
        {
            return None;
        }
        if delivery.reply_arrives {
            let Writer::Running(round, batches) = &mut state.proposers[proposer] else {
                return None;
            };
            let (mut env, round) = (self.env(proposer), Arc::make_mut(round));
            replies.into_iter().for_each(|reply| round.receive(site, reply, &env));
            match round.advance(batches, &mut env) {
                ProposerProgress::Waiting => {}
                ProposerProgress::Answered(answers) => {
                    let BatchOutcome::Done { replies, .. } = &answers[0].1 else {
                        panic!("no reply")
                    };
                    let receipt = Receipt::of(&replies[0]).unwrap();
                    state.proposers[proposer] = Writer::Answered(receipt.reply);
                }
                ProposerProgress::Lost | ProposerProgress::NeedsFreshQuorum => {
                    state.proposers[proposer] = Writer::Lost
                }
            }
            self.post(&mut state, proposer, &mut env);
        }
        // A Prepare that has been overtaken can do nothing any more.
        state.in_flight.retain(|(_, to, _), message| match **message {
            KeyMessage::Prepare { ballot, .. } if *to == site => ballot > promised,
            _ => true,
        });
        Some(state)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("one value is chosen for each version", |_, state: &State| {
                state.violation.is_none()
            }),
            Property::always(
                "no increment is lost",
                |_, state: &State| !matches!(state.proposers[..], [Writer::Answered(a), Writer::Answered(b)] if a == b),
            ),
            Property::always(
                "every read quorum sees the latest version",
                |race: &Race, state: &State| {
                    let size = race.plan.layouts()[0].quorums.phase1a as u32;
                    let mut quorums =
                        (0..1usize << state.sites.len()).filter(|it| it.count_ones() == size);
                    let is_new = race.read_from.lock().unwrap().insert(state.sites.clone());
                    !is_new || quorums.all(|nearest| race.reads_latest(state, nearest))
                },
            ),
            Property::sometimes("both increments succeed", |_, state: &State| {
                state.proposers.iter().all(|proposer| matches!(proposer, Writer::Answered(_)))
            }),
        ]
    }
}

#[test]
fn three_replicas() {
    let checker = Race::new().checker().spawn_dfs().join();
    checker.assert_properties();
    println!("{} states", checker.unique_state_count());
}

#[cfg(debug_assertions)]
#[test]
fn the_search_finds_a_removed_rule() {
    use pando::protocol::sabotage::Rule;
    let race = Race { removed: Some(Rule::ReadsHeedOpenVersions), ..Race::new() };
    let checker =
        race.checker().finish_when(stateright::HasDiscoveries::AnyFailures).spawn_dfs().join();
    checker.assert_any_discovery("every read quorum sees the latest version");
}
