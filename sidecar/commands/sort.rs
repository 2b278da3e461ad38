//! `SORT`, which may look up other keys for each element.

use bytes::Bytes;
use pando::collections::collection::Kind;
use pando::collections::entry::Entry;

use super::args::{Error, MAX_REPLY_BYTES, Result, integer, keyword};
use super::collection::check_total;
use super::db::Db;
use super::spec::{Spec, read, write};

pub const COMMANDS: &[Spec] = &[
    write("sort", -2, |db, args| sort(db, args, true)).with_undeclared_keys(),
    read("sort_ro", -2, |db, args| sort(db, args, false)).with_undeclared_keys(),
];

#[derive(Default)]
struct Options<'a> {
    descending: bool,
    alphabetic: bool,
    limit: Option<(i64, i64)>,
    by: Option<&'a Bytes>,
    gets: Vec<&'a Bytes>,
    store: Option<&'a Bytes>,
}

fn parse(args: &[Bytes], may_store: bool) -> Result<Options<'_>> {
    let mut options = Options::default();
    let mut rest = args.iter();
    while let Some(word) = rest.next() {
        let enough_for_limit = rest.len() >= 2;
        let mut operand = || rest.next().ok_or(Error::SYNTAX);
        match keyword(word).as_str() {
            "asc" => options.descending = false,
            "desc" => options.descending = true,
            "alpha" => options.alphabetic = true,
            "limit" if enough_for_limit => {
                options.limit = Some((integer(operand()?)?, integer(operand()?)?))
            }
            "by" => options.by = Some(operand()?),
            "get" => options.gets.push(operand()?),
            "store" if may_store => options.store = Some(operand()?),
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(options)
}

/// The key, and the hash field, that a pattern names for an element.
fn target<'a>(pattern: &'a [u8], element: &[u8]) -> Option<(Vec<u8>, Option<&'a [u8]>)> {
    let star = pattern.iter().position(|byte| *byte == b'*')?;
    let after = &pattern[star + 1..];
    let arrow = after.windows(2).position(|it| it == b"->").filter(|at| at + 2 < after.len());
    Some((
        [&pattern[..star], element, &after[..arrow.unwrap_or(after.len())]].concat(),
        arrow.map(|at| &after[at + 2..]),
    ))
}

fn look_up(db: &mut Db, pattern: &[u8], element: &[u8]) -> Result<Option<Bytes>> {
    let found = match target(pattern, element) {
        None => Ok((pattern == b"#").then(|| Bytes::copy_from_slice(element))),
        Some((key, None)) => db.string(&key),
        Some((key, Some(field))) => db.map(&key, Kind::Hash).and_then(|hash| Ok(hash.get(field)?)),
    };
    // A run that lacks pages does not count, but goes on so as to name them all.
    found.or_else(|error| match error {
        Error::LacksPages => Ok(None),
        error if error == Error::WRONG_TYPE => Ok(None),
        error => Err(error),
    })
}

fn elements(db: &mut Db, key: &[u8], kind: Kind) -> Result<Vec<Bytes>> {
    check_total([db.open(key, kind)?.extent()].into_iter())?;
    Ok(match kind {
        Kind::Set => db.map(key, kind)?.entries()?.into_iter().map(|entry| entry.key).collect(),
        Kind::SortedSet => {
            let set = db.sorted_set(key)?;
            set.range(0..set.len())?.into_iter().map(|entry| entry.member).collect()
        }
        _ => db.list(key)?.range(0..usize::MAX)?,
    })
}

fn sort(db: &mut Db, args: &[Bytes], may_store: bool) -> Result {
    let mut options = parse(&args[2..], may_store)?;
    let info = db.info(&args[1])?;
    let mut kinds = [Kind::Set, Kind::SortedSet].into_iter();
    let kind = kinds.find(|kind| info.is_some_and(|info| info.is(*kind))).unwrap_or(Kind::List);
    let mut elements = elements(db, &args[1], kind)?;
    // A set has no order of its own to store, or for a script to rely on.
    if kind == Kind::Set
        && (options.store.is_some() || db.is_in_script)
        && options.by.take_if(|it| !it.contains(&b'*')).is_some()
    {
        options.alphabetic = true;
    }
    if options.gets.len() * elements.len() > MAX_REPLY_BYTES / size_of::<Bytes>() {
        return Err(Error::REPLY_TOO_LARGE);
    }

    if options.by.is_none_or(|pattern| pattern.contains(&b'*')) {
        let mut keyed = Vec::new();
        for element in elements {
            let weight = look_up(db, options.by.map_or(b"#", |pattern| pattern), &element)?;
            let number = match weight.as_ref().filter(|it| !options.alphabetic && !it.is_empty()) {
                None => 0.0,
                Some(text) => crate::commands::args::float(text)
                    .ok_or(Error::fixed("ERR One or more scores can't be converted into double"))?,
            };
            keyed.push((number + 0.0, weight.filter(|_| options.alphabetic), element));
        }
        keyed.sort_by(|a, b| a.0.total_cmp(&b.0).then_with(|| (&a.1, &a.2).cmp(&(&b.1, &b.2))));
        elements = keyed.into_iter().map(|(.., element)| element).collect();
    }
    if options.descending {
        elements.reverse();
    }
    let (offset, count) = options.limit.unwrap_or((0, -1));
    let mut output = Vec::new();
    let mut bytes = 0;
    for element in elements.into_iter().skip(offset.max(0) as usize).take(count as usize) {
        output.extend(options.gets.is_empty().then(|| Some(element.clone())));
        for pattern in &options.gets {
            let found = look_up(db, pattern, &element)?;
            bytes += found.as_ref().map_or(0, Bytes::len) + size_of::<Bytes>();
            if bytes > MAX_REPLY_BYTES {
                return Err(Error::REPLY_TOO_LARGE);
            }
            output.push(found);
        }
    }
    let Some(key) = options.store else { return Ok(output.into_iter().collect()) };
    let length = output.len();
    let entries = output.into_iter().map(|element| Entry::unkeyed(element.unwrap_or_default()));
    db.store(key, Kind::List, entries.collect(), "sortstore").map(|()| length.into())
}
