//! The one table of commands, gathered from the rows of each family. It drives dispatch, `COMMAND`
//! and `docs/compatibility.md`.

use std::collections::HashMap;
use std::sync::LazyLock;

use bytes::Bytes;

use super::args::{Error, Result, excerpt, keyword, subcommand};
use super::spec::Spec;
use super::{
    bitmaps, compare, expiry, hashes, hyperloglog, keyless, keys, lists, script, sets, sort,
    sorted_sets, streams, strings,
};

pub const FAMILIES: &[(&str, &[&[Spec]])] = &[
    ("string", &[strings::COMMANDS]),
    ("compare-and-set", &[compare::COMMANDS]),
    ("bitmap", &[bitmaps::COMMANDS]),
    ("generic", &[keys::COMMANDS, expiry::COMMANDS, sort::COMMANDS, keyless::KEYSPACE]),
    ("hash", &[hashes::COMMANDS]),
    ("list", &[lists::COMMANDS]),
    ("set", &[sets::COMMANDS]),
    ("sorted-set", &[sorted_sets::COMMANDS]),
    ("stream", &[streams::COMMANDS]),
    ("hyperloglog", &[hyperloglog::COMMANDS]),
    ("transactions", &[keyless::TRANSACTIONS]),
    ("scripting", &[script::COMMANDS]),
    ("pubsub", &[keyless::PUBSUB]),
    ("connection", &[keyless::CONNECTION]),
];

/// Redis has these, so a client deserves better than to be told that they are unknown.
const UNSUPPORTED: &str = "acl bgrewriteaof bgsave cluster debug dump fcall fcall_ro function geoadd \
    geodist geohash geopos georadius georadius_ro georadiusbymember georadiusbymember_ro geosearch \
    geosearchstore hexpire hexpireat hexpiretime hgetdel hgetex hpersist hpexpire hpexpireat \
    hpexpiretime hpttl hsetex httl lastsave latency memory migrate module monitor object psync \
    replicaof restore role save shutdown slaveof swapdb sync wait waitaof";

pub fn find(name: &Bytes) -> Option<&'static Spec> {
    static BY_NAME: LazyLock<HashMap<&[u8], &Spec>> = LazyLock::new(|| {
        let specs = FAMILIES.iter().flat_map(|(_, parts)| parts.iter().copied().flatten());
        specs.map(|spec| (spec.name.as_bytes(), spec)).collect()
    });
    // Each request is looked up several times, so this allocates nothing.
    let mut buffer = [0; 32];
    let lower = buffer.get_mut(..name.len())?;
    lower.copy_from_slice(name);
    lower.make_ascii_lowercase();
    BY_NAME.get(&*lower).copied()
}

/// The command that a request names, if the number of arguments suits it.
pub fn lookup(args: &[Bytes]) -> Result<&'static Spec> {
    let (name, rest) = args.split_first().ok_or(Error::SYNTAX)?;
    let spec = find(name).ok_or_else(|| unknown(name, rest))?;
    if !spec.accepts(args) {
        return Err(Error::arity(spec.name));
    }
    if !spec.subcommands.is_empty() {
        subcommand(args, spec.subcommands)?;
    }
    Ok(spec)
}

fn unknown(name: &Bytes, args: &[Bytes]) -> Error {
    if let Some(known) = UNSUPPORTED.split(' ').find(|known| *known == keyword(name)) {
        return Error::new(format!("ERR unknown command '{known}': Pando does not support it"));
    }
    let mut shown = String::new();
    for arg in args {
        let Some(room @ 1..) = 128usize.checked_sub(shown.len()) else { break };
        shown += &format!("'{}' ", excerpt(arg, room));
    }
    let name = excerpt(name, 128);
    Error::new(format!("ERR unknown command '{name}', with args beginning with: {shown}"))
}
