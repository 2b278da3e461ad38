//! The plan as its file states it.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::Serialize;

use super::quorums::Quorums;
use super::region::{Address, Region};
use super::slots::MAX_SHARDS;
use crate::input::fields::{Fields, Problems};

pub const MAX_SITES: usize = 64;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct PlanFile {
    pub faults: usize,
    pub sites: Vec<Region>,
    pub data_splits: usize,
    /// How many processes each site consists of.
    #[serde(skip_serializing_if = "is_one")]
    pub shards: usize,
    pub quorums: Quorums,
    pub front_ends: Vec<FrontEndEntry>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub keyspaces: Vec<KeyspaceEntry>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub addresses: BTreeMap<Region, Address>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct FrontEndEntry {
    pub region: Region,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delegate: Option<Region>,
}

/// Keys with one prefix. A field that is `None` comes from the top of the plan.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct KeyspaceEntry {
    pub prefix: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub faults: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sites: Option<Vec<Region>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data_splits: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub quorums: Option<Quorums>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lease_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_staleness_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub front_ends: Option<Vec<FrontEndEntry>>,
}

impl PlanFile {
    /// As much as can be read despite the problems that it adds.
    pub(super) fn parse(text: &str, problems: &Problems) -> Result<Option<Self>> {
        let fields = Fields::parse(text, problems)?;
        let explanation = "it is a config, not a plan; give the file that its `plan` key names";
        fields.refuse_if_has(&["plan", "tls"], explanation)?;
        Ok(Self::from_fields(fields, problems))
    }

    fn from_fields(mut fields: Fields, problems: &Problems) -> Option<Self> {
        fields.require(&["sites", "data_splits", "quorums", "front_ends"]);
        let top = placement(&mut fields);
        let shards = fields.number("shards", 1..=MAX_SHARDS as u64);
        let keyspaces = fields.tables("keyspaces").unwrap_or_default();
        let keyspaces = keyspaces.into_iter().map(keyspace).collect();
        let mut addresses = BTreeMap::<Region, Address>::new();
        for (region, address) in fields.table_or_empty("addresses").entries::<Region, _>() {
            if addresses.insert(region.clone(), address).is_some() {
                problems.add(format_args!("addresses names {region} twice"));
            }
        }
        Some(Self {
            faults: top.faults.unwrap_or(1),
            sites: top.sites?,
            data_splits: top.data_splits?,
            shards: shards.unwrap_or(1) as usize,
            quorums: top.quorums?,
            front_ends: top.front_ends?,
            keyspaces,
            addresses,
        })
    }

    pub fn to_toml(&self) -> String {
        toml::to_string(self).expect("a plan holds only strings, small numbers and tables")
    }
}

fn is_one(count: &usize) -> bool {
    *count == 1
}

fn count(fields: &mut Fields, key: &'static str, least: u64) -> Option<usize> {
    fields.number(key, least..=MAX_SITES as u64).map(|number| number as usize)
}

/// The fields that the top of a plan and a keyspace have in common.
fn placement(fields: &mut Fields) -> KeyspaceEntry {
    KeyspaceEntry {
        faults: count(fields, "faults", 0),
        sites: fields.list("sites"),
        data_splits: count(fields, "data_splits", 1),
        quorums: fields.table("quorums").and_then(quorums),
        front_ends: fields
            .tables("front_ends")
            .map(|tables| tables.into_iter().filter_map(front_end).collect()),
        ..KeyspaceEntry::default()
    }
}

fn quorums(mut fields: Fields) -> Option<Quorums> {
    let names = ["phase1a", "phase1b", "phase2"];
    fields.require(&names);
    let [phase1a, phase1b, phase2] = names.map(|name| count(&mut fields, name, 1));
    Some(Quorums { phase1a: phase1a?, phase1b: phase1b?, phase2: phase2? })
}

fn front_end(mut fields: Fields) -> Option<FrontEndEntry> {
    fields.require(&["region"]);
    let region = fields.value("region");
    let delegate = fields.value("delegate");
    Some(FrontEndEntry { region: region?, delegate })
}

fn keyspace(mut fields: Fields) -> KeyspaceEntry {
    const DAY_MS: u64 = 86_400_000;
    fields.require(&["prefix"]);
    KeyspaceEntry {
        prefix: fields.value("prefix").unwrap_or_default(),
        lease_ms: fields.number("lease_ms", 1..=DAY_MS),
        max_staleness_ms: fields.number("max_staleness_ms", 1..=DAY_MS),
        ..placement(&mut fields)
    }
}
