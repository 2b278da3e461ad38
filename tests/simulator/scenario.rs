//! One run: a random plan, clients under faults, and then the demand that all is well again.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use pando::plan::Plan;
use pando::plan::region::Region;
use pando::protocol::command::value::INTENT_KIND;
use pando::protocol::connection::order::Order;
use pando::protocol::ids::{Cursor, Key, RECORD_DATABASE};
use pando::protocol::paxos::record::Record;
use pando::protocol::reconfig::catalog::{Ownership, Stage};
use pando::protocol::reconfig::mover::catalog_key;
use pando::protocol::site::store::Store;
use pando::protocol::tuning::Tuning;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::clocks::WrongClocks;
use crate::faults::Faults;
use crate::history::check_history;
use crate::list_clients::ListClients;
use crate::page_oracle::has_just_the_needed_pages;
use crate::plans;
use crate::register::Op;
use crate::workload::Request;
use crate::world::{MS, World};

/// The seeds that this divides have paged lists.
pub const PAGED_SEED_DIVISOR: u64 = 10;
/// The seeds that this divides end with every disk full.
const FULL_DISK_SEED_DIVISOR: u64 = 3;

/// Two runs that went differently in any way all but surely differ here.
#[derive(Debug, PartialEq)]
pub struct Summary {
    pub answered: usize,
    pub transactions: usize,
    pub epochs: u32,
    pub backups: usize,
    events: u64,
    ended_at: u64,
    next_random: u64,
}

/// The plans that a run goes through, and a site of the first that is lost for good.
fn random_plans(faults: &mut Faults, rng: &mut SmallRng) -> (Vec<Plan>, Option<Region>) {
    let mut plans = vec![plans::first(rng)];
    match rng.random_range(0..30) {
        0 => {
            let doomed = plans[0].sites().choose(rng).cloned();
            plans.push(plans::unlike(&plans[0], doomed.as_ref(), rng));
            faults.spare_the_disks();
            return (plans, doomed);
        }
        kind @ 1..7 => {
            for _ in 0..rng.random_range(1..=3) {
                plans.push(plans::after(&plans[plans.len() - 1], rng));
            }
            if kind == 1 {
                *faults = Faults::calm();
            }
        }
        _ => {}
    }
    (plans, None)
}

/// One seed in this many has slow links among its faults.
const SLOW_SEED_DIVISOR: u64 = 11;

pub fn run(seed: u64) -> Result<Summary> {
    let mut rng = SmallRng::seed_from_u64(seed);
    let (mut tuning, mut faults) = (random_tuning(&mut rng), Faults::random(&mut rng));
    let is_paged = seed.is_multiple_of(PAGED_SEED_DIVISOR);
    if is_paged {
        tuning.page_window_bytes = *[300, 1000, 1 << 20].choose(&mut rng).unwrap();
    }
    let (plans, mut doomed) = random_plans(&mut faults, &mut rng);
    let mut clients = Clients::random(plans[0].layout(b"b").lease.is_some(), &mut rng);
    let mut lists =
        (is_paged || rng.random_bool(0.4)).then(|| ListClients::random(is_paged, &mut rng));
    if lists.is_some() && doomed.is_none() {
        faults.favour_transactions(&mut rng);
    }
    if is_paged && faults.stalled_steps > 0.0 {
        // Staged pages then expire under a write that is held up.
        tuning.staging_life = Duration::from_millis(400);
    }
    if seed % SLOW_SEED_DIVISOR == SLOW_SEED_DIVISOR - 1 && !faults.is_calm() {
        faults.bytes_per_ms = Some(rng.random_range(2..100));
    }
    let leaders = if lists.is_some() { rng.random_range(2..=3) } else { 0 };
    let mut world = World::new(rng, &plans, leaders, tuning, faults);
    world.is_upgrading = lists.as_ref().is_some_and(|lists| lists.order == Order::Key);
    // Sites that change, or share a machine's clock with another shard, would need a finer model.
    if seed % 20 == 17
        && plans.len() == 1
        && plans[0].file().shards == 1
        && world.least_faults > 0
        && !world.faults.is_calm()
    {
        let one = WrongClocks::OnNode(world.rng.random_range(0..world.nodes.len()));
        let is_on_all = lists.is_none() && world.rng.random_bool(0.4);
        world.wrong_clocks = Some(if is_on_all { WrongClocks::OnAll } else { one });
    }
    world.trace(|| format!("{plans:?}\n{:?}\n{:?}", world.tuning, world.faults));

    world.run_for(30 * MS)?;
    let changes = &plans[1..];
    for step in 0..world.rng.random_range(20..70) * if changes.is_empty() { 1 } else { 2 } {
        world.inflict_faults()?;
        match lists.as_mut().filter(|_| world.rng.random_bool(0.9)) {
            Some(lists) => lists.send_some(&mut world)?,
            None => clients.send_some(&mut world)?,
        }
        if !changes.is_empty() && world.rng.random_bool(0.12) {
            let operator = world.rng.random_range(world.operators());
            world.apply(operator, &changes[(step / 30).min(changes.len() - 1)])?;
            if world.rng.random_bool(0.3) {
                clients.add_key(&mut world.rng);
            }
        }
        if let Some(region) = doomed.take_if(|_| world.rng.random_bool(0.05)) {
            world.destroy(&region)?;
        }
        // A lull lets tombstones, receipts and values grow old.
        let longest = if world.rng.random_bool(0.04) { 1200 * MS } else { clients.pace };
        let span = world.rng.random_range(0..longest);
        world.run_for(span)?;
    }
    if clients.favours_leases && world.faults.has_crashes() {
        clients.read_under_a_forgotten_lease(&mut world)?;
    }
    world.check_expiries()?;
    // With no fault at all, not even a change of plan may fail a command.
    let was_calm = world.faults.is_calm();
    let mut healed_from = was_calm.then_some(0);
    // Contention alone fails a transaction by locks.
    let must_all_succeed = was_calm && !world.is_upgrading;

    settle(&mut world, "the faults' effects end", |world| {
        world.heal();
        let horizon = world.tuning.max_clock_lead + world.tuning.ceiling_step;
        let is_past = world.now
            >= *clients.calm_after.get_or_insert(world.latest_wall + horizon.as_micros() as u64);
        // Sites hear of a stage that a dead operator has agreed only from the next operator. And only
        // an operator reopens a closed group, which a rebuild needs to settle a half-created key.
        let needs_operator = !world.all_follow_the_newest() || has_half_created_key(world);
        is_past
            && is_idle(world)
            && (needs_operator || world.every_disk_votes(false))
            && world.nodes.iter().all(|it| it.paused_until < world.now)
    })?;
    if let Some(last) = changes.last() {
        world.apply(world.operators().start, last)?;
        settle(&mut world, "the last plan is in effect everywhere", |world| {
            world.heal();
            is_idle(world) && world.every_disk_votes(false) && world.all_follow_the_newest()
        })?;
        let catalog = &world.newest;
        ensure!(
            catalog.stage == Stage::Settled && catalog.newest().file() == last.file(),
            "the last plan is not in effect"
        );
    }
    world.run_for(300 * MS)?;
    let healed_from = *healed_from.get_or_insert(world.seen.len());
    clients.use_every_key_from_everywhere(&mut world)?;
    settle(&mut world, "every command ends", |world| is_idle(world))?;
    let failed =
        world.seen[healed_from..].iter().find(|seen| !matches!(seen.result, Some((_, Ok(_)))));
    ensure!(failed.is_none(), "a command failed after the faults had healed\n{failed:?}");
    settle(&mut world, "every site holds just the latest versions", |world| {
        is_whole(world, &clients.keys)
    })?;

    clients.check(&world)?;
    if let Some(lists) = &mut lists {
        let healed_from = if must_all_succeed { 0 } else { world.journal.borrow().len() };
        lists.race_everywhere(&mut world)?;
        settle(&mut world, "every transaction ends", |world| is_idle(world))?;
        lists.read_everything(&mut world)?;
        settle(&mut world, "the last reads end", |world| is_idle(world))?;
        lists.check(&world.journal.borrow(), healed_from)?;
        ensure!(
            !must_all_succeed || !has_traces_of_transactions(&world),
            "an intent or a record was left behind without any fault"
        );
    }
    if is_paged {
        settle(
            &mut world,
            "every site holds just the pages that are needed",
            has_just_the_needed_pages,
        )?;
        // A change of plan ends by dropping the old group, with any pages that a backup is still reading.
        let has_failed = world.backups.borrow().iter().any(Result::is_err);
        ensure!(
            !(has_failed && was_calm && changes.is_empty()),
            "a backup failed without any fault"
        );
    }
    if seed.is_multiple_of(FULL_DISK_SEED_DIVISOR) {
        empty_full_disks(&mut world, &mut clients, lists.as_mut())?;
    }
    let backups = world.backups.borrow().iter().flatten().count();
    let transactions =
        world.journal.borrow().iter().filter(|entry| entry.result == Some(Ok(()))).count();
    Ok(Summary {
        answered: world.seen.iter().filter(|seen| matches!(seen.result, Some((_, Ok(_))))).count(),
        transactions,
        backups,
        epochs: world.newest.newest().epoch.0 - 1,
        events: world.events_run,
        ended_at: world.now,
        next_random: world.rng.random(),
    })
}

/// The disks fill in the middle of some writes. Every key must still be readable and deletable.
fn empty_full_disks(
    world: &mut World,
    clients: &mut Clients,
    mut lists: Option<&mut ListClients>,
) -> Result<()> {
    clients.use_every_key_from_everywhere(world)?;
    lists.iter_mut().try_for_each(|lists| lists.race_everywhere(world))?;
    let span = world.rng.random_range(0..300 * MS);
    world.run_for(span)?;
    world.fill_every_disk_and_crash()?;
    world.run_for(2000 * MS)?;

    let (first_command, first_call) = (world.seen.len(), world.journal.borrow().len());
    let ops = if world.rng.random() { &[Op::Get, Op::Delete][..] } else { &[Op::Delete] };
    for op in ops.iter().copied() {
        let request = || Request { id: 0, op, value_bytes: 0, reply_bytes: 0 };
        let pipeline = clients.keys.iter().map(|key| (key.clone(), request())).collect();
        world.submit(world.sidecars().start, 0, pipeline)?;
        lists.iter_mut().try_for_each(|lists| lists.use_all_lists(world, op == Op::Delete))?;
        settle(world, "every command on full disks ends", |world| is_idle(world))?;
    }
    let failed =
        world.seen[first_command..].iter().find(|it| !matches!(it.result, Some((_, Ok(_)))));
    ensure!(failed.is_none(), "a read or a deletion failed on full disks\n{failed:?}");
    clients.check(world)?;
    let checked = lists.map_or(Ok(()), |lists| lists.check(&world.journal.borrow(), first_call));
    checked.context("on full disks")
}

fn settle(
    world: &mut World,
    what: &str,
    mut is_done: impl FnMut(&mut World) -> bool,
) -> Result<()> {
    for _ in 0..600 {
        if is_done(world) {
            return Ok(());
        }
        world.run_for(100 * MS)?;
    }
    bail!("a minute of calm is not enough until {what}")
}

fn is_idle(world: &World) -> bool {
    world.seen.iter().all(|seen| seen.result.is_some())
        && world.journal.borrow().iter().all(|entry| entry.result.is_some())
        && world.all_tasks_have_ended()
}

/// Whether a closed group has a key that some sites have accepted and others have never seen.
fn has_half_created_key(world: &mut World) -> bool {
    if world.newest.stage != Stage::Closing {
        return false;
    }
    let mut by_group = BTreeMap::<_, Vec<_>>::new();
    let sites = world.nodes.iter_mut().flat_map(|node| node.process.replicas());
    for site in sites.filter(|site| site.is_voting()) {
        let records = site.store().scan(&Cursor::START, u64::MAX, usize::MAX).unwrap();
        by_group.entry(site.env.group).or_default().push(BTreeMap::from_iter(records));
    }
    by_group.iter().any(|(group, disks)| {
        disks.iter().flatten().any(|(key, record)| {
            record.open.is_some()
                && world.newest.ownership(key, *group) == Ownership::Closed
                && disks.iter().any(|disk| !disk.contains_key(key))
        })
    })
}

/// Whether any key's latest version is an intent, or the record of a series that has no expiry.
fn has_traces_of_transactions(world: &World) -> bool {
    let chains =
        world.groups.iter().flat_map(|(id, it)| it.chains.chosen.iter().map(move |it| (id, it)));
    let mut at_home = chains.filter(|(id, (key, _))| world.newest.homes(key).to == **id);
    at_home.any(|(_, (key, chain))| {
        chain.last().and_then(|header| header.value.as_ref()).is_some_and(|value| {
            let is_internal = key.database() == RECORD_DATABASE && *key != catalog_key();
            value.kind == INTENT_KIND || is_internal && value.expires_at.is_none()
        })
    })
}

/// Every split is there and sound, and no tombstone, expired value, open proposal or old copy is left.
fn is_whole(world: &mut World, keys: &[Key]) -> bool {
    let catalog = world.newest.clone();
    keys.iter().all(|key| {
        let home = catalog.group(catalog.homes(key).to).unwrap();
        let chain = world.groups.get(&home.id).and_then(|it| it.chains.chosen.get(key));
        let latest = chain.and_then(|chain| chain.last()).filter(|it| it.value.is_some()).cloned();
        let mut replicas = world.nodes.iter_mut().flat_map(|node| node.process.replicas());
        let is_only_home = replicas
            .all(|it| it.env.group == home.id || it.store().record(key).unwrap().is_empty());
        drop(replicas);
        is_only_home
            && home.plan.layout(key.name()).sites.iter().enumerate().all(|(index, site)| {
                let node = world.node_of(&home.member(*site));
                let Some(disk) =
                    world.nodes[node].process.replica(home.id).map(|site| site.store())
                else {
                    return false;
                };
                let Record { done, open } = disk.record(key).unwrap();
                open.is_none()
                    && done.as_ref().map(|slot| &slot.header) == latest.as_ref()
                    && done.is_none_or(|slot| {
                        let header = &slot.header;
                        let is_sound = disk
                            .split(key, header)
                            .unwrap()
                            .is_some_and(|split| split.is_intact(header.id, index));
                        header.value.as_ref().is_some_and(|value| value.expires_at.is_none())
                            && (header.coded_len() == 0 || is_sound)
                    })
            })
    })
}

/// Short, so that stragglers outlive receipts, tombstones and promises.
fn random_tuning(rng: &mut SmallRng) -> Tuning {
    let ms = Duration::from_millis;
    Tuning {
        deadline: ms(1200),
        retention: ms(rng.random_range(500..1200)),
        max_clock_lead: ms(1000),
        leader_lead: ms(200),
        leader_linger: ms(*[50, 200, 1500].choose(rng).unwrap()),
        ceiling_step: ms(rng.random_range(10..300)),
        slack: ms(60),
        compare_interval: ms(300),
        scrub_interval: ms(1000),
        cache_bytes: *[0, 4000, 1 << 20, 1 << 20].choose(rng).unwrap(),
        arrived_bytes: *[0, 1 << 20].choose(rng).unwrap(),
        staging_life: ms(4000),
        ..Tuning::default()
    }
}

struct Clients {
    keys: Vec<Key>,
    value_sizes: Vec<usize>,
    /// The longest usual pause between pipelines.
    pace: u64,
    /// How much more often than usual it deletes.
    deletes: u32,
    /// It has one key, and mostly reads it.
    favours_leases: bool,
    last_number: i64,
    calm_after: Option<u64>,
}

impl Clients {
    fn random(has_leases: bool, rng: &mut SmallRng) -> Self {
        // Leases matter only on a key that is read often.
        let favours_leases = has_leases && rng.random_bool(0.6);
        let names =
            if favours_leases { &["b"] } else { &["a", "b", "c"][..rng.random_range(1..=3)] };
        Self {
            favours_leases,
            keys: names
                .iter()
                .map(|name| Key::new(0, format!("{name}{}", rng.random::<u8>()).into()))
                .collect(),
            value_sizes: match rng.random_range(0..40) {
                0 => vec![0, 200, 70_000],
                1..10 => vec![0],
                10..25 => vec![200],
                _ => vec![0, 200],
            },
            pace: rng.random_range(10 * MS..if favours_leases { 60 } else { 150 } * MS),
            deletes: *[0, 0, 2, 8].choose(rng).unwrap(),
            last_number: 0,
            calm_after: None,
        }
    }

    fn check(&self, world: &World) -> Result<()> {
        self.keys.iter().try_for_each(|key| check_history(key, &world.seen, &world.changes(key)?))
    }

    /// So that keys are created in the middle of a move.
    fn add_key(&mut self, rng: &mut SmallRng) {
        let name = format!("{}-{}", ["a", "b"].choose(rng).unwrap(), self.keys.len());
        self.keys.push(Key::new(0, name.into()));
    }

    fn request(&mut self, key: &Key, world: &mut World) -> (Key, Request) {
        self.last_number += 1000;
        let new = self.last_number;
        // A value that the key holds, held lately, or is about to hold.
        let old = new + 1000 * world.rng.random_range(-4..=2);
        let op = match world.rng.random_range(0..20 + self.deletes) {
            _ if world.rng.random_bool(if self.favours_leases { 0.7 } else { 0.0 }) => Op::Get,
            0..7 => Op::Get,
            7..10 => Op::Add(1),
            10..13 => Op::Set(new),
            13..16 => Op::Swap { old, new },
            16..18 => Op::SetIfAbsent(new),
            18 => Op::SetExpiring(new),
            _ => Op::Delete,
        };
        let value_bytes = *self.value_sizes.choose(&mut world.rng).unwrap();
        // A reply of a megabyte cuts its batch short.
        let large_reply =
            if self.value_sizes.len() == 3 && world.rng.random_bool(0.1) { 1 << 20 } else { 600 };
        let reply_bytes = if world.rng.random_bool(0.05) { large_reply } else { 0 };
        (key.clone(), Request { id: 0, op, value_bytes, reply_bytes })
    }

    fn send_some(&mut self, world: &mut World) -> Result<()> {
        let node = world.rng.random_range(world.sidecars());
        let session = 2 * node as u64 + world.rng.random_range(0..2);
        let length = *[1, 1, 1, 1, 2, 4].choose(&mut world.rng).unwrap();
        let pipeline = (0..length).map(|_| {
            let key = self.keys.choose(&mut world.rng).unwrap().clone();
            self.request(&key, world)
        });
        let pipeline = pipeline.collect();
        world.submit(node, session, pipeline)
    }

    /// Every site restarts, and so forgets the leases that it has granted, just before a write.
    /// Chance seldom restarts enough of them within one lease.
    fn read_under_a_forgotten_lease(&mut self, world: &mut World) -> Result<()> {
        let (holder, writer) = (world.sidecars().start, world.sidecars().end - 1);
        let key = &self.keys[0];
        let send = |world: &mut World, node: usize, op| {
            let request = Request { id: 0, op, value_bytes: 0, reply_bytes: 0 };
            world.submit(node, 2 * node as u64, vec![(key.clone(), request)])
        };
        for step in 0..16 {
            send(world, holder, Op::Get)?;
            if step == 6 {
                (0..world.sites).try_for_each(|site| world.crash(site, MS))?;
            }
            if step == 7 {
                self.last_number += 1000;
                send(world, writer, Op::Set(self.last_number))?;
            }
            world.run_for(40 * MS)?;
        }
        Ok(())
    }

    fn use_every_key_from_everywhere(&mut self, world: &mut World) -> Result<()> {
        for node in world.sidecars() {
            let mut pipeline = Vec::new();
            for key in self.keys.clone() {
                pipeline.push((
                    key.clone(),
                    Request { id: 0, op: Op::Get, value_bytes: 0, reply_bytes: 0 },
                ));
                pipeline.push(self.request(&key, world));
            }
            world.submit(node, 2 * node as u64, pipeline)?;
        }
        Ok(())
    }
}
