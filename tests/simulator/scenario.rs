//! One run: a random plan, clients under faults, and then the demand that all is well again.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use pando::plan::{FrontEndEntry, KeyspaceEntry, Plan, PlanFile, Quorums, Region};
use pando::protocol::{Key, Record, Store, Tuning};
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::bank::{self, ACCOUNTS, Job};
use crate::faults::Weather;
use crate::history::check_history;
use crate::register::Op;
use crate::workload::Request;
use crate::world::{MS, World};

/// Two runs that went differently in any way all but surely differ here.
#[derive(Debug, PartialEq)]
pub struct Summary {
    pub answered: usize,
    pub transactions: usize,
    events: u64,
    ended_at: u64,
    next_random: u64,
}

pub fn run(seed: u64) -> Result<Summary> {
    let mut rng = SmallRng::seed_from_u64(seed);
    let (plan, tuning, weather) =
        (random_plan(&mut rng), random_tuning(&mut rng), Weather::random(&mut rng));
    let mut clients = Clients::random(&mut rng);
    let mut world = World::new(rng, plan, tuning, weather);
    world.trace(|| format!("{:?}\n{:?}\n{:?}", world.plan.layouts(), world.tuning, world.weather));

    world.run_for(30 * MS)?;
    for _ in 0..world.rng.random_range(20..70) {
        world.inflict_faults()?;
        clients.send_some(&mut world)?;
        // A lull lets tombstones, receipts and values grow old.
        let longest = if world.rng.random_bool(0.04) { 1200 * MS } else { clients.pace };
        let span = world.rng.random_range(0..longest);
        world.run_for(span)?;
    }

    settle(&mut world, "the faults' effects end", |world| {
        world.heal();
        let horizon = world.tuning.max_clock_lead + world.tuning.ceiling_step;
        let is_past = world.now
            >= *clients.calm_after.get_or_insert(world.latest_wall + horizon.as_micros() as u64);
        is_past
            && is_idle(world)
            && world.every_disk_votes()
            && world.nodes.iter().all(|it| it.paused_until < world.now)
    })?;
    world.run_for(300 * MS)?;
    let healed_from = world.seen.len();
    clients.use_every_key_from_everywhere(&mut world)?;
    settle(&mut world, "every command ends", |world| is_idle(world))?;
    let failed =
        world.seen[healed_from..].iter().find(|seen| !matches!(seen.result, Some((_, Ok(_)))));
    ensure!(failed.is_none(), "a command failed after the faults had healed\n{failed:?}");
    settle(&mut world, "every site holds just the latest versions", |world| {
        is_whole(world, &clients.keys)
    })?;

    clients.keys.iter().try_for_each(|key| {
        check_history(key, &world.seen, &world.chains.changes(key, &world.plan)?)
    })?;
    if clients.uses_bank {
        world.bank(world.sites(), Job::Audit)?;
        settle(&mut world, "the last audit ends", |world| is_idle(world))?;
        bank::check(&world.journal.borrow())?;
    }
    let transactions = world
        .journal
        .borrow()
        .iter()
        .filter(|entry| matches!(entry.result, Some((_, Ok(_)))))
        .count();
    Ok(Summary {
        answered: world.seen.iter().filter(|seen| matches!(seen.result, Some((_, Ok(_))))).count(),
        transactions,
        events: world.events_run,
        ended_at: world.now,
        next_random: world.rng.random(),
    })
}

fn settle(
    world: &mut World,
    what: &str,
    mut is_done: impl FnMut(&mut World) -> bool,
) -> Result<()> {
    for _ in 0..300 {
        if is_done(world) {
            return Ok(());
        }
        world.run_for(100 * MS)?;
    }
    bail!("half a minute of calm is not enough until {what}")
}

fn is_idle(world: &World) -> bool {
    world.seen.iter().all(|seen| seen.result.is_some())
        && world.nodes.iter().all(|node| node.teller.is_idle())
}

/// Every split is there and sound, and no tombstone, expired value or open proposal is left.
fn is_whole(world: &mut World, keys: &[Key]) -> bool {
    let plan = world.plan.clone();
    keys.iter().all(|key| {
        let latest = world.chains.chosen.get(key).and_then(|chain| chain.last()).cloned();
        let latest = latest.filter(|header| header.value.is_some());
        plan.layout(key.name()).sites.iter().enumerate().all(|(index, site)| {
            let Some(disk) = world.site(site.index()).map(|site| site.store()) else {
                return false;
            };
            let Record { done, open } = disk.record(key).unwrap();
            open.is_none()
                && done.as_ref().map(|slot| &slot.header) == latest.as_ref()
                && done.is_none_or(|slot| {
                    let header = &slot.header;
                    let is_sound = disk
                        .split(header)
                        .unwrap()
                        .is_some_and(|split| split.is_intact(header.id, index));
                    header.value.as_ref().is_some_and(|value| value.expires_at.is_none())
                        && (header.coded_len() == 0 || is_sound)
                })
        })
    })
}

/// Any legal numbers for `n` sites: faults, data splits and quorums.
fn random_shape(n: usize, rng: &mut SmallRng) -> (usize, usize, Quorums) {
    let f = if n >= 5 && rng.random_bool(0.5) { 2 } else { 1 };
    let k = rng.random_range(1..=(n - 2 * f).min(3));
    loop {
        let [phase1a, phase1b, phase2] = [(); 3].map(|()| rng.random_range(1..=n - f));
        let quorums = Quorums { phase1a, phase1b, phase2 };
        // The tightest quorums leave the least to chance, so they are preferred.
        let is_tight = phase1a == (n - phase2 + 1).max(k).max(f + 1);
        if quorums.violations(n, k, f).is_empty() && (is_tight || rng.random_bool(0.1)) {
            return (f, k, quorums);
        }
    }
}

fn random_plan(rng: &mut SmallRng) -> Plan {
    let regions = |prefix: &str, count| -> Vec<Region> {
        (0..count).map(|number| format!("{prefix}{number}").parse().unwrap()).collect()
    };
    let sites = regions("site", *[3, 3, 4, 4, 5, 5, 6, 7].choose(rng).unwrap());
    let (faults, data_splits, quorums) = random_shape(sites.len(), rng);
    let front_ends =
        regions("app", rng.random_range(2..=4)).into_iter().map(|region| FrontEndEntry {
            region,
            delegate: sites.choose(rng).cloned().filter(|_| rng.random_bool(0.6)),
        });
    let front_ends = front_ends.collect();
    let keyspace = rng.random_bool(0.2).then(|| {
        let mut some = sites.clone();
        some.shuffle(rng);
        some.truncate(rng.random_range(3..=sites.len()));
        let (faults, data_splits, quorums) = random_shape(some.len(), rng);
        KeyspaceEntry {
            prefix: "b".into(),
            sites: Some(some),
            faults: Some(faults),
            data_splits: Some(data_splits),
            quorums: Some(quorums),
            ..KeyspaceEntry::default()
        }
    });
    let keyspaces = keyspace.into_iter().collect();
    Plan::new(PlanFile {
        faults,
        sites,
        data_splits,
        quorums,
        front_ends,
        keyspaces,
        addresses: <_>::default(),
    })
    .unwrap()
}

/// Short, so that stragglers outlive receipts, tombstones and promises.
fn random_tuning(rng: &mut SmallRng) -> Tuning {
    let ms = Duration::from_millis;
    Tuning {
        deadline: ms(1200),
        retention: ms(rng.random_range(500..1200)),
        max_clock_lead: ms(1000),
        leader_lead: ms(200),
        ceiling_step: ms(rng.random_range(10..300)),
        slack: ms(60),
        compare_interval: ms(300),
        scrub_interval: ms(1000),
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
    uses_bank: bool,
    last_number: i64,
    calm_after: Option<u64>,
}

impl Clients {
    fn random(rng: &mut SmallRng) -> Self {
        let names = ["a", "b", "c"].into_iter().take(rng.random_range(1..=3));
        Self {
            keys: names
                .map(|name| Key::new(0, format!("{name}{}", rng.random::<u8>()).into()))
                .collect(),
            value_sizes: match rng.random_range(0..40) {
                0 => vec![0, 200, 70_000],
                1..10 => vec![0],
                10..25 => vec![200],
                _ => vec![0, 200],
            },
            pace: rng.random_range(10 * MS..150 * MS),
            deletes: *[0, 0, 2, 8].choose(rng).unwrap(),
            uses_bank: rng.random_bool(0.3),
            last_number: 0,
            calm_after: None,
        }
    }

    fn request(&mut self, key: &Key, world: &mut World) -> (Key, Request) {
        self.last_number += 1000;
        let new = self.last_number;
        // A value that the key holds, held lately, or is about to hold.
        let old = new + 1000 * world.rng.random_range(-4..=2);
        let op = match world.rng.random_range(0..20 + self.deletes) {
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
        let node = world.rng.random_range(world.sites()..world.nodes.len());
        if self.uses_bank && world.rng.random_bool(0.4) {
            let from = world.rng.random_range(0..ACCOUNTS);
            let job = match world.rng.random_range(0..4) {
                0 => Job::Audit,
                1 => Job::Look(from),
                _ => Job::Transfer([from, (from + world.rng.random_range(1..ACCOUNTS)) % ACCOUNTS]),
            };
            return world.bank(node, job);
        }
        let session = 2 * node as u64 + world.rng.random_range(0..2);
        let length = *[1, 1, 1, 1, 2, 4].choose(&mut world.rng).unwrap();
        let pipeline = (0..length).map(|_| {
            let key = self.keys.choose(&mut world.rng).unwrap().clone();
            self.request(&key, world)
        });
        let pipeline = pipeline.collect();
        world.submit(node, session, pipeline)
    }

    fn use_every_key_from_everywhere(&mut self, world: &mut World) -> Result<()> {
        for node in world.sites()..world.nodes.len() {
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
