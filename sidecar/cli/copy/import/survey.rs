//! Finds which servers and databases hold the keys of a Redis, or of a Redis Cluster.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::{Context, Result, ensure};
use redis::{Connection, Value as Answer, cmd, from_redis_value_ref};

use super::server::{Address, SLOTS_ARE_MOVING, explain, is_forbidden};
use crate::commands::db::DATABASES;

/// How many databases are tried where `INFO` cannot list them.
const MAX_TRIED_DATABASES: u16 = 1024;

pub struct Master {
    pub address: Address,
    /// Those that have keys.
    pub databases: Vec<u16>,
}

pub struct Survey {
    pub masters: Vec<Master>,
    pub keys: u64,
    pub function_libraries: u64,
    /// Empty unless it is a cluster.
    slots: SlotOwners,
}

/// The master of each range of slots.
type SlotOwners = BTreeMap<(u16, u16), SlotOwner>;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct SlotOwner {
    id: String,
    /// Nodes may know one master by different hosts.
    host: String,
    port: u16,
}

#[derive(Default)]
struct ServerFacts {
    is_in_cluster: bool,
    keys_by_database: BTreeMap<u16, u64>,
    function_libraries: u64,
}

impl Survey {
    pub fn take(address: Address) -> Result<Self> {
        let mut redis = address.connect()?;
        let mut survey =
            Self { masters: Vec::new(), keys: 0, function_libraries: 0, slots: SlotOwners::new() };
        let facts = server_facts(&mut redis, address.database)?;
        if !facts.is_in_cluster {
            survey.add(address, facts)?;
            return Ok(survey);
        }
        survey.slots = slot_owners(&mut redis)?;
        for SlotOwner { host, port, .. } in BTreeSet::from_iter(survey.slots.values().cloned()) {
            let master = address.of_peer(&host, port)?;
            let facts = server_facts(&mut master.connect()?, master.database);
            let facts = facts.with_context(|| format!("at {}", master.name()))?;
            survey.add(master, facts)?;
        }
        survey.check_that_no_slot_moves().map(|()| survey)
    }

    fn add(&mut self, address: Address, facts: ServerFacts) -> Result<()> {
        let mut databases = Vec::new();
        for (number, keys) in facts.keys_by_database {
            if keys > 0 && address.database.is_none_or(|only| only == number) {
                ensure!(
                    number < DATABASES,
                    "database {number} has keys, and Pando has only {DATABASES} databases"
                );
                self.keys += keys;
                databases.push(number);
            }
        }
        // Each master of a cluster has the same ones.
        self.function_libraries = self.function_libraries.max(facts.function_libraries);
        self.masters.push(Master { address, databases });
        Ok(())
    }

    /// A key that moves to a master which has been scanned would be missed.
    pub fn check_that_no_slot_moves(&self) -> Result<()> {
        for master in self.masters.iter().filter(|_| !self.slots.is_empty()) {
            let mut redis = master.address.connect()?;
            // A node lists the slots that it is giving or taking in brackets.
            let nodes: String = cmd("CLUSTER").arg("NODES").query(&mut redis).map_err(explain)?;
            let is_moving = nodes.contains("->-") || nodes.contains("-<-");
            let ids = |slots: &SlotOwners| {
                Vec::from_iter(slots.iter().map(|(range, owner)| (*range, owner.id.clone())))
            };
            let has_moved = ids(&slot_owners(&mut redis)?) != ids(&self.slots);
            ensure!(!is_moving && !has_moved, SLOTS_ARE_MOVING);
        }
        Ok(())
    }
}

fn slot_owners(redis: &mut Connection) -> Result<SlotOwners> {
    let ranges: Vec<Vec<Answer>> = cmd("CLUSTER").arg("SLOTS").query(redis).map_err(explain)?;
    let owner = |range: &Vec<Answer>| {
        let [first, last, Answer::Array(master), ..] = &range[..] else { return None };
        let host: Option<String> = from_redis_value_ref(master.first()?).ok()?;
        let [first, last, port] =
            [first, last, master.get(1)?].map(|it| from_redis_value_ref(it).ok());
        let id = master.get(2).and_then(|id| from_redis_value_ref(id).ok()).unwrap_or_default();
        Some(((first?, last?), SlotOwner { id, host: host.unwrap_or_default(), port: port? }))
    };
    let owners: Option<SlotOwners> = ranges.iter().map(owner).collect();
    owners
        .filter(|it| !it.is_empty())
        .context("the cluster does not say which nodes have its slots")
}

fn server_facts(redis: &mut Connection, only_database: Option<u16>) -> Result<ServerFacts> {
    let info: String = match cmd("INFO").query(redis) {
        Err(error) if is_forbidden(&error) => return facts_without_info(redis, only_database),
        info => info.map_err(explain)?,
    };
    ensure!(
        info.contains("# Keyspace"),
        "that server does not list its databases; from another Pando, use backup and restore"
    );
    let mut facts = ServerFacts::default();
    for (name, value) in info.lines().filter_map(|line| line.split_once(':')) {
        if name == "cluster_enabled" {
            facts.is_in_cluster = value == "1";
        } else if name == "number_of_libraries" {
            facts.function_libraries = value.parse().unwrap_or(0);
        } else if let Some(number) = name.strip_prefix("db").and_then(|it| it.parse().ok()) {
            let keys = value.split(',').find_map(|it| it.strip_prefix("keys=")?.parse().ok());
            facts.keys_by_database.insert(number, keys.unwrap_or(1));
        }
    }
    Ok(facts)
}

/// `INFO` is in the category `@dangerous`, which a read-only user seldom has. Anyone may say `HELLO`.
fn facts_without_info(redis: &mut Connection, only_database: Option<u16>) -> Result<ServerFacts> {
    let hello: HashMap<String, Answer> = cmd("HELLO").arg(2).query(redis).map_err(explain)?;
    let is_in_cluster = hello.get("mode") == Some(&Answer::BulkString("cluster".into()));
    let mut facts = ServerFacts { is_in_cluster, ..ServerFacts::default() };
    for number in only_database.map_or(0..=MAX_TRIED_DATABASES, |only| only..=only) {
        match select(redis, number) {
            Err(error) if error.code() == Some("ERR") && only_database.is_none() => break,
            Err(error) if is_forbidden(&error) && is_in_cluster => break,
            selected => selected.map_err(explain)?,
        }
        facts.keys_by_database.insert(number, cmd("DBSIZE").query(redis).map_err(explain)?);
    }
    Ok(facts)
}

/// Databases are visited in rising order from a new connection, so the first needs no `SELECT`,
/// and no right to it.
pub fn select(redis: &mut Connection, database: u16) -> redis::RedisResult<()> {
    if database == 0 { Ok(()) } else { cmd("SELECT").arg(database).exec(redis) }
}
