//! Clients that race on small families of lists, and the check of what they saw.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use pando::protocol::connection::order::Order;
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, index};

use crate::list_machine::{LISTS, Transaction, key};
use crate::lists::{self, Call, Op, is_strictly_serializable_under};
use crate::sidecar::Entry;
use crate::world::{MS, World};

/// A family is retired at either of these, which keeps its check quick.
const CALLS_PER_FAMILY: usize = 70;
const DOUBTS_PER_FAMILY: usize = 9;

pub struct ListClients {
    /// With `Key`, sidecars also switch between rounds and locks, as during an upgrade.
    pub order: Order,
    family: usize,
    last_element: lists::Element,
    padding: usize,
    is_paged: bool,
    /// How many of the lists are in use.
    width: usize,
    /// The share of calls that only read.
    reads: f64,
    /// Every call has one key, and only reads are pipelined, so that no intent ever orders them.
    is_plain: bool,
    /// By sidecar and client.
    connections: BTreeMap<(usize, usize), u64>,
    last_connection: u64,
}

impl ListClients {
    pub fn random(is_paged: bool, rng: &mut SmallRng) -> Self {
        Self {
            order: if rng.random_bool(0.15) { Order::Key } else { Order::Connection },
            family: 0,
            last_element: 0,
            padding: *[0, 0, 200].choose(rng).unwrap(),
            is_paged,
            width: rng.random_range(2..=LISTS),
            reads: *[0.2, 0.4, 0.7].choose(rng).unwrap(),
            is_plain: rng.random_bool(0.12),
            connections: BTreeMap::new(),
            last_connection: 1 << 32,
        }
    }

    fn append(&mut self, list: lists::Key) -> Op {
        self.last_element += 1;
        Op::Append(list, self.last_element)
    }

    fn some_lists(&self, rng: &mut SmallRng) -> Vec<lists::Key> {
        let count = rng.random_range(1..=self.width.min(3));
        index::sample(rng, self.width, count).into_vec()
    }

    fn ops(&mut self, rng: &mut SmallRng) -> Vec<Op> {
        let lists = self.some_lists(rng);
        if rng.random_bool(self.reads) {
            return match rng.random_range(0..8) {
                0 => vec![Op::Exists(lists)],
                1..4 => lists.into_iter().map(Op::Read).collect(),
                _ => vec![Op::Read(lists[0])],
            };
        }
        if self.is_paged {
            let rename = |from, to| vec![Op::Copy([from, to]), Op::Delete(vec![from])];
            match (rng.random_range(0..16), &lists[..]) {
                (0 | 1, [from, to, ..]) => return rename(*from, *to),
                (2, [from, to, ..]) => {
                    return vec![self.append(*from), Op::Copy([*from, *to]), self.append(*to)];
                }
                (3 | 4, [list, ..]) => return (0..4).map(|_| self.append(*list)).collect(),
                (5, [list]) => return vec![Op::Delete(vec![*list]), self.append(*list)],
                _ => {}
            }
        }
        match rng.random_range(0..16) {
            0 => vec![Op::Delete(lists)],
            1 => vec![self.append(lists[0]), Op::Expire { key: lists[0], shortest_life: 0 }],
            2 | 3 => vec![Op::Pop(lists)],
            4..7 => vec![self.append(lists[0])],
            // Two of these that each miss the other's append are write skew.
            7..11 => {
                [self.append(lists[0])].into_iter().chain(lists.into_iter().map(Op::Read)).collect()
            }
            _ => lists.into_iter().map(|list| self.append(list)).collect(),
        }
    }

    fn new_connection(&mut self) -> u64 {
        self.last_connection += 1;
        self.last_connection
    }

    /// Returns its place in the journal.
    fn write_down(&self, world: &World, node: usize, connection: u64, ops: &[Op]) -> usize {
        let mut journal = world.journal.borrow_mut();
        let (began, position) = (world.now as i64, journal.len() as u64);
        let call =
            Call { ops: ops.to_vec(), began, ended: None, replies: None, connection, position };
        world.trace(|| format!("node {node}: {call:?}"));
        journal.push(Entry { call, family: self.family, front_end: node, result: None });
        journal.len() - 1
    }

    fn transaction(&self, ops: Vec<Op>) -> Transaction {
        Transaction { family: self.family, ops, padding: self.padding, is_paged: self.is_paged }
    }

    fn send(
        &mut self,
        world: &mut World,
        node: usize,
        client: usize,
        calls: Vec<Vec<Op>>,
    ) -> Result<()> {
        let Some(sidecar) = world.sidecar(node) else { return Ok(()) };
        let known = self.connections.get(&(node, client)).copied();
        let connection = known.filter(|it| !sidecar.closed.borrow().contains(it));
        let connection = connection.unwrap_or_else(|| self.new_connection());
        self.connections.insert((node, client), connection);
        let requests = calls.into_iter().map(|ops| {
            // Order on each key covers only the keys that a program declares.
            let hides_keys =
                self.order == Order::Connection && !self.is_plain && world.rng.random_bool(0.2);
            (self.write_down(world, node, connection, &ops), self.transaction(ops), hides_keys)
        });
        sidecar.send(connection, self.order, requests.collect());
        world.collect(node)
    }

    /// To be called when a sidecar may have restarted, which ends its connections.
    fn drop_dead_connections(&mut self, world: &World) {
        self.connections.retain(|(node, _), connection| {
            let journal = world.journal.borrow();
            let last = journal.iter().rfind(|entry| entry.call.connection == *connection);
            last.is_none_or(|entry| entry.call.began > world.nodes[*node].crashed_at as i64)
        });
    }

    pub fn send_some(&mut self, world: &mut World) -> Result<()> {
        self.drop_dead_connections(world);
        let journal = world.journal.borrow();
        let own = journal.iter().filter(|entry| entry.family == self.family);
        let doubts = own.clone().filter(|it| it.call.ended.is_none() && it.call.is_write()).count();
        self.family += usize::from(own.count() >= CALLS_PER_FAMILY || doubts >= DOUBTS_PER_FAMILY);
        drop(journal);
        let node = world.rng.random_range(world.sidecars());
        if self.is_paged && world.rng.random_bool(0.1) {
            let list = world.rng.random_range(0..self.width);
            world.back_up(node, key(self.family, list))?;
        }
        if self.is_plain {
            return self.send_plain(world, node);
        }
        if !world.faults.is_calm() && world.rng.random_bool(0.01) {
            return self.read_from_a_replaced_leader(world, node);
        }
        if world.rng.random_bool(0.08) {
            return self.block(world, node);
        }
        let length = *[1, 1, 1, 1, 2, 3, 5].choose(&mut world.rng).unwrap();
        let calls = (0..length).map(|_| self.ops(&mut world.rng)).collect();
        let (client, hinted) = (world.rng.random_range(0..3), world.rng.random_range(0..LISTS));
        world.sidecar(node).inspect(|sidecar| sidecar.hint(&key(self.family, hinted)));
        self.send(world, node, client, calls)
    }

    fn send_plain(&mut self, world: &mut World, node: usize) -> Result<()> {
        let lists = index::sample(&mut world.rng, LISTS, LISTS).into_vec();
        let calls = match world.rng.random_bool(0.4) {
            true => lists.into_iter().map(|list| vec![Op::Read(list)]).collect(),
            false => vec![vec![self.append(lists[0])]],
        };
        self.connections.clear();
        self.send(world, node, 0, calls)
    }

    fn block(&mut self, world: &mut World, node: usize) -> Result<()> {
        let Some(sidecar) = world.sidecar(node) else { return Ok(()) };
        let (ops, connection) =
            (vec![Op::Pop(self.some_lists(&mut world.rng))], self.new_connection());
        let limit = Duration::from_millis(world.rng.random_range(1..1000));
        sidecar.block(self.write_down(world, node, connection, &ops), self.transaction(ops), limit);
        world.collect(node)
    }

    /// One sidecar takes its writes to another leader, while the rest only read. A write at the
    /// old leader would tell it that it has lost its keys, so chance seldom gets there.
    fn read_from_a_replaced_leader(&mut self, world: &mut World, writer: usize) -> Result<()> {
        self.race_everywhere(world)?;
        world.run_for(600 * MS)?;
        self.drop_dead_connections(world);
        world.leave_one_leader_to(writer, 1200 * MS);
        let write = vec![self.append(0), self.append(1)];
        self.send(world, writer, 0, vec![write])?;
        for client in 0..8 {
            world.run_for(150 * MS)?;
            self.drop_dead_connections(world);
            for reader in world.sidecars().filter(|it| *it != writer) {
                self.send(world, reader, client, vec![vec![Op::Read(0), Op::Read(1)]])?;
            }
        }
        Ok(())
    }

    /// Has every client race on the same keys at once.
    pub fn race_everywhere(&mut self, world: &mut World) -> Result<()> {
        self.drop_dead_connections(world);
        self.family += 1;
        for (node, client) in world.sidecars().flat_map(|node| [(node, 0), (node, 1)]) {
            let calls = vec![vec![self.append(0), self.append(1)], self.ops(&mut world.rng)];
            self.send(world, node, client, calls)?;
        }
        Ok(())
    }

    /// Reads every list of every family, where a lost write cannot hide.
    pub fn read_everything(&mut self, world: &mut World) -> Result<()> {
        for family in 0..=self.family {
            self.family = family;
            self.connections.clear();
            self.send(world, world.sidecars().start, 0, vec![(0..LISTS).map(Op::Read).collect()])?;
        }
        Ok(())
    }

    /// Reads or deletes all the lists that are in use, in one transaction.
    pub fn use_all_lists(&mut self, world: &mut World, deletes: bool) -> Result<()> {
        let ops = match deletes {
            true => vec![Op::Delete((0..LISTS).collect())],
            false => (0..LISTS).map(Op::Read).collect(),
        };
        self.connections.clear();
        self.send(world, world.sidecars().start, 0, vec![ops])
    }

    /// No call from `healed_from` on may have failed.
    pub fn check(&self, journal: &[Entry], healed_from: usize) -> Result<()> {
        let order = match self.order {
            Order::Connection => lists::Order::Connection,
            Order::Key => lists::Order::Key,
        };
        for family in 0..=self.family {
            let own = journal.iter().filter(|entry| entry.family == family);
            let calls: Vec<Call> = own.map(|entry| entry.call.clone()).collect();
            let lines = || calls.iter().map(|call| format!("\n{call:?}")).collect::<String>();
            ensure!(
                is_strictly_serializable_under(order, &calls),
                "the history is not strictly serializable{}",
                lines()
            );
        }
        let failed = journal[healed_from..].iter().find(|entry| entry.result != Some(Ok(())));
        ensure!(failed.is_none(), "a transaction failed after the faults had healed\n{failed:?}");
        Ok(())
    }
}
