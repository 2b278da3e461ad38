//! Commands on all keys, as part of a transaction or script. By themselves they go to
//! `server::handlers::keyspace` instead, which needs no bound on the number of keys.

use std::collections::BTreeMap;

use bytes::Bytes;
use pando::glob;
use pando::protocol::ids::Key;
use pando::protocol::transaction::inquiry::KeySearch;
use rand::seq::IndexedRandom;

use super::args::{Error, NeedsCoordinator, Result, ScanOptions, is_flush_mode};
use super::db::{DATABASES, Db, kind_name};
use super::scan_cursor::{cursor_at, first_hash};
use super::spec::{Function, Keys, Spec, read};
use crate::resp::reply::Reply;

pub const COMMANDS: &[Spec] = &[
    on_all_keys("scan", -2, scan),
    on_all_keys("keys", 2, |db, args| Ok(all(db, Some(&args[1]))?.iter().map(name_of).collect())),
    on_all_keys("randomkey", 1, |db, _| {
        Ok(all(db, None)?.choose(&mut db.rng).map_or(Reply::Nil, name_of))
    })
    .random(),
    on_all_keys("dbsize", 1, |db, _| Ok(all(db, None)?.len().into())),
    Spec { writes: true, ..on_all_keys("flushdb", -1, |db, args| flush(db, args, &[db.database])) },
    Spec {
        writes: true,
        ..on_all_keys("flushall", -1, |db, args| flush(db, args, &Vec::from_iter(0..DATABASES)))
    },
];

/// At up to a thousand keys each, that is few enough for Lua's `unpack`.
const PAGES_PER_SCAN: usize = 4;

const fn on_all_keys(name: &'static str, arity: i32, function: Function) -> Spec {
    read(name, arity, function).keys(Keys::Unnamed).with_undeclared_keys().blind()
}

/// With its stored kind.
type FoundKey = (Key, u8);

fn name_of((key, _): &FoundKey) -> Reply {
    Reply::Bulk(key.name().clone())
}

/// The keys that exist as the program sees them, and the cursor from which to go on, or else 0.
fn find(db: &mut Db, search: KeySearch) -> Result<(Vec<FoundKey>, u64)> {
    let view = db.view.clone().ok_or(Error::Needs(NeedsCoordinator))?;
    db.has_searched = true;
    let found = view.search(search.clone());
    let next = found.end.map(|end| cursor_at(end).max(cursor_at(search.first_hash) + 1));
    let mut kinds = BTreeMap::from_iter(found.keys.iter().cloned());
    let changed = view.changed_keys().into_iter().chain(db.changed_keys().cloned());
    let changed = changed.filter(|key| {
        key.database() == search.database
            && key.hash() >= search.first_hash
            && search.pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, key.name()))
    });
    kinds.extend(changed.map(|key| (key, None)));
    kinds.retain(|key, _| next.is_none_or(|next| cursor_at(key.hash()) < next));
    let mut keys = Vec::new();
    for (key, kind) in kinds {
        let kind = match kind {
            None => db.info(key.name())?.map(|info| info.stored_kind),
            known => known,
        };
        keys.extend(kind.map(|kind| (key, kind)));
    }
    Ok((keys, next.unwrap_or(0)))
}

fn all(db: &mut Db, pattern: Option<&Bytes>) -> Result<Vec<FoundKey>> {
    let pattern = pattern.cloned();
    let search = KeySearch { database: db.database, pattern, first_hash: 0, max_pages: usize::MAX };
    match find(db, search)? {
        (keys, 0) => Ok(keys),
        _ => Err(Error::fixed(
            "ERR too many keys for a transaction or script; send the command by itself, or use SCAN",
        )),
    }
}

fn scan(db: &mut Db, args: &[Bytes]) -> Result {
    let cursor = ScanOptions::cursor(&args[1])?;
    let options = ScanOptions::parse(&args[2..], "scan")?;
    let search = first_hash(cursor).map(|first_hash| KeySearch {
        database: db.database,
        pattern: options.pattern.clone(),
        first_hash,
        max_pages: PAGES_PER_SCAN,
    });
    let (mut keys, next) = search.map(|it| find(db, it)).transpose()?.unwrap_or_default();
    keys.retain(|(_, kind)| options.kind.as_ref().is_none_or(|it| it == kind_name(*kind)));
    Ok(Reply::Array(vec![Reply::text(next.to_string()), keys.iter().map(name_of).collect()]))
}

fn flush(db: &mut Db, args: &[Bytes], databases: &[u16]) -> Result {
    if !is_flush_mode(&args[1..]) {
        return Err(Error::SYNTAX);
    }
    let found = databases.iter().map(|database| db.within(*database, |db| all(db, None)));
    for (key, _) in found.collect::<Result<Vec<_>>>()?.into_iter().flatten() {
        db.within(key.database(), |db| db.delete(key.name()))?;
    }
    Ok(Reply::OK)
}
